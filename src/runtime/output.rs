//! Bytes that wait to be sent: copied ones, with shared ones spliced in between.
//! An empty `Output` holds no memory.

use std::cell::RefCell;
use std::io::IoSlice;

use bytes::Bytes;
use monoio::buf::{IoBuf, IoVecBuf};

use super::pool_bytes;
use super::transit::Reservation;

/// Fits a head and a small body without growing.
const INITIAL_BYTES: usize = 2048;
/// Well below the kernel's 1,024.
const VECTOR_LIMIT: usize = 256;

#[derive(Default)]
struct Pool {
    #[expect(clippy::vec_box, reason = "a queue moves in and out of futures, which must stay small")]
    queues: Vec<Box<Queue>>,
    bytes: usize,
}

thread_local! {
    static POOL: RefCell<Pool> = const { RefCell::new(Pool { queues: Vec::new(), bytes: 0 }) };
}

#[derive(Default)]
struct Queue {
    copied: Vec<u8>,
    /// Each goes before the copied byte at its offset.
    shared: Vec<(usize, Bytes)>,
    shared_bytes: usize,
    sent_bytes: usize,
    vectors: Vec<libc::iovec>,
}

#[derive(Default)]
pub struct Output(Option<Box<Queue>>);

impl Output {
    fn queue(&mut self) -> &mut Queue {
        self.0.get_or_insert_with(|| {
            POOL.with_borrow_mut(|pool| {
                let queue = pool.queues.pop()?;
                pool.bytes -= queue.copied.capacity();
                Some(queue)
            })
            .unwrap_or_else(|| {
                Box::new(Queue { copied: Vec::with_capacity(INITIAL_BYTES), ..Queue::default() })
            })
        })
    }

    /// The end of the output. Only append to it.
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.queue().copied
    }

    /// Appends `bytes` without copying them.
    pub fn share(&mut self, bytes: Bytes) {
        let queue = self.queue();
        queue.shared_bytes += bytes.len();
        queue.shared.push((queue.copied.len(), bytes));
    }

    pub fn queued_bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |queue| queue.copied.len() + queue.shared_bytes)
    }

    /// Offers the bytes to `send`, and keeps those that it does not take.
    pub(super) fn offer(&mut self, send: impl FnOnce(&[u8]) -> usize) {
        if let Some(queue) = self.0.as_mut().filter(|queue| queue.shared.is_empty()) {
            let sent = send(&queue.copied);
            queue.copied.drain(..sent);
        }
    }

    pub(super) fn take(&mut self) -> Option<Batch> {
        let queue = self.0.take()?;
        let reservation = Reservation::of(queue.copied.capacity());
        Some(Batch(queue, reservation))
    }
}

/// Output on its way out. The kernel owns it while a write is in flight.
pub(super) struct Batch(
    Box<Queue>,
    #[expect(dead_code, reason = "it counts until it is dropped")] Reservation,
);

impl Batch {
    pub(super) fn is_sent(&self) -> bool {
        self.0.sent_bytes == self.0.copied.len() + self.0.shared_bytes
    }

    pub(super) fn advance(&mut self, count: usize) {
        self.0.sent_bytes += count;
    }

    /// Describes the unsent bytes for `writev`. Returns false if they are contiguous, for `send`.
    pub(super) fn gather(&mut self) -> bool {
        if self.0.shared.is_empty() {
            return false;
        }
        let mut vectors = std::mem::take(&mut self.0.vectors);
        vectors.clear();
        let vector =
            |part: &[u8]| libc::iovec { iov_base: part.as_ptr().cast_mut().cast(), iov_len: part.len() };
        vectors.extend(self.unsent().take(VECTOR_LIMIT).map(vector));
        self.0.vectors = vectors;
        true
    }

    /// Shows `look` up to `limit` of the unsent bytes.
    pub(super) fn with_front<T>(&self, mut limit: usize, look: impl FnOnce(&[IoSlice<'_>]) -> T) -> T {
        if self.0.shared.is_empty() {
            let unsent = self.unsent_copied();
            return look(&[IoSlice::new(&unsent[..unsent.len().min(limit)])]);
        }
        let (mut parts, mut count) = ([IoSlice::new(&[]); 32], 0);
        for (slot, part) in parts.iter_mut().zip(self.unsent()) {
            *slot = IoSlice::new(&part[..part.len().min(limit)]);
            (limit, count) = (limit - slot.len(), count + 1);
            if limit == 0 {
                break;
            }
        }
        look(&parts[..count])
    }

    fn unsent(&self) -> impl Iterator<Item = &[u8]> {
        let (Queue { copied, shared, .. }, mut start, mut skip) = (&*self.0, 0, self.0.sent_bytes);
        let last = shared.last().map_or(0, |(offset, _)| *offset);
        let pairs = shared.iter().flat_map(move |(offset, bytes)| {
            [&copied[std::mem::replace(&mut start, *offset)..*offset], bytes]
        });
        pairs.chain([&copied[last..]]).filter_map(move |part| {
            let unsent = &part[skip.min(part.len())..];
            skip -= part.len() - unsent.len();
            (!unsent.is_empty()).then_some(unsent)
        })
    }

    pub(super) fn recycle(self) {
        let mut queue = self.0;
        queue.copied.clear();
        queue.shared.clear();
        queue.vectors.clear();
        (queue.shared_bytes, queue.sent_bytes) = (0, 0);
        POOL.with_borrow_mut(|pool| {
            if pool.bytes + queue.copied.capacity() <= pool_bytes() / 2 {
                pool.bytes += queue.copied.capacity();
                pool.queues.push(queue);
            }
        });
    }

    fn unsent_copied(&self) -> &[u8] {
        &self.0.copied[self.0.sent_bytes..]
    }
}

// SAFETY: the bytes are initialised and on the heap, so they stay put when the batch moves, and
// nothing can change them while monoio owns the batch.
unsafe impl IoBuf for Batch {
    fn read_ptr(&self) -> *const u8 {
        self.unsent_copied().as_ptr()
    }

    fn bytes_init(&self) -> usize {
        self.unsent_copied().len()
    }
}

// SAFETY: `gather` points the vectors at heap memory that this batch owns or holds a count on.
// A batch cannot be appended to, and `recycle` clears the vectors with what they point at.
unsafe impl IoVecBuf for Batch {
    fn read_iovec_ptr(&self) -> *const libc::iovec {
        self.0.vectors.as_ptr()
    }

    fn read_iovec_len(&self) -> usize {
        self.0.vectors.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn short_writes_resume_at_the_right_byte(parts: Vec<(Vec<u8>, Vec<u8>)>, step in 1_usize..300) {
            let (mut output, mut expected) = (Output::default(), Vec::<u8>::new());
            for (copied, shared) in parts {
                expected.extend(copied.iter().chain(&shared));
                output.buffer().extend(copied);
                output.share(shared.into());
            }
            let mut sent = Vec::<u8>::new();
            let mut batch = output.take();
            while let Some(batch) = batch.as_mut().filter(|batch| !batch.is_sent()) {
                prop_assert!(batch.gather());
                let before = sent.len();
                sent.extend(batch.0.vectors.iter().flat_map(|vector| {
                    // SAFETY: `gather` has just pointed the vector into the batch.
                    unsafe { std::slice::from_raw_parts(vector.iov_base.cast::<u8>(), vector.iov_len) }
                }).take(step));
                batch.advance(sent.len() - before);
            }
            prop_assert_eq!(sent, expected);
        }
    }
}
