//! One worker's connections to one origin server.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::DnsName;

use super::backend::Permit;
use super::{Addresses, Backend, OriginError, Progress, Request, Stage};
use crate::runtime::{Input, Socket, Tick, resolver, spawn, until};

const IDLE_CONNECTION_LIMIT: usize = 512;
/// Requests that may wait for one server's connections.
const QUEUE_LIMIT: usize = 4096;
/// How often a fragment in the queue looks whether its page is stuck.
const FRAGMENT_LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// How long one address, or one server of a pool, gets while there are others to try.
pub(super) const CONNECT_LIMIT: Duration = Duration::from_secs(3);

/// A connection, shared by the halves that send a request and read its response.
pub(super) struct Link {
    pub(super) socket: Socket,
    /// When sending ended. [`Tick::NEVER`] while it goes on: the origin may be silent until then.
    pub(super) sent_at: Cell<Tick>,
    /// Whether the origin got the whole request.
    pub(super) is_sent: Cell<bool>,
    /// How long the origin may be silent in the current exchange.
    pub(super) timeout: Cell<Duration>,
    pub(super) is_reused: Cell<bool>,
    /// Whether the origin may have taken a request's body for a request, so that its answers are out of step.
    pub(super) is_doubtful: Cell<bool>,
    /// The `Host` that it is for, where TLS ties it to one that is not the server's own.
    name: Option<DnsName<'static>>,
    /// What the origin has sent along with a proxy's answer to `CONNECT`.
    pub(super) greeting: Cell<Input>,
    _permit: Permit,
}

/// Which idle connections will do.
#[derive(Clone, Copy)]
struct Wanted<'a> {
    idle_limit: Duration,
    name: Option<&'a DnsName<'static>>,
}

pub struct Pool {
    pub backend: Arc<Backend>,
    /// For a server that must be public and is reached through another proxy: its own addresses.
    pub(super) guard: Option<Arc<Addresses>>,
    /// Each with the time it fell idle, oldest first.
    idle: RefCell<VecDeque<(Rc<Link>, Tick)>>,
    /// The address that worked last, which is tried first.
    preferred: Cell<usize>,
    /// Whether a task checks its health.
    pub is_watched: Cell<bool>,
    /// Whether [`Pool::give_way`] runs.
    is_listening: Cell<bool>,
}

enum Taken {
    Idle(Rc<Link>),
    Permit(Permit),
}

impl Pool {
    pub fn new(backend: Arc<Backend>) -> Self {
        Self {
            backend,
            guard: None,
            idle: RefCell::default(),
            preferred: Cell::new(0),
            is_watched: false.into(),
            is_listening: false.into(),
        }
    }

    /// A connection that has been idle for less than `idle_limit`, or else a new one.
    pub(super) async fn link(
        &self,
        idle_limit: Duration,
        wait: Duration,
        connect_limit: Duration,
        request: &Request<'_>,
    ) -> Result<Rc<Link>, OriginError> {
        let name = self.backend.tls.as_ref().and_then(|tls| tls.name_for(request.host));
        let wanted = Wanted { idle_limit, name: name.as_ref() };
        let permit = match self.backend.queue.is_empty().then(|| self.take(wanted)).flatten() {
            Some(Taken::Idle(link)) => return Ok(link),
            Some(Taken::Permit(permit)) => permit,
            None => match Box::pin(self.queue_up(wanted, Tick::after(wait), request.progress)).await? {
                Taken::Idle(link) => return Ok(link),
                Taken::Permit(permit) => permit,
            },
        };
        Box::pin(self.link_with(permit, name, wait, connect_limit)).await
    }

    fn take(&self, wanted: Wanted<'_>) -> Option<Taken> {
        if let Some(link) = self.reuse(wanted) {
            return Some(Taken::Idle(link));
        }
        loop {
            if let Some(permit) = self.backend.permit() {
                return Some(Taken::Permit(permit));
            }
            // One that will not do for this request still counts against the limit.
            self.idle.borrow_mut().pop_front()?;
        }
    }

    async fn queue_up(
        &self,
        wanted: Wanted<'_>,
        deadline: Tick,
        progress: &Progress,
    ) -> Result<Taken, OriginError> {
        let place = self.backend.queue.join(QUEUE_LIMIT).map_err(|_| OriginError::Busy)?;
        progress.stage.set(Stage::Queued);
        loop {
            let (is_first, parker) = place.listen();
            if is_first {
                if let Some(taken) = self.take(wanted) {
                    return Ok(taken);
                }
                self.backend.holders.lock().wake_all();
            }
            if progress.page_is_stuck.as_deref().is_some_and(Cell::get) {
                return Ok(Taken::Permit(self.backend.permit_regardless()));
            }
            if deadline <= Tick::now() {
                return Err(OriginError::Busy);
            }
            let next_look =
                progress.page_is_stuck.as_ref().map_or(deadline, |_| Tick::after(FRAGMENT_LOOK_INTERVAL));
            let _ = until(deadline.min(next_look), parker.park()).await;
        }
    }

    pub(super) async fn link_with(
        &self,
        permit: Permit,
        name: Option<DnsName<'static>>,
        wait: Duration,
        connect_limit: Duration,
    ) -> Result<Rc<Link>, OriginError> {
        let (socket, greeting) = match self.connect(connect_limit, name.as_ref()).await {
            // For that name it may have no certificate that is also for its own.
            Err(OriginError::Tls(_)) if name.is_some() => self.connect(connect_limit, None).await,
            result => result,
        }?;
        let (sent_at, timeout) = (Cell::new(Tick::NEVER), Cell::new(wait));
        Ok(Rc::new(Link {
            socket,
            sent_at,
            is_sent: false.into(),
            timeout,
            is_reused: false.into(),
            is_doubtful: false.into(),
            name,
            greeting: greeting.into(),
            _permit: permit,
        }))
    }

    async fn connect(
        &self,
        limit: Duration,
        name: Option<&DnsName<'static>>,
    ) -> Result<(Socket, Input), OriginError> {
        let member = &self.backend.member;
        let limit = member.tuning.connect_timeout.unwrap_or(limit);
        let connect = async {
            // A name that only the other proxy can resolve is left to it.
            if let Some(guard) = &self.guard
                && guard.get().await.is_err_and(|error| error.kind() == resolver::REFUSED)
            {
                return Err(OriginError::NotPublic);
            }
            let mut socket = match (&self.backend.addresses, &member.socket) {
                (Some(addresses), _) => self.try_each_address(addresses, limit).await,
                (None, path) => {
                    let socket = Socket::connect_unix(path.as_deref().unwrap_or("".as_ref())).await;
                    socket.map_err(|error| OriginError::Connect(error.to_string()))
                }
            }?;
            let greeting = match member.remote.as_ref().filter(|remote| remote.tunnels) {
                Some(remote) => {
                    super::remote::open_tunnel(&socket, remote, member.site.view(), limit).await?
                }
                None => Input::default(),
            };
            if let Some(tls) = &self.backend.tls {
                tls.secure(&mut socket, name).await.map_err(|error| OriginError::Tls(error.to_string()))?;
            }
            Ok((socket, greeting))
        };
        let result = until(Tick::after(limit), connect).await.unwrap_or(Err(OriginError::Timeout));
        result.inspect_err(|_| self.backend.addresses.iter().for_each(|addresses| addresses.doubt()))
    }

    async fn try_each_address(&self, addresses: &Addresses, limit: Duration) -> Result<Socket, OriginError> {
        let addresses = addresses.get().await.map_err(|error| {
            if error.kind() == resolver::REFUSED {
                OriginError::NotPublic
            } else {
                OriginError::Resolve(error.to_string())
            }
        })?;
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

    /// Of those that will do, the one that was used last.
    fn reuse(&self, wanted: Wanted<'_>) -> Option<Rc<Link>> {
        let mut idle = self.idle.borrow_mut();
        let now = Tick::now();
        let limit = wanted.idle_limit.min(self.backend.member.tuning.idle_limit);
        let take_last = || {
            let mut recent = idle.iter().rev().take_while(|(_, since)| now < *since + limit);
            let position = idle
                .len()
                .checked_sub(1 + recent.position(|(link, _)| link.name.as_ref() == wanted.name)?)?;
            idle.remove(position)
        };
        // Bytes that arrived while it was idle would be taken for the next response.
        std::iter::from_fn(take_last).map(|(link, _)| link).find(|link| link.socket.is_quiet())
    }

    /// A connection cannot move to another worker. Closing it lets that one open its own.
    fn is_wanted_elsewhere(&self) -> bool {
        self.backend.queue.is_first_on_another_worker() || self.backend.is_over_limit()
    }

    pub(super) fn keep(self: &Rc<Self>, link: Rc<Link>) {
        if link.is_doubtful.get()
            || self.backend.member.tuning.idle_limit.is_zero()
            || self.is_wanted_elsewhere()
        {
            return;
        }
        let mut idle = self.idle.borrow_mut();
        if idle.len() == IDLE_CONNECTION_LIMIT {
            idle.pop_front();
        }
        link.is_reused.set(true);
        idle.push_back((link, Tick::now()));
        self.backend.queue.wake_first();
        if self.backend.member.tuning.max_connections.is_some() && !self.is_listening.replace(true) {
            spawn(Self::give_way(Rc::downgrade(self)));
        }
    }

    /// Closes the idle connections as soon as another worker needs one.
    async fn give_way(pool: Weak<Self>) {
        while let Some(held) = pool.upgrade() {
            let parker = held.backend.holders.lock().join();
            held.close_expired();
            drop(held);
            parker.park().await;
        }
    }

    pub fn close_expired(&self) {
        let limit =
            if self.is_wanted_elsewhere() { Duration::ZERO } else { self.backend.member.tuning.idle_limit };
        let (mut idle, now) = (self.idle.borrow_mut(), Tick::now());
        while idle.pop_front_if(|(_, since)| *since + limit <= now).is_some() {}
    }

    pub fn close_idle(&self) {
        self.idle.borrow_mut().clear();
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.backend.holders.lock().wake_all();
    }
}

#[cfg(test)]
mod tests {
    use std::net::{SocketAddr, TcpListener};

    use super::*;
    use crate::config::upstream::Member;
    use crate::runtime::{Driver, run_worker};

    #[test]
    fn every_address_is_tried() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let member = Member::of(listener.local_addr().unwrap().into());
        let after_a_dead_one =
            |found: Vec<SocketAddr>| Some(vec![([127, 0, 0, 2], found[0].port()).into(), found[0]]);
        let addresses = Addresses::watch(&member.site, after_a_dead_one).unwrap();
        let pool = Pool::new(Backend::new(member, Some(addresses)).unwrap());
        assert!(run_worker(Driver::Epoll, pool.connect(Duration::from_secs(10), None)).unwrap().is_ok());
        assert!(listener.accept().is_ok());
    }
}
