//! The rest of a large body that is whole in memory.

use std::ops::Range;
use std::sync::Arc;

use super::Sink;
use crate::runtime::SealedFile;
use crate::store::{Blocks, SendfileCopy};

/// How much of a large body is queued at once. More would only hold memory while the socket is full.
pub(super) const BATCH_BYTES: usize = 2 * 1024 * 1024;

pub struct Cursor {
    blocks: Arc<Blocks>,
    range: Range<u64>,
    sendfile_copy: Option<Arc<SendfileCopy>>,
}

impl Cursor {
    pub(super) fn new(blocks: Arc<Blocks>, range: Range<u64>) -> Self {
        Self { blocks, range, sendfile_copy: None }
    }

    pub(super) fn with_sendfile_copy(self, sendfile_copy: Arc<SendfileCopy>) -> Self {
        Self { sendfile_copy: Some(sendfile_copy), ..self }
    }

    pub(super) fn remaining_bytes(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// A cheaper way for a plain socket: whoever sends from the file takes that off the range.
    pub fn file(&mut self) -> Option<(&SealedFile, &mut Range<u64>)> {
        Some((self.sendfile_copy.as_ref()?.file()?, &mut self.range))
    }

    /// Queues a batch. Returns the cursor if more remains.
    pub fn advance(mut self, sink: &mut impl Sink) -> Option<Self> {
        while !self.range.is_empty() && sink.queued_bytes() < BATCH_BYTES {
            sink.share(self.blocks.take(&mut self.range));
        }
        (!self.range.is_empty()).then_some(self)
    }
}
