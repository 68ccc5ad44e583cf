//! Starting the threads that serve, each with its event loop, before there is work for them.
//!
//! Only making every ring shows that they all fit under `RLIMIT_MEMLOCK`. A trial would not do: the
//! kernel releases a closed ring some time later, and other processes of the user share the limit.

use std::io;
use std::sync::mpsc::{Sender, channel};

use super::ServerError;
use crate::runtime::cpu::{self, CoreId};
use crate::runtime::{Driver, EventLoop, IoChoice};

type Job = Box<dyn FnOnce(EventLoop) + Send>;

/// A thread that waits for its job. It ends if this is dropped.
pub(super) struct Standby(Sender<Job>);

impl Standby {
    fn start(name: String, core: Option<CoreId>, driver: Driver) -> Result<Self, ServerError> {
        let (sender, jobs) = channel::<Job>();
        let (reporter, report) = channel();
        std::thread::Builder::new().name(name.clone()).spawn(move || {
            if core.is_some_and(|core| !cpu::pin(core)) {
                tracing::warn!("{name} cannot be pinned to its core");
            }
            match EventLoop::new(driver) {
                Ok(event_loop) => {
                    let _ = reporter.send(Ok(()));
                    let _ = jobs.recv().map(|job| job(event_loop));
                }
                Err(cause) => _ = reporter.send(Err(cause)),
            }
        })?;
        match report.recv().map_err(io::Error::other)? {
            Ok(()) => Ok(Self(sender)),
            Err(cause) if driver == Driver::Uring => Err(ServerError::NoUring(cause)),
            Err(cause) => Err(ServerError::Worker(cause)),
        }
    }

    pub(super) fn run(self, job: impl FnOnce(EventLoop) + Send + 'static) {
        self.0.send(Box::new(job)).expect("the thread waits for as long as this sender lives");
    }
}

pub(super) struct Threads {
    pub(super) workers: Vec<Standby>,
    pub(super) admin: Option<Standby>,
    pub(super) driver: Driver,
    /// Why io_uring is not used, if it was wanted.
    pub(super) fallback: Option<io::Error>,
}

impl Threads {
    pub(super) fn start(choice: IoChoice, workers: usize, has_admin: bool) -> Result<Self, ServerError> {
        let cores = cpu::assign(workers);
        let start_on = |driver, fallback| {
            let worker =
                |number| Standby::start(format!("worker-{number}"), cores.get(number).copied(), driver);
            Ok(Self {
                workers: (0..workers).map(worker).collect::<Result<_, _>>()?,
                admin: has_admin.then(|| Standby::start("admin".into(), None, driver)).transpose()?,
                driver,
                fallback,
            })
        };
        let (driver, fallback) = Driver::select(choice).map_err(ServerError::NoUring)?;
        match start_on(driver, fallback) {
            Err(ServerError::NoUring(cause)) if choice == IoChoice::Auto => {
                start_on(Driver::Epoll, Some(cause))
            }
            threads => threads,
        }
    }
}
