//! The part of a response's body that waits for its window or its turn.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::runtime::Output;
use crate::serve::Cursor;
use crate::store::Entry;

/// Less is cheaper to copy than to give a vector of its own.
const SHARED_MINIMUM_BYTES: usize = 1024;

/// A hit's holds on to what is stored, and so needs no memory of its own.
#[derive(Default)]
pub enum Backlog {
    #[default]
    Empty,
    Inline(Arc<Entry>, Range<usize>),
    Blocks(Cursor),
    /// With their total length.
    Pieces(VecDeque<Bytes>, usize),
}

impl Backlog {
    pub fn remaining_bytes(&self) -> usize {
        match self {
            Self::Empty => 0,
            Self::Inline(_, range) => range.len(),
            Self::Blocks(cursor) => cursor.remaining_bytes() as usize,
            Self::Pieces(_, bytes) => *bytes,
        }
    }

    /// Not after a hit's body.
    pub fn push(&mut self, data: Bytes) {
        if let Self::Empty = self {
            *self = Self::Pieces(VecDeque::new(), 0);
        }
        let Self::Pieces(pieces, bytes) = self else { unreachable!("a hit's body is all of its response's") };
        *bytes += data.len();
        pieces.push_back(data);
    }

    /// Moves `count` bytes, which it must have.
    pub fn move_front(&mut self, mut count: usize, output: &mut Output) {
        while count > 0 {
            let piece = match self {
                Self::Empty => return,
                Self::Inline(entry, range) => {
                    output.buffer().extend_from_slice(&entry.inline_body()[range.start..][..count]);
                    range.start += count;
                    return;
                }
                Self::Blocks(cursor) => cursor.take(count),
                Self::Pieces(pieces, bytes) => {
                    let Some(mut piece) = pieces.pop_front() else { return };
                    if piece.len() > count {
                        pieces.push_front(piece.split_off(count));
                    }
                    *bytes -= piece.len();
                    piece
                }
            };
            count -= piece.len();
            if piece.len() < SHARED_MINIMUM_BYTES {
                output.buffer().extend_from_slice(&piece);
            } else {
                output.share(piece);
            }
        }
    }
}
