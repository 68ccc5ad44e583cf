//! The body of an entry, wherever it lies, and even if it is still arriving.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;

use super::{Data, Frame, TO_THE_END};
use crate::runtime::Spool;
use crate::runtime::local_file::LocalFile;
use crate::runtime::transit::{self, Reservation};
use crate::serve::cache::PieceReader;
use crate::serve::{Broken, Exchange};
use crate::store::{Backing, Content, Entry, Pieces, Reader, Step, Stream};
use crate::telemetry::log::Quoted;

/// An entry whose body this request can read from its start.
pub(in crate::serve) struct Held {
    pub(in crate::serve) entry: Arc<Entry>,
    pub(in crate::serve) reader: Option<Reader>,
    pub(in crate::serve) pieces: Option<Box<PieceReader>>,
    /// Field lines for this client alone.
    pub(in crate::serve) own_fields: Vec<u8>,
}

impl Held {
    pub(in crate::serve) fn complete(entry: Arc<Entry>) -> Self {
        Self { entry, reader: None, pieces: None, own_fields: Vec::new() }
    }

    /// `None` if the body is arriving and can no longer be had whole.
    pub(in crate::serve) fn of(entry: &Arc<Entry>) -> Option<Self> {
        let reader =
            if let Content::Filling(stream) = entry.content() { Some(stream.reader()?) } else { None };
        Some(Self { reader, ..Self::complete(Arc::clone(entry)) })
    }
}

pub(in crate::serve) struct StoredBody {
    exchange: Rc<Exchange>,
    entry: Arc<Entry>,
    reader: Option<Reader>,
    pieces: Option<Box<PieceReader>>,
    wanted: Range<u64>,
    _memory: Reservation,
}

impl StoredBody {
    pub(in crate::serve) fn new(exchange: &Rc<Exchange>, held: Held) -> Self {
        let Held { entry, reader, pieces, .. } = held;
        let _memory = Reservation::of(entry.unpaid_bytes());
        let mut body = Self { exchange: Rc::clone(exchange), entry, reader, pieces, wanted: 0..0, _memory };
        body.wanted.end = body.announced_length().unwrap_or(TO_THE_END);
        body
    }

    /// One that has just ended still has none, so that its trailers get through.
    pub(super) fn announced_length(&self) -> Option<u64> {
        self.arriving().map_or_else(|| self.entry.length(), |stream| stream.announced_length)
    }

    pub(in crate::serve) fn arriving(&self) -> Option<Arc<Stream>> {
        self.reader.as_ref().and_then(|_| {
            if let Content::Filling(stream) = self.entry.content() { Some(stream) } else { None }
        })
    }

    pub(super) fn select(&mut self, range: Range<u64>) {
        self.wanted = range;
    }

    pub(super) fn is_resident(&self) -> bool {
        matches!(self.entry.content(), Content::Blocks(_))
    }

    pub(super) async fn next(&mut self) -> Result<Frame<'_>, Broken> {
        if let Some(data) = self.pieces.as_mut().and_then(|pieces| pieces.take_ready()) {
            return Ok(Frame::shared(data));
        }
        let Self { exchange, entry, reader, pieces, wanted, .. } = self;
        if wanted.is_empty() {
            return Ok(Frame::End);
        }
        let mut from_pieces = async |source: Pieces, range: &mut Range<u64>| {
            let reader = pieces.get_or_insert_with(|| PieceReader::new(exchange, entry, source));
            Box::pin(reader.next(range)).await
        };
        let data = match entry.content() {
            Content::Inline(body) => {
                let part = &body[wanted.start as usize..wanted.end as usize];
                wanted.start = wanted.end;
                return Ok(Frame::Data(Data::Lent(part)));
            }
            Content::Blocks(blocks) => blocks.take(wanted),
            Content::File(open) => from_pieces(Pieces::Disk(open), wanted).await?,
            Content::Pieces(own) => from_pieces(Pieces::Memory(own), wanted).await?,
            Content::Local(file) => Box::pin(read_file(&file, wanted, exchange)).await?,
            Content::Filling(_) => loop {
                transit::room().await;
                let (backing, end) = match reader.as_mut().ok_or(Broken)?.take(wanted) {
                    Step::Data(data) => break data,
                    Step::Backed(backing, end) => (backing, end),
                    Step::Wait(parker) => {
                        // The fill's own timeout bounds this.
                        parker.park().await;
                        continue;
                    }
                    Step::End(trailers) if wanted.end == TO_THE_END => {
                        return Ok(trailers.map_or(Frame::End, Frame::Trailers));
                    }
                    Step::End(_) | Step::Broken => return Err(Broken),
                };
                let mut behind = wanted.start..end;
                let data = match backing {
                    Backing::File(open) => from_pieces(Pieces::Disk(open), &mut behind).await?,
                    Backing::Spool(spool) => Box::pin(read_spool(&spool, &mut behind)).await?,
                };
                wanted.start = behind.start;
                break data;
            },
        };
        Ok(Frame::shared(data))
    }
}

/// Takes what one read should bring off the front of `range`.
fn take_step(range: &mut Range<u64>) -> Range<u64> {
    let limit_bytes = if transit::is_scarce() { 16 * 1024 } else { 256 * 1024 };
    let step = range.start..range.end.min(range.start + limit_bytes);
    range.start = step.end;
    step
}

async fn read_file(file: &LocalFile, range: &mut Range<u64>, exchange: &Exchange) -> Result<Bytes, Broken> {
    transit::room().await;
    let step = take_step(range);
    file.read(step.start, (step.end - step.start) as usize).await.map(transit::share).map_err(|error| {
        tracing::warn!("cannot send {}: {error}", Quoted(&exchange.route().target));
        Broken
    })
}

async fn read_spool(spool: &Spool, range: &mut Range<u64>) -> Result<Bytes, Broken> {
    spool.read(take_step(range)).await.map(transit::share).map_err(|error| {
        tracing::warn!("cannot read a spool: {error}");
        Broken
    })
}
