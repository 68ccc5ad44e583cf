//! A response from the origin. Dropping it returns the connection to the pool, if that is safe.

use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use super::client::Lease;
use super::exchange::unless_silent;
use super::logins::TURN_LIMIT;
use super::pool::Link;
use super::{OriginError, Upload};
use crate::config::upstream::Member;
use crate::http::{Flaw, Framing, OwnedFields, ResponseHead};
use crate::policy::Timing;
use crate::runtime::{Incoming, Input, Tick, transit, until};
use crate::store::Workspace;
use crate::telemetry::counters::{self, Event};

/// How long a head is held for the start of its body. Many origins write the two apart; taking
/// them together saves a write, and lets a body that is bad from its start still become a 502.
const FIRST_DATA_WAIT: Duration = Duration::from_millis(20);
const READ_AHEAD_LIMIT_BYTES: usize = 8 << 20;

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
        head.flaw.into_iter().for_each(|flaw| lease.pool.backend.note_flaw(flaw));
        let incoming = Incoming::of_response(input, head.framing);
        let ResponseHead { status, keep_alive, .. } = head;
        let body = Body { incoming, ahead: None, link, lease, status, keep_alive, failure: None };
        // A tunnel keeps the connection to its end, so nobody should wait for that.
        if status == 101
            && let Some(turn) = &body.lease.turn
        {
            turn.end();
        }
        Box::new(Self { head, timing, body })
    }

    /// With `defers_failure`, a bad body fails the next read of it instead.
    pub(super) async fn await_first_data(&mut self, defers_failure: bool) -> Result<(), OriginError> {
        let Self { head, body, .. } = self;
        if head.status == 101 || head.framing == Framing::EMPTY {
            return Ok(());
        }
        // The head has just had its turn at the memory in transit.
        let first_data = async { Ok::<_, OriginError>(body.incoming.fill(&body.link.socket).await?) };
        match until(Tick::after(FIRST_DATA_WAIT), first_data).await {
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
    /// While there is any, `incoming` holds no data.
    ahead: Option<Box<ReadAhead>>,
    link: Rc<Link>,
    lease: Lease,
    status: u16,
    /// Whether the connection is still to be given back at the end.
    keep_alive: bool,
    failure: Option<Box<OriginError>>,
}

struct ReadAhead {
    /// Never empty.
    data: Vec<u8>,
    _workspace: Workspace,
}

impl Body {
    /// Waits until there is data or the body has ended.
    pub async fn fill(&mut self) -> Result<(), OriginError> {
        if self.ahead.is_some() {
            return Ok(());
        }
        self.failure.take().map_or(Ok(()), |failure| Err(*failure))?;
        let read = pin!(self.incoming.fill(&self.link.socket));
        Ok(transit::with_room(pin!(unless_silent(&self.link, read))).await??)
    }

    pub async fn fill_untimed(&mut self) -> Result<(), OriginError> {
        if self.ahead.is_some() {
            return Ok(());
        }
        Ok(transit::with_room(pin!(self.incoming.fill(&self.link.socket))).await?)
    }

    /// Whether its client's other requests to the origin wait for it to end.
    pub fn holds_login(&self) -> bool {
        self.lease.turn.is_some() && self.status != 101
    }

    /// Reads the rest into memory, so that those requests can have the connection. If the rest is too
    /// large or too slow, they go on without it.
    pub async fn make_way(&mut self, mut workspace: Workspace) {
        let deadline = Tick::after(TURN_LIMIT.min(self.link.timeout.get()));
        let mut data = Vec::new();
        while self.failure.is_none() {
            data.extend_from_slice(self.incoming.data());
            self.incoming.consume();
            let has_room = data.len() < READ_AHEAD_LIMIT_BYTES && workspace.grow_to(data.capacity() as u64);
            if self.is_last() || !has_room || deadline <= Tick::now() {
                break;
            }
            if let Ok(Err(error)) = until(deadline, self.fill_untimed()).await {
                self.failure = Some(Box::new(error));
            }
        }
        self.ahead = (!data.is_empty()).then(|| Box::new(ReadAhead { data, _workspace: workspace }));
        self.give_back();
        if let Some(turn) = &self.lease.turn {
            turn.end();
        }
    }

    fn give_back(&mut self) {
        if self.incoming.has_met_bare_feed() {
            return self.lease.pool.backend.note_flaw(Flaw::BareFeed);
        }
        // Bytes after the body show that we and the origin disagree on where it ended.
        if std::mem::take(&mut self.keep_alive)
            && self.is_last()
            && self.link.is_sent.get()
            && self.incoming.take_rest().is_empty()
        {
            self.lease.keep(Rc::clone(&self.link), self.status);
        }
    }

    pub fn origin(&self) -> &Member {
        &self.lease.pool.backend.member
    }

    /// Whether requests wait for a connection to its server.
    pub fn holds_up_others(&self) -> bool {
        !self.lease.pool.backend.queue.is_empty()
    }

    /// Which of its client's servers it comes from.
    pub fn server_position(&self) -> usize {
        self.lease.position
    }

    pub fn data(&self) -> &[u8] {
        self.ahead.as_ref().map_or(self.incoming.data(), |ahead| &ahead.data)
    }

    /// Whether nothing follows [`Body::data`].
    pub fn is_last(&self) -> bool {
        self.incoming.is_last()
    }

    pub fn is_end_unconfirmed(&self) -> bool {
        self.incoming.is_end_unconfirmed
    }

    pub fn trailers(&self) -> Option<&OwnedFields> {
        self.incoming.trailers()
    }

    pub fn consume(&mut self) {
        counters::count(Event::OriginBytes, self.data().len() as u64);
        self.ahead = None;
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
        self.give_back();
    }
}
