//! Received bytes that are not yet consumed. An empty `Input` gives its memory back to the worker.

use std::cell::RefCell;

use super::{pool_bytes, transit};
use crate::http::HEAD_LIMIT_BYTES;

const SMALL_BYTES: usize = 8 * 1024;
const LARGE_BYTES: usize = HEAD_LIMIT_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BufferSize {
    /// For request heads, which a client may leave unfinished. Grows when it fills.
    Small,
    Large,
}

impl BufferSize {
    fn bytes(self) -> usize {
        match self {
            Self::Small => SMALL_BYTES,
            Self::Large => LARGE_BYTES,
        }
    }
}

thread_local! {
    static POOLS: RefCell<[Vec<Box<[u8]>>; 2]> = const { RefCell::new([Vec::new(), Vec::new()]) };
}

#[derive(Default)]
pub struct Input {
    storage: Box<[u8]>,
    start: usize,
    end: usize,
}

impl Input {
    pub fn bytes(&self) -> &[u8] {
        &self.storage[self.start..self.end]
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.start..self.end]
    }

    pub fn is_empty(&self) -> bool {
        self.start == self.end
    }

    /// Consumes `count` bytes. They stay readable until the next call.
    pub fn take(&mut self, count: usize) -> &[u8] {
        assert!(count <= self.end - self.start);
        self.start += count;
        &self.storage[self.start - count..self.start]
    }

    /// Call before a wait, so that the next connection reuses memory that is still in the CPU's cache.
    pub fn release_if_empty(&mut self) {
        if self.is_empty() && !self.storage.is_empty() {
            (self.start, self.end) = (0, 0);
            recycle(std::mem::take(&mut self.storage));
        }
    }

    /// Room to receive into. Empty only when a whole head's worth of bytes is unconsumed.
    pub(super) fn spare(&mut self, size: BufferSize) -> &mut [u8] {
        let held = self.end - self.start;
        let size = if held >= SMALL_BYTES { BufferSize::Large } else { size };
        if self.storage.len() < size.bytes() {
            let pooled = POOLS.with_borrow_mut(|pools| pools[size as usize].pop());
            let mut storage = pooled.unwrap_or_else(|| vec![0; size.bytes()].into());
            transit::count(storage.len() as i64);
            if held > 0 {
                storage[..held].copy_from_slice(self.bytes());
            }
            recycle(std::mem::replace(&mut self.storage, storage));
        } else if self.start > 0 {
            self.storage.copy_within(self.start..self.end, 0);
        }
        (self.start, self.end) = (0, held);
        &mut self.storage[held..]
    }

    /// Returns how much of `bytes` there was room for.
    pub(super) fn append(&mut self, bytes: &[u8], size: BufferSize) -> usize {
        let spare = self.spare(size);
        let count = bytes.len().min(spare.len());
        spare[..count].copy_from_slice(&bytes[..count]);
        self.advance(count);
        count
    }

    /// Accepts `count` bytes that were written to [`Input::spare`].
    pub(super) fn advance(&mut self, count: usize) {
        self.end += count;
    }
}

#[inline(always)]
fn recycle(storage: Box<[u8]>) {
    if !storage.is_empty() {
        give_back(storage);
    }
}

fn give_back(storage: Box<[u8]>) {
    let size = if storage.len() == SMALL_BYTES { BufferSize::Small } else { BufferSize::Large };
    transit::count(-(storage.len() as i64));
    let _ = POOLS.try_with(|pools| {
        let pool = &mut pools.borrow_mut()[size as usize];
        if pool.len() * storage.len() < pool_bytes() / 4 {
            pool.push(storage);
        }
    });
}

impl Drop for Input {
    #[inline]
    fn drop(&mut self) {
        recycle(std::mem::take(&mut self.storage));
    }
}
