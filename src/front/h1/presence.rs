//! Noticing that a client has left while its request waits.
//!
//! A client that leaves sends a FIN, and so does one that has only finished sending. They differ in what comes of
//! a write: only the first answers it with a reset.

use std::cell::Cell;
use std::time::Duration;

use futures_lite::future;

use crate::runtime::{Hangup, Socket, Tick, until};
use crate::serve::Exchange;

/// Most requests are answered before this, and so never pay for a watch.
const FIRST_LOOK: Duration = Duration::from_millis(25);
const LOOK_INTERVAL: Duration = Duration::from_millis(50);
/// For a client that is known to read on after its FIN. Only a reset can then show that it has left.
const RESET_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Presence {
    /// Something has been written since its FIN, or it is a tunnel, where a FIN means nothing.
    reads_on: Cell<bool>,
    has_written: Cell<bool>,
    is_writing: Cell<bool>,
    has_closed: Cell<bool>,
}

impl Presence {
    pub(super) fn become_tunnel(&self) {
        self.reads_on.set(true);
    }

    /// Runs a write that is not the response's last.
    pub(super) async fn writing<T>(&self, socket: &Socket, write: impl Future<Output = T>) -> T {
        // A client that shuts its side down does so at once, and so before the watch can have begun.
        let is_first = !self.has_written.replace(true);
        if self.has_closed.get() || (is_first && socket.hangup().is_some()) {
            self.reads_on.set(true);
        }
        self.is_writing.set(true);
        let output = write.await;
        self.is_writing.set(false);
        output
    }

    /// Returns once the client has left.
    pub(super) async fn watch(&self, socket: &Socket, exchange: &Exchange) {
        pause(FIRST_LOOK).await;
        Box::pin(self.keep_watch(socket, exchange)).await;
    }

    async fn keep_watch(&self, socket: &Socket, exchange: &Exchange) {
        let mut hangup = Some(socket.wait_for_hangup().await);
        let closed_at = Tick::now();
        self.has_closed.set(true);
        // Had it left with bytes unread, it would have sent a reset.
        self.reads_on.update(|reads_on| reads_on || self.is_writing.get());
        while hangup != Some(Hangup::Reset) {
            if !self.reads_on.get() && Tick::now() >= closed_at + exchange.half_close_grace() {
                return;
            }
            let is_settled = self.reads_on.get() && Tick::now() >= closed_at + RESET_INTERVAL;
            pause(if is_settled { RESET_INTERVAL } else { LOOK_INTERVAL }).await;
            hangup = socket.hangup();
        }
    }
}

async fn pause(duration: Duration) {
    let _ = until(Tick::after(duration), future::pending::<()>()).await;
}
