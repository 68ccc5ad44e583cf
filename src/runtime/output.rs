//! Bytes that wait to be sent: copied ones, with shared ones spliced in between.
//! An empty `Output` holds no memory.

use std::cell::RefCell;

use bytes::Bytes;
use monoio::buf::{IoBuf, IoVecBuf};

/// Idle memory that a worker keeps.
const POOL_BYTES: usize = 8 * 1024 * 1024;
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
        self.0.take().map(Batch)
    }
}

/// Output on its way out. The kernel owns it while a write is in flight.
pub(super) struct Batch(Box<Queue>);

impl Batch {
    pub(super) fn is_sent(&self) -> bool {
        self.0.sent_bytes == self.0.copied.len() + self.0.shared_bytes
    }

    pub(super) fn advance(&mut self, count: usize) {
        self.0.sent_bytes += count;
    }

    /// Describes the unsent bytes for `writev`. Returns false if they are contiguous, for `send`.
    pub(super) fn gather(&mut self) -> bool {
        let Queue { copied, shared, sent_bytes, vectors, .. } = &mut *self.0;
        if shared.is_empty() {
            return false;
        }
        vectors.clear();
        let mut skip = *sent_bytes;
        let mut add = |part: &[u8]| {
            let unsent = &part[skip.min(part.len())..];
            skip -= part.len() - unsent.len();
            if !unsent.is_empty() && vectors.len() < VECTOR_LIMIT {
                let iov_base = unsent.as_ptr().cast_mut().cast();
                vectors.push(libc::iovec { iov_base, iov_len: unsent.len() });
            }
        };
        let mut start = 0;
        for (offset, bytes) in shared.iter() {
            add(&copied[start..*offset]);
            add(bytes);
            start = *offset;
        }
        add(&copied[start..]);
        true
    }

    pub(super) fn recycle(self) {
        let mut queue = self.0;
        queue.copied.clear();
        queue.shared.clear();
        queue.vectors.clear();
        (queue.shared_bytes, queue.sent_bytes) = (0, 0);
        POOL.with_borrow_mut(|pool| {
            if pool.bytes + queue.copied.capacity() <= POOL_BYTES {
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
