//! Large bodies that are fetched and stored in pieces. The first fetch asks for the pieces that a range needs, and
//! its head becomes an entry whose other pieces are fetched when they are wanted.

mod reader;
mod run;

use std::rc::Rc;

use super::admission::{self, Admitted};
use super::fetch::{Asking, Outcome};
use super::machine::{self, Readiness, Slicing};
use crate::http::range::{RangeSpec, write_content_range};
use crate::http::{Method, Name, ResponseHead};
use crate::origin;
use crate::policy::conditions::{self, Modified, Validators};
use crate::policy::{Refusal, slicing};
use crate::runtime::Moment;
use crate::serve::Exchange;
use crate::serve::deliver::Shape;
use crate::serve::response::Held;
use crate::store::{Content, PIECE_BYTES, Pieces, Ticket};

pub(in crate::serve) use reader::PieceReader;

/// Every common file system can hold a file with holes of this size.
const SLICED_LIMIT_BYTES: u64 = 1 << 40;
/// Where the end lies is not known yet, so only the last byte is asked for.
pub(super) const PROBE: RangeSpec = RangeSpec::Suffix { length: 1 };
/// A client's own suffix serves as the probe up to this size, as the answer may then be all that it needs.
const PROBE_LIMIT_BYTES: u64 = 64 * 1024;

pub(super) fn slicing(exchange: &Exchange) -> Slicing {
    let profile = exchange.profile();
    let store = exchange.service.shared.store;
    match store.disk.filter(|_| profile.outcome.uses_disk) {
        _ if !profile.slices => Slicing::Off,
        Some(disk) if disk.accepts_writes() => Slicing::OnDisk,
        None if store.largest_body_bytes(false) >= PIECE_BYTES => Slicing::InMemory,
        _ => Slicing::Paused,
    }
}

/// For pieces, those of the client's first range.
pub(super) fn asking_for(asking: machine::Asking, exchange: &Exchange) -> Asking {
    let first_range = || conditions::requested_ranges(exchange.request())?.specs().next();
    match asking {
        machine::Asking::Whole => Asking::Whole,
        machine::Asking::Pieces => match first_range() {
            Some(RangeSpec::From { first: first @ ..SLICED_LIMIT_BYTES, last }) => {
                let last = last
                    .filter(|last| *last < SLICED_LIMIT_BYTES)
                    .map(|last| (last + 1).next_multiple_of(PIECE_BYTES) - 1);
                Asking::Pieces(RangeSpec::From { first: first - first % PIECE_BYTES, last })
            }
            Some(suffix @ RangeSpec::Suffix { length: 1..=PROBE_LIMIT_BYTES }) => Asking::Pieces(suffix),
            _ => Asking::Pieces(PROBE),
        },
        machine::Asking::AsAsked => Asking::AsAsked,
    }
}

fn validators_of(whole: &ResponseHead) -> Validators<'_> {
    let fields = whole.fields.view();
    let modified = Modified::of(fields, Moment::now());
    Validators { status: 200, etag: fields.first(Name::ETag), etag_suffix: b"", modified }
}

fn can_be_sliced(whole: &ResponseHead, total: u64) -> bool {
    (PIECE_BYTES + 1..=SLICED_LIMIT_BYTES).contains(&total)
        && slicing::has_strong_validator(&validators_of(whole))
}

/// For the answer to a request for the `asked` pieces.
pub(super) async fn admit_part(
    exchange: &Rc<Exchange>,
    mut answer: Box<origin::Response>,
    asked: RangeSpec,
    ticket: Ticket,
) -> Outcome {
    let Some(stated) = slicing::content_range(&answer.head) else { return Outcome::NotSliced };
    let whole = slicing::whole_head(&answer.head, stated.total);
    let own_head = std::mem::replace(&mut answer.head, whole);
    let mut refusal = Refusal::Status(206);
    let is_probe = matches!(asked, RangeSpec::Suffix { .. });
    let holds_piece = stated.part.end >= stated.total.min(stated.part.start.saturating_add(PIECE_BYTES));
    if can_be_sliced(&answer.head, stated.total) && (is_probe || holds_piece) {
        let part = if is_probe { 0..0 } else { stated.part.clone() };
        (answer, refusal) = match begin_body(exchange, answer, part, ticket).await {
            Admitted::Refused(answer, refusal) => (answer, refusal),
            entry => return Outcome::New(entry),
        };
    } else if stated.part == (0..stated.total) {
        return Outcome::New(admission::admit(exchange, answer, ticket));
    } else if stated.part.start == 0 {
        // The whole body is about as near, and can be stored.
        return Outcome::NotSliced;
    } else if stated.total > PIECE_BYTES {
        ticket.refuse(Refusal::NoValidator);
    }

    // It is of no use to the cache, but may hold what its client asked for.
    let shape =
        Shape::of(exchange.request(), &validators_of(&answer.head), Some(stated.total), Moment::now());
    let Shape::One(wanted) = shape else { return Outcome::NotSliced };
    if wanted.start < stated.part.start || stated.part.end < wanted.end {
        return Outcome::NotSliced;
    }
    let mut content_range = Vec::new();
    write_content_range(&mut content_range, Some(&wanted), Some(stated.total));
    answer.head = own_head;
    answer.head.fields.set(Name::ContentRange, &content_range);
    answer.head.content_length = Some(wanted.end - wanted.start);
    Outcome::Part {
        answer,
        window: wanted.start - stated.part.start..wanted.end - stated.part.start,
        refusal,
    }
}

/// Whether all of a body has come for a range, and only its pieces would fit in memory.
pub(super) fn is_too_large_to_keep_whole(exchange: &Exchange, head: &ResponseHead) -> bool {
    let Some(total) = head.content_length.filter(|_| head.status == 200) else { return false };
    total > exchange.service.shared.store.largest_body_bytes(false)
        && slicing(exchange) == Slicing::InMemory
        && conditions::requested_ranges(exchange.request())
            .is_some_and(|ranges| conditions::is_near(ranges, 0, Some(total)))
        && slicing::offers_ranges(head)
        && !exchange.presented().is_authorized()
        && can_be_sliced(head, total)
}

pub(super) async fn admit_whole(
    exchange: &Rc<Exchange>,
    answer: Box<origin::Response>,
    ticket: Ticket,
) -> Admitted {
    let part = 0..answer.head.content_length.unwrap_or(0);
    begin_body(exchange, answer, part, ticket).await
}

/// `answer` has the head of the whole body, and holds the bytes of `part`.
async fn begin_body(
    exchange: &Rc<Exchange>,
    answer: Box<origin::Response>,
    part: std::ops::Range<u64>,
    ticket: Ticket,
) -> Admitted {
    let store = exchange.service.shared.store;
    let total = answer.head.content_length.unwrap_or(0);
    let draft = match admission::draft(exchange, &answer.head, answer.timing, u64::MAX) {
        Ok(draft) => draft,
        Err(refusal) => {
            ticket.refuse(refusal);
            return Admitted::Refused(answer, refusal);
        }
    };
    let pieces = match store.disk.filter(|_| exchange.profile().outcome.uses_disk) {
        None => Pieces::in_memory(store, total),
        Some(disk) => match disk.create_body(exchange.key(), Some(total), true).await {
            Some(open) => Pieces::Disk(open),
            None => return Admitted::Refused(answer, Refusal::DiskFailed),
        },
    };
    // Before anyone can find the entry, or they would fetch this piece too.
    let lead = pieces.arrivals().lead(part.start / PIECE_BYTES).filter(|_| !part.is_empty());
    let (mut held, stored) = draft.commit(exchange.key(), pieces.content(), |entry| ticket.commit(entry));
    let mut reader = PieceReader::new(exchange, &held.entry, pieces);
    if !part.is_empty() {
        reader.begin_with(answer.body, part, lead);
    }
    held.pieces = Some(reader);
    Admitted::Entry { held, stored }
}

/// Starts on the first piece that the answer lacks. If the origin has changed, this is the last moment at which the
/// client can still be given the new version whole.
pub(super) async fn prepare(exchange: &Rc<Exchange>, held: &mut Held, may_fetch: bool) -> Readiness {
    let pieces = match held.entry.content() {
        Content::File(open) => Pieces::Disk(open),
        Content::Pieces(pieces) => Pieces::Memory(pieces),
        _ => return Readiness::Stored,
    };
    let request = exchange.request();
    let total = pieces.length();
    let ranges = match Shape::of(request, &held.entry.validators(), Some(total), Moment::now()) {
        Shape::Whole if request.head.method == Method::Get => std::iter::once(0..total).collect(),
        Shape::One(part) => vec![part],
        Shape::Several(parts) => parts,
        _ => Vec::new(),
    };
    let reader = held.pieces.get_or_insert_with(|| PieceReader::new(exchange, &held.entry, pieces));
    reader.prepare(&ranges, may_fetch).await
}
