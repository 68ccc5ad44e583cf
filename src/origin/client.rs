//! Choosing among the servers of an upstream, and trying another when one fails.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::exchange::{self, Awaited};
use super::logins::{Resumed, Turn};
use super::pool::{CONNECT_LIMIT, Link};
use super::{OriginError, Pool, Progress, Request, Response, Session, Upload};
use crate::config::upstream::Member;
use crate::http::{Framing, Method, OwnedFields, ResponseHead};
use crate::runtime::Tick;

/// A request that cannot be repeated takes only a connection this recent: origins close idle ones
/// after as little as two seconds, and one that closed just now still looks alive.
const RECENT: Duration = Duration::from_secs(1);

/// One worker's means of asking one upstream.
pub struct Client {
    pub name: String,
    /// Whether its servers' names must lead to public addresses.
    pub(super) is_public_only: bool,
    /// Each with its credit in a weighted round, which decides among servers that are equally busy.
    pools: Vec<(Rc<Pool>, Cell<i64>)>,
}

/// One request's use of a server. It counts as busy until this is dropped.
pub(super) struct Lease {
    pub(super) pool: Rc<Pool>,
    is_in_pool: bool,
    /// Among its client's servers.
    pub(super) position: usize,
    /// If the connection belongs to one client.
    pub(super) turn: Option<Turn>,
}

impl Lease {
    pub(super) fn new(pool: &Rc<Pool>, is_in_pool: bool) -> Self {
        pool.backend.active.fetch_add(1, Relaxed);
        Self { pool: Rc::clone(pool), is_in_pool, position: 0, turn: None }
    }

    /// Leaves the connection for whoever may use it next. `status` is that of its last response.
    pub(super) fn keep(&self, link: Rc<Link>, status: u16) {
        match &self.turn {
            Some(turn) => {
                turn.keep(link, status);
                turn.end();
            }
            None => self.pool.keep(link),
        }
    }

    pub(super) fn note_failure(&self, cause: &dyn std::fmt::Display) {
        self.pool.backend.note_failure(cause, self.is_in_pool);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.pool.backend.active.fetch_sub(1, Relaxed);
    }
}

impl Client {
    pub fn new(name: String, pools: impl IntoIterator<Item = Rc<Pool>>) -> Self {
        Self {
            name,
            is_public_only: false,
            pools: pools.into_iter().map(|pool| (pool, Cell::new(0))).collect(),
        }
    }

    pub fn server_count(&self) -> usize {
        self.pools.len()
    }

    pub fn limits_connections(&self) -> bool {
        self.pools.iter().any(|(pool, _)| pool.backend.member.tuning.max_connections.is_some())
    }

    /// The longest that any of its servers may be silent.
    pub fn timeout(&self, default: Duration) -> Duration {
        self.pools
            .iter()
            .map(|(pool, _)| pool.backend.member.tuning.timeout.unwrap_or(default))
            .max()
            .unwrap_or(default)
    }

    /// Which of its servers this is. Routes and reloads can give one server different parameters.
    pub(super) fn position_of(&self, server: &Member) -> Option<usize> {
        self.pools.iter().position(|(pool, _)| {
            let own = &pool.backend.member;
            own.site == server.site && own.socket == server.socket && own.trust == server.trust
        })
    }

    /// The least busy of the best kind. When all have failed, all are tried: they may be back.
    fn choose(&self, tried: &[usize]) -> usize {
        if self.pools.len() == 1 {
            return 0;
        }
        let now = Tick::now();
        let standing = |pool: &Pool| {
            let (backend, tuning) = (&pool.backend, &pool.backend.member.tuning);
            let load = u64::from(backend.active.load(Relaxed)) * 1_000_000 / u64::from(tuning.weight);
            let rank = (tuning.is_draining, tuning.set, tuning.is_standby);
            (backend.fails_checks(), !backend.is_usable(now), rank, backend.is_full(), load)
        };
        let mut equals: Vec<_> = (0..self.pools.len())
            .filter(|at| !tried.contains(at))
            .map(|at| (standing(&self.pools[at].0), at))
            .collect();
        let best = equals.iter().map(|(standing, _)| *standing).min();
        equals.retain(|(standing, _)| Some(*standing) == best);
        let mut total = 0;
        for (pool, credit) in equals.iter().map(|(_, at)| &self.pools[*at]) {
            credit.update(|credit| credit + i64::from(pool.backend.member.tuning.weight));
            total += i64::from(pool.backend.member.tuning.weight);
        }
        let chosen =
            equals.iter().rev().map(|(_, at)| *at).max_by_key(|at| self.pools[*at].1.get()).unwrap_or(0);
        self.pools[chosen].1.update(|credit| credit - total);
        chosen
    }

    /// The member that has the route, or else the one that it hands its sessions to, or else any.
    fn choose_for(&self, session: Session<'_>, tried: &[usize]) -> Result<usize, OriginError> {
        let backend = |at: usize| &self.pools[at].0.backend;
        let with_route = |route: &[u8]| -> Vec<usize> {
            let has_it =
                |at: &usize| backend(*at).member.tuning.route.as_deref().map(str::as_bytes) == Some(route);
            (0..self.pools.len()).filter(has_it).collect()
        };
        let own = with_route(session.route);
        let next_routes = own.iter().filter_map(|at| backend(*at).member.tuning.next_route.as_deref());
        let heirs: Vec<_> = next_routes.flat_map(|route| with_route(route.as_bytes())).collect();
        let mut untried = own.iter().chain(&heirs).copied().filter(|at| !tried.contains(at));
        match untried.clone().find(|at| backend(*at).is_usable(Tick::now())) {
            Some(position) => Ok(position),
            None if own.is_empty() || !session.forbids_failover => Ok(self.choose(tried)),
            None => untried.find(|at| !backend(*at).fails_checks()).ok_or(OriginError::NoFailover),
        }
    }

    fn lease(&self, position: usize) -> Lease {
        let mut lease = Lease::new(&self.pools[position].0, self.pools.len() > 1);
        lease.position = position;
        lease.pool.backend.note_choice();
        lease
    }

    /// Starts on the connection on which the caller has logged in, if it has one.
    async fn resume(&self, request: &Request<'_>) -> Result<Option<(Upload, Awaited)>, OriginError> {
        let Some(logins) = request.caller.own_logins() else { return Ok(None) };
        let deadline = Tick::after(self.timeout(request.timeout));
        let resumed = logins.resume(request.caller.owner, self, request.method, deadline).await?;
        let Some(Resumed { position, link, turn }) = resumed else { return Ok(None) };
        let mut lease = self.lease(position);
        lease.turn = Some(turn);
        Ok(Some(exchange::start(lease, link, request)))
    }

    /// Connects to the first server that accepts. Nothing has been sent yet, so any request may move on.
    async fn start(
        &self,
        request: &Request<'_>,
        idle_limit: Duration,
        tried: &mut Vec<usize>,
    ) -> Result<(Upload, Awaited), OriginError> {
        if request.caller.logins.is_some()
            && let Some(started) = Box::pin(self.resume(request)).await?
        {
            return Ok(started);
        }
        loop {
            let mut lease = self.lease(match request.session {
                Some(session) => self.choose_for(session, tried)?,
                None => self.choose(tried),
            });
            let has_others = tried.len() + 1 < self.pools.len();
            let timeout = lease.pool.backend.member.tuning.timeout.unwrap_or(request.timeout);
            let connect_limit = if has_others { timeout.min(CONNECT_LIMIT) } else { timeout };
            match lease.pool.link(idle_limit, timeout, connect_limit, request).await {
                Ok(link) => {
                    lease.turn = request.caller.claim(self, &lease.pool.backend);
                    return Ok(exchange::start(lease, link, request));
                }
                Err(OriginError::Busy) => return Err(OriginError::Busy),
                Err(error) => {
                    lease.note_failure(&error);
                    if !has_others {
                        return Err(error);
                    }
                }
            }
            tried.push(lease.position);
        }
    }

    /// Sends a request whose body, if any, is whole. `interim` gets each 1xx response.
    pub async fn request(
        &self,
        request: &Request<'_>,
        mut interim: impl FnMut(ResponseHead),
    ) -> Result<Box<Response>, OriginError> {
        let may_repeat = request.method.is_idempotent();
        let mut tried =
            if request.avoided.len() < self.pools.len() { request.avoided.to_vec() } else { Vec::new() };
        let mut idle_limit = if may_repeat { Duration::MAX } else { RECENT };
        loop {
            let (mut upload, mut awaited) = self.start(request, idle_limit, &mut tried).await?;
            // An origin may answer and close without reading it all, so look for a response anyway.
            if let Err(OriginError::Timeout) = upload.finish(None).await {
                return Err(OriginError::Timeout);
            }
            match awaited.final_head(&mut interim).await {
                Ok(head) => return awaited.into_response(head).await,
                Err(error @ (OriginError::Closed | OriginError::Io(_)))
                    if may_repeat && !awaited.has_heard =>
                {
                    if awaited.is_on_reused_link() {
                        idle_limit = Duration::ZERO;
                    } else if tried.len() + 1 < self.pools.len() {
                        tried.push(awaited.lease.position);
                    } else {
                        return Err(error);
                    }
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// A new connection on which nothing has been said, as if it had switched protocols.
    pub async fn tunnel(&self, timeout: Duration, progress: &Progress) -> Result<Box<Response>, OriginError> {
        let request = Request::own(Method::Connect, b"", timeout, progress);
        let (_, awaited) = self.start(&request, Duration::ZERO, &mut Vec::new()).await?;
        let head = ResponseHead::new(101, OwnedFields::default(), None);
        awaited.into_response(ResponseHead { framing: Framing::UntilClose, keep_alive: false, ..head }).await
    }

    /// Begins a request whose body follows in pieces, and so can never be repeated.
    pub async fn begin(&self, request: &Request<'_>) -> Result<(Upload, Awaited), OriginError> {
        // A PUT must not fail for a dead connection. Only a new one rules that out.
        let idle_limit = if request.method.is_idempotent() { Duration::ZERO } else { RECENT };
        self.start(request, idle_limit, &mut Vec::new()).await
    }
}
