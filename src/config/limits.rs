//! How often one client may ask.

use ipnet::IpNet;

const SECOND_MICROSECONDS: u64 = 1_000_000;
const MOST_PER_PERIOD: u64 = 1_000_000;
/// A browser asks for a page's assets all at once, and then rests.
const USUAL_BURST_SECONDS: u64 = 5;

#[derive(Default)]
pub struct Limits {
    pub requests: Limit,
    /// For those that reach an origin.
    pub misses: Limit,
    pub exempt: Vec<IpNet>,
}

#[derive(Clone, Copy, Default)]
pub struct Limit {
    pub rate: Option<Rate>,
    pub burst: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct Rate {
    pub interval_microseconds: u64,
    pub usual_burst: u64,
}

impl Rate {
    /// `None` for `off`.
    pub(super) fn parse(text: &str) -> Result<Option<Self>, String> {
        let text = text.to_ascii_lowercase();
        let (count, seconds, burst_factor) = match text.split_once('/') {
            None if text == "off" || text == "none" => return Ok(None),
            Some((count, "s" | "sec" | "second")) => (count, 1, USUAL_BURST_SECONDS),
            Some((count, "m" | "min" | "minute")) => (count, 60, 1),
            _ => return Err("expected a rate such as 20/s or 300/m, or off".into()),
        };
        let count = count.parse().ok().filter(|count| (1..=MOST_PER_PERIOD).contains(count));
        let count =
            count.ok_or(format!("a rate's count must be a whole number from 1 to {MOST_PER_PERIOD}"))?;
        let interval_microseconds = seconds * SECOND_MICROSECONDS / count;
        Ok(Some(Self { interval_microseconds, usual_burst: count * burst_factor }))
    }
}
