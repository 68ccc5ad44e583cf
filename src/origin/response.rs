//! A response from the origin. Dropping it returns the connection to the pool, if that is safe.

use std::rc::Rc;
use std::time::Duration;

use super::client::Lease;
use super::exchange::unless_silent;
use super::pool::Link;
use super::{OriginError, Upload};
use crate::config::upstream::Member;
use crate::http::{Framing, OwnedFields, ResponseHead};
use crate::policy::Timing;
use crate::runtime::{Incoming, Input, Tick, until};
use crate::telemetry::counters::{self, Event};

/// How long a head is held for the start of its body. Many origins write the two apart; taking
/// them together saves a write, and lets a body that is bad from its start still become a 502.
const FIRST_DATA_WAIT: Duration = Duration::from_millis(20);

pub struct Response {
    pub head: ResponseHead,
    pub timing: Timing,
    pub body: Body,
}

impl Response {
    pub(super) fn new(
        head: ResponseHead,
        timing: Timing,
        input: Input,
        link: Rc<Link>,
        lease: Lease,
    ) -> Box<Self> {
        let incoming = Incoming::new(input, head.framing);
        let body = Body { incoming, link, lease, keep_alive: head.keep_alive, failure: None };
        Box::new(Self { head, timing, body })
    }

    /// With `defers_failure`, a bad body fails the next read of it instead.
    pub(super) async fn await_first_data(&mut self, defers_failure: bool) -> Result<(), OriginError> {
        let Self { head, body, .. } = self;
        if head.status == 101 || head.framing == Framing::EMPTY {
            return Ok(());
        }
        match until(Tick::after(FIRST_DATA_WAIT), body.fill_untimed()).await {
            Ok(Err(error)) if defers_failure => body.failure = Some(Box::new(error)),
            Ok(Err(error)) => return Err(error),
            _ if body.is_last() && body.trailers().is_none() => {
                head.content_length = Some(body.data().len() as u64)
            }
            _ => {}
        }
        Ok(())
    }
}

pub struct Body {
    incoming: Incoming,
    link: Rc<Link>,
    lease: Lease,
    keep_alive: bool,
    failure: Option<Box<OriginError>>,
}

impl Body {
    /// Waits until there is data or the body has ended.
    pub async fn fill(&mut self) -> Result<(), OriginError> {
        self.failure.take().map_or(Ok(()), |failure| Err(*failure))?;
        Ok(unless_silent(&self.link, self.incoming.fill(&self.link.socket)).await??)
    }

    pub async fn fill_untimed(&mut self) -> Result<(), OriginError> {
        Ok(self.incoming.fill(&self.link.socket).await?)
    }

    pub fn origin(&self) -> &Member {
        &self.lease.pool.backend.member
    }

    pub fn data(&self) -> &[u8] {
        self.incoming.data()
    }

    /// Whether nothing follows [`Body::data`].
    pub fn is_last(&self) -> bool {
        self.incoming.is_last()
    }

    pub fn trailers(&self) -> Option<&OwnedFields> {
        self.incoming.trailers()
    }

    pub fn consume(&mut self) {
        counters::count(Event::OriginBytes, self.data().len() as u64);
        self.incoming.consume();
    }

    /// The other direction, after a switch of protocols.
    pub fn upstream(&self) -> Upload {
        Upload::new(Rc::clone(&self.link))
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        self.consume();
        // Bytes after the body show that we and the origin disagree on where it ended.
        if self.keep_alive
            && self.is_last()
            && self.link.is_sent.get()
            && self.incoming.take_rest().is_empty()
        {
            self.lease.pool.keep(Rc::clone(&self.link));
        }
    }
}
