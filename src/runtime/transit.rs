//! Memory in transit: the buffers and the state of requests in progress.
//!
//! Whatever holds such memory holds a [`Reservation`], which never fails. The limit is kept by whoever is
//! about to read more, from an origin, a disk or a client: it waits for [`room`] first. So a task that only
//! waits holds no buffer, and a hit, which reads nothing, never waits.
//!
//! Requests that wait free nothing until some read goes on, so their state can never take all the room.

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
/// A thread adds to a shared count only in steps of this size, so hits write nothing that is shared.
const STEP_BYTES: i64 = 256 * 1024;
/// In eighths of all the room: the state from which a request for an origin waits, from which it is refused, and
/// from which one for the disk is refused too.
const WAITING_FROM: u64 = 6;
const REFUSING_FROM: u64 = 8;
const REFUSING_ALL_FROM: u64 = 9;
const LOOK_INTERVAL: Duration = Duration::from_millis(5);
/// The first in a queue then goes on regardless: those who hold the memory may be waiting for it.
const FIRST_WAIT_LIMIT: Duration = Duration::from_millis(500);

/// What memory is for. Those who want more of each have a queue of their own.
#[derive(Clone, Copy)]
enum Use {
    Buffers,
    State,
}

static SHARED_BYTES: [AtomicI64; 2] = [const { AtomicI64::new(0) }; 2];
static TERMS: OnceLock<Terms> = OnceLock::new();

thread_local! {
    static OWN_BYTES: [Cell<i64>; 2] = const { [const { Cell::new(0) }; 2] };
    static QUEUES: &'static [Queue; 2] = Box::leak(Box::default());
    /// Whether [`give_turns`] runs, which it does for as long as anyone waits.
    static HAS_WAITERS: [Cell<bool>; 2] = const { [const { Cell::new(false) }; 2] };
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
    count_for(Use::Buffers, change);
}

#[inline]
fn count_for(purpose: Use, change: i64) {
    OWN_BYTES.with(|own| {
        let own = &own[purpose as usize];
        own.set(own.get() + change);
        if own.get().abs() >= STEP_BYTES {
            SHARED_BYTES[purpose as usize].fetch_add(own.take(), Relaxed);
        }
    });
}

#[inline]
fn bytes_for(purpose: Use) -> u64 {
    let own = OWN_BYTES.with(|own| own[purpose as usize].get());
    (SHARED_BYTES[purpose as usize].load(Relaxed) + own).max(0) as u64
}

pub fn used_bytes() -> u64 {
    bytes_for(Use::Buffers) + bytes_for(Use::State)
}

/// Whether to read in small pieces, so that many can go on.
pub fn is_scarce() -> bool {
    TERMS.get().is_some_and(|terms| used_bytes() > FREE_BYTES / 2 + terms.share_bytes / 4)
}

fn is_state_over(eighths: u64) -> bool {
    TERMS.get().is_some_and(|terms| bytes_for(Use::State) > (FREE_BYTES + terms.share_bytes) / 8 * eighths)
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
    let is_within_share = terms.payer.pay(excess) && excess <= terms.share_bytes;
    is_within_share || excess == 0 || bytes_for(Use::Buffers) <= FREE_BYTES / 3
}

/// Whether one more request could wait for an origin at once.
pub fn has_room_for_state() -> bool {
    Use::State.has_room()
}

impl Use {
    fn has_room(self) -> bool {
        has_room() && (matches!(self, Self::Buffers) || !is_state_over(WAITING_FROM))
    }

    #[inline]
    fn may_go_on(self) -> bool {
        !HAS_WAITERS.with(|has| has[self as usize].get()) && self.has_room()
    }
}

/// For a request that is about to wait for an origin, which can take long.
pub async fn admit() -> Result<(), Full> {
    if is_state_over(REFUSING_FROM) {
        return Err(Full);
    }
    if !Use::State.may_go_on() {
        Box::pin(queue_up(Use::State)).await;
    }
    Ok(())
}

/// For one that is about to look on the disk.
pub async fn admit_briefly() -> Result<(), Full> {
    if is_state_over(REFUSING_ALL_FROM) {
        return Err(Full);
    }
    room().await;
    Ok(())
}

/// For one that has begun. Take the memory before the next wait.
pub async fn room() {
    if !Use::Buffers.may_go_on() {
        Box::pin(queue_up(Use::Buffers)).await;
    }
}

/// Runs a read that takes its buffer only when data has come. By then the room may be gone, so each poll asks.
pub async fn with_room<F: Future>(mut read: Pin<&mut F>) -> F::Output {
    let mut has_turn = false;
    loop {
        let attempt =
            std::future::poll_fn(|context| match std::mem::take(&mut has_turn) || Use::Buffers.may_go_on() {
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

/// The refusals of [`admit`] bound it.
async fn queue_up(purpose: Use) {
    let queue = QUEUES.with(|queues| &queues[purpose as usize]);
    let Ok(place) = queue.join(usize::MAX) else { return };
    if !HAS_WAITERS.with(|has| has[purpose as usize].replace(true)) {
        spawn(give_turns(queue, purpose));
    }
    place.released().await;
}

async fn give_turns(queue: &Queue, purpose: Use) {
    while !queue.is_empty() {
        // Giving memory back wakes nobody, as that would cost every hit something.
        let deadline = Tick::after(FIRST_WAIT_LIMIT);
        while !purpose.has_room() && Tick::now() < deadline {
            sleep(LOOK_INTERVAL).await;
        }
        queue.release_first();
        yield_to_others().await;
    }
    HAS_WAITERS.with(|has| has[purpose as usize].set(false));
}

/// The state of one request, which counts for as long as this is held.
#[derive(Default)]
pub struct StateReservation(usize);

impl StateReservation {
    pub fn of(bytes: usize) -> Self {
        count_for(Use::State, bytes as i64);
        Self(bytes)
    }
}

impl Drop for StateReservation {
    fn drop(&mut self) {
        count_for(Use::State, -(self.0 as i64));
    }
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
