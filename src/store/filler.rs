//! The writing end of a body that arrives in pieces: it pays for the memory, and stores the result.

use std::sync::Arc;

use super::blocks::{self, BLOCK_BYTES};
use super::entry::INLINE_LIMIT_BYTES;
use super::{Blocks, Content, Description, Entry, Reader, Store, Stream, Ticket};
use crate::http::OwnedFields;
use crate::policy::Refusal;

/// Dropping it before [`Filler::finish`] breaks the body for every reader, and stores nothing.
pub struct Filler {
    store: &'static Store,
    home: usize,
    /// Gone once the body cannot be stored.
    ticket: Option<Ticket>,
    entry: Arc<Entry>,
    stream: Arc<Stream>,
    written_bytes: u64,
}

/// A body of one block needs no allowance, so large downloads cannot keep pages out of the cache.
fn allowance_for(body_bytes: u64) -> u64 {
    if body_bytes > BLOCK_BYTES as u64 { body_bytes } else { 0 }
}

impl Filler {
    /// Returns a reader too, made before any byte can be dropped.
    pub fn begin(mut ticket: Ticket, description: Description<'_>) -> Result<(Self, Reader), Refusal> {
        let (store, home, length) = (ticket.store, ticket.home, description.head.content_length);
        let Some(allowance) = store.filling.charge(allowance_for(length.unwrap_or(0))) else {
            ticket.refuse(Refusal::MemoryFull);
            return Err(Refusal::MemoryFull);
        };
        let stream = Stream::new(length, allowance);
        let reader = stream.reader().expect("a new stream has its start");
        let entry = Arc::new(Entry::new(description, Content::Filling(Arc::clone(&stream))));
        ticket.answer(&entry)?;
        Ok((Self { store, home, ticket: Some(ticket), entry, stream, written_bytes: 0 }, reader))
    }

    pub fn entry(&self) -> &Arc<Entry> {
        &self.entry
    }

    pub fn written_bytes(&self) -> u64 {
        self.written_bytes
    }

    /// Gives up storing. Readers still get the rest.
    pub fn refuse(&mut self, refusal: Refusal) {
        if let Some(ticket) = self.ticket.take() {
            ticket.refuse(refusal);
            self.stream.become_window();
        }
    }

    /// Waits until more is wanted. Returns false if it never will be.
    pub async fn wait_for_room(&self) -> bool {
        self.ticket.is_some() || self.stream.wait_for_room().await
    }

    pub fn append(&mut self, data: &[u8]) {
        self.write(data);
        self.stream.publish(self.written_bytes);
    }

    fn write(&mut self, data: &[u8]) {
        self.written_bytes += data.len() as u64;
        let (store, home, is_kept) = (self.store, self.home, self.ticket.is_some());
        let mut fits = is_kept && self.stream.grow_allowance_to(allowance_for(self.written_bytes));
        self.stream.write(data, || {
            let charge = store.make_room(BLOCK_BYTES as u64, home);
            fits &= charge.is_some();
            // The readers need these bytes either way, and a window bounds how many there are.
            charge.unwrap_or_else(|| store.memory.charge_regardless(BLOCK_BYTES as u64))
        });
        if !fits {
            self.refuse(Refusal::MemoryFull);
        }
    }

    /// Stores the body before readers see `last`, so a client that has it all finds a hit next time.
    pub fn finish(mut self, last: &[u8], trailers: Option<OwnedFields>) {
        self.write(last);
        if let Some(ticket) = self.ticket.take() {
            match self.complete_entry() {
                Some(entry) => drop(ticket.commit(entry)),
                None => ticket.refuse(Refusal::MemoryFull),
            }
        }
        self.stream.complete(self.written_bytes, trailers);
    }

    fn complete_entry(&self) -> Option<Entry> {
        let (mut full, rest) = self.stream.contents();
        if self.written_bytes <= INLINE_LIMIT_BYTES as u64 {
            return Some(self.entry.with_content(Content::Inline(&rest)));
        }
        if !rest.is_empty() {
            let charge = self.store.make_room(rest.len() as u64, self.home)?;
            full.push(blocks::seal(rest, charge));
        }
        Some(self.entry.with_content(Content::Blocks(Arc::new(Blocks::new(full.into())))))
    }
}

impl Drop for Filler {
    fn drop(&mut self) {
        // First the ticket, so that a reader who tries again does not find this fill.
        self.ticket = None;
        self.stream.break_unless_complete();
    }
}
