//! The threads that serve: the workers, and one for the admin port.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::Duration;

use futures_lite::future;

use super::acceptor::{Acceptor, Receiver};
use super::listen::Port;
use super::plan::{Event, Plan};
use super::threads::Standby;
use crate::admin;
use crate::front::{Front, cleartext, tls};
use crate::runtime::{self, Socket, Watch, sleep, spawn};
use crate::serve::{Endpoint, Peer, Service};

const TIDY_INTERVAL: Duration = Duration::from_millis(250);
const DRAIN_CHECK_INTERVAL: Duration = Duration::from_millis(5);
const ADMIN_CONNECTION_LIMIT: usize = 256;

#[derive(Clone)]
pub(super) struct Follower {
    pub(super) plan: Arc<Watch<Plan>>,
    pub(super) events: Sender<Event>,
}

impl Follower {
    pub(super) fn start_worker(self, thread: Standby, number: usize, count: usize) {
        self.start(thread, async move |follower| follower.work(number, count).await);
    }

    pub(super) fn start_admin(self, thread: Standby) {
        self.start(thread, async |follower| follower.administer().await);
    }

    fn start(
        self,
        thread: Standby,
        work: impl AsyncFnOnce(&Self) -> io::Result<Infallible> + Send + 'static,
    ) {
        thread.run(move |event_loop| {
            // A listener without its thread would swallow connections, so the process must end.
            let error = match std::panic::catch_unwind(AssertUnwindSafe(|| event_loop.run(work(&self)))) {
                Ok(Ok(Err(error)) | Err(error)) => error,
                Err(_) => io::Error::other("its event loop panicked"),
            };
            let _ = self.events.send(Event::Failed(error));
        });
    }

    /// Calls `apply` with each plan, and returns when one says to stop.
    async fn follow(&self, mut apply: impl FnMut(&Plan) -> io::Result<()>) -> io::Result<()> {
        let mut plan = self.plan.get();
        while !plan.is_stopping {
            apply(&plan)?;
            let _ = self.events.send(Event::Following);
            let number = plan.number;
            drop(plan);
            plan = self.plan.wait_until(|next| next.number != number).await;
        }
        Ok(())
    }

    async fn work(&self, number: usize, count: usize) -> io::Result<Infallible> {
        let Plan { shared, terminator, .. } = self.plan.get();
        if let Some(disk) = shared.store.disk {
            spawn(disk.flusher(number));
        }
        if let Some(tier) = shared.store.shared.as_ref().filter(|_| number == 0) {
            tier.start(shared.store);
        }
        if number == 0 {
            terminator.start_stapling();
        }
        let (front, mut known) =
            (Front::new(Service::new(shared, None), terminator), Vec::<Arc<Port>>::new());
        let following = self.follow(|plan| {
            let next = Service::new(Arc::clone(&plan.shared), Some(&front.service()));
            if number == 0 {
                next.check_health();
                if !Arc::ptr_eq(&plan.terminator, &front.terminator()) {
                    plan.terminator.start_stapling();
                }
            }
            front.replace(next, Arc::clone(&plan.terminator));
            for port in plan.ports.iter().filter(|port| !known.iter().any(|old| Arc::ptr_eq(old, port))) {
                for listener in port.share(number, count)? {
                    let clients = Clients {
                        front: Rc::clone(&front),
                        is_secure: port.is_secure,
                        is_wildcard: port.address.ip().is_unspecified(),
                        endpoint: Endpoint::new(port.address).into(),
                    };
                    spawn(Acceptor::new(listener, port, clients)?.run());
                }
            }
            known.clone_from(&plan.ports);
            Ok(())
        });
        let serving = async {
            following.await?;
            front.drain();
            wait_until_alone(&front).await;
            front.service().tidy();
            let _ = self.events.send(Event::Drained);
            future::pending().await
        };
        let tidying = async {
            loop {
                sleep(TIDY_INTERVAL).await;
                front.service().tidy();
            }
        };
        future::or(serving, tidying).await
    }

    async fn administer(&self) -> io::Result<Infallible> {
        let (operators, mut is_open) = (Operators(Rc::new(self.clone())), false);
        self.follow(|plan| {
            for port in plan.admin.iter().filter(|_| !std::mem::replace(&mut is_open, true)) {
                for listener in port.share(0, 1)? {
                    spawn(Acceptor::new(listener, port, Operators(Rc::clone(&operators.0)))?.run());
                }
            }
            Ok(())
        })
        .await?;
        runtime::expire_idle(usize::MAX);
        wait_until_alone(&operators.0).await;
        let _ = self.events.send(Event::Drained);
        future::pending().await
    }
}

/// Each acceptor and each connection holds one count.
async fn wait_until_alone<T>(shared: &Rc<T>) {
    while Rc::strong_count(shared) > 1 {
        sleep(DRAIN_CHECK_INTERVAL).await;
    }
}

struct Clients {
    front: Rc<Front>,
    is_secure: bool,
    is_wildcard: bool,
    /// Of the last connection. Those to a wildcard address can differ.
    endpoint: RefCell<Rc<Endpoint>>,
}

impl Receiver for Clients {
    fn receive(&self, socket: Socket, address: IpAddr) {
        let mut endpoint = self.endpoint.borrow_mut();
        if self.is_wildcard {
            let Ok(local) = socket.local_address() else { return };
            if local != endpoint.address {
                *endpoint = Endpoint::new(local);
            }
        }
        let (front, peer) = (Rc::clone(&self.front), Peer { endpoint: Rc::clone(&endpoint), address });
        if self.is_secure || front.secures(endpoint.address) {
            spawn(tls::serve(front, socket, peer));
        } else {
            cleartext::start(front, socket, peer);
        }
    }

    fn free_descriptors(&self) {
        self.front.service().free_descriptors();
    }
}

struct Operators(Rc<Follower>);

impl Receiver for Operators {
    fn receive(&self, socket: Socket, _: IpAddr) {
        let (follower, count) = (Rc::clone(&self.0), Rc::strong_count(&self.0));
        if count > ADMIN_CONNECTION_LIMIT {
            runtime::expire_idle(2);
        }
        if count < 2 * ADMIN_CONNECTION_LIMIT {
            spawn(admin::serve(socket, move || {
                let plan = follower.plan.get();
                (plan.view(), plan.is_stopping)
            }));
        }
    }
}
