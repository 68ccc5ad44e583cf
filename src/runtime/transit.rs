//! Memory in transit: the buffers and the state of requests in progress.
//!
//! Whatever holds such memory holds a [`Reservation`], which never fails. The limit is kept by whoever is
//! about to read more, from an origin, a disk or a client: it waits for [`room`] first. So a task that only
//! waits holds nothing, and a hit, which reads nothing, never waits.

use std::cell::Cell;
use std::pin::Pin;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;

use super::{BufferSize, Full, Queue, Tick, sleep, spawn, yield_to_others};

/// This much is not taken from the cache, so that a small one can still carry traffic.
const FREE_BYTES: u64 = 6 << 20;
/// A thread adds to the shared count only in steps of this size, so hits write nothing that is shared.
const STEP_BYTES: i64 = 256 * 1024;
/// Requests that may wait on one worker to begin. Those that have begun always may.
const NEWCOMER_LIMIT: usize = 512;
const LOOK_INTERVAL: Duration = Duration::from_millis(5);
/// The first in the queue then goes on regardless: those who hold the memory may be waiting for it.
const FIRST_WAIT_LIMIT: Duration = Duration::from_millis(500);

static SHARED_BYTES: AtomicI64 = AtomicI64::new(0);
static TERMS: OnceLock<Terms> = OnceLock::new();

thread_local! {
    static OWN_BYTES: Cell<i64> = const { Cell::new(0) };
    static QUEUE: &'static Queue = Box::leak(Box::default());
    /// Whether [`give_turns`] runs, which it does for as long as anyone waits.
    static HAS_WAITERS: Cell<bool> = const { Cell::new(false) };
}

/// The budget that pays for what exceeds the free amount.
pub trait Payer: Sync {
    /// Makes its charge for transit `bytes`. Returns whether it has that much.
    fn pay(&'static self, bytes: u64) -> bool;
}

struct Terms {
    payer: &'static dyn Payer,
    /// The most that it is asked for.
    share_bytes: u64,
    paid_bytes: AtomicU64,
}

/// Until this is called there is no limit.
pub fn limit(payer: &'static dyn Payer, share_bytes: u64) {
    let _ = TERMS.set(Terms { payer, share_bytes, paid_bytes: 0.into() });
}

#[inline]
pub(super) fn count(change: i64) {
    let own = OWN_BYTES.get() + change;
    if own.abs() < STEP_BYTES {
        OWN_BYTES.set(own);
    } else {
        SHARED_BYTES.fetch_add(own, Relaxed);
        OWN_BYTES.set(0);
    }
}

pub fn used_bytes() -> u64 {
    (SHARED_BYTES.load(Relaxed) + OWN_BYTES.get()).max(0) as u64
}

/// Whether to read in small pieces, so that many can go on.
pub fn is_scarce() -> bool {
    TERMS.get().is_some_and(|terms| used_bytes() > FREE_BYTES / 2 + terms.share_bytes / 4)
}

pub fn read_size() -> BufferSize {
    if is_scarce() { BufferSize::Small } else { BufferSize::Large }
}

/// Also brings the payer's charge up to date, which may evict. So hold no lock.
pub fn has_room() -> bool {
    let Some(terms) = TERMS.get() else { return true };
    let excess = used_bytes().saturating_sub(FREE_BYTES);
    if excess == 0 && terms.paid_bytes.load(Relaxed) == 0 {
        return true;
    }
    terms.paid_bytes.store(excess, Relaxed);
    (terms.payer.pay(excess) && excess <= terms.share_bytes) || excess == 0
}

fn may_go_on() -> bool {
    !HAS_WAITERS.get() && has_room()
}

/// For a request that is about to begin something that needs buffers.
pub async fn admit() -> Result<(), Full> {
    if may_go_on() { Ok(()) } else { Box::pin(queue_up(NEWCOMER_LIMIT)).await }
}

/// For one that has begun. Take the memory before the next wait.
pub async fn room() {
    if !may_go_on() {
        let _ = Box::pin(queue_up(usize::MAX)).await;
    }
}

/// Runs a read that takes its buffer only when data has come. By then the room may be gone, so each poll asks.
pub async fn with_room<F: Future>(mut read: Pin<&mut F>) -> F::Output {
    let mut has_turn = false;
    loop {
        let attempt = std::future::poll_fn(|context| match std::mem::take(&mut has_turn) || may_go_on() {
            true => read.as_mut().poll(context).map(Some),
            false => Poll::Ready(None),
        });
        if let Some(output) = attempt.await {
            return output;
        }
        room().await;
        has_turn = true;
    }
}

async fn queue_up(limit: usize) -> Result<(), Full> {
    let queue = QUEUE.with(|queue| *queue);
    let place = queue.join(limit)?;
    if !HAS_WAITERS.replace(true) {
        spawn(give_turns(queue));
    }
    place.released().await;
    Ok(())
}

async fn give_turns(queue: &Queue) {
    while !queue.is_empty() {
        // Giving memory back wakes nobody, as that would cost every hit something.
        let deadline = Tick::after(FIRST_WAIT_LIMIT);
        while !has_room() && Tick::now() < deadline {
            sleep(LOOK_INTERVAL).await;
        }
        queue.release_first();
        yield_to_others().await;
    }
    HAS_WAITERS.set(false);
}

/// Counts for as long as it is held.
#[derive(Default)]
pub struct Reservation(usize);

impl Reservation {
    pub fn of(bytes: usize) -> Self {
        count(bytes as i64);
        Self(bytes)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        count(-(self.0 as i64));
    }
}

struct Counted<T> {
    data: T,
    _reservation: Reservation,
}

impl<T: AsRef<[u8]>> AsRef<[u8]> for Counted<T> {
    fn as_ref(&self) -> &[u8] {
        self.data.as_ref()
    }
}

/// Makes `data` count as `bytes` until the last share of it is dropped.
pub fn counted(data: impl AsRef<[u8]> + Send + 'static, bytes: usize) -> Bytes {
    Bytes::from_owner(Counted { data, _reservation: Reservation::of(bytes) })
}

pub fn share(data: Vec<u8>) -> Bytes {
    let bytes = data.capacity();
    counted(data, bytes)
}
