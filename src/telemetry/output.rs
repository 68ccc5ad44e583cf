//! Where logs go, and the thread for each that writes it.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crossbeam_queue::ArrayQueue;
use parking_lot::Mutex;

use super::counters::{self, Event};
use crate::runtime::inherited;

/// A worker hands its lines over when it has this much, and a few times a second.
pub const BATCH_BYTES: usize = 64 * 1024;
/// Lines beyond either limit are dropped while the writer is behind.
const QUEUE_LIMIT: usize = 4096;
const QUEUE_LIMIT_BYTES: usize = 16 << 20;
/// How far the writer can fall behind before a worker has to allocate.
const SPARE_BATCHES: usize = 16;
/// Between attempts to replace a program that has ended, and between complaints.
const RETRY_PAUSE: Duration = Duration::from_secs(5);

static OPEN: Mutex<Vec<Weak<Output>>> = Mutex::new(Vec::new());

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    StandardOutput,
    StandardError,
    File(PathBuf),
    /// A shell command.
    Program(String),
}

impl std::fmt::Display for Target {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::StandardOutput => formatter.write_str("standard output"),
            Self::StandardError => formatter.write_str("standard error"),
            Self::File(path) => path.display().fmt(formatter),
            Self::Program(command) => write!(formatter, "|{command}"),
        }
    }
}

impl Target {
    fn open(&self) -> io::Result<File> {
        match self {
            Self::StandardOutput => Ok(io::stdout().as_fd().try_clone_to_owned()?.into()),
            Self::StandardError => Ok(io::stderr().as_fd().try_clone_to_owned()?.into()),
            Self::File(path) => File::options().append(true).create(true).mode(0o640).open(path),
            Self::Program(command) => {
                let (reader, writer) = io::pipe()?;
                let mut child =
                    Command::new("/bin/sh").args(["-c", command]).stdin(Stdio::from(reader)).spawn()?;
                std::thread::Builder::new().name("log-program".into()).spawn(move || child.wait())?;
                Ok(OwnedFd::from(writer).into())
            }
        }
    }

    /// Under this name a new process inherits it.
    fn label(&self) -> String {
        format!("log {self}")
    }
}

pub struct Output {
    target: Target,
    /// Not locked during a write, which can block for good.
    file: Mutex<Arc<File>>,
    full: ArrayQueue<Vec<u8>>,
    /// Buffers come back, so that logging allocates nothing.
    empty: ArrayQueue<Vec<u8>>,
    /// In bytes.
    unwritten: AtomicUsize,
    writer: std::thread::Thread,
}

impl Output {
    /// One that is open already is shared, so a reload needs no right to open it again.
    pub fn open(target: &Target) -> Result<Arc<Self>, String> {
        Self::try_open(target).map_err(|error| format!("cannot write {target}: {error}"))
    }

    fn try_open(target: &Target) -> io::Result<Arc<Self>> {
        let mut open = OPEN.lock();
        open.retain(|output| output.strong_count() > 0);
        if let Some(output) = open.iter().filter_map(Weak::upgrade).find(|output| output.target == *target) {
            return Ok(output);
        }
        let left = inherited::take(&target.label()).pop().map(File::from);
        let file = match (target, left) {
            (Target::Program(_), Some(pipe)) => pipe,
            (_, left) => target.open().or_else(|error| left.ok_or(error))?,
        };
        let (sender, receiver) = std::sync::mpsc::channel();
        let writer = std::thread::Builder::new()
            .name("log".into())
            .spawn(move || receiver.recv().map(write_batches))?;
        let empty = ArrayQueue::new(SPARE_BATCHES);
        (0..SPARE_BATCHES).for_each(|_| _ = empty.push(Self::new_batch()));
        let output = Arc::new(Self {
            target: target.clone(),
            file: Mutex::new(file.into()),
            full: ArrayQueue::new(QUEUE_LIMIT),
            empty,
            unwritten: AtomicUsize::new(0),
            writer: writer.thread().clone(),
        });
        open.push(Arc::downgrade(&output));
        let _ = sender.send(Arc::clone(&output));
        Ok(output)
    }

    /// With room for the line that takes it past [`BATCH_BYTES`].
    pub fn new_batch() -> Vec<u8> {
        Vec::with_capacity(2 * BATCH_BYTES)
    }

    /// Takes the lines out of `batch`. Never waits.
    pub fn submit(&self, batch: &mut Vec<u8>) {
        if batch.is_empty() {
            return;
        }
        let length = batch.len();
        let has_room = self.unwritten.fetch_add(length, SeqCst) < QUEUE_LIMIT_BYTES;
        if has_room && self.full.push(std::mem::take(batch)).is_ok() {
            *batch = self.empty.pop().unwrap_or_else(Self::new_batch);
        } else {
            self.unwritten.fetch_sub(length, SeqCst);
            counters::count(Event::LogBytesDropped, length as u64);
            batch.clear();
        }
        self.writer.unpark();
    }

    fn write(&self, batch: &[u8]) -> io::Result<()> {
        let file = Arc::clone(&self.file.lock());
        (&*file).write_all(batch)
    }

    fn reopen(&self) -> io::Result<()> {
        self.target.open().map(|file| *self.file.lock() = file.into())
    }
}

fn write_batches(output: Arc<Output>) {
    let mut failed_at = None::<Instant>;
    while Arc::strong_count(&output) > 1 || !output.full.is_empty() {
        let Some(mut batch) = output.full.pop() else {
            std::thread::park_timeout(RETRY_PAUSE);
            continue;
        };
        let mut result = output.write(&batch);
        if let Some(error) =
            result.as_ref().err().filter(|_| failed_at.is_none_or(|at| at.elapsed() >= RETRY_PAUSE))
        {
            failed_at = Some(Instant::now());
            tracing::warn!("cannot write the log {}: {error}", output.target);
            if let Target::Program(_) = output.target {
                result = output.reopen().and_then(|()| output.write(&batch));
            }
        }
        if result.is_err() {
            counters::count(Event::LogBytesDropped, batch.len() as u64);
        }
        output.unwritten.fetch_sub(batch.len(), SeqCst);
        batch.clear();
        if batch.capacity() <= 4 * BATCH_BYTES {
            let _ = output.empty.push(batch);
        }
    }
}

fn all() -> Vec<Arc<Output>> {
    OPEN.lock().iter().filter_map(Weak::upgrade).collect()
}

/// After the files have been moved away. One that cannot be opened stays as it was.
pub fn reopen_all() {
    for output in all().iter().filter(|output| matches!(output.target, Target::File(_))) {
        if let Err(error) = output.reopen() {
            tracing::warn!("cannot reopen the log {}: {error}", output.target);
        }
    }
}

/// Blocks until all that was submitted is written, or for `limit`.
pub fn finish_all(limit: Duration) {
    let deadline = Instant::now() + limit;
    while all().iter().any(|output| output.unwritten.load(SeqCst) > 0) && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// For a new process, which may lack the right to open them.
pub fn descriptors() -> io::Result<Vec<(String, OwnedFd)>> {
    all().iter().map(|output| Ok((output.target.label(), output.file.lock().try_clone()?.into()))).collect()
}
