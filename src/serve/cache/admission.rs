//! Turning a response into an entry, if policy and memory allow.

use std::borrow::Cow;
use std::rc::Rc;
use std::sync::Arc;

use super::equivalents;
use crate::filter::compress;
use crate::http::{Field, Name, ResponseHead};
use crate::origin::{Body, Response};
use crate::policy::conditions::Modified;
use crate::policy::{Freshness, Presented, Refusal, Rules, Timing, storability, tags, vary};
use crate::route::Profile;
use crate::runtime::{Tick, spawn};
use crate::serve::Exchange;
use crate::serve::response::Held;
use crate::serve::source::codings;
use crate::serve::source::origin::{is_redirect_loop, log_failure_of};
use crate::store::{Content, Description, Entry, Filler, INLINE_LIMIT_BYTES, Key, Ticket};

/// A fill that nobody reads is given up if it brings less than this in one `--origin-timeout`.
const TRICKLE_BYTES: u64 = 64 * 1024;

pub(in crate::serve) enum Admitted {
    Entry { held: Held, stored: Result<(), Refusal> },
    Refused(Box<Response>, Refusal),
}

/// A head as it will be stored.
pub(super) struct Draft<'a> {
    head: Cow<'a, ResponseHead>,
    pub(super) variant: Vec<u8>,
    freshness: Freshness,
    modified: Modified,
    /// The lines that were left out, for the client that caused the fetch.
    own_fields: Vec<u8>,
}

impl Draft<'_> {
    fn describe<'a>(&'a self, key: Key<'a>) -> Description<'a> {
        Description {
            key,
            variant: &self.variant,
            head: &self.head,
            freshness: self.freshness,
            modified: self.modified,
        }
    }

    fn enrolled(self, exchange: &Exchange, ticket: &Ticket) -> Result<Self, Refusal> {
        equivalents::enrol(&self.head, exchange, ticket).map(|()| self)
    }

    pub(super) fn commit(
        self,
        key: Key<'_>,
        content: Content<'_>,
        commit: impl FnOnce(Entry) -> (Arc<Entry>, Result<(), Refusal>),
    ) -> (Held, Result<(), Refusal>) {
        let (entry, stored) = commit(Entry::new(self.describe(key), content));
        (Held { own_fields: self.own_fields, ..Held::complete(entry) }, stored)
    }
}

pub(in crate::serve) fn admit(exchange: &Exchange, mut response: Box<Response>, ticket: Ticket) -> Admitted {
    let profile = exchange.profile();
    let room_bytes = exchange.service.shared.store.largest_body_bytes(profile.outcome.uses_disk);
    let draft = match draft(exchange, &response.head, response.timing, room_bytes)
        .and_then(|draft| draft.enrolled(exchange, &ticket))
    {
        Ok(draft) => draft,
        Err(refusal) => {
            ticket.refuse(refusal);
            return Admitted::Refused(response, refusal);
        }
    };
    let body = &mut response.body;
    if body.is_last()
        && !body.is_end_unconfirmed()
        && body.trailers().is_none()
        && body.data().len() <= INLINE_LIMIT_BYTES
    {
        let (held, stored) =
            draft.commit(exchange.key(), Content::Inline(body.data()), |entry| ticket.commit(entry));
        return Admitted::Entry { held, stored };
    }
    let (mut filler, reader) = match Filler::begin(ticket, draft.describe(exchange.key())) {
        Ok(begun) => begun,
        Err(refusal) => return Admitted::Refused(response, refusal),
    };
    let held = Held {
        entry: Arc::clone(filler.entry()),
        reader: Some(reader),
        pieces: None,
        own_fields: draft.own_fields,
    };
    // What has arrived goes in first, so that it leaves in one write with the head.
    if feed(profile, room_bytes, &mut filler, &mut response.body) {
        filler.finish(response.body.trailers().cloned());
    } else {
        spawn(pump(Rc::clone(profile), room_bytes, filler, response.body));
    }
    Admitted::Entry { held, stored: Ok(()) }
}

/// Stores the body of `stale` again, under the head that its validation produced.
pub(super) fn refresh(
    exchange: &Exchange,
    stale: &Entry,
    head: &ResponseHead,
    timing: Timing,
    ticket: Ticket,
) -> (Held, Result<(), Refusal>) {
    match draft(exchange, head, timing, u64::MAX).and_then(|draft| draft.enrolled(exchange, &ticket)) {
        Ok(draft) => {
            let keeps_forms = !compress::forbids(head.fields.view());
            draft.commit(exchange.key(), stale.content(), |entry| {
                ticket.commit_refreshed(if keeps_forms { entry.succeeding(stale) } else { entry }, stale)
            })
        }
        Err(refusal) => {
            ticket.refuse(refusal);
            (for_one_client(exchange.key(), head, stale.content(), timing), Err(refusal))
        }
    }
}

pub(super) fn draft<'a>(
    exchange: &Exchange,
    head: &'a ResponseHead,
    timing: Timing,
    room_bytes: u64,
) -> Result<Draft<'a>, Refusal> {
    let rules = &exchange.profile().rules;
    let fields = head.fields.view();
    let presented = &exchange.presented();
    let terms = storability::assess(head, presented, exchange.key().text, timing, rules)?;
    if is_redirect_loop(head, exchange) {
        return Err(Refusal::RedirectLoop);
    }
    if exchange.audience().is_one_client() {
        return Err(Refusal::Personal);
    }
    if !exchange.may_store() {
        return Err(Refusal::NoCacheVariable);
    }
    if let Some(length) = if head.has_body() { head.content_length } else { Some(0) } {
        check_length(rules, length, room_bytes)?;
    }
    // Trailers are not stored, so neither is the field that announces them.
    let is_own = |field: &Field<'_>| field.name == Name::Trailer || terms.withholds(field, rules);
    let is_dropped = |field: &Field<'_>| terms.drops_cookies && field.name == Name::SetCookie;
    let mut kept = Cow::Borrowed(head);
    let mut own_fields = Vec::new();
    fields
        .iter()
        .filter(|field| is_own(field) && field.name != Name::Age && !is_dropped(field))
        .for_each(|field| field.write(&mut own_fields));
    if !own_fields.is_empty() || (terms.drops_cookies && fields.has(Name::SetCookie)) {
        tags::keeping(kept.to_mut(), |head| {
            head.fields.retain(|field| !is_own(&field) && !is_dropped(&field))
        });
    }
    let hides_codings = presented.is_filtered && codings::is_source_for_filters(head, exchange);
    Ok(Draft {
        variant: vary::variant(head, &Presented { hides_codings, ..*presented }, rules),
        freshness: terms.freshness,
        modified: Modified::of(kept.fields.view(), timing.received),
        head: kept,
        own_fields,
    })
}

/// An entry that is never stored, made so that one client's conditions can be applied to `head`.
fn for_one_client(key: Key<'_>, head: &ResponseHead, content: Content<'_>, timing: Timing) -> Held {
    let fields = head.fields.view();
    let freshness = Freshness::unstored(fields, timing);
    let description =
        Description { key, variant: &[], head, freshness, modified: Modified::of(fields, timing.received) };
    Held::complete(Arc::new(Entry::new(description, content)))
}

fn check_length(rules: &Rules, length: u64, room_bytes: u64) -> Result<(), Refusal> {
    if length > room_bytes { Err(Refusal::TooLarge) } else { storability::check_length(length, rules) }
}

/// Moves the data at hand into the fill. Returns whether it was the last.
fn feed(profile: &Profile, room_bytes: u64, filler: &mut Filler, body: &mut Body) -> bool {
    let length = filler.written_bytes() + body.data().len() as u64;
    match check_length(&profile.rules, length, room_bytes) {
        _ if body.is_end_unconfirmed() => filler.refuse(Refusal::UnconfirmedEnd),
        Err(Refusal::TooSmall) if !body.is_last() => {}
        Err(refusal) => filler.refuse(refusal),
        Ok(()) => {}
    }
    filler.append(body.data(), body.is_last());
    body.consume();
    body.is_last()
}

/// The task that reads the rest of a body, at the origin's pace and not at any client's.
async fn pump(profile: Rc<Profile>, room_bytes: u64, mut filler: Filler, mut body: Body) {
    let interval = profile.origin_timeout;
    let mut checked_bytes = 0;
    let mut check_at = Tick::after(interval);
    while filler.wait_for_room().await {
        if check_at <= Tick::now() {
            if !filler.has_readers() && filler.written_bytes() < checked_bytes + TRICKLE_BYTES {
                return;
            }
            checked_bytes = filler.written_bytes();
            check_at = Tick::after(interval);
        }
        if let Err(error) = body.fill().await {
            return log_failure_of(body.origin(), filler.entry().key().text, &error);
        }
        if feed(&profile, room_bytes, &mut filler, &mut body) {
            filler.spill(true).await;
            return filler.finish(body.trailers().cloned());
        }
    }
}
