//! One worker's connections to an origin.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::{Addresses, OriginError};
use crate::config::Upstream;
use crate::runtime::{Socket, Tick, until};

const IDLE_CONNECTION_LIMIT: usize = 512;
/// How long one address gets while there are others to try.
const CONNECT_LIMIT: Duration = Duration::from_secs(3);

/// A connection, shared by the halves that send a request and read its response.
pub(super) struct Link {
    pub(super) socket: Socket,
    /// When sending ended. [`Tick::NEVER`] while it goes on: the origin may be silent until then.
    pub(super) sent_at: Cell<Tick>,
    /// Whether the origin got the whole request.
    pub(super) is_sent: Cell<bool>,
    /// How long the origin may be silent in the current exchange.
    pub(super) timeout: Cell<Duration>,
}

pub struct Client {
    addresses: Arc<Addresses>,
    pub upstream: Upstream,
    /// Each with the time it fell idle, oldest first.
    idle: RefCell<VecDeque<(Rc<Link>, Tick)>>,
    /// The address that worked last, which is tried first.
    preferred: Cell<usize>,
}

impl Client {
    pub fn new(addresses: Arc<Addresses>, upstream: Upstream) -> Self {
        Self { addresses, upstream, idle: RefCell::default(), preferred: Cell::new(0) }
    }

    pub(super) async fn connect(&self, timeout: Duration) -> Result<Rc<Link>, OriginError> {
        let limit = self.upstream.connect_timeout.unwrap_or(timeout);
        let result = until(Tick::after(limit), self.try_each_address(limit))
            .await
            .unwrap_or(Err(OriginError::Timeout));
        let socket = result.inspect_err(|_| self.addresses.doubt())?;
        Ok(Rc::new(Link {
            socket,
            sent_at: Cell::new(Tick::NEVER),
            is_sent: Cell::new(false),
            timeout: Cell::new(timeout),
        }))
    }

    async fn try_each_address(&self, limit: Duration) -> Result<Socket, OriginError> {
        let addresses = self.addresses.get().await?;
        let share = (limit / addresses.len() as u32).min(CONNECT_LIMIT);
        let (first, mut causes) = (self.preferred.get(), Vec::new());
        for position in (first..first + addresses.len()).map(|position| position % addresses.len()) {
            let deadline = if causes.len() + 1 < addresses.len() { Tick::after(share) } else { Tick::NEVER };
            let address = addresses[position];
            match until(deadline, Socket::connect(address)).await.unwrap_or_else(|late| Err(late.into())) {
                Ok(socket) => {
                    self.preferred.set(position);
                    return Ok(socket);
                }
                Err(error) => causes.push(format!("{address}: {error}")),
            }
        }
        Err(OriginError::Connect(causes.join("; ")))
    }

    /// The connection that was used last, if it has been idle for less than `limit`.
    pub(super) fn reuse(&self, limit: Duration) -> Option<Rc<Link>> {
        let (mut idle, now) = (self.idle.borrow_mut(), Tick::now());
        // Bytes that arrived while it was idle would be taken for the next response.
        std::iter::from_fn(|| {
            idle.pop_back_if(|(_, since)| now < *since + limit.min(self.upstream.idle_limit))
        })
        .map(|(link, _)| link)
        .find(|link| link.socket.is_quiet())
    }

    pub(super) fn keep(&self, link: Rc<Link>) {
        if self.upstream.idle_limit.is_zero() {
            return;
        }
        let mut idle = self.idle.borrow_mut();
        if idle.len() == IDLE_CONNECTION_LIMIT {
            idle.pop_front();
        }
        idle.push_back((link, Tick::now()));
    }

    pub fn close_expired(&self) {
        let (mut idle, now) = (self.idle.borrow_mut(), Tick::now());
        while idle.pop_front_if(|(_, since)| *since + self.upstream.idle_limit <= now).is_some() {}
    }

    pub fn close_idle(&self) {
        self.idle.borrow_mut().clear();
    }
}
