//! The rest of a large body that is whole in memory.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::Outlet;
use crate::runtime::SealedFile;
use crate::store::{Blocks, SendfileCopy};

/// How much of a large body is queued at once. More would only hold memory while the socket is full.
pub(in crate::serve) const RESIDENT_BATCH_BYTES: usize = 2 * 1024 * 1024;

pub struct Cursor {
    blocks: Arc<Blocks>,
    range: Range<u64>,
    sendfile_copy: Option<Arc<SendfileCopy>>,
}

impl Cursor {
    pub(in crate::serve) fn new(blocks: Arc<Blocks>, range: Range<u64>) -> Self {
        Self { blocks, range, sendfile_copy: None }
    }

    pub(in crate::serve) fn with_sendfile_copy(self, sendfile_copy: Arc<SendfileCopy>) -> Self {
        Self { sendfile_copy: Some(sendfile_copy), ..self }
    }

    pub fn remaining_bytes(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// A cheaper way for a plain socket: whoever sends from the file takes that off the range.
    pub fn file(&mut self) -> Option<(&SealedFile, &mut Range<u64>)> {
        Some((self.sendfile_copy.as_ref()?.file()?, &mut self.range))
    }

    /// The next bytes, of which there must be some.
    pub fn take(&mut self, limit_bytes: usize) -> Bytes {
        let mut front = self.range.start..self.range.end.min(self.range.start + limit_bytes as u64);
        let piece = self.blocks.take(&mut front);
        self.range.start = front.start;
        piece
    }

    /// Queues a batch. Returns the cursor if more remains.
    pub fn advance(mut self, outlet: &mut impl Outlet) -> Option<Self> {
        while !self.range.is_empty() && outlet.queued_bytes() < RESIDENT_BATCH_BYTES {
            outlet.share(self.blocks.take(&mut self.range));
        }
        (!self.range.is_empty()).then_some(self)
    }
}
