//! Which entry goes next: an expired one, or else by S3-FIFO (Yang and others, SOSP 2023).
//!
//! New entries pass through a small queue, and only those that are used there reach the main one,
//! so a scan cannot flush what is popular. A hit moves nothing; it only counts in the entry.
//! Unlike in the paper, one use earns a second pass through the small queue, and the ghost also
//! remembers what leaves the main one.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;

use super::Entry;
use super::ghost::Ghost;
use crate::runtime::Tick;

/// The small queue gets one part in this many.
const SMALL_SHARE: u64 = 10;
/// Uses in the small queue that earn a place in the main one.
const PROMOTION_USES: u8 = 2;
/// An entry that arrives stale exists to be revalidated, so it does not count as expired at once.
const STALE_GRACE: Duration = Duration::from_secs(60);
const EXPIRY_STEP_MILLISECONDS: i64 = 64;
/// Bounds the time under the shard's lock when nearly every entry has been used.
const REPRIEVE_LIMIT: usize = 4096;

/// Which limit has been reached.
#[derive(Clone, Copy)]
pub(super) enum Pressure {
    Bytes,
    Objects,
}

pub(super) type Place = u32;
const NOWHERE: Place = Place::MAX;

#[derive(Clone, Copy)]
enum Class {
    Small,
    Main,
}

struct Node {
    entry: Arc<Entry>,
    older: Place,
    newer: Place,
    class: Class,
}

#[derive(Clone, Copy)]
struct Queue {
    oldest: Place,
    newest: Place,
    /// By [`Pressure`].
    load: [u64; 2],
}

pub(super) struct Queues {
    nodes: Slab<Node>,
    /// By [`Class`].
    queues: [Queue; 2],
    /// In steps of [`EXPIRY_STEP_MILLISECONDS`], which halves the set.
    expiries: BTreeSet<(u32, Place)>,
    ghost: Ghost,
}

impl Default for Queues {
    fn default() -> Self {
        let empty = Queue { oldest: NOWHERE, newest: NOWHERE, load: [0; 2] };
        Self { nodes: Slab::new(), queues: [empty; 2], expiries: BTreeSet::new(), ghost: Ghost::default() }
    }
}

/// When an entry stops being worth its space.
pub(super) fn expiry(entry: &Entry) -> Tick {
    let freshness = &entry.freshness;
    let window = Duration::from_secs(freshness.stale_while_revalidate_seconds.unwrap_or(0).into());
    freshness.stale_at() + if freshness.sent_fresh { window } else { window.max(STALE_GRACE) }
}

/// It only orders entries, and does so for eight years of uptime.
fn expiry_step(entry: &Entry) -> u32 {
    (expiry(entry).0 / EXPIRY_STEP_MILLISECONDS).clamp(0, u32::MAX.into()) as u32
}

impl Queues {
    pub(super) fn entry(&self, place: Place) -> &Arc<Entry> {
        &self.nodes[place as usize].entry
    }

    /// `None` beyond the last place that was ever used.
    pub(super) fn entries_among(
        &self,
        places: Range<usize>,
    ) -> Option<impl Iterator<Item = (Place, &Arc<Entry>)>> {
        let entry = |place| Some((place as Place, &self.nodes.get(place)?.entry));
        (places.start < self.nodes.capacity()).then(|| places.filter_map(entry))
    }

    pub(super) fn load(&self, pressure: Pressure) -> u64 {
        self.queues.iter().map(|queue| queue.load[pressure as usize]).sum()
    }

    pub(super) fn earliest_expiry(&self) -> Tick {
        self.expiries.first().map_or(Tick::NEVER, |(_, place)| expiry(self.entry(*place)))
    }

    pub(super) fn insert(&mut self, entry: Arc<Entry>) -> Place {
        let class = if self.ghost.take(entry.key().tag()) { Class::Main } else { Class::Small };
        let expiry = expiry_step(&entry);
        let place = self.nodes.insert(Node { entry, older: NOWHERE, newer: NOWHERE, class }) as Place;
        self.expiries.insert((expiry, place));
        self.link(place, class);
        place
    }

    /// Puts a newer version in the place of an older, with the standing that the older had earned.
    pub(super) fn replace(&mut self, place: Place, entry: Arc<Entry>) -> Arc<Entry> {
        let node = &mut self.nodes[place as usize];
        entry.set_frequency(node.entry.frequency());
        entry.count_use();
        let bytes = &mut self.queues[node.class as usize].load[Pressure::Bytes as usize];
        *bytes = *bytes + entry.weight() - node.entry.weight();
        self.expiries.remove(&(expiry_step(&node.entry), place));
        self.expiries.insert((expiry_step(&entry), place));
        std::mem::replace(&mut node.entry, entry)
    }

    pub(super) fn remove(&mut self, place: Place) -> Arc<Entry> {
        self.unlink(place);
        let entry = self.nodes.remove(place as usize).entry;
        self.expiries.remove(&(expiry_step(&entry), place));
        entry
    }

    /// Chooses the entry to evict. The caller removes it.
    pub(super) fn victim(&mut self, pressure: Pressure, now: Tick) -> Option<Place> {
        if self.earliest_expiry() <= now {
            return self.expiries.first().map(|(_, place)| *place);
        }
        let mut reprieves = 0..REPRIEVE_LIMIT;
        loop {
            let [small, main] = self.queues;
            let from_small = small.load[pressure as usize] * SMALL_SHARE >= self.load(pressure);
            let place = if from_small { small.oldest } else { main.oldest };
            let entry = &self.nodes.get(place as usize)?.entry;
            let uses = entry.frequency();
            if uses == 0 || reprieves.next().is_none() {
                self.ghost.add(entry.key().tag(), self.nodes.len() * 3 / 2);
                return Some(place);
            }
            entry.set_frequency(if from_small { 0 } else { uses - 1 });
            self.unlink(place);
            self.link(place, if from_small && uses < PROMOTION_USES { Class::Small } else { Class::Main });
        }
    }

    fn link(&mut self, place: Place, class: Class) {
        let (queue, node) = (&mut self.queues[class as usize], &mut self.nodes[place as usize]);
        (node.older, node.newer, node.class) = (queue.newest, NOWHERE, class);
        queue.load = [queue.load[0] + node.entry.weight(), queue.load[1] + 1];
        match std::mem::replace(&mut queue.newest, place) {
            NOWHERE => queue.oldest = place,
            previous => self.nodes[previous as usize].newer = place,
        }
    }

    fn unlink(&mut self, place: Place) {
        let Node { ref entry, older, newer, class } = self.nodes[place as usize];
        let queue = &mut self.queues[class as usize];
        queue.load = [queue.load[0] - entry.weight(), queue.load[1] - 1];
        match older {
            NOWHERE => queue.oldest = newer,
            _ => self.nodes[older as usize].newer = newer,
        }
        match newer {
            NOWHERE => queue.newest = older,
            _ => self.nodes[newer as usize].older = older,
        }
    }
}
