//! The error log. A helper thread writes it, so a blocked pipe stalls no worker.

use std::io::{self, Write};
use std::sync::{Arc, Once};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tracing::Level;
use tracing_subscriber::Layer;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::layer::SubscriberExt;

use super::output::{self, Output, Target};
use crate::runtime::Tick;

const QUOTED_LIMIT_BYTES: usize = 512;
const FINISH_WAIT: Duration = Duration::from_secs(1);

static CURRENT: RwLock<Option<(Arc<Output>, Level)>> = RwLock::new(None);

/// Dropping it writes out what every log has queued.
pub struct Guard(());

impl Drop for Guard {
    fn drop(&mut self) {
        output::finish_all(FINISH_WAIT);
    }
}

pub fn start(target: Option<&Target>, level: Option<Level>) -> Result<Guard, String> {
    static INSTALLED: Once = Once::new();
    redirect(target, level)?;
    INSTALLED.call_once(|| {
        let lines = tracing_subscriber::fmt::layer().with_writer(|| Line(Vec::new())).with_target(false);
        let filter = dynamic_filter_fn(|event, _| {
            CURRENT.read().as_ref().is_some_and(|(_, level)| event.level() <= level)
        })
        .with_max_level_hint(Level::INFO);
        let _ = tracing::subscriber::set_global_default(
            tracing_subscriber::registry().with(lines.with_filter(filter)),
        );
        std::panic::set_hook(Box::new(|panic| {
            let place = panic.location().map(ToString::to_string).unwrap_or_default();
            let message = panic.payload_as_str().unwrap_or_default();
            tracing::error!("panic at {place}: {}", Quoted(message.as_bytes()));
        }));
    });
    Ok(Guard(()))
}

pub fn redirect(target: Option<&Target>, level: Option<Level>) -> Result<(), String> {
    let output = Output::open(target.unwrap_or(&Target::StandardError))?;
    *CURRENT.write() = Some((output, level.unwrap_or(Level::INFO)));
    Ok(())
}

struct Line(Vec<u8>);

impl Write for Line {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        CURRENT.read().iter().for_each(|(output, _)| output.submit(&mut self.0));
    }
}

/// Text from outside, made safe for a log line: quoted, escaped and cut to length.
pub struct Quoted<'a>(pub &'a [u8]);

impl std::fmt::Display for Quoted<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let shown = &self.0[..self.0.len().min(QUOTED_LIMIT_BYTES)];
        let ellipsis = if shown.len() < self.0.len() { "..." } else { "" };
        write!(formatter, "\"{}{ellipsis}\"", shown.escape_ascii())
    }
}

/// A bound on the lines of one kind, for those that a client can cause at will.
pub struct Throttle {
    lines_per_minute: u32,
    minute: Mutex<Minute>,
}

struct Minute {
    end: Tick,
    lines: u32,
    /// Since the last line that was written.
    omitted: u64,
}

/// The end of a line, which says how many like it were left out before it.
pub struct Omitted(u64);

impl Throttle {
    pub const fn per_minute(lines: u32) -> Self {
        Self { lines_per_minute: lines, minute: Mutex::new(Minute { end: Tick(0), lines: 0, omitted: 0 }) }
    }

    /// `None` if the line must be left out.
    pub fn admit(&self) -> Option<Omitted> {
        self.admit_at(Tick::now())
    }

    fn admit_at(&self, now: Tick) -> Option<Omitted> {
        let mut minute = self.minute.lock();
        if minute.end <= now {
            minute.end = now + Duration::from_secs(60);
            minute.lines = 0;
        }
        if minute.lines >= self.lines_per_minute {
            minute.omitted += 1;
            return None;
        }
        minute.lines += 1;
        Some(Omitted(std::mem::take(&mut minute.omitted)))
    }
}

impl std::fmt::Display for Omitted {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 {
            0 => Ok(()),
            count => write!(formatter, " ({count} more of this kind were not logged)"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_throttle_opens_again_and_says_what_it_left_out() {
        let throttle = Throttle::per_minute(2);
        let omitted = [1, 2, 3, 60_000, 60_001, 60_002].map(|now| Some(throttle.admit_at(Tick(now))?.0));
        assert_eq!(omitted, [Some(0), Some(0), None, None, Some(2), Some(0)]);
    }
}
