//! The most requested URLs, estimated in fixed memory.
//!
//! Each URL has one slot. A request for it adds a vote, and a request for another URL of that slot
//! takes one away, so a slot is held by a URL that has most of its traffic. Counts can only be too low.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::runtime::Tick;

const SLOTS: usize = 1024;
const SHOWN_BYTES: usize = 232;
const HALF_LIFE: Duration = Duration::from_secs(60);
/// Of each worker.
const PUBLISHED: usize = 32;

#[derive(Clone, Copy)]
struct Slot {
    hash: u64,
    requests: u32,
    hits: u32,
    length: u8,
    text: [u8; SHOWN_BYTES],
}

pub struct Ranked {
    pub url: Vec<u8>,
    pub requests: u64,
    pub hits: u64,
}

type Board = Arc<Mutex<Vec<Slot>>>;
static BOARDS: Mutex<Vec<Board>> = Mutex::new(Vec::new());

/// One worker's.
pub struct Popular {
    slots: Box<[Slot]>,
    board: Board,
    halves_at: Tick,
}

impl Default for Popular {
    fn default() -> Self {
        let board = Arc::new(Mutex::new(Vec::with_capacity(PUBLISHED + 1)));
        BOARDS.lock().push(Arc::clone(&board));
        let empty = Slot { hash: 0, requests: 0, hits: 0, length: 0, text: [0; SHOWN_BYTES] };
        Self { slots: vec![empty; SLOTS].into(), board, halves_at: Tick::after(HALF_LIFE) }
    }
}

impl Popular {
    pub fn count(&mut self, hash: u64, url: &[u8], is_hit: bool) {
        let slot = &mut self.slots[hash as usize % SLOTS];
        if slot.hash != hash && slot.requests > 1 {
            slot.requests -= 1;
            slot.hits = slot.hits.min(slot.requests);
            return;
        }
        if slot.hash != hash {
            let shown = &url[..url.len().min(SHOWN_BYTES)];
            slot.text[..shown.len()].copy_from_slice(shown);
            (slot.hash, slot.requests, slot.hits, slot.length) = (hash, 0, 0, shown.len() as u8);
        }
        slot.requests = slot.requests.saturating_add(1);
        slot.hits = slot.hits.saturating_add(is_hit.into());
    }

    /// Lets other threads see the leaders. Allocates nothing.
    pub fn publish(&mut self) {
        if self.halves_at <= Tick::now() {
            self.halves_at = Tick::after(HALF_LIFE);
            self.slots
                .iter_mut()
                .for_each(|slot| (slot.requests, slot.hits) = (slot.requests / 2, slot.hits / 2));
        }
        let Some(mut board) = self.board.try_lock() else { return };
        board.clear();
        for slot in self.slots.iter().filter(|slot| slot.requests > 0) {
            let place = board.partition_point(|other| other.requests >= slot.requests);
            if place < PUBLISHED {
                board.insert(place, *slot);
                board.truncate(PUBLISHED);
            }
        }
    }
}

pub fn leaders(count: usize) -> Vec<Ranked> {
    let mut merged = HashMap::new();
    for board in BOARDS.lock().iter() {
        for slot in board.lock().iter() {
            let url = || Ranked { url: slot.text[..slot.length.into()].into(), requests: 0, hits: 0 };
            let ranked = merged.entry(slot.hash).or_insert_with(url);
            ranked.requests += u64::from(slot.requests);
            ranked.hits += u64::from(slot.hits);
        }
    }
    let mut all: Vec<_> = merged.into_values().collect();
    all.sort_unstable_by(|one, other| {
        other.requests.cmp(&one.requests).then_with(|| one.url.cmp(&other.url))
    });
    all.truncate(count);
    all
}
