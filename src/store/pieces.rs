//! The aligned pieces in which a sliced body is kept: in a file with holes, or else each as an entry in memory.
//! One fetch of a piece serves all who want it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;

use super::blocks::{self, BLOCK_BYTES};
use super::budget::Charge;
use super::disk::{OpenBody, Unreadable};
use super::{Blocks, Content, Description, Entry, OwnedKey, Store, Stream};
use crate::http::{OwnedFields, ResponseHead};
use crate::policy::Freshness;
use crate::policy::conditions::Modified;
use crate::runtime::transit::{self, Reservation};
use crate::runtime::{Flights, Lead, Tick};

pub const PIECE_BYTES: u64 = 1024 * 1024;

/// The pieces that are being fetched, by index.
pub type Arrivals = Flights<u64, Arrival>;

#[derive(Clone)]
pub struct Arrival {
    pub stream: Arc<Stream>,
    /// Where the response that brings it ends.
    pub run_end: u64,
}

/// Its pieces are found by a number that no other body has. So they need no purge: once the body's entry is
/// gone nothing asks for them, and eviction takes them.
pub struct MemoryPieces {
    store: &'static Store,
    number: u64,
    pub(super) length: u64,
    arrivals: Arrivals,
    is_discarded: AtomicBool,
}

impl MemoryPieces {
    fn key(&self, index: u64) -> OwnedKey {
        self.store.key(format!("piece {index} of {}", self.number).as_bytes()).into()
    }

    fn find(&self, index: u64) -> Option<Arc<Entry>> {
        let key = self.key(index);
        let shard = self.store.shard(key.view()).lock();
        shard.index.variants(key.view()).next().map(|(_, entry)| Arc::clone(entry))
    }

    fn keep(&self, index: u64, blocks: Blocks) {
        let key = self.key(index);
        let description = Description {
            key: key.view(),
            variant: &[],
            head: &ResponseHead::new(200, OwnedFields::default(), None),
            // The body's own entry decides whether it is fresh.
            freshness: Freshness { born: Tick::now(), lifetime_seconds: u32::MAX, ..Freshness::default() },
            modified: Modified::UNKNOWN,
        };
        let entry = Entry::new(description, Content::Blocks(blocks.into()));
        drop(self.store.ticket(key.view()).with_disk(false).commit(entry));
    }
}

#[derive(Clone)]
pub enum Pieces {
    /// Also for a whole body on disk, whose damaged parts are fetched in the same way.
    Disk(Arc<OpenBody>),
    Memory(Arc<MemoryPieces>),
}

impl Pieces {
    pub fn in_memory(store: &'static Store, length: u64) -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let number = COUNT.fetch_add(1, Relaxed);
        Self::Memory(Arc::new(MemoryPieces {
            store,
            number,
            length,
            arrivals: Arrivals::default(),
            is_discarded: false.into(),
        }))
    }

    pub fn content(&self) -> Content<'static> {
        match self {
            Self::Disk(open) => Content::File(Arc::clone(open)),
            Self::Memory(pieces) => Content::Pieces(Arc::clone(pieces)),
        }
    }

    pub fn length(&self) -> u64 {
        match self {
            Self::Disk(open) => open.length(),
            Self::Memory(pieces) => pieces.length,
        }
    }

    pub fn range_of(&self, index: u64) -> Range<u64> {
        (index * PIECE_BYTES).min(self.length())..((index + 1) * PIECE_BYTES).min(self.length())
    }

    pub fn arrivals(&self) -> &Arrivals {
        match self {
            Self::Disk(open) => open.arrivals(),
            Self::Memory(pieces) => &pieces.arrivals,
        }
    }

    pub async fn has(&self, index: u64) -> bool {
        match self {
            Self::Disk(open) => open.has_byte(self.range_of(index).end - 1).await,
            Self::Memory(pieces) => pieces.find(index).is_some(),
        }
    }

    /// Takes a few blocks off the front of `range`.
    pub async fn read(&self, range: &mut Range<u64>) -> Result<Vec<Bytes>, Unreadable> {
        let mut wanted = range.clone();
        let blocks = match self {
            Self::Disk(open) => {
                transit::room().await;
                if transit::is_scarce() {
                    wanted.end = wanted.end.min((wanted.start + 1).next_multiple_of(BLOCK_BYTES as u64));
                }
                open.read(&mut wanted).await?.into_iter().map(lend).collect()
            }
            Self::Memory(pieces) => {
                transit::room().await;
                let index = range.start / PIECE_BYTES;
                let entry = pieces.find(index).ok_or(Unreadable::Missing)?;
                let Content::Blocks(blocks) = entry.content() else { return Err(Unreadable::Missing) };
                let offset = self.range_of(index).start;
                if range.start == offset {
                    entry.count_use();
                }
                let mut rest = range.start - offset..blocks.length().min(range.end - offset);
                let taken = std::iter::from_fn(|| (!rest.is_empty()).then(|| blocks.take(&mut rest)))
                    .take(if transit::is_scarce() { 1 } else { 4 })
                    .map(lend)
                    .collect();
                wanted.start = offset + rest.start;
                taken
            }
        };
        range.start = wanted.start;
        Ok(blocks)
    }

    /// Takes the body, which is `entry`'s, out of the cache. Requests that are reading it can go on.
    pub fn discard(&self, entry: &Entry) {
        match self {
            Self::Disk(open) => open.discard(),
            Self::Memory(pieces) => {
                pieces.is_discarded.store(true, SeqCst);
                pieces.store.discard(entry);
            }
        }
    }

    pub fn is_discarded(&self) -> bool {
        match self {
            Self::Disk(open) => open.is_discarded(),
            Self::Memory(pieces) => pieces.is_discarded.load(SeqCst),
        }
    }
}

/// For a part of a block that goes to a client. It holds on to all of the block, whatever becomes of its piece.
pub fn lend(part: Bytes) -> Bytes {
    transit::counted(part, BLOCK_BYTES)
}

enum Payment {
    /// With its share of what bodies may take while they arrive.
    Cache { memory: Charge, allowance: Charge },
    /// The cache is too small or too busy, but little else is in transit.
    Transit { _reservation: Reservation },
}

/// Dropping it before [`PieceWriter::finish`] breaks the piece for its readers.
pub struct PieceWriter {
    store: &'static Store,
    pieces: Pieces,
    pub index: u64,
    pub stream: Arc<Stream>,
    written_bytes: u64,
    payment: Option<Payment>,
    /// Taken before the stream breaks, so that a reader who tries again does not find it.
    lead: Option<Lead<u64, Arrival>>,
}

impl PieceWriter {
    /// Tells those who wait for the piece that it is coming.
    pub fn new(
        store: &'static Store,
        pieces: &Pieces,
        index: u64,
        lead: Lead<u64, Arrival>,
        run_end: u64,
    ) -> Self {
        let range = pieces.range_of(index);
        let stream = Stream::new(Some(range.end - range.start), store.filling.charge_regardless(0));
        lead.land(Arrival { stream: Arc::clone(&stream), run_end });
        Self {
            store,
            pieces: pieces.clone(),
            index,
            stream,
            written_bytes: 0,
            payment: None,
            lead: Some(lead),
        }
    }

    /// Sets memory aside for all of the piece, unless that has been done. Returns false if there is none.
    pub fn reserve(&mut self) -> bool {
        let bytes = self.stream.announced_length.unwrap_or(PIECE_BYTES);
        let from_cache = || {
            // Paused readers may hold theirs for long, so half is left for whole bodies.
            let filling = &self.store.filling;
            let allowance = (filling.used() < filling.limit() / 2).then(|| filling.charge(bytes))??;
            Some(Payment::Cache { memory: self.store.make_room(bytes, 0)?, allowance })
        };
        let in_transit = || {
            (!transit::is_scarce())
                .then(|| Payment::Transit { _reservation: Reservation::of(bytes as usize) })
        };
        self.payment = self.payment.take().or_else(from_cache).or_else(in_transit);
        self.payment.is_some()
    }

    pub fn append(&mut self, data: &[u8]) {
        self.written_bytes += data.len() as u64;
        self.stream.write(data, || pay(&mut self.payment, BLOCK_BYTES));
        self.stream.publish(self.written_bytes);
    }

    /// Readers have the piece whether or not it can be kept.
    pub async fn finish(mut self) {
        self.stream.complete(self.written_bytes, None);
        let (mut blocks, rest) = self.stream.contents();
        if !rest.is_empty() {
            let charge = pay(&mut self.payment, rest.len());
            blocks.push(blocks::seal_or_count(rest, charge));
        }
        let allowance = match self.payment.take() {
            Some(Payment::Cache { allowance, .. }) => Some(allowance),
            _ => None,
        };
        let is_on_disk = match &self.pieces {
            Pieces::Disk(open) => open.keep_piece(self.index * PIECE_BYTES, &blocks).await,
            Pieces::Memory(pieces) if allowance.is_some() && !self.pieces.is_discarded() => {
                pieces.keep(self.index, Blocks::new(blocks.into()));
                false
            }
            Pieces::Memory(_) => false,
        };
        // A reader may pause for long. It holds on to a piece that could be evicted, but within a limit for all.
        if is_on_disk {
            self.lead = None;
            self.stream.send_readers_away();
        } else if let Some(allowance) = allowance {
            self.stream.keep_allowance(allowance);
        }
    }
}

fn pay(payment: &mut Option<Payment>, bytes: usize) -> Option<Charge> {
    match payment {
        Some(Payment::Cache { memory, .. }) => Some(memory.split_off(bytes as u64)),
        _ => None,
    }
}

impl Drop for PieceWriter {
    fn drop(&mut self) {
        self.lead = None;
        self.stream.break_unless_complete();
    }
}
