//! The writing end of a body that arrives in pieces: it pays for the memory, moves a body that is
//! too large for memory to disk as it comes, and stores the result.

use std::sync::Arc;

use super::blocks::{self, BLOCK_BYTES};
use super::budget::Charge;
use super::disk::{Disk, OpenBody, SMALL_BODY_BYTES};
use super::entry::INLINE_LIMIT_BYTES;
use super::{Blocks, Content, Description, Entry, Reader, Store, Stream, Ticket};
use crate::http::OwnedFields;
use crate::policy::Refusal;

/// Blocks that go to disk in one write.
const SPILL_BLOCKS: usize = 8;

/// Dropping it before [`Filler::finish`] breaks the body for every reader, and stores nothing.
pub struct Filler {
    store: &'static Store,
    home: usize,
    /// Gone once the body cannot be stored.
    ticket: Option<Ticket>,
    entry: Arc<Entry>,
    stream: Arc<Stream>,
    written_bytes: u64,
    spill: Option<Spill>,
    /// For the head, and the block that is being filled.
    overhead: Option<Charge>,
}

struct Spill {
    disk: &'static Disk,
    file: Option<Arc<OpenBody>>,
    spilled_bytes: u64,
}

impl Filler {
    /// Returns a reader too, made before any byte can be dropped.
    pub fn begin(ticket: Ticket, description: Description<'_>) -> Result<(Self, Reader), Refusal> {
        let Ticket { store, home, .. } = ticket;
        let length = description.head.content_length;
        let stream = Stream::new(length, store.filling.charge_regardless(0));
        let reader = stream.reader().expect("a new stream has its start");
        let entry = Arc::new(Entry::new(description, Content::Filling(Arc::clone(&stream))));
        let block_bytes = length.unwrap_or(u64::MAX).min(BLOCK_BYTES as u64).min(store.memory.limit() / 4);
        let overhead = store.make_room(entry.own_bytes() + block_bytes, home);
        if overhead.is_none() {
            ticket.refuse(Refusal::MemoryFull);
            return Err(Refusal::MemoryFull);
        }
        let mut filler = Self {
            store,
            home,
            ticket: Some(ticket),
            entry,
            stream,
            written_bytes: 0,
            spill: None,
            overhead,
        };
        filler.provide_for(length.unwrap_or(0), true)?;
        filler.ticket.as_mut().map_or(Ok(()), |ticket| ticket.answer(&filler.entry))?;
        Ok((filler, reader))
    }

    pub fn entry(&self) -> &Arc<Entry> {
        &self.entry
    }

    pub fn written_bytes(&self) -> u64 {
        self.written_bytes
    }

    pub fn has_readers(&self) -> bool {
        self.stream.has_readers()
    }

    /// Finds a place for a body of this size: memory if it fits there, else the disk.
    fn provide_for(&mut self, body_bytes: u64, has_memory: bool) -> Result<(), Refusal> {
        let disk = self.ticket.as_ref().and_then(|ticket| ticket.disk);
        // A small body needs no allowance, so large downloads cannot keep pages out of the cache.
        let free_bytes = if disk.is_some() { SMALL_BODY_BYTES } else { BLOCK_BYTES as u64 };
        let allowance = if body_bytes > free_bytes { body_bytes } else { 0 };
        let fits = || {
            has_memory
                && allowance <= self.store.largest_in_memory
                && self.stream.grow_allowance_to(allowance)
        };
        if self.ticket.is_none() || self.spill.is_some() || fits() {
            return Ok(());
        }
        let refusal = match disk {
            // It will go into a segment, from memory or not.
            Some(_) if allowance == 0 => return Ok(()),
            Some(disk) if disk.accepts_writes() => {
                self.spill = Some(Spill { disk, file: None, spilled_bytes: 0 });
                return Ok(());
            }
            Some(_) => Refusal::DiskFailed,
            None => Refusal::MemoryFull,
        };
        self.refuse(refusal);
        Err(refusal)
    }

    /// Gives up storing. Readers still get the rest.
    pub fn refuse(&mut self, refusal: Refusal) {
        if let Some(ticket) = self.ticket.take() {
            ticket.refuse(refusal);
            self.spill = None;
            self.stream.become_window();
        }
    }

    /// Waits until more is wanted. Returns false if it never will be.
    pub async fn wait_for_room(&mut self) -> bool {
        self.spill(false).await;
        self.ticket.is_some() || self.stream.wait_for_room().await
    }

    /// Readers do not see the last of the body until it is stored, so a client that has it all
    /// finds a hit next time.
    pub fn append(&mut self, data: &[u8], is_last: bool) {
        self.written_bytes += data.len() as u64;
        let mut has_memory = true;
        self.stream.write(data, || {
            let charge = self.store.make_room(BLOCK_BYTES as u64, self.home);
            has_memory &= charge.is_some();
            charge
        });
        let _ = self.provide_for(self.written_bytes, has_memory);
        if !is_last {
            self.stream.publish(self.written_bytes);
        }
    }

    /// Writes what has gathered to disk, if the body is going there. With `is_last`, all of it.
    pub async fn spill(&mut self, is_last: bool) {
        let Some(spill) = &mut self.spill else { return };
        let mut write = async || {
            let least_bytes = if is_last { 1 } else { (SPILL_BLOCKS * BLOCK_BYTES) as u64 };
            while self.written_bytes - spill.spilled_bytes >= least_bytes {
                if spill.file.is_none() {
                    spill.file =
                        spill.disk.create_body(self.entry.key(), self.stream.announced_length, false).await;
                }
                let (file, first_block) = (spill.file.as_ref()?, spill.spilled_bytes / BLOCK_BYTES as u64);
                let batch = self.stream.blocks_from(first_block, SPILL_BLOCKS);
                file.write(first_block, &batch).await.ok()?;
                spill.spilled_bytes += batch.iter().map(|block| block.len() as u64).sum::<u64>();
                self.stream.back(file, spill.spilled_bytes);
            }
            Some(())
        };
        if write().await.is_none() {
            self.refuse(Refusal::DiskFailed);
        }
    }

    pub fn finish(mut self, trailers: Option<OwnedFields>) {
        self.overhead = None;
        if let Some(ticket) = self.ticket.take() {
            match self.complete_entry() {
                Ok(entry) => drop(ticket.commit(entry)),
                Err(refusal) => ticket.refuse(refusal),
            }
        }
        self.stream.complete(self.written_bytes, trailers);
    }

    fn complete_entry(&self) -> Result<Entry, Refusal> {
        if let Some(Spill { file, spilled_bytes, .. }) = &self.spill {
            let file =
                file.as_ref().filter(|_| *spilled_bytes == self.written_bytes).ok_or(Refusal::DiskFailed)?;
            file.finish(self.written_bytes);
            return Ok(self.entry.with_content(Content::File(Arc::clone(file))));
        }
        let (mut full, rest) = self.stream.contents();
        if self.written_bytes <= INLINE_LIMIT_BYTES as u64 {
            return Ok(self.entry.with_content(Content::Inline(&rest)));
        }
        if !rest.is_empty() {
            // If this overdraws the memory, the commit finds no room for the entry.
            let charge = self.store.make_room_regardless(rest.len() as u64, self.home);
            full.push(blocks::seal(rest, charge));
        }
        Ok(self.entry.with_content(Content::Blocks(Arc::new(Blocks::new(full.into())))))
    }
}

impl Drop for Filler {
    fn drop(&mut self) {
        // First the ticket, so that a reader who tries again does not find this fill.
        self.ticket = None;
        self.stream.break_unless_complete();
    }
}
