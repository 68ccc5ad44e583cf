//! Choosing between io_uring and epoll, and running a worker's event loop on either.

use std::cell::Cell;
use std::io;

use io_uring::{IoUring, Probe, opcode};
use monoio::{IoUringDriver, LegacyDriver, RuntimeBuilder};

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
    pub(super) fn of_this_thread() -> Option<Self> {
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
    let ring: IoUring = ring_builder(false).build(SUBMISSION_ENTRIES)?;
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

fn ring_builder(tuned: bool) -> io_uring::Builder {
    let mut builder = IoUring::builder();
    builder.setup_cqsize(COMPLETION_ENTRIES);
    if tuned {
        // Linux 6.0. DEFER_TASKRUN is left out: monoio's submit-only path would starve under it.
        builder.setup_single_issuer().setup_coop_taskrun();
    }
    builder
}

/// Runs `work` on a new event loop on this thread.
pub fn run_worker<T>(driver: Driver, work: impl Future<Output = T>) -> io::Result<T> {
    CURRENT.set(Some(driver));
    let work = async {
        spawn(mailbox::open()?);
        spawn(deadline::sweep_forever());
        // Without it, every read is a plain one.
        if let Some(collector) = (driver == Driver::Uring).then(standing::open).and_then(Result::ok) {
            spawn(collector);
        }
        Ok(work.await)
    };
    match driver {
        Driver::Uring => {
            let build = |tuned| {
                RuntimeBuilder::<IoUringDriver>::new()
                    .uring_builder(ring_builder(tuned))
                    .with_entries(SUBMISSION_ENTRIES)
                    .enable_timer()
                    .build()
            };
            let runtime = build(true).or_else(|_| build(false))?;
            block_on(runtime, work)
        }
        Driver::Epoll => block_on(RuntimeBuilder::<LegacyDriver>::new().enable_timer().build()?, work),
    }
}

fn block_on<D: monoio::Driver, T>(runtime: monoio::Runtime<D>, work: impl Future<Output = T>) -> T {
    // Never dropped: monoio would free buffers that the kernel may still be reading, and tasks
    // that wake others as they are dropped would find no scheduler.
    std::mem::ManuallyDrop::new(runtime).block_on(work)
}
