//! Accepting connections from one socket, until its port is closed.

use std::cell::Cell;
use std::io;
use std::net::{IpAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use futures_lite::future;

use super::listen::Port;
use crate::runtime::{self, Listener, Socket, Tick, sleep};

/// Connections accepted before other tasks get a turn.
const BATCH: usize = 64;
/// After a failed accept, so that the worker does not spin while descriptors are short.
const PAUSE: Duration = Duration::from_millis(20);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

pub(super) trait Receiver {
    fn receive(&self, socket: Socket, address: IpAddr);
    /// Closes whatever can be spared.
    fn free_descriptors(&self) {}
}

pub(super) struct Acceptor<R> {
    listener: Listener,
    port: Arc<Port>,
    receiver: R,
    next_complaint: Cell<Tick>,
}

impl<R: Receiver> Acceptor<R> {
    pub(super) fn new(listener: TcpListener, port: &Arc<Port>, receiver: R) -> io::Result<Self> {
        Ok(Self {
            listener: Listener::new(listener)?,
            port: Arc::clone(port),
            receiver,
            next_complaint: Cell::default(),
        })
    }

    pub(super) async fn run(self) {
        let accepting = async {
            loop {
                match self.listener.ready().await.and_then(|()| self.accept_batch()) {
                    Ok(true) => runtime::yield_to_others().await,
                    Ok(false) => {}
                    Err(error) => self.recover(&error).await,
                }
            }
        };
        future::or(self.port.closed(), accepting).await;
        // Closing would reset the connections that the kernel has already accepted.
        for _ in 0..u16::MAX as usize / BATCH {
            if self.port.is_handed_over() || !matches!(self.accept_batch(), Ok(true)) {
                break;
            }
        }
    }

    /// Returns whether more may be pending.
    fn accept_batch(&self) -> io::Result<bool> {
        for _ in 0..BATCH {
            let Some((socket, address)) = self.listener.accept()? else { return Ok(false) };
            self.receiver.receive(socket, address);
            if !self.listener.may_have_pending() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn recover(&self, error: &io::Error) {
        if self.next_complaint.get() <= Tick::now() {
            self.next_complaint.set(Tick::after(COMPLAINT_INTERVAL));
            tracing::warn!("cannot accept on {}: {error}; closing idle connections", self.port.address);
        }
        self.receiver.free_descriptors();
        runtime::expire_idle(BATCH);
        sleep(PAUSE).await;
    }
}
