//! Starting the workers, and stopping them.

mod worker;

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use rustix::process::{Resource, getrlimit, setrlimit};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::config::Config;
use crate::http::uri::OwnedSite;
use crate::runtime::{Driver, bind_group, cpu};
use crate::serve::Shared;
use crate::store::Store;
use crate::store::disk::{Access, Disk, DiskError, control};
use worker::{Event, StopSignal, Worker};

/// The kernel releases the port of a process that used io_uring a moment after it has ended.
const PORT_RELEASE_WAIT: Duration = Duration::from_millis(500);

const DISK_FINISH_WAIT: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error("--origin is required: the URL of the web server to cache")]
    NoOrigin,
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
}

impl Server {
    /// Returns once every worker is accepting connections.
    pub fn start(config: Config) -> Result<Self, ServerError> {
        let origin = config.origin.clone().ok_or(ServerError::NoOrigin)?;
        let workers = config.workers.unwrap_or_else(cpu::usable_count);
        raise_descriptor_limit();
        let (driver, fallback) = Driver::select(config.io).map_err(ServerError::NoUring)?;
        let mut groups =
            config.listen.iter().map(|&address| bind(address, workers)).collect::<Result<Vec<_>, _>>()?;
        let addresses: Vec<_> = groups.iter().map(|(address, _)| *address).collect();
        if addresses.iter().any(|&address| is_same_place(&origin, address)) {
            return Err(ServerError::OwnOrigin(origin));
        }

        let store = open_store(&config, workers)?;
        let (shared, stop) = (Shared::new(config, origin, store)?, Arc::default());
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
        Ok(Self { addresses, workers, driver, fallback, shared, stop, sender, events })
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
    control::listen(store, disk, config.rules.clone())?;
    disk.start()?;
    Ok(store)
}

fn bind(address: SocketAddr, count: usize) -> Result<(SocketAddr, Vec<TcpListener>), ServerError> {
    let deadline = Instant::now() + PORT_RELEASE_WAIT;
    loop {
        match bind_group(address, count) {
            Err(error) if error.kind() != io::ErrorKind::AddrInUse => {
                return Err(ServerError::Listen(address, error));
            }
            Err(_) if Instant::now() >= deadline => return Err(ServerError::AddressInUse(address)),
            Err(_) => std::thread::sleep(PORT_RELEASE_WAIT / 20),
            Ok(group) => return Ok(group),
        }
    }
}

/// Whether every request to `origin` would come straight back to `listening`.
fn is_same_place(origin: &OwnedSite, listening: SocketAddr) -> bool {
    let named = match origin.host.trim_matches(['[', ']']) {
        host if host.eq_ignore_ascii_case("localhost") => Some(IpAddr::from([127, 0, 0, 1])),
        host => host.parse().ok(),
    };
    let covers = |named: IpAddr| {
        named == listening.ip()
            || (listening.ip().is_unspecified()
                && named.is_loopback()
                && named.is_ipv4() == listening.is_ipv4())
    };
    origin.view().port() == listening.port() && named.is_some_and(covers)
}

/// The usual soft limit of 1,024 exists for `select`, which nothing here uses.
fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    let _ = setrlimit(Resource::Nofile, limit);
}
