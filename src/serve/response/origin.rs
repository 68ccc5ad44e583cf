//! A body that comes straight from an origin, at its one reader's pace.

use std::ops::Range;

use super::{Data, Frame, TO_THE_END};
use crate::origin::{self, OriginError};

pub(in crate::serve) struct OriginBody {
    body: origin::Body,
    /// Of the data at hand, within the whole body.
    position: u64,
    wanted: Range<u64>,
}

impl OriginBody {
    /// `start` is where within the whole body this one begins.
    pub(in crate::serve) fn new(body: origin::Body, start: u64) -> Self {
        Self { body, position: start, wanted: start..TO_THE_END }
    }

    /// It must not begin before the data at hand.
    pub(in crate::serve) fn select(&mut self, range: Range<u64>) {
        self.wanted = range;
    }

    pub(in crate::serve) fn server(&self) -> &crate::config::upstream::Member {
        self.body.origin()
    }

    pub(in crate::serve) fn holds_up_others(&self) -> bool {
        self.body.holds_up_others()
    }

    pub(in crate::serve) async fn next(&mut self) -> Result<Frame<'_>, OriginError> {
        while !self.wanted.is_empty() {
            let end = self.position + self.body.data().len() as u64;
            let first = self.wanted.start.checked_sub(self.position).ok_or(OriginError::WrongRange)?;
            if self.wanted.start < end {
                self.wanted.start = end.min(self.wanted.end);
                let last = self.wanted.start - self.position;
                return Ok(Frame::Data(Data::Lent(&self.body.data()[first as usize..last as usize])));
            }
            if self.body.is_last() {
                let ending = self.body.trailers().cloned().map_or(Frame::End, Frame::Trailers);
                return if self.wanted.end == TO_THE_END { Ok(ending) } else { Err(OriginError::WrongRange) };
            }
            self.position = end;
            self.body.consume();
            self.body.fill().await?;
        }
        Ok(Frame::End)
    }
}
