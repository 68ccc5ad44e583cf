//! What all workers know of one origin server: how busy it is, and whether it is well.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Addresses;
use super::trust::Connector;
use crate::config::upstream::Member;
use crate::http::Flaw;
use crate::http::uri::Scheme;
use crate::runtime::{Queue, Tick, Waiters};

static ALL: Mutex<Vec<Weak<Backend>>> = Mutex::new(Vec::new());

pub struct Backend {
    pub member: Member,
    /// Its own, or those of the proxy on the way to it. `None` for a Unix socket.
    pub(super) addresses: Option<Arc<Addresses>>,
    pub(super) tls: Option<Connector>,
    /// Requests that have chosen it and have not ended.
    pub active: AtomicU32,
    pub connections: AtomicU32,
    pub requests: AtomicU64,
    pub failures: AtomicU64,
    /// When it may next be tried. 0 unless its last exchange failed.
    avoided_until: AtomicI64,
    fails_checks: AtomicBool,
    /// A bit for each [`Flaw`] that has been logged.
    flaws: AtomicU32,
    /// The requests that wait for a connection.
    pub(super) queue: Queue,
    /// The workers that hold idle connections, which count against the limit.
    pub(super) holders: Mutex<Waiters>,
}

impl Backend {
    /// Members that are alike are one backend, also across reloads, so that one limit holds for them all.
    pub fn of(member: &Member) -> io::Result<Arc<Self>> {
        let mut all = ALL.lock();
        all.retain(|backend| backend.strong_count() > 0);
        if let Some(known) = all.iter().filter_map(Weak::upgrade).find(|known| known.member == *member) {
            return Ok(known);
        }
        let site = member.remote.as_ref().map_or(&member.site, |remote| &remote.site);
        let addresses = member.socket.is_none().then(|| Addresses::watch(site, Some)).transpose()?;
        let backend = Self::new(member.clone(), addresses)?;
        all.push(Arc::downgrade(&backend));
        Ok(backend)
    }

    pub(super) fn new(member: Member, addresses: Option<Arc<Addresses>>) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            tls: (member.site.scheme == Scheme::Https).then(|| Connector::new(&member)).transpose()?,
            member,
            addresses,
            active: 0.into(),
            connections: 0.into(),
            requests: 0.into(),
            failures: 0.into(),
            avoided_until: 0.into(),
            fails_checks: false.into(),
            flaws: 0.into(),
            queue: Queue::new(),
            holders: Mutex::default(),
        }))
    }

    pub(super) fn note_flaw(&self, flaw: Flaw) {
        let bit = 1 << flaw as u32;
        if self.flaws.fetch_or(bit, Relaxed) & bit == 0 {
            tracing::warn!(
                "origin {} sends {flaw}. Such a response is passed on, but its connection is not used again. \
                 This is logged once",
                self.member
            );
        }
    }

    pub fn is_up(&self) -> bool {
        self.avoided_until.load(Relaxed) == 0 && !self.fails_checks.load(Relaxed)
    }

    /// Whether it is up, or has been avoided for long enough.
    pub(super) fn is_usable(&self, now: Tick) -> bool {
        self.avoided_until.load(Relaxed) <= now.0 && !self.fails_checks.load(Relaxed)
    }

    /// One request finds out whether a failed server is back. The others go on avoiding it.
    pub(super) fn note_choice(&self) {
        self.requests.fetch_add(1, Relaxed);
        if self.avoided_until.load(Relaxed) != 0 {
            self.avoid();
        }
    }

    fn avoid(&self) -> i64 {
        self.avoided_until.swap(Tick::after(self.member.tuning.retry).0.max(1), Relaxed)
    }

    pub(super) fn note_failure(&self, cause: &dyn std::fmt::Display, is_in_pool: bool) {
        self.failures.fetch_add(1, Relaxed);
        if self.avoid() == 0 && is_in_pool {
            tracing::warn!("origin {} is avoided for now: {cause}", self.member);
        }
    }

    pub(super) fn note_success(&self) {
        if self.avoided_until.load(Relaxed) != 0 {
            self.avoided_until.store(0, Relaxed);
        }
    }

    pub(super) fn fails_checks(&self) -> bool {
        self.fails_checks.load(Relaxed)
    }

    pub(super) fn set_fails_checks(&self, fails: bool) {
        self.fails_checks.store(fails, Relaxed);
    }

    /// The right to open one more connection, if the limit allows it.
    pub(super) fn permit(self: &Arc<Self>) -> Option<Permit> {
        let limit = self.member.tuning.max_connections.unwrap_or(u32::MAX);
        let taken = self.connections.fetch_update(SeqCst, SeqCst, |count| (count < limit).then(|| count + 1));
        taken.ok().map(|_| Permit(Arc::clone(self)))
    }

    /// For what must go on however busy the server is, such as a health check.
    pub(super) fn permit_regardless(self: &Arc<Self>) -> Permit {
        self.connections.fetch_add(1, SeqCst);
        Permit(Arc::clone(self))
    }

    pub(super) fn is_over_limit(&self) -> bool {
        self.member.tuning.max_connections.is_some_and(|limit| self.connections.load(SeqCst) > limit)
    }

    pub(super) fn is_full(&self) -> bool {
        self.member.tuning.max_connections.is_some_and(|limit| self.active.load(Relaxed) >= limit)
    }
}

pub(super) struct Permit(Arc<Backend>);

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, SeqCst);
        self.0.queue.wake_first();
    }
}
