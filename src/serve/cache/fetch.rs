//! Asking the origin on the cache's behalf, and working out what its answer means for what is stored.
//!
//! Nothing here waits for a client, so a fetch can go on when its first client has left.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use super::admission::{self, Admitted};
use super::slices;
use crate::filter::Maker;
use crate::http::range::RangeSpec;
use crate::http::{Method, Request, ResponseHead};
use crate::origin::{self, OriginError, RequestBody};
use crate::policy::validation::{self, HeadVerdict};
use crate::policy::{Refusal, conditions, slicing, storability};
use crate::runtime::{Tick, spawn};
use crate::serve::Exchange;
use crate::serve::response::Held;
use crate::serve::source::codings;
use crate::serve::source::origin::{self as source, Question};
use crate::store::{Claim, Entry, Found, Need, PIECE_BYTES, Ticket};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Asking {
    /// With the client's method, conditions and ranges.
    AsAsked,
    Whole,
    /// The start of a sliced body.
    Pieces(RangeSpec),
}

pub(super) struct Fetch {
    pub(super) exchange: Rc<Exchange>,
    pub(super) stale: Option<Arc<Entry>>,
    pub(super) asking: Asking,
    /// What may answer in place of a 5xx, unless it is invalidated while the origin takes its time to fail.
    pub(super) stand_in: Option<Found>,
}

pub(super) enum Outcome {
    New(Admitted),
    /// The origin confirmed the stale entry, with this status.
    Revalidated {
        held: Held,
        status: u16,
        stored: Result<(), Refusal>,
    },
    /// A 5xx, dropped because the stale entry may stand in.
    ServerError(u16),
    /// Pieces were asked for, but the body cannot be stored in pieces.
    NotSliced,
    /// The same, but the client's range is this window of the answer's body. The head already says so.
    Part {
        answer: Box<origin::Response>,
        window: Range<u64>,
        refusal: Refusal,
    },
}

impl Fetch {
    /// A failure is logged.
    pub(super) async fn run(self, ticket: Ticket) -> Result<Outcome, OriginError> {
        let exchange = &self.exchange;
        let outcome = &exchange.profile().outcome;
        let mut ticket = ticket.with_disk(outcome.uses_disk).with_sharing(exchange.key(), outcome.sharing);
        let stale = self.stale.as_ref().map(|entry| (entry, entry.head()));
        let is_as_asked = self.asking == Asking::AsAsked;
        let mut validating = stale.as_ref().filter(|(entry, _)| !is_as_asked && entry.has_validator());
        let is_head = is_as_asked && exchange.head().method == Method::Head;
        // At most twice, as the second time has no conditions.
        loop {
            let range = if let Asking::Pieces(range) = self.asking { Some(range) } else { None };
            let question = match is_as_asked {
                true => Question::AsAsked(RequestBody::None),
                false => Question::Own {
                    stored: validating.map(|(_, head)| head.fields.view()),
                    range,
                    offer: validating
                        .filter(|_| exchange.routed.is_filtered)
                        .map(|(_, head)| codings::offer_for_stored(head.fields.view(), exchange)),
                    avoided: &[],
                },
            };
            let mut answer = source::ask(exchange, question, Some(&mut ticket))
                .await
                .inspect_err(|error| source::log_failure(exchange, error))?;
            let status = answer.head.status;
            let validated = validating.take().filter(|_| status == 304);
            // Our own 304 is edited after it has been merged with what is stored.
            if validated.is_none() {
                source::edit(&mut answer.head, Maker::Origin, exchange);
            }
            let store = exchange.service.shared.store;
            if status >= 500 && self.stand_in.as_ref().is_some_and(|found| !store.has_withdrawn(found)) {
                return Ok(Outcome::ServerError(status));
            }
            if let (Some(range), 206 | 416) = (range, status) {
                return Ok(Box::pin(slices::admit_part(exchange, answer, range, ticket)).await);
            }
            let confirmed = match validated {
                Some((_, head)) => {
                    validated.filter(|_| validation::confirms(head.fields.view(), answer.head.fields.view()))
                }
                None if is_head => stale
                    .as_ref()
                    .filter(|(entry, head)| self.is_confirmed_by_head(entry, head, &answer.head)),
                None if !is_as_asked && slices::is_too_large_to_keep_whole(exchange, &answer.head) => {
                    return Ok(Outcome::New(Box::pin(slices::admit_whole(exchange, answer, ticket)).await));
                }
                None => return Ok(Outcome::New(admission::admit(exchange, answer, ticket))),
            };
            if let Some((entry, head)) = confirmed
                && let Some(mut merged) = validation::freshened(head, &answer.head, &exchange.profile().rules)
            {
                if validated.is_some() {
                    source::edit(&mut merged, Maker::Validation(&answer.head.fields), exchange);
                }
                let (held, stored) = admission::refresh(exchange, entry, &merged, answer.timing, ticket);
                return Ok(Outcome::Revalidated { held, status, stored });
            }
            if is_head {
                return Ok(Outcome::New(Admitted::Refused(answer, Refusal::Head)));
            }
            // The 304 is about some other version, so ask again without conditions.
        }
    }

    fn is_confirmed_by_head(&self, entry: &Entry, stored: &ResponseHead, head: &ResponseHead) -> bool {
        let verdict = validation::compare_head(stored, head);
        if verdict == HeadVerdict::Changed {
            self.exchange.service.shared.store.discard(entry);
        }
        verdict == HeadVerdict::Same
    }
}

/// Fetches the whole response for no client, unless some request is doing so already, or too many such fetches run.
pub(super) fn in_background(exchange: &Rc<Exchange>, found: &Found) {
    let store = exchange.service.shared.store;
    let Some(permit) = store.permit_background_fetch().filter(|_| exchange.may_store()) else { return };
    let need = Need {
        key: exchange.key(),
        presented: &exchange.presented(),
        found,
        sibling: None,
        accepts: &|_| true,
        lock_max_age: exchange.profile().lock_max_age,
        may_wait: true,
        may_lead: true,
        heeds_hit_for_miss: false,
    };
    let Claim::Fetch(ticket) = store.claim(&need, Tick::now()) else { return };
    // A new version of a sliced body may be just as large, and as little of it wanted.
    let is_sliced = found.entry.as_ref().is_some_and(|stale| stale.is_sliced());
    let fetch = Fetch {
        exchange: Rc::clone(exchange),
        stale: found.entry.clone(),
        asking: if is_sliced { Asking::Pieces(slices::PROBE) } else { Asking::Whole },
        stand_in: found.entry.is_some().then(|| found.clone()),
    };
    spawn(async move { drop((fetch.run(ticket).await, permit)) });
}

/// A body that has only one piece is worth fetching whole.
pub(super) fn is_part_of_small_storable(part: &origin::Response, exchange: &Exchange) -> bool {
    let rules = &exchange.profile().rules;
    let total = slicing::content_range(&part.head).map(|stated| stated.total);
    total
        .filter(|total| *total <= PIECE_BYTES && storability::check_length(*total, rules).is_ok())
        .is_some_and(|total| {
            let whole = slicing::whole_head(&part.head, total);
            storability::assess(&whole, &exchange.presented(), exchange.key().text, part.timing, rules)
                .is_ok()
        })
}

/// For a whole body that cannot be stored. A URL may work only once, so it is not asked for again in vain.
pub(super) fn is_worth_cutting(head: &ResponseHead, request: Request<'_>) -> bool {
    let (Some(ranges), Some(total)) = (conditions::requested_ranges(request), head.content_length) else {
        return false;
    };
    let is_all = ranges.specs().all(|spec| spec.resolve(total) == Some(0..total));
    is_all || (conditions::is_near(ranges, 0, Some(total)) && !slicing::offers_ranges(head))
}
