//! Turning a response into an entry, if policy and memory allow.

use std::borrow::Cow;
use std::rc::Rc;
use std::sync::Arc;

use super::send::Held;
use super::upstream::log_failure;
use super::{OwnedRequest, Service, forward};
use crate::filter::compress;
use crate::http::{Field, Name, ResponseHead};
use crate::origin::{Body, Response};
use crate::policy::conditions::Modified;
use crate::policy::{Freshness, Refusal, Rules, Timing, storability, tags, vary};
use crate::route::Profile;
use crate::runtime::{Tick, spawn};
use crate::store::{Content, Description, Entry, Filler, INLINE_LIMIT_BYTES, Key, Ticket};

/// A fill that nobody reads is given up if it brings less than this in one `--origin-timeout`.
const TRICKLE_BYTES: u64 = 64 * 1024;

pub(super) struct Admission<'a> {
    pub(super) service: &'a Rc<Service>,
    pub(super) request: &'a OwnedRequest,
    pub(super) key: Key<'a>,
}

pub(super) enum Admitted {
    Entry { held: Held, stored: Result<(), Refusal> },
    Refused(Box<Response>, Refusal),
}

/// A head as it will be stored.
pub(super) struct Draft<'a> {
    head: Cow<'a, ResponseHead>,
    variant: Vec<u8>,
    freshness: Freshness,
    pub(super) modified: Modified,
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

    pub(super) fn etag(&self) -> Option<&[u8]> {
        self.head.fields.view().first(Name::ETag)
    }

    pub(super) fn commit(
        self,
        key: Key<'_>,
        content: Content<'_>,
        commit: impl FnOnce(Entry) -> (Arc<Entry>, Result<(), Refusal>),
    ) -> (Held, Result<(), Refusal>) {
        let (entry, stored) = commit(Entry::new(self.describe(key), content));
        (Held { entry, reader: None, own_fields: self.own_fields }, stored)
    }
}

impl Admission<'_> {
    pub(super) fn admit(&self, mut response: Box<Response>, ticket: Ticket) -> Admitted {
        let profile = self.request.profile();
        let room_bytes = self.service.shared.store.largest_body_bytes(profile.outcome.uses_disk);
        let draft = match self.draft(&response.head, response.timing, room_bytes) {
            Ok(draft) => draft,
            Err(refusal) => {
                ticket.refuse(refusal);
                return Admitted::Refused(response, refusal);
            }
        };
        let body = &mut response.body;
        if body.is_last() && body.trailers().is_none() && body.data().len() <= INLINE_LIMIT_BYTES {
            let (held, stored) =
                draft.commit(self.key, Content::Inline(body.data()), |entry| ticket.commit(entry));
            return Admitted::Entry { held, stored };
        }
        let (mut filler, reader) = match Filler::begin(ticket, draft.describe(self.key)) {
            Ok(begun) => begun,
            Err(refusal) => return Admitted::Refused(response, refusal),
        };
        let held =
            Held { entry: Arc::clone(filler.entry()), reader: Some(reader), own_fields: draft.own_fields };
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
        &self,
        stale: &Entry,
        head: &ResponseHead,
        timing: Timing,
        ticket: Ticket,
    ) -> (Held, Result<(), Refusal>) {
        match self.draft(head, timing, u64::MAX) {
            Ok(draft) => {
                let keeps_forms = !compress::forbids(head.fields.view());
                draft.commit(self.key, stale.content(), |entry| {
                    ticket.commit_refreshed(if keeps_forms { entry.succeeding(stale) } else { entry }, stale)
                })
            }
            Err(refusal) => {
                ticket.refuse(refusal);
                (Held::for_one_client(self.key, head, stale.content(), timing), Err(refusal))
            }
        }
    }

    pub(super) fn draft<'a>(
        &self,
        head: &'a ResponseHead,
        timing: Timing,
        room_bytes: u64,
    ) -> Result<Draft<'a>, Refusal> {
        let (rules, fields, presented) =
            (&self.request.profile().rules, head.fields.view(), &self.request.presented());
        let terms = storability::assess(head, presented, self.key.text, timing, rules)?;
        if forward::is_redirect_loop(head, self.request) {
            return Err(Refusal::RedirectLoop);
        }
        if self.request.audience().is_one_client() {
            return Err(Refusal::Personal);
        }
        if !self.request.may_store() {
            return Err(Refusal::NoCacheVariable);
        }
        if let Some(length) = if head.has_body() { head.content_length } else { Some(0) } {
            check_length(rules, length, room_bytes)?;
        }
        // Trailers are not stored, so neither is the field that announces them.
        let is_own = |field: &Field<'_>| field.name == Name::Trailer || terms.withholds(field, rules);
        let (mut kept, mut own_fields) = (Cow::Borrowed(head), Vec::new());
        fields
            .iter()
            .filter(|field| is_own(field) && field.name != Name::Age)
            .for_each(|field| field.write(&mut own_fields));
        if !own_fields.is_empty() {
            tags::keeping(kept.to_mut(), |head| head.fields.retain(|field| !is_own(&field)));
        }
        Ok(Draft {
            variant: vary::variant(head, presented, rules),
            freshness: terms.freshness,
            modified: Modified::of(kept.fields.view(), timing.received),
            head: kept,
            own_fields,
        })
    }
}

impl Held {
    /// An entry that is never stored, made so that one client's conditions can be applied to `head`.
    pub(super) fn for_one_client(
        key: Key<'_>,
        head: &ResponseHead,
        content: Content<'_>,
        timing: Timing,
    ) -> Self {
        let fields = head.fields.view();
        let freshness = Freshness::unstored(fields, timing);
        let description = Description {
            key,
            variant: &[],
            head,
            freshness,
            modified: Modified::of(fields, timing.received),
        };
        Self::complete(Arc::new(Entry::new(description, content)))
    }
}

fn check_length(rules: &Rules, length: u64, room_bytes: u64) -> Result<(), Refusal> {
    if length > room_bytes { Err(Refusal::TooLarge) } else { storability::check_length(length, rules) }
}

/// Moves the data at hand into the fill. Returns whether it was the last.
fn feed(profile: &Profile, room_bytes: u64, filler: &mut Filler, body: &mut Body) -> bool {
    let length = filler.written_bytes() + body.data().len() as u64;
    match check_length(&profile.rules, length, room_bytes) {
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
    let (mut checked_bytes, mut check_at) = (0, Tick::after(interval));
    while filler.wait_for_room().await {
        if check_at <= Tick::now() {
            if !filler.has_readers() && filler.written_bytes() < checked_bytes + TRICKLE_BYTES {
                return;
            }
            (checked_bytes, check_at) = (filler.written_bytes(), Tick::after(interval));
        }
        if let Err(error) = body.fill().await {
            return log_failure(body.origin(), filler.entry().key().text, &error);
        }
        if feed(&profile, room_bytes, &mut filler, &mut body) {
            filler.spill(true).await;
            return filler.finish(body.trailers().cloned());
        }
    }
}
