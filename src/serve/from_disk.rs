//! Sending a body from its file. Pieces that are missing or damaged come from the origin, provided
//! that it still has the same version.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use super::answer::Shape;
use super::forward::{self, Asking};
use super::send::{self, Stop};
use super::{Broken, OwnedRequest, Service, Sink};
use crate::filter::Maker;
use crate::http::Method;
use crate::origin::{Body, OriginError};
use crate::policy::slicing::{self, PartVerdict};
use crate::policy::{storability, vary};
use crate::runtime::{Moment, spawn};
use crate::store::disk::{OpenBody, PIECE_BYTES, PieceWriter, Unreadable};
use crate::store::{Entry, Reader, Step};

/// Pieces that are fetched ahead of the one being sent, to hide the origin's round trips.
const READ_AHEAD_PIECES: u64 = 2;
/// Pieces that are looked for before the head is sent.
const SURVEY_PIECES: usize = 64;

pub(super) struct FileBody<'a> {
    pub(super) service: &'a Rc<Service>,
    pub(super) request: &'a Rc<OwnedRequest>,
    pub(super) entry: &'a Arc<Entry>,
    pub(super) open: Arc<OpenBody>,
}

pub(super) enum Readiness {
    Stored,
    Fetching,
    Unavailable,
}

impl FileBody<'_> {
    /// Starts on the first piece that the answer lacks. If the origin has changed, this is the last
    /// moment at which the client can still be given the new version whole.
    pub(super) async fn prepare(&self, may_fetch: bool) -> Readiness {
        let (request, total) = (self.request.request(), self.open.length());
        let ranges = match Shape::of(request, &self.entry.validators(), Some(total), Moment::now()) {
            Shape::Whole if request.head.method == Method::Get => std::iter::once(0..total).collect(),
            Shape::One(part) => vec![part],
            Shape::Several(parts) => parts,
            _ => Vec::new(),
        };
        let indexes =
            ranges.iter().flat_map(|range| range.start / PIECE_BYTES..range.end.div_ceil(PIECE_BYTES));
        let mut missing = 0;
        // What a personal request fetches may not be fit to store, and that must show before the head.
        let limit = if self.request.presented().is_personal() { usize::MAX } else { SURVEY_PIECES };
        for index in indexes.take(limit) {
            if !may_fetch && !self.open.has_piece(index).await {
                return Readiness::Unavailable;
            }
            let Some((mut reader, is_new)) = self.fetch_if_missing(index).await else { continue };
            loop {
                match reader.take(&mut (0..1)) {
                    Step::Wait(parker) => parker.park().await,
                    Step::Data(_) => break,
                    _ => return Readiness::Unavailable,
                }
            }
            missing += 1;
            // A fetch that began before this request says nothing of the origin's present version.
            if is_new || missing > READ_AHEAD_PIECES {
                break;
            }
        }
        if missing > 0 { Readiness::Fetching } else { Readiness::Stored }
    }

    pub(super) async fn send(&self, range: &mut Range<u64>, sink: &mut impl Sink) -> Result<(), Broken> {
        while !range.is_empty() {
            if sink.queued_bytes() >= send::BATCH_BYTES {
                sink.flush().await?;
            }
            let fetched_pieces = self.open.fetched_pieces();
            match self.open.read(range).await {
                Ok(pieces) => pieces.into_iter().for_each(|piece| sink.share(piece)),
                Err(Unreadable::Missing) => self.send_from_origin(range, Some(fetched_pieces), sink).await?,
                Err(Unreadable::Failed) => {
                    if !self.open.is_sliced() {
                        self.open.discard();
                    }
                    self.send_from_origin(range, None, sink).await?;
                }
            }
        }
        Ok(())
    }

    /// Sends the front of `range`, to the end of its piece.
    async fn send_from_origin(
        &self,
        range: &mut Range<u64>,
        fetched_pieces: Option<u64>,
        sink: &mut impl Sink,
    ) -> Result<(), Broken> {
        let validators = self.entry.validators();
        if validators.status != 200
            || !slicing::has_strong_validator(&validators)
            || self.entry.length() != Some(self.open.length())
        {
            return Err(Broken);
        }
        let index = range.start / PIECE_BYTES;
        let Some((mut reader, _)) = self.fetch(index, fetched_pieces) else { return Ok(()) };
        let ahead = (index + 1..range.end.div_ceil(PIECE_BYTES)).take(READ_AHEAD_PIECES as usize);
        for index in ahead.filter(|_| self.open.keeps_pieces()) {
            self.fetch_if_missing(index).await;
        }
        let piece = self.open.piece_range(index);
        let end = range.end.min(piece.end);
        let Stop::Done =
            send::follow(&mut reader, &mut (range.start - piece.start..end - piece.start), sink).await?
        else {
            return Err(Broken);
        };
        range.start = end;
        Ok(())
    }

    async fn fetch_if_missing(&self, index: u64) -> Option<(Reader, bool)> {
        loop {
            let fetched_pieces = self.open.fetched_pieces();
            if self.open.has_piece(index).await {
                return None;
            }
            if let Some(fetch) = self.fetch(index, Some(fetched_pieces)) {
                return Some(fetch);
            }
        }
    }

    /// Also returns whether this began the fetch.
    fn fetch(&self, index: u64, fetched_pieces: Option<u64>) -> Option<(Reader, bool)> {
        let (reader, writer) = self.open.claim_piece(self.service.shared.store, index, fetched_pieces)?;
        let is_new = writer.is_some();
        if let Some(writer) = writer {
            let (service, request) = (Rc::clone(self.service), Rc::clone(self.request));
            let (entry, open) = (Arc::clone(self.entry), Arc::clone(&self.open));
            spawn(async move {
                if let Err(error) = fetch_piece(&service, &request, &entry, &open, writer).await {
                    service.log_failure(&request, &error);
                }
            });
        }
        Some((reader, is_new))
    }
}

async fn fetch_piece(
    service: &Service,
    request: &OwnedRequest,
    entry: &Entry,
    open: &OpenBody,
    writer: PieceWriter,
) -> Result<(), OriginError> {
    // Without If-Range, which would answer a change with all of the new body and a match with
    // fewer fields to compare.
    let mut message = forward::request_head(service, request, Asking::Whole(None));
    forward::write_range(&mut message, Some(&writer.range()));
    message.extend_from_slice(b"\r\n");
    let mut response =
        service.ask_origin(request, forward::outgoing(request, Method::Get, &message), drop).await?;
    forward::edit(&mut response.head, Maker::Origin, request);
    match slicing::compare_part(&entry.head(), &response.head, &writer.range()) {
        PartVerdict::Fits => {
            // A date and a length can match although this piece was made for one user alone.
            let (presented, rules) = (request.presented(), &request.profile().rules);
            let head = slicing::whole_head(&response.head, open.length());
            let is_shared = storability::assess(&head, &presented, entry.key().text, response.timing, rules)
                .is_ok()
                && !vary::conflict(&vary::variant(&head, &presented, rules), entry.variant());
            if is_shared { receive_piece(response.body, writer).await } else { Ok(()) }
        }
        PartVerdict::Outdates => {
            open.discard();
            Ok(())
        }
        PartVerdict::Unusable => Err(OriginError::RefusedRange(response.head.status)),
    }
}

pub(super) async fn receive_piece(mut body: Body, mut writer: PieceWriter) -> Result<(), OriginError> {
    loop {
        body.fill().await?;
        let (arrived, missing) = (body.data().len() as u64, writer.missing_bytes());
        if arrived > missing || (body.is_last() && arrived < missing) {
            return Err(OriginError::WrongRange);
        }
        writer.append(body.data());
        body.consume();
        if body.is_last() {
            drop(body);
            writer.finish().await;
            return Ok(());
        }
    }
}
