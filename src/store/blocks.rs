//! A large body, in blocks of one size. Equal sizes let the allocator reuse them, and let a range
//! find its first block by division.

use std::ops::Range;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use super::SendfileCopy;
use super::budget::Charge;
use crate::runtime::{Mapping, transit};

pub const BLOCK_BYTES: usize = 64 * 1024;

struct Block {
    data: Box<[u8]>,
    _charge: Charge,
}

impl AsRef<[u8]> for Block {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

/// Makes `data` shareable. The charge lasts until the last share is dropped.
pub(super) fn seal(data: Vec<u8>, charge: Charge) -> Bytes {
    Bytes::from_owner(Block { data: data.into(), _charge: charge })
}

/// The same for bytes that are needed even if the cache cannot pay for them.
pub(super) fn seal_or_count(data: Vec<u8>, charge: Option<Charge>) -> Bytes {
    match charge {
        Some(charge) => seal(data, charge),
        None => transit::share(data),
    }
}

struct Mapped {
    mapping: Arc<Mapping>,
    _charge: Charge,
}

impl AsRef<[u8]> for Mapped {
    fn as_ref(&self) -> &[u8] {
        self.mapping.bytes()
    }
}

pub(super) fn seal_mapping(mapping: Arc<Mapping>, charge: Charge) -> Bytes {
    Bytes::from_owner(Mapped { mapping, _charge: charge })
}

/// The start of `range`, up to the end of `block`, which holds it.
pub(super) fn within(block: &[u8], range: &Range<u64>) -> Range<usize> {
    let start = (range.start % BLOCK_BYTES as u64) as usize;
    start..start + (range.end - range.start).min((block.len() - start) as u64) as usize
}

pub struct Blocks {
    /// All but the last are full.
    blocks: Box<[Bytes]>,
    length: u64,
    /// How one worker finds the sendfile copy that another has made.
    pub(super) sendfile_copy: Mutex<Weak<SendfileCopy>>,
}

impl Blocks {
    pub(super) fn new(blocks: Box<[Bytes]>) -> Self {
        Self {
            length: blocks.iter().map(|block| block.len() as u64).sum(),
            blocks,
            sendfile_copy: Mutex::default(),
        }
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    /// All of a body that has at most one block.
    pub fn first(&self) -> &[u8] {
        self.blocks.first().map_or(&[], |block| block)
    }

    pub(super) fn all(&self) -> &[Bytes] {
        &self.blocks
    }

    /// Takes bytes off the front of `range`, which must not be empty or pass the end.
    pub fn take(&self, range: &mut Range<u64>) -> Bytes {
        let block = &self.blocks[(range.start / BLOCK_BYTES as u64) as usize];
        let piece = block.slice(within(block, range));
        range.start += piece.len() as u64;
        piece
    }
}
