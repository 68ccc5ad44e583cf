//! The error log. A helper thread writes it, so a blocked pipe stalls no worker.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};

/// Lines beyond this many are dropped while the reader is behind.
const QUEUE_LIMIT_LINES: usize = 4096;
const QUOTED_LIMIT_BYTES: usize = 512;

/// Starts logging. Dropping the guard writes out what is queued.
pub fn start(path: Option<&Path>, level: Option<Level>) -> Result<WorkerGuard, String> {
    let output: Box<dyn Write + Send> = match path {
        Some(path) => {
            let file = File::options().append(true).create(true).open(path);
            Box::new(file.map_err(|error| format!("cannot write {}: {error}", path.display()))?)
        }
        None => Box::new(std::io::stderr()),
    };
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(QUEUE_LIMIT_LINES)
        .thread_name("log")
        .finish(output);
    tracing_subscriber::fmt()
        .with_writer(writer)
        .with_target(false)
        .with_max_level(level.unwrap_or(Level::INFO))
        .init();
    std::panic::set_hook(Box::new(|panic| {
        let place = panic.location().map(ToString::to_string).unwrap_or_default();
        let message = panic.payload_as_str().unwrap_or_default();
        tracing::error!("panic at {place}: {}", Quoted(message.as_bytes()));
    }));
    Ok(guard)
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
