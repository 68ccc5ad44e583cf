//! A worker's private handles to the entries that it serves often. A hit through one takes no lock
//! and writes nothing that another core reads.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering::AcqRel;

use super::{Entry, Key, Store, Tag};
use crate::policy::Presented;

const SETS: usize = 2048;
/// A handle that goes unused for this many sweeps is dropped.
const IDLE_SWEEP_LIMIT: u8 = 40;

#[derive(Default)]
struct Slot {
    tag: Tag,
    idle_sweeps: u8,
    entry: Option<Arc<Entry>>,
}

/// One cache line.
#[derive(Default)]
#[repr(align(64))]
struct Set([Slot; 4]);

pub struct HotTable {
    store: &'static Store,
    sets: Box<[Set]>,
}

impl HotTable {
    pub fn new(store: &'static Store) -> Self {
        Self { store, sets: std::iter::repeat_with(Set::default).take(SETS).collect() }
    }

    /// An entry that suits the request, from this table or else from its shard. Allocates nothing.
    pub fn find(&mut self, key: Key<'_>, presented: &Presented<'_>) -> Option<Cow<'_, Arc<Entry>>> {
        let (Set(slots), store) = (&mut self.sets[key.tag().slot(SETS)], self.store);
        let serves = |entry: &Arc<Entry>| {
            entry.is_listed() && store.is_vetted(entry) && entry.key() == key && entry.suits(presented)
        };
        let way =
            slots.iter().position(|slot| slot.tag == key.tag() && slot.entry.as_ref().is_some_and(serves));
        if let Some(way) = way {
            slots[way].idle_sweeps = 0;
            return slots[way].entry.as_ref().map(Cow::Borrowed);
        }

        let entry = self.store.find(key, presented).entry?;
        // After a ban, the entry that has just been vetted may well have its handle still.
        if !entry.is_listed()
            || slots.iter().flat_map(|slot| &slot.entry).any(|held| Arc::ptr_eq(held, &entry))
        {
            return Some(Cow::Owned(entry));
        }
        // A first use earns no handle, and neither does a use while all four are busy: the long
        // tail would only push out what is hot.
        let slot = slots
            .iter_mut()
            .max_by_key(|slot| if slot.entry.is_none() { u8::MAX } else { slot.idle_sweeps })?;
        if entry.frequency() > 0 && (slot.entry.is_none() || slot.idle_sweeps > 0) && hold(self.store, &entry)
        {
            release(self.store, slot);
            *slot = Slot { tag: key.tag(), idle_sweeps: 0, entry: Some(Arc::clone(&entry)) };
        }
        Some(Cow::Owned(entry))
    }

    /// Drops the handles that are dead or idle, so that their memory can be freed.
    pub fn sweep(&mut self) {
        for slot in self.sets.iter_mut().flat_map(|set| &mut set.0) {
            match &slot.entry {
                Some(entry) if entry.is_listed() && slot.idle_sweeps < IDLE_SWEEP_LIMIT => {
                    slot.idle_sweeps += 1
                }
                _ => release(self.store, slot),
            }
        }
    }
}

/// Evicting an entry frees nothing until its handles are swept, so handles may cover only a part of
/// the memory. An entry counts once, however many workers hold it.
fn hold(store: &Store, entry: &Entry) -> bool {
    let fits = store.held.used() + entry.weight() <= store.held.limit();
    let count = |handles: u16| (handles > 0 || fits).then_some(handles + 1);
    match entry.handles.fetch_update(AcqRel, std::sync::atomic::Ordering::Acquire, count) {
        Ok(0) => store.held.take_regardless(entry.weight()),
        Ok(_) => {}
        Err(_) => return false,
    }
    true
}

fn release(store: &Store, slot: &mut Slot) {
    if let Some(entry) = slot.entry.take()
        && entry.handles.fetch_sub(1, AcqRel) == 1
    {
        store.held.give_back(entry.weight());
    }
}
