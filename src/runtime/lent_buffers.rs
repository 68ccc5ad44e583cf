//! Buffers that are lent to the kernel, which picks one for whichever socket receives next.

use std::io;
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicU16, Ordering::Release};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;
use memmap2::MmapMut;

pub(super) const GROUP: u16 = 0;
/// No power of two, so that the first bytes of all buffers do not compete for the same cache sets.
pub(super) const BUFFER_BYTES: usize = 2048 + 64;
const COUNT: u16 = 512;

/// The filled buffers of one socket, oldest first.
#[derive(Default)]
pub(super) struct Chain {
    first: u16,
    last: u16,
    pub(super) length: u16,
}

/// The unread part of a buffer in a [`Chain`].
#[derive(Clone, Copy, Default)]
struct Link {
    start: u16,
    end: u16,
    next: u16,
}

/// A buffer is either the kernel's, from `lend` until a completion names it, or in one chain.
pub(super) struct LentBuffers {
    /// Both mappings are never unmapped, so they outlast any receive.
    entries: *mut BufRingEntry,
    memory: *mut u8,
    tail: u16,
    links: Box<[Link]>,
    lent: u16,
}

impl LentBuffers {
    pub(super) fn register(ring: &IoUring) -> io::Result<Self> {
        let map = |each: usize| {
            MmapMut::map_anon(each * usize::from(COUNT)).map(|map| ManuallyDrop::new(map).as_mut_ptr())
        };
        let (entries, memory) = (map(size_of::<BufRingEntry>())?.cast::<BufRingEntry>(), map(BUFFER_BYTES)?);
        // SAFETY: `entries` is page-aligned, zeroed, has room for `COUNT`, and is never unmapped.
        unsafe { ring.submitter().register_buf_ring(entries as u64, COUNT, GROUP)? };
        let links = vec![Link::default(); COUNT.into()].into();
        let mut buffers = Self { entries, memory, tail: 0, links, lent: 0 };
        (0..COUNT).for_each(|buffer| buffers.lend(buffer));
        Ok(buffers)
    }

    pub(super) fn are_scarce(&self) -> bool {
        self.lent < COUNT / 4
    }

    /// Takes back a buffer that a completion has named, with `bytes` in it.
    pub(super) fn append(&mut self, chain: &mut Chain, buffer: u16, bytes: usize) {
        assert!(bytes <= BUFFER_BYTES);
        self.lent -= 1;
        if bytes == 0 {
            return self.lend(buffer);
        }
        self.links[usize::from(buffer)] = Link { start: 0, end: bytes as u16, next: 0 };
        match chain.length {
            0 => chain.first = buffer,
            _ => self.links[usize::from(chain.last)].next = buffer,
        }
        (chain.last, chain.length) = (buffer, chain.length + 1);
    }

    /// Moves the oldest bytes into `out`, and returns how many.
    pub(super) fn take(&mut self, chain: &mut Chain, out: &mut [u8]) -> usize {
        let mut taken = 0;
        while chain.length > 0 && taken < out.len() {
            let Link { start, end, .. } = self.links[usize::from(chain.first)];
            let count = usize::from(end - start).min(out.len() - taken);
            // SAFETY: the buffer is in a chain, so the kernel has filled it up to `end`, which is within it,
            // and does not touch it.
            let bytes =
                unsafe { std::slice::from_raw_parts(self.start_of(chain.first).add(start.into()), count) };
            out[taken..taken + count].copy_from_slice(bytes);
            taken += count;
            match start + count as u16 {
                read if read == end => self.drop_first(chain),
                read => self.links[usize::from(chain.first)].start = read,
            }
        }
        taken
    }

    pub(super) fn discard(&mut self, chain: &mut Chain) {
        while chain.length > 0 {
            self.drop_first(chain);
        }
    }

    fn drop_first(&mut self, chain: &mut Chain) {
        let next = self.links[usize::from(chain.first)].next;
        self.lend(std::mem::replace(&mut chain.first, next));
        chain.length -= 1;
    }

    fn start_of(&self, buffer: u16) -> *mut u8 {
        self.memory.wrapping_add(usize::from(buffer) * BUFFER_BYTES)
    }

    fn lend(&mut self, buffer: u16) {
        // SAFETY: the place is within the mapping. Fewer than `COUNT` buffers are lent, so the kernel
        // has finished with the entry at the tail.
        let entry = unsafe { &mut *self.entries.add((self.tail % COUNT).into()) };
        entry.set_addr(self.start_of(buffer) as u64);
        entry.set_len(BUFFER_BYTES as u32);
        entry.set_bid(buffer);
        (self.tail, self.lent) = (self.tail.wrapping_add(1), self.lent + 1);
        // SAFETY: the tail is an aligned field of the first entry, and only this thread writes it.
        unsafe { AtomicU16::from_ptr(BufRingEntry::tail(self.entries).cast_mut()) }.store(self.tail, Release);
    }
}
