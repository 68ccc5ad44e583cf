//! What the store allows work in progress: memory, and fetches that no client waits for.

use super::Store;
use super::budget::Charge;
use crate::runtime::transit::{self, Payer};

pub(super) const BACKGROUND_FETCH_LIMIT: u64 = 128;

pub struct BackgroundPermit {
    _charge: Charge,
}

impl Store {
    /// Arriving bodies may take half of the memory. This leaves an eighth for hits, whatever else goes on.
    pub fn pay_for_transit(&'static self) {
        transit::limit(self, self.memory.limit() / 8 * 3);
    }

    pub fn permit_background_fetch(&'static self) -> Option<BackgroundPermit> {
        self.background_fetches.charge(1).map(|_charge| BackgroundPermit { _charge })
    }
}

impl Payer for Store {
    fn pay(&'static self, bytes: u64) -> bool {
        let mut held = self.in_transit.lock();
        let held = held.get_or_insert_with(|| self.memory.charge_regardless(0));
        held.shrink_to(bytes);
        let missing = bytes - held.amount();
        missing == 0 || self.make_room(missing, 0).map(|more| held.absorb(more)).is_some()
    }
}
