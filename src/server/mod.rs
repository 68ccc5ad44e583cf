//! Starting the workers, steering them by signals, and stopping them.

mod acceptor;
mod launcher;
mod listen;
mod plan;
mod process;
mod reload;
mod threads;
mod upgrade;
mod worker;

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::Signals;

use crate::config::{Config, Flags};
use crate::front::tls::Terminator;
use crate::http::uri::OwnedSite;
use crate::runtime::{Driver, Watch, cpu, helpers, inherited, secrets};
use crate::serve::{Resources, Shared};
use crate::store::Store;
use crate::store::disk::{self, Access, Disk, DiskError, control};
use crate::store::shared::SharedTier;
use crate::telemetry::output;
use listen::Port;
use plan::{Event, Plan};
use process::PidFile;
use threads::Threads;
use upgrade::Failure;
use worker::Follower;

pub use launcher::act_as_launcher;
pub use upgrade::Predecessor;

const DISK_FINISH_WAIT: Duration = Duration::from_secs(5);
/// After an upgrade nobody is waiting for this process to end.
const UPGRADE_DRAIN_WAIT: Duration = Duration::from_secs(600);

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error("{0}")]
    Setup(String),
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
    #[error("the new process ended as it took over the ports: {0}")]
    Successor(io::Error),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

pub struct Server {
    pub addresses: Vec<SocketAddr>,
    pub admin: Option<SocketAddr>,
    workers: usize,
    driver: Driver,
    /// Why io_uring is not used, if it was wanted.
    fallback: Option<io::Error>,
    plan: Arc<Watch<Plan>>,
    sender: Sender<Event>,
    events: Receiver<Event>,
    /// Those that came while the threads were being waited for.
    signals: VecDeque<i32>,
    pid_file: Option<PidFile>,
    /// Runs for as long as the process that this one has replaced.
    predecessor: Option<std::thread::JoinHandle<io::Result<()>>>,
}

impl Server {
    /// Returns once every worker is accepting connections. `caught` gains the signals that stop the server.
    pub fn start(
        config: Config,
        predecessor: Option<Predecessor>,
        caught: Option<&Signals>,
    ) -> Result<Self, ServerError> {
        let (identity, workers) =
            (process::identity(&config)?, config.workers.unwrap_or_else(cpu::usable_count));
        process::raise_descriptor_limit();
        let ports = listen::open_all(&config, workers, &[])?;
        let admin = config.admin.map(|address| Port::open("admin", address, 1).map(Arc::new)).transpose()?;
        let pid_file = config.pid_file.as_deref().map(PidFile::open).transpose()?;
        let resources = Resources::open(&config).map_err(ServerError::Setup)?;
        process::give_up_root(identity, &config)?;
        // Before the disk is asked for, so that a failure costs the predecessor nothing.
        let threads = Threads::start(config.io, workers, admin.is_some())?;
        helpers::start(workers)?;

        if let Some(predecessor) = &predecessor {
            config.cache_directory.iter().try_for_each(|path| disk::check_directory(path))?;
            predecessor.ask_for_disk()?;
        }
        let store = open_store(&config, workers)?;
        let heeding = predecessor.as_ref().map(|predecessor| predecessor.heed_purges(store)).transpose()?;
        inherited::close_rest();
        let shared = Shared::new(config.into(), resources, store)?;
        let idle = Plan {
            number: 0,
            terminator: Terminator::new(&shared.config, None)?,
            shared,
            ports: Vec::new(),
            admin: None,
            is_stopping: false,
            started: Instant::now(),
        };
        let (plan, (sender, events)) = (Arc::new(Watch::new(idle.clone())), channel());
        let follower = Follower { plan: Arc::clone(&plan), events: sender.clone() };
        for (number, thread) in threads.workers.into_iter().enumerate() {
            follower.clone().start_worker(thread, number, workers);
        }
        if let Some(thread) = threads.admin {
            follower.start_admin(thread);
        }
        let (addresses, signals) = (ports.iter().map(|port| port.address).collect(), VecDeque::new());
        let mut server = Self {
            addresses,
            admin: admin.as_ref().map(|port| port.address),
            workers,
            driver: threads.driver,
            fallback: threads.fallback,
            plan,
            sender,
            events,
            signals,
            pid_file,
            predecessor: heeding,
        };
        server.await_followers()?;

        // Until here these end the process at once. From here on there is a file to remove, and clients.
        if let Some(caught) = caught {
            [SIGTERM, SIGINT].into_iter().try_for_each(|signal| caught.add_signal(signal))?;
        }
        server.pid_file.iter().try_for_each(PidFile::write)?;
        predecessor.into_iter().for_each(Predecessor::relieve);
        server.publish(Plan { ports, admin, ..idle })?;
        Ok(server)
    }

    fn threads(&self) -> usize {
        self.workers + usize::from(self.admin.is_some())
    }

    /// Returns once every thread follows it.
    fn publish(&mut self, plan: Plan) -> Result<(), ServerError> {
        self.plan.set(Plan { number: plan.number + 1, ..plan });
        self.await_followers()
    }

    fn await_followers(&mut self) -> Result<(), ServerError> {
        let mut missing = self.threads();
        while missing > 0 {
            match self.events.recv() {
                Ok(Event::Signal(signal)) => self.signals.push_back(signal),
                Ok(Event::Failed(error)) => {
                    // Also for the main loop, which must end the process.
                    let _ = self.sender.send(Event::Failed(io::Error::other(error.to_string())));
                    return Err(ServerError::Worker(error));
                }
                _ => missing -= 1,
            }
        }
        Ok(())
    }

    /// Call it before [`Server::start`], which tells others where to send them.
    pub fn catch_signals() -> io::Result<Signals> {
        Signals::new([SIGHUP, SIGUSR1, SIGUSR2])
    }

    /// Calls `announce`, serves until it is stopped or replaced, and then lets requests in progress finish.
    pub fn run(
        mut self,
        mut signals: Signals,
        flags: &Flags,
        announce: impl FnOnce(&Self),
    ) -> Result<(), ServerError> {
        let sender = self.sender.clone();
        let forward = move || signals.forever().try_for_each(|signal| sender.send(Event::Signal(signal)));
        std::thread::Builder::new().name("signals".into()).spawn(forward)?;
        announce(&self);
        notify(&[NotifyState::Ready]);
        let least_patience = loop {
            match self
                .signals
                .pop_front()
                .map_or_else(|| self.events.recv(), |signal| Ok(Event::Signal(signal)))
            {
                Ok(Event::Failed(error)) => return Err(ServerError::Worker(error)),
                Ok(Event::Signal(SIGHUP)) => {
                    notify(
                        &[NotifyState::Reloading]
                            .into_iter()
                            .chain(NotifyState::monotonic_usec_now())
                            .collect::<Vec<_>>(),
                    );
                    self.reload(flags);
                    notify(&[NotifyState::Ready]);
                }
                Ok(Event::Signal(SIGUSR1)) => output::reopen_all(),
                Ok(Event::Signal(SIGUSR2)) => match self.upgrade() {
                    Ok(successor) => {
                        tracing::info!("process {successor} has taken over");
                        break UPGRADE_DRAIN_WAIT;
                    }
                    // The supervisor may never have seen that process, so it must see this one fail.
                    Err(Failure::Late(error)) => return Err(ServerError::Successor(error)),
                    Err(Failure::Early(error)) => {
                        let _ = self.pid_file.iter().try_for_each(PidFile::write);
                        tracing::error!("the upgrade has failed, and this process goes on: {error}");
                    }
                },
                _ => {
                    notify(&[NotifyState::Stopping]);
                    self.stop_accepting(false);
                    break Duration::ZERO;
                }
            }
        };
        self.drain(least_patience)
    }

    fn upgrade(&self) -> Result<u32, Failure> {
        let (plan, mut descriptors) = (self.plan.get(), output::descriptors()?);
        for port in plan.ports.iter().chain(&plan.admin) {
            descriptors.extend(port.descriptors()?);
        }
        descriptors.extend(secrets::descriptors()?);
        descriptors.extend(self.pid_file.as_ref().map(PidFile::descriptor).transpose()?);
        upgrade::hand_over(plan.shared.store, descriptors, |successor| {
            notify(&[NotifyState::MainPid(successor)]);
            self.stop_accepting(true);
        })
    }

    fn stop_accepting(&self, is_handed_over: bool) {
        let plan = self.plan.get();
        plan.ports.iter().chain(&plan.admin).for_each(|port| port.close(is_handed_over));
        self.plan.set(Plan { number: plan.number + 1, is_stopping: true, ..plan });
    }

    fn drain(&self, least_patience: Duration) -> Result<(), ServerError> {
        let (shared, mut missing) = (self.plan.get().shared, self.threads());
        let deadline = Instant::now() + shared.config.drain_timeout.max(least_patience);
        // Drained workers keep running: their fills may be feeding clients of the others.
        while missing > 0 {
            match self.events.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(Event::Drained) => missing -= 1,
                Ok(Event::Failed(error)) => return Err(ServerError::Worker(error)),
                Ok(Event::Signal(SIGTERM | SIGINT)) => {
                    tracing::warn!("stopping at once, after a second signal");
                    break;
                }
                Ok(_) => {}
                Err(_) => {
                    tracing::warn!("stopping with requests unfinished after --drain-timeout");
                    break;
                }
            }
        }
        // An earlier process passes its invalidations on through this one.
        let is_relaying = || {
            !least_patience.is_zero() && self.predecessor.as_ref().is_some_and(|thread| !thread.is_finished())
        };
        while missing == 0 && is_relaying() && Instant::now() < deadline {
            if let Ok(Event::Signal(SIGTERM | SIGINT)) = self.events.recv_timeout(Duration::from_millis(100))
            {
                break;
            }
        }
        if let Some(disk) = shared.store.disk {
            disk.finish(DISK_FINISH_WAIT);
            control::close(disk);
        }
        Ok(())
    }
}

/// Does nothing unless systemd is listening.
fn notify(states: &[NotifyState<'_>]) {
    let _ = sd_notify::notify(states);
}

/// The start-up line.
impl std::fmt::Display for Server {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let plan = self.plan.get();
        let scheme = |port: &Port| {
            if port.is_secure || plan.terminator.secures(port.address) { "https" } else { "http" }
        };
        let addresses: Vec<_> =
            plan.ports.iter().map(|port| format!("{}://{}", scheme(port), port.address)).collect();
        let plural = if self.workers == 1 { "" } else { "s" };
        write!(formatter, "quickhit listening on {} ", addresses.join(" "))?;
        write!(formatter, "with {} worker{plural} on {}", self.workers, self.driver.name())?;
        self.fallback
            .iter()
            .try_for_each(|cause| write!(formatter, " (io_uring is not available: {cause})"))?;
        self.admin.iter().try_for_each(|address| write!(formatter, ", admin on {address}"))
    }
}

fn open_store(config: &Config, workers: usize) -> Result<&'static Store, ServerError> {
    crate::runtime::heap::prepare_for(config.memory_bytes)?;
    crate::runtime::size_pools(config.memory_bytes, workers);
    let disk = config
        .cache_directory
        .as_ref()
        .map(|path| Disk::open(path, config, workers, Access::Serve))
        .transpose()?;
    let store = Store::new(config, workers, disk, SharedTier::open(config)?);
    if let Some(disk) = disk {
        control::listen(store, disk, config.hosts.main().rules.clone())?;
        disk.start()?;
    }
    store.pay_for_transit();
    store.start_sweeper()?;
    Ok(store)
}
