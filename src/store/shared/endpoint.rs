//! One host and port: each worker's connections to it, and whether it is bypassed.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU32, AtomicU64};
use std::time::Duration;

use ahash::HashMap;
use parking_lot::Mutex;

use super::connection::{Connection, DEMOTED, Peer, Settings};
use super::protocol::{Command, Reply, is_redirect};
use crate::http::uri::OwnedSite;
use crate::runtime::resolver::Addresses;
use crate::runtime::{Tick, spawn, until};

const FAILURE_LIMIT: u32 = 3;
pub(super) const WARNING_INTERVAL: Duration = Duration::from_secs(60);
const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// For each worker. Beyond it, a lookup is a miss.
const CONNECTION_LIMIT: usize = 128;
/// A whole exchange may take this many timeouts.
pub(super) const TIMEOUTS_IN_ALL: u32 = 8;

struct Pooled {
    connection: Connection,
    generation: u64,
}

#[derive(Default)]
struct Pool {
    /// Each with when it is to be closed.
    idle: Vec<(Pooled, Tick)>,
    busy: usize,
}

thread_local! {
    /// By the endpoint's number.
    static POOLS: RefCell<HashMap<u64, Pool>> = RefCell::default();
}

/// Closes this worker's connections that are due by `now`.
pub fn close_idle(now: Tick) {
    POOLS.with_borrow_mut(|pools| {
        pools.retain(|_, pool| {
            pool.idle.retain(|(_, due)| now < *due);
            pool.busy > 0 || !pool.idle.is_empty()
        })
    });
}

/// True for one caller in each interval.
pub(super) fn take_turn(due: &AtomicI64, interval: Duration) -> bool {
    due.fetch_update(Relaxed, Relaxed, |due| (due <= Tick::now().0).then(|| Tick::after(interval).0)).is_ok()
}

struct Busy(u64);

impl Drop for Busy {
    fn drop(&mut self) {
        POOLS.with_borrow_mut(|pools| pools.entry(self.0).or_default().busy -= 1);
    }
}

/// It is down, or too busy.
#[derive(Clone, Copy, Debug)]
pub(super) struct Unavailable;

pub(super) struct Answer {
    pub(super) replies: Vec<Reply>,
    /// Of the process that gave them.
    pub(super) run_id: Arc<[u8]>,
}

pub(super) struct Endpoint {
    pub(super) name: String,
    pub(super) site: OwnedSite,
    number: u64,
    settings: Settings,
    addresses: Arc<Addresses>,
    /// Raised when the name may have passed to another process, so that every worker connects anew.
    generation: AtomicU64,
    /// Of the process that the newest connection reached.
    run_id: Mutex<Arc<[u8]>>,
    failures_in_a_row: AtomicU32,
    next_probe: AtomicI64,
    next_warning: AtomicI64,
}

impl Endpoint {
    pub(super) fn new(site: &OwnedSite, settings: &Settings) -> io::Result<Arc<Self>> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let mut settings = settings.clone();
        settings.tls.iter_mut().try_for_each(|tls| tls.accept(site))?;
        Ok(Arc::new(Self {
            name: format!("{}:{}:{}", settings.protocol, site.host.to_ascii_lowercase(), site.view().port()),
            number: COUNT.fetch_add(1, Relaxed),
            site: site.clone(),
            settings,
            addresses: Addresses::watch(site, Some)?,
            generation: 0.into(),
            run_id: Mutex::default(),
            failures_in_a_row: 0.into(),
            next_probe: 0.into(),
            next_warning: 0.into(),
        }))
    }

    pub(super) fn is_up(&self) -> bool {
        self.failures_in_a_row.load(Relaxed) < FAILURE_LIMIT
    }

    /// Sends them together. While the server is down it fails at once, and no request waits for a probe.
    pub(super) async fn run(self: &Arc<Self>, commands: &[Command<'_>]) -> Result<Answer, Unavailable> {
        if self.is_up() {
            return self.attempt(commands).await;
        }
        if take_turn(&self.next_probe, PROBE_INTERVAL + self.settings.timeout) {
            let own = Arc::clone(self);
            let is_sentinel = self.settings.peer == Peer::Sentinel;
            let probe = if is_sentinel { Command::Words(&["PING"]) } else { Command::Get(b"probe") };
            spawn(async move { drop(own.attempt(&[probe]).await) });
        }
        Err(Unavailable)
    }

    async fn attempt(&self, commands: &[Command<'_>]) -> Result<Answer, Unavailable> {
        let _busy = POOLS.with_borrow_mut(|pools| {
            let pool = pools.entry(self.number).or_default();
            (pool.busy < CONNECTION_LIMIT).then_some(()).ok_or(Unavailable)?;
            pool.busy += 1;
            Ok(Busy(self.number))
        })?;
        let deadline = Tick::after(self.settings.timeout * TIMEOUTS_IN_ALL);
        let outcome = until(deadline, self.exchange(commands)).await.unwrap_or_else(|late| Err(late.into()));
        outcome.inspect(|answer| self.note_answer(answer)).map_err(|error| self.note_failure(&error))
    }

    async fn exchange(&self, commands: &[Command<'_>]) -> io::Result<Answer> {
        if let Some(pooled) = self.take_idle() {
            match self.exchange_on(pooled, commands).await {
                // A demoted primary keeps its connections, while new ones reach its successor.
                Err(error) if error.kind() == DEMOTED => _ = self.generation.fetch_add(1, Relaxed),
                outcome => return outcome,
            }
        }
        // Boxed, as it would add to the size of every lookup.
        self.exchange_on(Box::pin(self.connect()).await?, commands).await
    }

    async fn exchange_on(&self, pooled: Pooled, commands: &[Command<'_>]) -> io::Result<Answer> {
        let replies = pooled.connection.exchange(commands, &self.settings).await?;
        let run_id = Arc::clone(&pooled.connection.run_id);
        let due = Tick::after(self.settings.idle_limit);
        POOLS.with_borrow_mut(|pools| pools.entry(self.number).or_default().idle.push((pooled, due)));
        Ok(Answer { replies, run_id })
    }

    fn take_idle(&self) -> Option<Pooled> {
        let generation = self.generation.load(Relaxed);
        POOLS.with_borrow_mut(|pools| {
            let pool = pools.get_mut(&self.number)?;
            std::iter::from_fn(|| pool.idle.pop())
                .map(|(pooled, _)| pooled)
                .find(|pooled| pooled.generation == generation && pooled.connection.is_quiet())
        })
    }

    async fn connect(&self) -> io::Result<Pooled> {
        let mut result = Err(io::ErrorKind::NotFound.into());
        for address in until(Tick::after(self.settings.timeout), self.addresses.get()).await??.iter() {
            result = Connection::open(*address, &self.settings).await;
            if result.is_ok() {
                break;
            }
        }
        let connection = result?;
        let former = std::mem::replace(&mut *self.run_id.lock(), Arc::clone(&connection.run_id));
        if former != connection.run_id {
            self.generation.fetch_add(1, Relaxed);
        }
        Ok(Pooled { connection, generation: self.generation.load(Relaxed) })
    }

    fn note_answer(&self, answer: &Answer) {
        if self.failures_in_a_row.load(Relaxed) > 0
            && self.failures_in_a_row.swap(0, Relaxed) >= FAILURE_LIMIT
        {
            tracing::info!("the shared cache {} is in use again", self.name);
        }
        for reply in &answer.replies {
            if let Reply::Refused(words) = reply
                && !is_redirect(reply)
                && take_turn(&self.next_warning, WARNING_INTERVAL)
            {
                tracing::warn!("the shared cache {} refused a command: it answered \"{words}\"", self.name);
            }
        }
    }

    fn note_failure(&self, error: &io::Error) -> Unavailable {
        self.addresses.doubt();
        let count = |failures: u32| Some(failures.saturating_add(1));
        if self.failures_in_a_row.fetch_update(Relaxed, Relaxed, count) == Ok(FAILURE_LIMIT - 1) {
            self.generation.fetch_add(1, Relaxed);
            tracing::warn!("the shared cache {} is bypassed until it answers: {error}", self.name);
        }
        Unavailable
    }
}
