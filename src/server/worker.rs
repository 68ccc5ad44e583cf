//! One worker: a pinned thread that accepts connections and serves them until told to stop.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::Duration;

use futures_lite::future;
use parking_lot::Mutex;

use crate::front::{Front, h1};
use crate::runtime::cpu::{self, CoreId};
use crate::runtime::{self, Driver, Listener, Tick, Waiters, sleep, spawn};
use crate::serve::{Endpoint, Peer, Service, Shared};

const TIDY_INTERVAL: Duration = Duration::from_millis(250);
/// Connections accepted before other tasks get a turn.
const ACCEPT_BATCH: usize = 64;
/// After a failed accept, so that the worker does not spin while descriptors are short.
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);
const DRAIN_CHECK_INTERVAL: Duration = Duration::from_millis(5);

pub(super) enum Event {
    Ready,
    Drained,
    Failed(io::Error),
    Signal,
}

#[derive(Default)]
pub(super) struct StopSignal(Mutex<(bool, Waiters)>);

impl StopSignal {
    pub(super) fn raise(&self) {
        let (is_raised, waiters) = &mut *self.0.lock();
        *is_raised = true;
        waiters.wake_all();
    }

    async fn wait(&self) {
        let waiting = || {
            let (is_raised, waiters) = &mut *self.0.lock();
            (!*is_raised).then(|| waiters.join())
        };
        while let Some(parker) = waiting() {
            parker.park().await;
        }
    }
}

pub(super) struct Worker {
    pub(super) shared: Arc<Shared>,
    pub(super) listeners: Vec<TcpListener>,
    pub(super) stop: Arc<StopSignal>,
    pub(super) events: Sender<Event>,
}

impl Worker {
    pub(super) fn start(self, number: usize, core: Option<CoreId>, driver: Driver) -> io::Result<()> {
        let thread = std::thread::Builder::new().name(format!("worker-{number}"));
        thread.spawn(move || {
            if core.is_some_and(|core| !cpu::pin(core)) {
                tracing::warn!("worker {number} cannot be pinned to its core");
            }
            // A listener without its worker would swallow connections, so the process must end.
            let events = self.events.clone();
            let error = match std::panic::catch_unwind(AssertUnwindSafe(|| {
                runtime::run_worker(driver, self.run(number))
            })) {
                Ok(Ok(Err(error)) | Err(error)) => error,
                Err(_) => io::Error::other("its event loop panicked"),
            };
            let _ = events.send(Event::Failed(error));
        })?;
        Ok(())
    }

    async fn run(self, number: usize) -> io::Result<std::convert::Infallible> {
        if let Some(disk) = self.shared.store.disk {
            spawn(disk.flusher(number));
        }
        let front = Front::new(Service::new(self.shared));
        for listener in self.listeners {
            let acceptor = Acceptor::new(listener, Rc::clone(&front))?;
            spawn(acceptor.run(Arc::clone(&self.stop)));
        }
        let _ = self.events.send(Event::Ready);

        let tidying = async {
            loop {
                sleep(TIDY_INTERVAL).await;
                front.service.tidy();
            }
        };
        future::or(self.stop.wait(), tidying).await;
        front.drain();
        // Each acceptor and each connection holds one count.
        while Rc::strong_count(&front) > 1 {
            sleep(DRAIN_CHECK_INTERVAL).await;
        }
        let _ = self.events.send(Event::Drained);
        future::pending().await
    }
}

struct Acceptor {
    listener: Listener,
    address: SocketAddr,
    /// Of the last connection. Those to a wildcard address can differ.
    endpoint: RefCell<Rc<Endpoint>>,
    front: Rc<Front>,
    next_complaint: Cell<Tick>,
}

impl Acceptor {
    fn new(listener: TcpListener, front: Rc<Front>) -> io::Result<Self> {
        let address = listener.local_addr()?;
        let endpoint = Endpoint::new(address).into();
        Ok(Self {
            listener: Listener::new(listener)?,
            address,
            endpoint,
            front,
            next_complaint: Cell::default(),
        })
    }

    async fn run(self, stop: Arc<StopSignal>) {
        let accepting = async {
            loop {
                match self.listener.ready().await.and_then(|()| self.accept_batch()) {
                    Ok(true) => runtime::yield_to_others().await,
                    Ok(false) => {}
                    Err(error) => self.recover(&error).await,
                }
            }
        };
        future::or(stop.wait(), accepting).await;
        // Closing would reset the connections that the kernel has already accepted.
        for _ in 0..u16::MAX as usize / ACCEPT_BATCH {
            if !matches!(self.accept_batch(), Ok(true)) {
                break;
            }
        }
    }

    /// Returns whether more may be pending.
    fn accept_batch(&self) -> io::Result<bool> {
        for _ in 0..ACCEPT_BATCH {
            let Some((socket, address)) = self.listener.accept()? else { return Ok(false) };
            let mut endpoint = self.endpoint.borrow_mut();
            if self.address.ip().is_unspecified() {
                let Ok(local) = socket.local_address() else { continue };
                if local != endpoint.address {
                    *endpoint = Endpoint::new(local);
                }
            }
            let peer = Peer { endpoint: Rc::clone(&endpoint), address };
            spawn(h1::serve(Rc::clone(&self.front), socket, peer));
        }
        Ok(true)
    }

    async fn recover(&self, error: &io::Error) {
        if self.next_complaint.get() <= Tick::now() {
            self.next_complaint.set(Tick::after(COMPLAINT_INTERVAL));
            tracing::warn!("cannot accept on {}: {error}; closing idle connections", self.address);
        }
        self.front.service.free_descriptors();
        runtime::expire_idle(ACCEPT_BATCH);
        sleep(ACCEPT_PAUSE).await;
    }
}
