//! Time. Ages and deadlines run on the monotonic clock, so stepping the wall clock changes neither.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// Milliseconds on the monotonic clock. Signed, because a response can be older than the machine's uptime.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(pub i64);

impl Tick {
    pub const NEVER: Self = Self(i64::MAX);

    /// The coarse clock costs a few nanoseconds, and is at most one scheduler tick behind.
    pub fn now() -> Self {
        let time = clock_gettime(ClockId::MonotonicCoarse);
        Self(time.tv_sec * 1000 + time.tv_nsec / 1_000_000)
    }

    /// What to add to one to get the time since 1970, as the wall clock stands now.
    pub fn epoch_milliseconds() -> i64 {
        wall_milliseconds() - Self::now().0
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0).max(0) as u64)
    }

    pub fn after(duration: Duration) -> Self {
        Self::now() + duration
    }
}

impl std::ops::Add<Duration> for Tick {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        // Over a million years, and no sum of a few overflows.
        let seconds = duration.as_secs().min(1 << 45) as i64;
        Self(self.0.saturating_add(seconds * 1000 + i64::from(duration.subsec_millis())))
    }
}

/// One instant on both clocks. The wall clock is only for comparing with HTTP dates.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    pub tick: Tick,
    pub unix_seconds: i64,
}

impl Moment {
    pub fn now() -> Self {
        Self { tick: Tick::now(), unix_seconds: wall_milliseconds().div_euclid(1000) }
    }
}

/// Through the C library, so that a test can step it.
fn wall_milliseconds() -> i64 {
    nix::time::ClockId::CLOCK_REALTIME_COARSE
        .now()
        .map_or(0, |time| time.tv_sec() * 1000 + time.tv_nsec() / 1_000_000)
}
