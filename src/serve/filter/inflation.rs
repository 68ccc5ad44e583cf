//! Undoing gzip as a body streams by.

use std::collections::VecDeque;
use std::io::{self, Write};

use bytes::{Buf, Bytes};
use flate2::write::MultiGzDecoder;

use crate::filter::compress::Sequel;
use crate::runtime::helpers::COMPRESSION;
use crate::runtime::transit;
use crate::serve::response::{Batches, Body, Frame, Producer};
use crate::serve::{Broken, Pending};

/// A byte can stand for a thousand, so the decoder gets few at a time.
const SIP_BYTES: usize = 128;
const FRAME_BYTES: usize = 64 * 1024;

pub(super) struct Inflation {
    input: Batches,
    /// `None` after the end.
    decoder: Option<Decoder>,
}

struct Decoder {
    writer: MultiGzDecoder<Vec<u8>>,
    unread: VecDeque<Bytes>,
    has_input: bool,
    is_last: bool,
}

impl Decoder {
    /// Returns itself too, unless this is the end. A body that stops short is an error.
    fn step(mut self) -> io::Result<(Vec<u8>, Option<Self>)> {
        while let Some(piece) = self.unread.front_mut().filter(|_| self.writer.get_ref().len() < FRAME_BYTES)
        {
            let length = piece.len().min(SIP_BYTES);
            self.writer.write_all(&piece[..length])?;
            self.has_input = true;
            piece.advance(length);
            self.unread.pop_front_if(|piece| piece.is_empty());
        }
        if self.is_last && self.unread.is_empty() {
            return Ok((if self.has_input { self.writer.finish()? } else { Vec::new() }, None));
        }
        self.writer.flush()?;
        Ok((std::mem::take(self.writer.get_mut()), Some(self)))
    }
}

impl Inflation {
    pub(super) fn of(coded: Body) -> Body {
        let writer = MultiGzDecoder::new(Vec::new());
        let decoder = Decoder { writer, unread: VecDeque::new(), has_input: false, is_last: false };
        Body::Made(Box::new(Self { input: Batches::new(coded), decoder: Some(decoder) }))
    }
}

impl Producer for Inflation {
    fn next(&mut self) -> Pending<'_, Result<Frame<'static>, Broken>> {
        Box::pin(async {
            while let Some(mut decoder) = self.decoder.take() {
                if decoder.unread.is_empty() {
                    let (pieces, sequel) = self.input.next().await?;
                    (decoder.unread, decoder.is_last) = (pieces.into(), sequel == Sequel::End);
                }
                let plain;
                (plain, self.decoder) = COMPRESSION.run(move || decoder.step()).await.map_err(|error| {
                    tracing::warn!("INFLATE cannot read a body: {error}");
                    Broken
                })?;
                if !plain.is_empty() {
                    return Ok(Frame::shared(transit::share(plain)));
                }
            }
            Ok(Frame::End)
        })
    }
}
