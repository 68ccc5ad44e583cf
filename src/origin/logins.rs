//! Origin connections that have carried a login, and so belong to one client's connection.
//!
//! NTLM and Negotiate authenticate a connection and not a request: whoever uses it next is that user.
//! Such a connection never returns to a pool. It waits here, and its owner's requests take turns on it.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use super::pool::Link;
use super::{Backend, Client, OriginError};
use crate::http::Method;
use crate::runtime::{Tick, Waiters, sleep, spawn, until};

/// For one client's connection. Beyond it, the one that was used longest ago is closed.
const SEAT_LIMIT: usize = 32;
/// How long one exchange may keep its owner's other requests waiting. They then go on without the
/// login, and the origin's 401 has the client log in again.
pub(super) const TURN_LIMIT: Duration = Duration::from_secs(5);
/// How long an idle one keeps its place under a server's limit on connections, while others wait.
const CAPPED_GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// Whoever is on the client's connection.
    Client,
    /// A visitor behind a proxy. The proxy may send anybody's request next, and an address names no
    /// person, so the connection serves only the steps of a handshake and closes after the last.
    Visitor(Option<IpAddr>),
}

/// What one request has to do with logins.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    /// `None` if its client has offered no login.
    pub logins: Option<&'a Rc<Logins>>,
    pub owner: Owner,
    /// Whether this request carries one.
    pub logs_in: bool,
}

impl Caller<'_> {
    pub const ANONYMOUS: Self = Caller { logins: None, owner: Owner::Client, logs_in: false };

    /// Where the caller's own connection may be, unless the request has no right to one.
    pub(super) fn own_logins(&self) -> Option<&Rc<Logins>> {
        self.logins.filter(|_| self.logs_in || self.owner == Owner::Client)
    }

    /// Makes a connection to one of `client`'s servers the caller's own, if the request logs in on it.
    pub(super) fn claim(&self, client: &Client, backend: &Arc<Backend>) -> Option<Turn> {
        match self.logins {
            _ if !self.logs_in => None,
            Some(logins) => Some(logins.seat(self.owner, client, backend)),
            // With nowhere to keep it, it closes after this request.
            None => Some(Turn { logins: Weak::new(), number: 0, owner: self.owner }),
        }
    }
}

/// The place of one origin connection.
struct Seat {
    owner: Owner,
    backend: Arc<Backend>,
    is_public_only: bool,
    /// The number of the latest turn, and when it began.
    turn: u64,
    taken_at: Tick,
    /// `None` during a turn.
    link: Option<Rc<Link>>,
}

impl Seat {
    /// Which of `client`'s servers it leads to, if it is `owner`'s.
    fn server_in(&self, client: &Client, owner: Owner) -> Option<usize> {
        // Or a forward proxy's client could reach a private server through a connection that was made for a route.
        let is_eligible = self.owner == owner && self.is_public_only == client.is_public_only;
        client.position_of(&self.backend.member).filter(|_| is_eligible)
    }
}

/// The origin connections of one client's connection. They close when this is dropped.
#[derive(Default)]
pub struct Logins {
    /// By the time of their latest turn.
    seats: RefCell<Vec<Seat>>,
    turns: Cell<u64>,
    waiters: RefCell<Waiters>,
}

pub(super) struct Resumed {
    /// Among the client's servers.
    pub(super) position: usize,
    pub(super) link: Rc<Link>,
    pub(super) turn: Turn,
}

impl Logins {
    /// Waits for the owner's connection to one of `client`'s servers. `None` if there is none to use.
    pub(super) async fn resume(
        self: &Rc<Self>,
        owner: Owner,
        client: &Client,
        method: Method,
        deadline: Tick,
    ) -> Result<Option<Resumed>, OriginError> {
        loop {
            let Some((index, position)) = self.find(owner, client) else { return Ok(None) };
            if let Some(turn_deadline) = self.busy_until(index) {
                if deadline <= Tick::now() {
                    return Err(OriginError::Busy);
                }
                let parker = self.waiters.borrow_mut().join();
                let _ = until(deadline.min(turn_deadline), parker.park()).await;
                continue;
            }
            let seat = self.seats.borrow_mut().remove(index);
            // The answer to GET or HEAD may be stored for everybody, so it must be the answer to that request.
            let may_be_stored = matches!(method, Method::Get | Method::Head);
            let is_fit =
                |link: &Rc<Link>| !(may_be_stored && link.is_doubtful.get()) && link.socket.is_quiet();
            let resumed = |link| Resumed { position, link, turn: self.seat(owner, client, &seat.backend) };
            return Ok(seat.link.filter(is_fit).map(resumed));
        }
    }

    /// The index of the seat, and the position of its server.
    fn find(&self, owner: Owner, client: &Client) -> Option<(usize, usize)> {
        let seats = self.seats.borrow();
        seats.iter().enumerate().find_map(|(index, seat)| Some((index, seat.server_in(client, owner)?)))
    }

    /// How long the seat's present turn is still worth waiting for.
    fn busy_until(&self, index: usize) -> Option<Tick> {
        let seats = self.seats.borrow();
        let deadline = seats.get(index).filter(|seat| seat.link.is_none())?.taken_at + TURN_LIMIT;
        (Tick::now() < deadline).then_some(deadline)
    }

    /// Begins a turn on a seat that replaces any other for the same servers.
    fn seat(self: &Rc<Self>, owner: Owner, client: &Client, backend: &Arc<Backend>) -> Turn {
        let mut seats = self.seats.borrow_mut();
        seats.retain(|seat| seat.server_in(client, owner).is_none());
        if seats.len() >= SEAT_LIMIT {
            seats.remove(0);
        }
        self.turns.update(|turns| turns + 1);
        let number = self.turns.get();
        seats.push(Seat {
            owner,
            backend: Arc::clone(backend),
            is_public_only: client.is_public_only,
            turn: number,
            taken_at: Tick::now(),
            link: None,
        });
        Turn { logins: Rc::downgrade(self), number, owner }
    }

    /// Closes the connection that turn `number` left idle, once others wait for the server's connections.
    async fn give_way(logins: Weak<Self>, number: u64) {
        loop {
            sleep(CAPPED_GRACE).await;
            let Some(logins) = logins.upgrade() else { return };
            let mut seats = logins.seats.borrow_mut();
            let Some(index) = seats.iter().position(|seat| seat.turn == number) else { return };
            if !seats[index].backend.queue.is_empty() {
                seats.remove(index);
                return;
            }
        }
    }
}

/// One exchange's use of a connection that no pool may have. Unless it is kept, the connection closes.
pub(super) struct Turn {
    logins: Weak<Logins>,
    number: u64,
    owner: Owner,
}

impl Turn {
    /// Leaves the connection for the owner's next request. `status` is that of the response.
    pub(super) fn keep(&self, link: Rc<Link>, status: u16) {
        let is_of_further_use = self.owner == Owner::Client || status == 401;
        let Some(logins) = self.logins.upgrade().filter(|_| is_of_further_use) else { return };
        let mut seats = logins.seats.borrow_mut();
        let Some(seat) = seats.iter_mut().find(|seat| seat.turn == self.number) else { return };
        link.is_reused.set(true);
        seat.link = Some(link);
        if seat.backend.member.tuning.max_connections.is_some() {
            spawn(Logins::give_way(Weak::clone(&self.logins), self.number));
        }
    }

    /// Lets the owner's other requests go on: on the connection if it was kept, and else without it.
    pub(super) fn end(&self) {
        if let Some(logins) = self.logins.upgrade() {
            logins.seats.borrow_mut().retain(|seat| seat.turn != self.number || seat.link.is_some());
            logins.waiters.borrow_mut().wake_all();
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.end();
    }
}
