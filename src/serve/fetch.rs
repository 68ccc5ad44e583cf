//! Asking the origin on the cache's behalf, and working out what its answer means for what is stored.
//!
//! Nothing here waits for a client, so a fetch ends the same whatever its first client does.

use std::rc::Rc;
use std::sync::Arc;

use super::admit::{Admission, Admitted};
use super::forward::{self, Asking};
use super::send::Held;
use super::slice::FirstPiece;
use super::{OwnedRequest, Service};
use crate::filter::Maker;
use crate::http::{Method, ResponseHead};
use crate::origin::{OriginError, Response};
use crate::policy::validation::{self, HeadVerdict};
use crate::policy::{Presented, Refusal, Rules, slicing, storability};
use crate::runtime::{Tick, spawn};
use crate::store::{Claim, Content, Entry, Found, Key, Need, OwnedKey, Ticket};

/// When a range shows that the whole body is no larger than this, the rest is fetched too.
const SMALL_BODY_BYTES: u64 = 1024 * 1024;

pub(super) struct Fetch<'a> {
    pub(super) service: &'a Rc<Service>,
    pub(super) request: &'a OwnedRequest,
    pub(super) key: Key<'a>,
    pub(super) stale: Option<&'a Arc<Entry>>,
    /// Forward the client's method, conditions and ranges, rather than ask for the whole response.
    pub(super) as_asked: bool,
    /// Ask for only this much of it.
    pub(super) piece: Option<FirstPiece>,
}

pub(super) enum Fetched {
    New(Admitted),
    /// The origin confirmed the stale entry, with this status.
    Revalidated {
        held: Held,
        status: u16,
        stored: Result<(), Refusal>,
    },
    /// A 5xx, dropped because the stale entry may stand in.
    ServerError(u16),
    /// A piece was asked for, but the body cannot be stored in pieces.
    NotSliced,
}

impl Fetch<'_> {
    pub(super) async fn run(
        &self,
        ticket: Ticket,
        has_stand_in: impl Fn() -> bool,
        mut interim: impl FnMut(ResponseHead),
    ) -> Result<Fetched, OriginError> {
        let Self { service, request, key, .. } = *self;
        let outcome = &request.profile().outcome;
        let ticket = ticket.with_disk(outcome.uses_disk).with_sharing(key, outcome.sharing);
        let stale = self.stale.map(|entry| (entry, entry.head()));
        let mut validating = stale
            .as_ref()
            .filter(|(_, head)| !self.as_asked && validation::has_validator(head.fields.view()));
        let method = if self.as_asked { request.head().method } else { Method::Get };
        let admission = Admission { service, request, key };
        loop {
            let conditions = validating.map(|(_, head)| head.fields.view());
            let asking = if self.as_asked { Asking::AsAsked } else { Asking::Whole(conditions) };
            let mut message = forward::request_head(service, request, asking);
            if let Some(piece) = self.piece {
                forward::write_range(&mut message, piece.range().as_ref());
            }
            message.extend_from_slice(b"\r\n");
            let mut response = service
                .ask_origin(request, forward::outgoing(request, method, &message), &mut interim)
                .await?;
            forward::adopt(&mut response, service, request);
            // Our own 304 is edited after it has been merged with what is stored.
            if response.head.status != 304 || validating.is_none() {
                forward::edit(&mut response.head, Maker::Origin, request);
            }

            let (status, update) = (response.head.status, response.head.fields.view());
            if status >= 500 && has_stand_in() {
                return Ok(Fetched::ServerError(status));
            }
            if let (Some(piece), 206 | 416) = (self.piece, status) {
                let admitted = Box::pin(admission.admit_piece(response, piece, ticket)).await;
                return Ok(admitted.map_or(Fetched::NotSliced, Fetched::New));
            }
            let confirmed = match (validating.take(), &stale) {
                (Some(stale), _) if status == 304 => {
                    validation::confirms(stale.1.fields.view(), update).then_some(stale)
                }
                (_, Some(stale)) if method == Method::Head => self.confirmed_by_head(stale, &response.head),
                _ if method == Method::Head => None,
                _ => return Ok(Fetched::New(admission.admit(response, ticket))),
            };
            if let Some((entry, head)) = confirmed
                && let Some(mut merged) = validation::freshened(head, &response.head)
            {
                if status == 304 && !self.as_asked {
                    forward::edit(&mut merged, Maker::Validation(&response.head.fields), request);
                }
                let (held, stored) = admission.refresh(entry, &merged, response.timing, ticket);
                return Ok(Fetched::Revalidated { held, status, stored });
            }
            if method == Method::Head {
                return Ok(Fetched::New(Admitted::Refused(response, Refusal::Head)));
            }
            // The 304 is about some other version, so ask again without conditions.
        }
    }

    fn confirmed_by_head<'a, 'b>(
        &self,
        stale: &'a (&'b Arc<Entry>, ResponseHead),
        head: &ResponseHead,
    ) -> Option<&'a (&'b Arc<Entry>, ResponseHead)> {
        let verdict = validation::compare_head(&stale.1, head);
        if verdict == HeadVerdict::Changed {
            self.service.shared.store.discard(stale.0);
        }
        (verdict == HeadVerdict::Same).then_some(stale)
    }
}

/// Fetches the whole response for no client, unless some request is doing so already.
pub(super) fn in_background(service: &Rc<Service>, request: &Rc<OwnedRequest>, key: Key<'_>, found: &Found) {
    if !request.may_store() {
        return;
    }
    let presented = request.presented();
    let need = Need {
        key,
        presented: &presented,
        found,
        sibling: None,
        accepts: &|_| true,
        lock_max_age: request.profile().lock_max_age,
        may_wait: true,
        may_lead: true,
        heeds_hit_for_miss: false,
    };
    // A new version of a sliced body may be just as large, and as little of it wanted.
    let is_sliced = found
        .entry
        .as_ref()
        .is_some_and(|stale| matches!(stale.content(), Content::File(open) if open.is_sliced()));
    let piece = is_sliced.then_some(FirstPiece::Probe);
    let Claim::Fetch(ticket) = service.shared.store.claim(&need, Tick::now()) else { return };
    let (service, request, key, stale) =
        (Rc::clone(service), Rc::clone(request), OwnedKey::from(key), found.entry.clone());
    spawn(async move {
        let fetch = Fetch {
            service: &service,
            request: &request,
            key: key.view(),
            stale: stale.as_ref(),
            as_asked: false,
            piece,
        };
        if let Err(error) = fetch.run(ticket, || stale.is_some(), drop).await {
            service.log_failure(&request, &error);
        }
    });
}

pub(super) fn is_part_of_small_storable(
    part: &Response,
    presented: &Presented<'_>,
    key: Key<'_>,
    rules: &Rules,
) -> bool {
    let total = slicing::content_range(&part.head).map(|stated| stated.total);
    total.is_some_and(|total| total <= SMALL_BODY_BYTES && storability::check_length(total, rules).is_ok())
        && {
            let whole = ResponseHead { status: 200, ..part.head.clone() };
            storability::assess(&whole, presented, key.text, part.timing, rules).is_ok()
        }
}
