//! Starting the workers, and stopping them.

mod listen;
mod process;
mod worker;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::config::Config;
use crate::http::uri::OwnedSite;
use crate::runtime::{Driver, cpu, helpers};
use crate::serve::{Files, Shared};
use crate::store::Store;
use crate::store::disk::{Access, Disk, DiskError, control};
use process::PidFile;
use worker::{Event, StopSignal, Worker};

const DISK_FINISH_WAIT: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error("{0}")]
    Identity(String),
    #[error("cannot write {}: {}", .0.display(), .1)]
    Unwritable(std::path::PathBuf, io::Error),
    #[error("cannot listen on {0}: the address is already in use, perhaps by another quickhit")]
    AddressInUse(SocketAddr),
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    #[error("the origin {0} is this server's own address")]
    OwnOrigin(OwnedSite),
    #[error("io_uring is not available: {0}. Use --io auto or --io epoll")]
    NoUring(io::Error),
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("a worker failed: {0}")]
    Worker(io::Error),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

pub struct Server {
    pub addresses: Vec<SocketAddr>,
    workers: usize,
    driver: Driver,
    /// Why io_uring is not used, if it was wanted.
    fallback: Option<io::Error>,
    shared: Arc<Shared>,
    stop: Arc<StopSignal>,
    sender: Sender<Event>,
    events: Receiver<Event>,
    _pid_file: Option<PidFile>,
}

impl Server {
    /// Returns once every worker is accepting connections.
    pub fn start(config: Config) -> Result<Self, ServerError> {
        let (identity, config) = (process::identity(&config)?, Arc::new(config));
        let workers = config.workers.unwrap_or_else(cpu::usable_count);
        process::raise_descriptor_limit();
        let mut groups = listen::bind_all(&config, workers)?;
        let addresses: Vec<_> = groups.iter().map(|(address, _)| *address).collect();
        let pid_file = config.pid_file.as_deref().map(PidFile::write).transpose()?;
        let files = Files::keep(&config);
        process::give_up_root(identity, &config)?;

        let (driver, fallback) = Driver::select(config.io).map_err(ServerError::NoUring)?;
        helpers::start()?;
        let store = open_store(&config, workers)?;
        let (shared, stop) = (Shared::new(config, files, store)?, Arc::default());
        let (sender, events) = channel();
        for (number, core) in cpu::assign(workers).into_iter().enumerate() {
            let listeners = groups.iter_mut().filter_map(|(_, listeners)| listeners.pop()).collect();
            let worker = Worker {
                shared: Arc::clone(&shared),
                listeners,
                stop: Arc::clone(&stop),
                events: sender.clone(),
            };
            worker.start(number, core, driver)?;
        }
        for event in events.iter().take(workers) {
            if let Event::Failed(error) = event {
                return Err(ServerError::Worker(error));
            }
        }
        Ok(Self { addresses, workers, driver, fallback, shared, stop, sender, events, _pid_file: pid_file })
    }

    /// Calls `announce`, serves until SIGTERM or SIGINT, and then lets requests in progress finish.
    pub fn run(self, announce: impl FnOnce(&Self)) -> Result<(), ServerError> {
        let (mut signals, sender) = (Signals::new([SIGTERM, SIGINT])?, self.sender.clone());
        std::thread::Builder::new()
            .name("signals".into())
            .spawn(move || signals.forever().try_for_each(|_| sender.send(Event::Signal)))?;
        announce(&self);
        if let Ok(Event::Failed(error)) = self.events.recv() {
            return Err(ServerError::Worker(error));
        }

        self.stop.raise();
        let deadline = Instant::now() + self.shared.config.drain_timeout;
        // Drained workers keep running: their fills may be feeding clients of the others.
        for _ in 0..self.workers {
            match self.events.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(Event::Drained) => continue,
                Ok(Event::Failed(error)) => return Err(ServerError::Worker(error)),
                Ok(_) => tracing::warn!("stopping at once, after a second signal"),
                Err(_) => tracing::warn!("stopping with requests unfinished after --drain-timeout"),
            }
            break;
        }
        if let Some(disk) = self.shared.store.disk {
            disk.finish(DISK_FINISH_WAIT);
            control::close(disk);
        }
        Ok(())
    }
}

/// The start-up line.
impl std::fmt::Display for Server {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let addresses: Vec<_> = self.addresses.iter().map(|address| format!("http://{address}")).collect();
        let plural = if self.workers == 1 { "" } else { "s" };
        write!(formatter, "quickhit listening on {} ", addresses.join(" "))?;
        write!(formatter, "with {} worker{plural} on {}", self.workers, self.driver.name())?;
        self.fallback.iter().try_for_each(|cause| write!(formatter, " (io_uring is not available: {cause})"))
    }
}

fn open_store(config: &Config, workers: usize) -> Result<&'static Store, ServerError> {
    let Some(path) = &config.cache_directory else { return Ok(Store::new(config, workers, None)) };
    let disk = Disk::open(path, config, workers, Access::Serve)?;
    let store = Store::new(config, workers, Some(disk));
    control::listen(store, disk, config.hosts.main().rules.clone())?;
    disk.start()?;
    Ok(store)
}
