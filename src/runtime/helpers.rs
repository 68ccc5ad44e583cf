//! Threads that make the calls which can block, so that no worker does.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::{Driver, Waiters};

const THREADS: usize = 8;
const QUEUE_LIMIT: usize = 4096;

type Job = Box<dyn FnOnce() + Send>;
static JOBS: OnceLock<SyncSender<Job>> = OnceLock::new();

/// Call it before any worker is pinned: a thread inherits the affinity of the one that starts it.
pub fn start() -> io::Result<()> {
    let (sender, jobs) = sync_channel::<Job>(QUEUE_LIMIT);
    if JOBS.set(sender).is_err() {
        return Ok(());
    }
    let jobs = Arc::new(Mutex::new(jobs));
    for _ in 0..THREADS {
        let jobs = Arc::clone(&jobs);
        let next = move || jobs.lock().recv().ok();
        std::thread::Builder::new()
            .name("helper".into())
            .spawn(|| std::iter::from_fn(next).for_each(|job| job()))?;
    }
    Ok(())
}

/// Runs `work` on a helper, or in place if this thread is no worker. Dropping the future drops only
/// the result.
pub async fn offload<T: Send + 'static>(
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
    if JOBS.get().is_none_or(|jobs| jobs.try_send(job).is_err()) {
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
