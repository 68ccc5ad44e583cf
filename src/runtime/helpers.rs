//! Threads that make the calls which can block or take long, so that no worker does.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::{Driver, Waiters};

type Job = Box<dyn FnOnce() + Send>;

/// Each kind of work has its own, so that a flood of one does not hold up the others.
pub struct Helpers {
    name: &'static str,
    queue_limit: usize,
    jobs: OnceLock<SyncSender<Job>>,
}

static BLOCKING: Helpers = Helpers::new("helper", 4096);
pub static PASSWORDS: Helpers = Helpers::new("passwords", 256);
/// A response has one job at a time, and memory bounds the responses.
pub static COMPRESSION: Helpers = Helpers::new("compression", 16_384);

/// Call it before any worker is pinned: a thread inherits the affinity of the one that starts it.
pub fn start(workers: usize) -> io::Result<()> {
    BLOCKING.start(8)?;
    PASSWORDS.start(workers.div_ceil(2))?;
    COMPRESSION.start(workers)
}

/// For calls that block.
pub fn offload<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> impl Future<Output = io::Result<T>> {
    BLOCKING.run(work)
}

/// For a value that is slow to drop. With the queue full, it is dropped here after all.
pub fn drop_on_helper(value: impl Send + 'static) {
    let _ = BLOCKING.jobs.get().map(|jobs| jobs.try_send(Box::new(move || drop(value))));
}

impl Helpers {
    const fn new(name: &'static str, queue_limit: usize) -> Self {
        Self { name, queue_limit, jobs: OnceLock::new() }
    }

    fn start(&self, threads: usize) -> io::Result<()> {
        let (sender, jobs) = sync_channel::<Job>(self.queue_limit);
        if self.jobs.set(sender).is_err() {
            return Ok(());
        }
        let jobs = Arc::new(Mutex::new(jobs));
        for _ in 0..threads {
            let jobs = Arc::clone(&jobs);
            let next = move || jobs.lock().recv().ok();
            std::thread::Builder::new()
                .name(self.name.into())
                .spawn(|| std::iter::from_fn(next).for_each(|job| job()))?;
        }
        Ok(())
    }

    /// Runs `work` on a helper, or in place if this thread is no worker. Dropping the future drops only
    /// the result. With the queue full, the error is `ResourceBusy`.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        if Driver::of_this_thread().is_none() {
            return work();
        }
        let shared = Arc::new(Mutex::new((None, Waiters::default())));
        let theirs = Arc::clone(&shared);
        let job = Box::new(move || {
            let result = catch_unwind(AssertUnwindSafe(work))
                .unwrap_or_else(|_| Err(io::Error::other("a helper panicked")));
            let (outcome, waiters) = &mut *theirs.lock();
            *outcome = Some(result);
            waiters.wake_all();
        });
        if self.jobs.get().is_none_or(|jobs| jobs.try_send(job).is_err()) {
            return Err(io::Error::new(io::ErrorKind::ResourceBusy, "the helper threads are all busy"));
        }
        loop {
            let parker = {
                let (outcome, waiters) = &mut *shared.lock();
                match outcome.take() {
                    Some(result) => return result,
                    None => waiters.join(),
                }
            };
            parker.park().await;
        }
    }
}
