//! Counters. Each thread has its own and is their only writer, so counting takes no lock and no
//! locked instruction. A reader adds them up.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

/// How a request was answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    MemoryHit,
    DiskHit,
    SharedHit,
    Stale,
    Collapsed,
    Revalidated,
    Miss,
    Bypass,
    /// With a page of quickhit's own.
    Own,
}

impl Outcome {
    /// Each with its result and its tier.
    pub const ALL: [(Self, &str, &str); 9] = [
        (Self::MemoryHit, "hit", "memory"),
        (Self::DiskHit, "hit", "disk"),
        (Self::SharedHit, "hit", "shared"),
        (Self::Stale, "stale", "cache"),
        (Self::Collapsed, "collapsed", "origin"),
        (Self::Revalidated, "revalidated", "origin"),
        (Self::Miss, "miss", "origin"),
        (Self::Bypass, "bypass", "origin"),
        (Self::Own, "own", "none"),
    ];

    /// Whether the request made no fetch of its own.
    pub fn is_hit(self) -> bool {
        matches!(self, Self::MemoryHit | Self::DiskHit | Self::SharedHit | Self::Stale | Self::Collapsed)
    }

    pub fn result(self) -> &'static str {
        Self::ALL[self as usize].1
    }
}

#[derive(Clone, Copy)]
pub enum Event {
    SentBytes,
    OriginBytes,
    ConnectionOpened,
    ConnectionClosed,
    MemoryEviction,
    DiskEviction,
    DiskWriteSkipped,
    SharedWrite,
    FullHandshake,
    ResumedHandshake,
    FailedHandshake,
    Purge,
    PurgeForbidden,
    PurgeNotUnderstood,
    PurgeFailed,
    RateLimited,
    MissRateLimited,
    Reload,
    ReloadFailure,
    LogBytesDropped,
}

const EVENTS: usize = Event::LogBytesDropped as usize + 1;
/// Room for the reasons of a miss, and for those of not storing.
pub const REASON_LIMIT: usize = 48;
/// The upper bounds of the latency histogram.
pub const BOUNDS_MICROSECONDS: [u64; 16] = [
    10, 25, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000, 2_500_000,
    10_000_000,
];

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.store(self.0.load(Relaxed).wrapping_add(amount), Relaxed);
    }
}

/// An array this long has no `Default` of its own.
pub struct ByReason([Counter; REASON_LIMIT]);

impl Default for ByReason {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Counter::default()))
    }
}

impl std::ops::Index<usize> for ByReason {
    type Output = Counter;

    fn index(&self, reason: usize) -> &Counter {
        &self.0[reason]
    }
}

#[derive(Default)]
pub struct Histogram {
    /// Not cumulative. The last has no bound.
    pub buckets: [Counter; BOUNDS_MICROSECONDS.len() + 1],
    pub nanoseconds: Counter,
}

impl Histogram {
    pub fn add(&self, time: Duration) {
        let nanoseconds = time.as_nanos() as u64;
        self.buckets[BOUNDS_MICROSECONDS.iter().take_while(|bound| **bound * 1000 < nanoseconds).count()]
            .add(1);
        self.nanoseconds.add(nanoseconds);
    }
}

#[derive(Default)]
#[repr(align(128))]
pub struct Counters {
    pub events: [Counter; EVENTS],
    pub outcomes: [Counter; Outcome::ALL.len()],
    /// By the first digit.
    pub statuses: [Counter; 10],
    pub forwards: ByReason,
    pub refusals: ByReason,
    pub latencies: [Histogram; Outcome::ALL.len()],
}

static ALL: Mutex<Vec<&'static Counters>> = Mutex::new(Vec::new());

thread_local! {
    static OWN: &'static Counters = {
        let own = Box::leak(Box::default());
        ALL.lock().push(own);
        own
    };
}

/// This thread's. They outlive it, so only threads that last may count.
pub fn own() -> &'static Counters {
    OWN.with(|own| *own)
}

pub fn count(event: Event, amount: u64) {
    own().events[event as usize].add(amount);
}

/// One counter's sum over all threads.
pub fn sum(pick: impl Fn(&Counters) -> &Counter) -> u64 {
    ALL.lock().iter().map(|counters| pick(counters).0.load(Relaxed)).sum()
}

pub fn total(event: Event) -> u64 {
    sum(|counters| &counters.events[event as usize])
}
