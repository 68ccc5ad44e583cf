//! The first fetch of a large body that a client wants only part of. It asks for one piece, and the
//! answer's head becomes an entry whose other pieces are fetched when they are wanted.

use std::sync::Arc;

use super::admit::{Admission, Admitted};
use super::from_disk::receive_piece;
use super::upstream::log_failure;
use crate::http::Request;
use crate::http::range::RangeSpec;
use crate::origin::Response;
use crate::policy::conditions::{self, Validators};
use crate::policy::{Refusal, slicing};
use crate::runtime::spawn;
use crate::store::disk::PIECE_BYTES;
use crate::store::{Content, Ticket};

/// Every common file system can hold a file with holes of this size.
const SLICED_LIMIT_BYTES: u64 = 1 << 40;

#[derive(Clone, Copy)]
pub(super) enum FirstPiece {
    Index(u64),
    /// Where the end lies is not known yet, so only the last byte is asked for.
    Probe,
}

impl FirstPiece {
    pub(super) fn of(request: Request<'_>) -> Option<Self> {
        match conditions::requested_ranges(request)?.specs().next()? {
            RangeSpec::From { first, .. } => (first < 1 << 60).then_some(Self::Index(first / PIECE_BYTES)),
            RangeSpec::Suffix { .. } => Some(Self::Probe),
        }
    }

    pub(super) fn range(self) -> Option<std::ops::Range<u64>> {
        let Self::Index(index) = self else { return None };
        Some(index * PIECE_BYTES..(index + 1) * PIECE_BYTES)
    }
}

impl Admission<'_> {
    /// `None` if the body cannot be sliced, and must be asked for in another way.
    pub(super) async fn admit_piece(
        &self,
        mut response: Box<Response>,
        piece: FirstPiece,
        ticket: Ticket,
    ) -> Option<Admitted> {
        let (store, stated) = (self.service.shared.store, slicing::content_range(&response.head)?);
        let head = slicing::whole_head(&response.head, stated.total);
        if response.head.content_length == Some(stated.total) {
            response.head = head;
            return Some(self.admit(response, ticket));
        }
        if !(PIECE_BYTES + 1..=SLICED_LIMIT_BYTES).contains(&stated.total) {
            return None;
        }
        let draft = match self.draft(&head, response.timing, u64::MAX) {
            Ok(draft) => draft,
            Err(refusal) => {
                ticket.refuse(refusal);
                return None;
            }
        };
        let validators =
            Validators { status: 200, etag_suffix: b"", etag: draft.etag(), modified: draft.modified };
        if !slicing::has_strong_validator(&validators) {
            // A range near the start goes on to fetch it whole. Others need not try this again.
            if !matches!(piece, FirstPiece::Index(0)) {
                ticket.refuse(Refusal::NoValidator);
            }
            return None;
        }

        let open = store.disk?.create_body(self.key, Some(stated.total), true).await?;
        if let FirstPiece::Index(index) = piece {
            let (_, writer) =
                open.claim_piece(store, index, None).filter(|_| stated.part == open.piece_range(index))?;
            let (origin, key, writer) = (response.body.origin().to_string(), self.key.text.to_vec(), writer?);
            spawn(async move {
                if let Err(error) = receive_piece(response.body, writer).await {
                    log_failure(&origin, &key, &error);
                }
            });
        }
        let (held, stored) =
            draft.commit(self.key, Content::File(Arc::clone(&open)), |entry| ticket.commit(entry));
        Some(Admitted::Entry { held, stored })
    }
}
