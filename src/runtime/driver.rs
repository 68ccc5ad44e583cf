//! Choosing between io_uring and epoll, and running a worker's event loop on either.

use std::cell::Cell;
use std::io;
use std::sync::Once;

use io_uring::{IoUring, Probe, opcode};
use monoio::time::TimeDriver;
use monoio::{IoUringDriver, LegacyDriver, Runtime, RuntimeBuilder};
use rustix::process::{Resource, getrlimit};

use super::{deadline, mailbox, spawn, standing};

const SUBMISSION_ENTRIES: u32 = 1024;
/// Every connection can become readable at once; past this the kernel queues completions more slowly.
const COMPLETION_ENTRIES: u32 = 8192;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IoChoice {
    #[default]
    Auto,
    Uring,
    Epoll,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    Uring,
    Epoll,
}

thread_local! {
    static CURRENT: Cell<Option<Driver>> = const { Cell::new(None) };
}

impl Driver {
    /// Picks the driver. The error beside it is why `auto` fell back to epoll.
    pub fn select(choice: IoChoice) -> io::Result<(Self, Option<io::Error>)> {
        if choice == IoChoice::Epoll {
            return Ok((Self::Epoll, None));
        }
        match probe_uring() {
            Ok(()) => Ok((Self::Uring, None)),
            Err(cause) if choice == IoChoice::Auto => Ok((Self::Epoll, Some(cause))),
            Err(cause) => Err(cause),
        }
    }

    pub(super) fn current() -> Self {
        CURRENT.get().unwrap_or(Self::Epoll)
    }

    /// `None` unless this is a worker.
    pub fn of_this_thread() -> Option<Self> {
        CURRENT.get()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Uring => "io_uring",
            Self::Epoll => "epoll",
        }
    }
}

fn probe_uring() -> io::Result<()> {
    // The smallest, as it still counts against the limit for a while after it is closed.
    let ring = IoUring::new(1).map_err(name_the_limit)?;
    let mut probe = Probe::new();
    ring.submitter().register_probe(&mut probe)?;
    let needed = [
        opcode::AsyncCancel::CODE,
        opcode::Close::CODE,
        opcode::Connect::CODE,
        opcode::PollAdd::CODE,
        opcode::Read::CODE,
        opcode::Send::CODE,
        opcode::Write::CODE,
        opcode::Writev::CODE,
    ];
    // Without fast poll, each write that has to wait occupies a kernel thread.
    if needed.into_iter().all(|code| probe.is_supported(code)) && ring.params().is_feature_fast_poll() {
        Ok(())
    } else {
        Err(io::Error::other("the kernel is older than 5.7"))
    }
}

/// The kernel says only that it cannot allocate memory.
fn name_the_limit(error: io::Error) -> io::Error {
    match getrlimit(Resource::Memlock).current {
        Some(limit_bytes) if error.kind() == io::ErrorKind::OutOfMemory => {
            let cause = format!(
                "this user's rings exceed RLIMIT_MEMLOCK of {} KiB, which `ulimit -l` or LimitMEMLOCK raises",
                limit_bytes >> 10
            );
            io::Error::new(error.kind(), cause)
        }
        _ => error,
    }
}

fn ring_builder(tuned: bool) -> io_uring::Builder {
    let mut builder = IoUring::builder();
    builder.setup_cqsize(COMPLETION_ENTRIES);
    if tuned {
        // Linux 6.0. DEFER_TASKRUN is left out: monoio's submit-only path would starve under it.
        builder.setup_single_issuer().setup_coop_taskrun();
    }
    builder
}

/// An event loop that has its ring, and does not run yet. It stays on the thread that made it.
pub struct EventLoop(Loop);

enum Loop {
    Uring(Runtime<TimeDriver<IoUringDriver>>),
    Epoll(Runtime<TimeDriver<LegacyDriver>>),
}

impl EventLoop {
    pub fn new(driver: Driver) -> io::Result<Self> {
        let on_ring = |tuned| {
            RuntimeBuilder::<IoUringDriver>::new()
                .uring_builder(ring_builder(tuned))
                .with_entries(SUBMISSION_ENTRIES)
                .enable_timer()
                .build()
        };
        Ok(Self(match driver {
            Driver::Uring => Loop::Uring(on_ring(true).or_else(|_| on_ring(false)).map_err(name_the_limit)?),
            Driver::Epoll => Loop::Epoll(RuntimeBuilder::<LegacyDriver>::new().enable_timer().build()?),
        }))
    }

    pub fn run<T>(self, work: impl Future<Output = T>) -> io::Result<T> {
        let driver = if matches!(self.0, Loop::Uring(_)) { Driver::Uring } else { Driver::Epoll };
        CURRENT.set(Some(driver));
        let work = async {
            spawn(mailbox::open()?);
            spawn(deadline::sweep_forever());
            if driver == Driver::Uring {
                open_second_ring();
            }
            Ok(work.await)
        };
        match self.0 {
            Loop::Uring(runtime) => block_on(runtime, work),
            Loop::Epoll(runtime) => block_on(runtime, work),
        }
    }
}

/// Without it, every read is a plain one.
fn open_second_ring() {
    static WARNING: Once = Once::new();
    match standing::open().map_err(name_the_limit) {
        Ok(collector) => spawn(collector),
        Err(cause) if cause.kind() == io::ErrorKind::OutOfMemory => {
            WARNING.call_once(|| {
                tracing::warn!("some workers have no second ring, and read more slowly: {cause}")
            });
        }
        // The kernel is too old for it.
        Err(_) => {}
    }
}

/// Runs `work` on a new event loop on this thread.
pub fn run_worker<T>(driver: Driver, work: impl Future<Output = T>) -> io::Result<T> {
    EventLoop::new(driver)?.run(work)
}

fn block_on<D: monoio::Driver, T>(runtime: Runtime<D>, work: impl Future<Output = T>) -> T {
    // Never dropped: monoio would free buffers that the kernel may still be reading, and tasks
    // that wake others as they are dropped would find no scheduler.
    std::mem::ManuallyDrop::new(runtime).block_on(work)
}
