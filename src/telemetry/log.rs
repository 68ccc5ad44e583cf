//! The error log, on standard error. A helper thread writes it, so a blocked pipe stalls no worker.

use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};

/// Lines beyond this many are dropped while the reader is behind.
const QUEUE_LIMIT_LINES: usize = 4096;
const QUOTED_LIMIT_BYTES: usize = 512;

/// Starts logging. Dropping the guard writes out what is queued.
pub fn start() -> WorkerGuard {
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(QUEUE_LIMIT_LINES)
        .thread_name("log")
        .finish(std::io::stderr());
    tracing_subscriber::fmt().with_writer(writer).with_target(false).init();
    std::panic::set_hook(Box::new(|panic| {
        let place = panic.location().map(ToString::to_string).unwrap_or_default();
        let message = panic.payload_as_str().unwrap_or_default();
        tracing::error!("panic at {place}: {}", Quoted(message.as_bytes()));
    }));
    guard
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
