//! Single flight: one task does a piece of work, and tasks on any worker wait for what comes of it.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Tick, Waiters, until};

/// An outcome that comes once.
pub struct Flight<T>(Mutex<(Option<T>, Waiters)>);

impl<T> Default for Flight<T> {
    fn default() -> Self {
        Self(Mutex::new((None, Waiters::default())))
    }
}

impl<T: Clone> Flight<T> {
    /// Returns whether this was the first outcome. Later ones are dropped.
    pub fn land(&self, outcome: T) -> bool {
        let (known, waiters) = &mut *self.0.lock();
        let is_first = known.is_none();
        if is_first {
            *known = Some(outcome);
            waiters.wake_all();
        }
        is_first
    }

    pub fn outcome(&self) -> Option<T> {
        self.0.lock().0.clone()
    }

    /// `None` if `deadline` comes first.
    pub async fn wait(&self, deadline: Tick) -> Option<T> {
        while Tick::now() < deadline {
            let parker = match &mut *self.0.lock() {
                (Some(_), _) => break,
                (None, waiters) => waiters.join(),
            };
            let _ = until(deadline, parker.park()).await;
        }
        self.outcome()
    }
}

/// Its outcome is `None` if the leader gave up.
pub type SharedFlight<T> = Arc<Flight<Option<T>>>;

/// At most one flight for each key.
pub struct Flights<K, T>(Arc<Mutex<HashMap<K, SharedFlight<T>>>>);

impl<K, T> Default for Flights<K, T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

pub enum Part<K: Hash + Eq, T: Clone> {
    Leader(Lead<K, T>),
    Follower(SharedFlight<T>),
}

impl<K: Hash + Eq + Clone, T: Clone> Flights<K, T> {
    pub fn find(&self, key: &K) -> Option<SharedFlight<T>> {
        self.0.lock().get(key).cloned()
    }

    pub fn join(&self, key: K) -> Part<K, T> {
        let mut table = self.0.lock();
        if let Some(flight) = table.get(&key) {
            return Part::Follower(Arc::clone(flight));
        }
        let flight = SharedFlight::default();
        table.insert(key.clone(), Arc::clone(&flight));
        Part::Leader(Lead { flights: Self(Arc::clone(&self.0)), key, flight })
    }

    /// `None` if the key has a flight.
    pub fn lead(&self, key: K) -> Option<Lead<K, T>> {
        match self.join(key) {
            Part::Leader(lead) => Some(lead),
            Part::Follower(_) => None,
        }
    }
}

/// The duty to do the work. Others can join until it is dropped, and then one of them can lead anew.
pub struct Lead<K: Hash + Eq, T: Clone> {
    flights: Flights<K, T>,
    key: K,
    flight: SharedFlight<T>,
}

impl<K: Hash + Eq, T: Clone> Lead<K, T> {
    pub fn land(&self, outcome: T) {
        self.flight.land(Some(outcome));
    }
}

impl<K: Hash + Eq, T: Clone> Drop for Lead<K, T> {
    fn drop(&mut self) {
        self.flights.0.lock().remove(&self.key);
        self.flight.land(None);
    }
}

#[test]
fn a_key_has_one_leader_at_a_time() {
    let flights = Flights::<u8, u8>::default();
    let lead = flights.lead(1).unwrap();
    let Part::Follower(flight) = flights.join(1) else { panic!("a second leader") };
    assert!(flights.lead(2).is_some());
    assert_eq!(flight.outcome(), None);
    lead.land(7);
    drop(lead);
    assert_eq!(flight.outcome(), Some(Some(7)));
    assert!(flights.lead(1).is_some());
}
