//! After a new process has taken over, requests that are still in progress here can invalidate what
//! it has. So invalidations are passed on, and are not acknowledged before it has applied them.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::{Purge, Store};
use crate::runtime::helpers::offload;

/// Sends purges to the successor, and blocks until it has settled all so far. It keeps what it cannot send.
pub type Courier = Box<dyn FnMut(Vec<Purge>) -> io::Result<()> + Send>;

#[derive(Default)]
pub(super) struct Upgrade {
    has_courier: AtomicBool,
    courier: Mutex<Option<Courier>>,
    unsent: Mutex<Vec<Purge>>,
}

impl Upgrade {
    pub(super) fn pass_on(&self, purge: impl FnOnce() -> Purge) {
        if self.has_courier.load(SeqCst) {
            self.unsent.lock().push(purge());
        }
    }

    fn deliver(&self) -> io::Result<()> {
        // The courier first: an earlier call may be carrying this caller's purge.
        let mut courier = self.courier.lock();
        let purges = std::mem::take(&mut *self.unsent.lock());
        courier.as_mut().map_or(Ok(()), |courier| courier(purges))
    }

    pub(super) async fn settle(&'static self) -> bool {
        let warn = |error: &_| tracing::warn!("cannot pass an invalidation on to the new process: {error}");
        !self.has_courier.load(SeqCst) || offload(|| self.deliver()).await.inspect_err(warn).is_ok()
    }
}

impl Store {
    /// Leaves the disk to a new process. Blocks.
    pub fn hand_over(&self, courier: Courier) {
        *self.upgrade.courier.lock() = Some(courier);
        self.upgrade.has_courier.store(true, SeqCst);
        self.disk.iter().for_each(|disk| disk.hand_over(|| self.at_one_sequence(|_, _| ())));
    }

    /// Blocks until the new process, if there is one, has applied every invalidation so far.
    pub fn deliver_to_successor(&self) -> io::Result<()> {
        self.upgrade.deliver()
    }

    /// The new process has failed. This one goes on in memory alone, and so the disk's contents go out of date.
    pub fn take_back(&self) {
        self.upgrade.has_courier.store(false, SeqCst);
        *self.upgrade.courier.lock() = None;
        if let Some(disk) = self.disk {
            disk.abandon_contents();
            tracing::error!("the disk cache is given up. It starts empty after a restart or an upgrade");
        }
    }

    /// The new process is about to serve, and its purges will not come here. So nothing here may be used again.
    pub fn retire(&self) {
        self.at_one_sequence(|sequence, shards| {
            self.oldest_storable.store(u64::MAX, SeqCst);
            self.impose(&Purge::ALL, sequence, shards);
        });
    }
}
