//! A cacheable request that is not a quick hit: serve it stale, share a fetch, or fetch.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use super::admit::Admitted;
use super::fetch::{self, Fetch, Fetched};
use super::from_disk::{FileBody, Readiness};
use super::relay::Relay;
use super::report::{Forward, Report, Trip};
use super::send::Held;
use super::slice::FirstPiece;
use super::{Broken, OwnedRequest, Page, Service, Sink};
use crate::http::Method;
use crate::origin::OriginError;
use crate::policy::reuse::{self, Reuse};
use crate::policy::{Presented, Refusal, RequestDirectives, Rules, conditions, validation};
use crate::runtime::Tick;
use crate::store::{Claim, Content, Entry, Found, Key, Need, Progress, Ticket};

/// After this many fetches that brought nothing for it, a request fetches for itself. Two lets it
/// learn what the response varies on, and then share the fetch of its own variant.
const WAIT_LIMIT: u8 = 2;

struct Lookup<'a> {
    service: &'a Rc<Service>,
    request: &'a Rc<OwnedRequest>,
    presented: Presented<'a>,
    key: Key<'a>,
    directives: RequestDirectives,
    rules: &'a Rules,
    /// For all waiting on other requests together.
    deadline: Tick,
    waits: u8,
    /// The last shared response that did not do.
    sibling: Option<Arc<Entry>>,
    /// The whole response was fetched, and the range turned out to lie far into it.
    needs_range_alone: bool,
    /// How many more times a sliced body may be tried. None once that has proved useless.
    slice_tries: u8,
    may_ask_shared_tier: bool,
}

/// What the index held for the request, which was not good enough.
struct Shortfall {
    forward: Forward,
    found: Found,
    /// Its entry is not for this request, even if the origin confirms it.
    is_forbidden: bool,
}

impl Shortfall {
    fn stale(&self) -> Option<&Arc<Entry>> {
        self.found.entry.as_ref().filter(|_| !self.is_forbidden)
    }
}

enum Next {
    Again,
    Send(Held, Report),
    Relay(Relay, Trip),
    Page(Page),
}

pub(super) async fn answer(
    service: &Rc<Service>,
    request: &Rc<OwnedRequest>,
    directives: RequestDirectives,
    sink: &mut impl Sink,
) -> Result<(), Broken> {
    let (presented, profile, key) = (request.presented(), request.profile(), service.key(request));
    let mut lookup = Lookup {
        service,
        request,
        presented,
        key: key.view(),
        directives,
        rules: &profile.rules,
        deadline: Tick::after(service.origin_timeout(request)),
        waits: 0,
        sibling: None,
        needs_range_alone: false,
        slice_tries: 2,
        may_ask_shared_tier: profile.outcome.sharing.is_some() && !directives.no_cache && request.may_store(),
    };
    let next = loop {
        let next = match lookup.consult_store().await {
            Ok((entry, report)) => Next::Send(Held::complete(entry), report),
            Err(shortfall) => lookup.share_or_fetch(shortfall, sink).await,
        };
        match lookup.unless_pieces_fail(next).await {
            Next::Again => {}
            next => break next,
        }
    };
    drop(lookup);
    match next {
        Next::Send(held, report) => held.send(service, request, report, sink).await?,
        Next::Relay(relay, trip) => relay.send(service, request, Report::Fetched(trip), sink).await?,
        Next::Page(page) => page.answer(request, sink),
        Next::Again => {}
    }
    Ok(())
}

impl Lookup<'_> {
    async fn consult_store(&self) -> Result<(Arc<Entry>, Report), Shortfall> {
        let store = self.service.shared.store;
        let found = if self.needs_range_alone || !self.request.profile().outcome.uses_disk {
            store.find(self.key, &self.presented)
        } else {
            if let Some(tier) = &store.shared {
                tier.first_rounds().await;
            }
            store.search(self.key, &self.presented).await
        };
        let Some(entry) = found.entry.clone() else {
            let forward = if found.knows_key { Forward::VaryMiss } else { Forward::UriMiss };
            return Err(Shortfall { forward, found, is_forbidden: false });
        };
        let report =
            match reuse::decide(&entry.freshness, &self.presented, &self.directives, Tick::now(), self.rules)
            {
                Reuse::Fresh if found.is_from_disk() => Report::DiskHit,
                Reuse::Fresh => Report::Hit,
                Reuse::StaleAccepted => Report::Stale("max-stale"),
                Reuse::StaleWhileRevalidating => {
                    if !self.directives.only_if_cached {
                        fetch::in_background(self.service, self.request, self.key, &found);
                    }
                    Report::Stale("stale-while-revalidate")
                }
                reuse => {
                    let forward = if reuse == Reuse::Expired { Forward::Stale } else { Forward::Request };
                    return Err(Shortfall { forward, found, is_forbidden: reuse == Reuse::Forbidden });
                }
            };
        entry.count_use();
        Ok((entry, report))
    }

    /// Joins a fetch that is in flight, answers with the stale entry meanwhile, or fetches.
    async fn share_or_fetch(&mut self, shortfall: Shortfall, sink: &mut impl Sink) -> Next {
        let now = Tick::now();
        // A response that was stale when it was sent must be validated for each request by itself.
        let is_shareable = shortfall.found.entry.as_ref().is_none_or(|seen| seen.freshness.sent_fresh);
        let shares = self.request.profile().lock && is_shareable && self.waits < WAIT_LIMIT;
        let piece = self.first_piece(&shortfall);
        let as_asked = piece.is_none() && self.must_ask_as_asked(&shortfall);
        // The store calls `accepts` only for a body that is arriving.
        let is_arriving = Cell::new(false);
        let queues = shares && !shortfall.is_forbidden && !self.directives.only_if_cached;
        let stand_in = shortfall
            .stale()
            .filter(|stale| reuse::during_refresh(&stale.freshness, &self.directives, now, self.rules));
        let accepts = |entry: &Entry| {
            is_arriving.set(true);
            let reuse = reuse::decide(&entry.freshness, &self.presented, &self.directives, now, self.rules);
            shares && (stand_in.is_some() || (reuse == Reuse::Fresh && self.has_ranges_near(entry)))
        };
        let need = Need {
            key: self.key,
            presented: &self.presented,
            found: &shortfall.found,
            sibling: self.sibling.as_deref(),
            accepts: &accepts,
            lock_max_age: self.request.profile().lock_max_age,
            may_wait: queues
                && !self.directives.no_cache
                && (stand_in.is_some() || piece.is_some() || self.are_ranges_near(0, None)),
            may_lead: queues && !as_asked,
            heeds_hit_for_miss: true,
        };
        let entry = match (self.service.shared.store.claim(&need, now), stand_in) {
            (Claim::Changed, _) => return Next::Again,
            (Claim::Fetch(_), _) if self.directives.only_if_cached => return Next::Page(Page::NOT_CACHED),
            // A sliced entry would displace the whole body that is on its way.
            (Claim::Fetch(_), _) if piece.is_some() && is_arriving.get() => return self.stop_slicing(),
            (Claim::Fetch(ticket), _) => return self.fetch(ticket, &shortfall, as_asked, piece, sink).await,
            (_, Some(stale)) => {
                return Next::Send(Held::complete(Arc::clone(stale)), Report::Stale("refreshing"));
            }
            (Claim::Arriving(entry), None) => Some(entry),
            (Claim::Wait(fill), None) => match fill.wait(self.deadline).await {
                Progress::Pending(_) if Tick::now() < self.deadline => return Next::Again,
                Progress::Pending(_) => return self.fail(&OriginError::Timeout, &shortfall),
                Progress::Answered(entry) => Some(entry),
                Progress::Released => None,
            },
        };
        self.after_waiting(entry, shortfall.forward)
    }

    /// `entry` is what another request's fetch has brought.
    fn after_waiting(&mut self, entry: Option<Arc<Entry>>, forward: Forward) -> Next {
        let usable = entry.as_ref().filter(|entry| {
            entry.suits(&self.presented)
                && self.has_ranges_near(entry)
                && reuse::after_waiting(
                    &entry.freshness,
                    &self.presented,
                    &self.directives,
                    Tick::now(),
                    self.rules,
                )
        });
        if let Some(held) = usable.and_then(Held::of) {
            held.entry.count_use();
            return Next::Send(held, Report::Collapsed(forward));
        }
        // Nobody can share a response that is stale from the start, so do not queue for another.
        self.waits = if entry.as_ref().is_some_and(|entry| !entry.freshness.sent_fresh) {
            WAIT_LIMIT
        } else {
            self.waits + 1
        };
        self.sibling = entry;
        Next::Again
    }

    /// With a disk, a range fetches only the pieces that it needs.
    fn first_piece(&self, shortfall: &Shortfall) -> Option<FirstPiece> {
        let uses_disk = self.request.profile().outcome.uses_disk && self.request.may_store();
        let has_disk = uses_disk && self.service.shared.store.disk.is_some_and(|disk| disk.accepts_writes());
        let is_possible =
            has_disk && self.slice_tries > 0 && !self.needs_range_alone && !shortfall.is_forbidden;
        FirstPiece::of(self.presented.request).filter(|_| is_possible)
    }

    fn stop_slicing(&mut self) -> Next {
        self.slice_tries = 0;
        Next::Again
    }

    /// Holds an answer from a sliced body back until its missing pieces are known to be coming.
    async fn unless_pieces_fail(&mut self, next: Next) -> Next {
        let Next::Send(held, report) = next else { return next };
        let open = match held.entry.content() {
            Content::File(open) if open.is_sliced() => open,
            _ => return Next::Send(held, report),
        };
        let body = FileBody { service: self.service, request: self.request, entry: &held.entry, open };
        match (Box::pin(body.prepare(!self.directives.only_if_cached)).await, report) {
            (Readiness::Fetching, Report::DiskHit) => Next::Send(held, Report::Partial),
            (Readiness::Stored | Readiness::Fetching, _) => Next::Send(held, report),
            (Readiness::Unavailable, _) if self.directives.only_if_cached => Next::Page(Page::NOT_CACHED),
            (Readiness::Unavailable, _) => {
                // If the origin has a new version, start on that. Otherwise leave this request to it.
                self.slice_tries =
                    if body.open.is_discarded() { self.slice_tries.saturating_sub(1) } else { 0 };
                self.needs_range_alone = self.slice_tries == 0;
                Next::Again
            }
        }
    }

    /// Whether fetching the whole response would be the wrong way to answer.
    fn must_ask_as_asked(&self, shortfall: &Shortfall) -> bool {
        let can_revalidate =
            || shortfall.stale().is_some_and(|stale| validation::has_validator(stale.head().fields.view()));
        self.presented.request.head.method == Method::Head
            || shortfall.is_forbidden
            || !self.request.may_store()
            || self.needs_range_alone
            || (!self.are_ranges_near(0, None) && !can_revalidate())
    }

    async fn fetch(
        &mut self,
        mut ticket: Ticket,
        shortfall: &Shortfall,
        as_asked: bool,
        piece: Option<FirstPiece>,
        sink: &mut impl Sink,
    ) -> Next {
        let (forward, stale) = (shortfall.forward, shortfall.stale());
        let is_hit_for_miss = ticket.is_hit_for_miss();
        if std::mem::take(&mut self.may_ask_shared_tier)
            && !is_hit_for_miss
            && let Some((entry, is_fresh)) = Box::pin(self.ask_shared_tier(shortfall)).await
        {
            let (entry, _) = ticket.with_disk(self.request.profile().outcome.uses_disk).commit(entry);
            return if is_fresh { Next::Send(Held::complete(entry), Report::SharedHit) } else { Next::Again };
        }
        let as_asked = as_asked || (is_hit_for_miss && stale.is_none());
        if shortfall.is_forbidden || self.needs_range_alone {
            ticket.disregard_stored();
        }
        let has_stand_in = || self.stand_in_after_error(shortfall).is_some();
        let fetch = Fetch {
            service: self.service,
            request: self.request,
            key: self.key,
            stale,
            as_asked,
            piece: piece.filter(|_| !as_asked),
        };
        match fetch.run(ticket, has_stand_in, |head| sink.interim(&head)).await {
            Err(error) => self.fail(&error, shortfall),
            Ok(Fetched::NotSliced) => self.stop_slicing(),
            Ok(Fetched::ServerError(status)) => match stale {
                Some(stale) => stale_on_error(stale, forward, status, true),
                None => Next::Again,
            },
            Ok(Fetched::Revalidated { held, status, stored }) => {
                Next::Send(held, Report::Revalidated(Trip { forward, status, stored }))
            }
            Ok(Fetched::New(Admitted::Entry { held, stored }))
                if as_asked || self.has_ranges_near(&held.entry) =>
            {
                let status = held.entry.validators().status;
                Next::Send(held, Report::Fetched(Trip { forward, status, stored }))
            }
            Ok(Fetched::New(Admitted::Refused(response, refusal)))
                if as_asked
                    || response.head.status != 200
                    || self.are_ranges_near(0, response.head.content_length) =>
            {
                if refusal == Refusal::Status(206)
                    && !is_hit_for_miss
                    && shortfall.found.entry.is_none()
                    && fetch::is_part_of_small_storable(&response, &self.presented, self.key, self.rules)
                {
                    fetch::in_background(self.service, self.request, self.key, &shortfall.found);
                }
                let trip = Trip { forward, status: response.head.status, stored: Err(refusal) };
                Next::Relay(Relay { response, applies_conditions: !as_asked }, trip)
            }
            Ok(Fetched::New(_)) => {
                (self.needs_range_alone, self.waits) = (true, WAIT_LIMIT);
                Next::Again
            }
        }
    }

    /// With whether it is fresh. One that is not can still be revalidated, or stand in after an error.
    async fn ask_shared_tier(&self, shortfall: &Shortfall) -> Option<(Entry, bool)> {
        let entry = self.service.shared.store.shared.as_ref()?.load(self.key, &self.presented).await?;
        let reuse =
            reuse::decide(&entry.freshness, &self.presented, &self.directives, Tick::now(), self.rules);
        let is_newer =
            shortfall.found.entry.as_ref().is_none_or(|own| own.freshness.born < entry.freshness.born);
        let is_useful =
            reuse == Reuse::Fresh || (reuse != Reuse::Forbidden && shortfall.found.entry.is_none());
        (is_newer && is_useful).then_some((entry, reuse == Reuse::Fresh))
    }

    fn fail(&self, error: &OriginError, shortfall: &Shortfall) -> Next {
        self.service.log_failure(self.request, error);
        let mut page = Page::origin_failed(error, shortfall.forward);
        if let Some(stale) = self.stand_in_after_error(shortfall) {
            return stale_on_error(stale, shortfall.forward, page.status, false);
        }
        if shortfall.stale().is_some_and(|stale| stale.freshness.never_stale) && !error.is_bad_response() {
            // RFC 9111 section 5.2.2.2.
            page.status = 504;
        }
        Next::Page(page)
    }

    fn stand_in_after_error<'a>(&self, shortfall: &'a Shortfall) -> Option<&'a Arc<Entry>> {
        let is_allowed =
            |stale: &Entry| reuse::after_error(&stale.freshness, &self.directives, Tick::now(), self.rules);
        // It may have been invalidated while the origin took its time to fail.
        shortfall
            .stale()
            .filter(|stale| is_allowed(stale) && !self.service.shared.store.has_withdrawn(&shortfall.found))
    }

    fn are_ranges_near(&self, arrived: u64, total: Option<u64>) -> bool {
        let ranges = conditions::requested_ranges(self.presented.request);
        ranges.is_none_or(|ranges| conditions::is_near(ranges, arrived, total))
    }

    fn has_ranges_near(&self, entry: &Entry) -> bool {
        match entry.content() {
            Content::Filling(stream) if entry.validators().status == 200 => {
                self.are_ranges_near(stream.arrived_bytes(), stream.length())
            }
            _ => true,
        }
    }
}

fn stale_on_error(stale: &Arc<Entry>, forward: Forward, status: u16, from_origin: bool) -> Next {
    stale.count_use();
    Next::Send(Held::complete(Arc::clone(stale)), Report::StaleOnError { forward, status, from_origin })
}
