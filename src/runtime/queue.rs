//! A fair queue with a bound, for tasks on any worker. Only the first is ever woken.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::thread::ThreadId;

use parking_lot::Mutex;

use super::{Parker, Waiters};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Full;

pub struct Queue {
    /// By order of arrival.
    members: Mutex<BTreeMap<u64, Member>>,
    length: AtomicUsize,
    arrivals: AtomicU64,
}

struct Member {
    worker: ThreadId,
    bell: Waiters,
}

impl Default for Queue {
    fn default() -> Self {
        Self::new()
    }
}

impl Queue {
    pub const fn new() -> Self {
        Self {
            members: Mutex::new(BTreeMap::new()),
            length: AtomicUsize::new(0),
            arrivals: AtomicU64::new(0),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.length.load(SeqCst) == 0
    }

    /// Fails if `limit` are waiting already.
    pub fn join(&self, limit: usize) -> Result<Place<'_>, Full> {
        let mut members = self.members.lock();
        if members.len() >= limit {
            return Err(Full);
        }
        let number = self.arrivals.fetch_add(1, SeqCst);
        members.insert(number, Member { worker: std::thread::current().id(), bell: Waiters::default() });
        self.length.store(members.len(), SeqCst);
        Ok(Place { queue: self, number })
    }

    /// Call it when what they wait for may be there.
    pub fn wake_first(&self) {
        if !self.is_empty() {
            self.members.lock().values_mut().take(1).for_each(|first| first.bell.wake_all());
        }
    }

    /// Takes the first out of the queue, and tells it that its turn has come. Unlike a wake, this moves the
    /// queue on even if that task is busy with something else.
    pub fn release_first(&self) {
        let mut members = self.members.lock();
        members.pop_first().into_iter().for_each(|(_, mut first)| first.bell.wake_all());
        self.length.store(members.len(), SeqCst);
    }

    pub fn is_first_on_another_worker(&self) -> bool {
        let is_elsewhere = |first: &Member| first.worker != std::thread::current().id();
        !self.is_empty() && self.members.lock().values().next().is_some_and(is_elsewhere)
    }
}

/// Dropping it gives the next its turn.
pub struct Place<'a> {
    queue: &'a Queue,
    number: u64,
}

impl Place<'_> {
    /// Waits for [`Queue::release_first`].
    pub async fn released(self) {
        loop {
            let (_, parker) = self.listen();
            if !self.queue.members.lock().contains_key(&self.number) {
                return;
            }
            parker.park().await;
        }
    }

    /// Whether it is the first, and a parker for the next time that this is worth asking. Look for what is
    /// awaited after this call, or a wake could be missed.
    pub fn listen(&self) -> (bool, Parker) {
        let mut members = self.queue.members.lock();
        let is_first = members.keys().next() == Some(&self.number);
        let mut bell = Waiters::default();
        let parker = bell.join();
        members.entry(self.number).and_modify(|own| own.bell = bell);
        (is_first, parker)
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut members = self.queue.members.lock();
        let was_first = members.keys().next() == Some(&self.number);
        members.remove(&self.number);
        self.queue.length.store(members.len(), SeqCst);
        if was_first {
            members.values_mut().take(1).for_each(|next| next.bell.wake_all());
        }
    }
}

#[test]
fn turns_come_in_order_of_arrival() {
    use futures_lite::future::poll_once;
    let script = async {
        let queue = Queue::new();
        let [first, second, third] = [(); 3].map(|()| queue.join(3).unwrap());
        assert!(queue.join(3).is_err());
        let [(_, second_parker), (_, third_parker)] = [&second, &third].map(Place::listen);
        drop(first);
        assert!(poll_once(second_parker.park()).await.is_some());
        assert!(poll_once(third_parker.park()).await.is_none());
        assert_eq!([&second, &third].map(|place| place.listen().0), [true, false]);
    };
    super::run_worker(super::Driver::Epoll, script).unwrap();
}
