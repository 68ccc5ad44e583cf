//! A cacheable request that is not a quick hit. `machine` decides, and the rest carries its actions out.

mod admission;
mod equivalents;
mod fetch;
mod machine;
mod slices;

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use super::deliver::{LENGTH_WAIT, Report};
use super::limits::{self, Wait};
use super::response::{Held, Kind, Response};
use super::{Exchange, Page, source};
use crate::origin::{self, OriginError, Stage};
use crate::policy::reuse::{self, Reuse};
use crate::policy::{Presented, Refusal, RequestDirectives, conditions};
use crate::runtime::{Tick, boxed, outlasting, transit};
use crate::store::{Claim, Content, Entry, Fill, Found, Need, Progress, Store, Ticket};
use fetch::{Fetch, Outcome};
use machine::{Action, Case, Event, Fetched, Joining, Machine, Plan, Source, Summary, Terms};

pub(super) use admission::{Admitted, admit};
pub(super) use machine::patience_for_others;
pub(super) use slices::PieceReader;

/// The things that the machine's events tell of.
struct Lookup<'a> {
    exchange: &'a Rc<Exchange>,
    presented: &'a Presented<'a>,
    directives: RequestDirectives,
    store: &'static Store,
    found: Found,
    /// The last response that came after the search. If it did not do, it still shows what selects a variant.
    received: Option<Arc<Entry>>,
    /// One of those two, ready to be read.
    held: Option<Held>,
    fill: Option<Arc<Fill>>,
    ticket: Option<Ticket>,
    from_shared_tier: Option<Box<Entry>>,
    /// With the part of its body that is meant, where that is not all.
    refused: Option<(Box<origin::Response>, Option<Range<u64>>)>,
    failure: Option<OriginError>,
    must_wait: Option<Wait>,
}

pub(super) async fn respond(exchange: &Rc<Exchange>, directives: RequestDirectives) -> Box<Response> {
    let presented = exchange.presented();
    let profile = exchange.profile();
    let mut machine = Machine::new(Case {
        presented: &presented,
        directives,
        rules: &profile.rules,
        shares_fetches: profile.lock,
        may_store: exchange.may_store(),
        has_shared_tier: profile.outcome.sharing.is_some(),
        slicing: slices::slicing(exchange),
        patience: source::origin::timeout(exchange),
    });
    let mut lookup = Lookup {
        exchange,
        presented: &presented,
        directives,
        store: exchange.service.shared.store,
        found: Found::default(),
        received: None,
        held: None,
        fill: None,
        ticket: None,
        from_shared_tier: None,
        refused: None,
        failure: None,
        must_wait: None,
    };
    let mut action = Action::Search;
    let mut is_admitted = false;
    loop {
        let may_wait = matches!(action, Action::Claim(_) | Action::CheckPieces { .. });
        if may_wait && !std::mem::replace(&mut is_admitted, true) && transit::admit().await.is_err() {
            return Page::NO_MEMORY.respond(exchange).into();
        }
        let event = match action {
            Action::Search => match lookup.search().await {
                Some(event) => {
                    if lookup.store.equivalents.is_used()
                        && let Some(response) = Box::pin(lookup.answer_by_equivalent()).await
                    {
                        return response;
                    }
                    event
                }
                None => return Page::NO_MEMORY.respond(exchange).into(),
            },
            Action::Claim(terms) => lookup.claim(terms),
            Action::TakeTicket => lookup.hold(lookup.store.ticket(exchange.key()), false),
            Action::Wait(deadline) => Box::pin(lookup.wait(deadline)).await,
            Action::TimeOut => lookup.time_out(),
            Action::AskSharedTier => Box::pin(lookup.ask_shared_tier()).await,
            Action::Adopt => lookup.adopt(),
            Action::Fetch(plan) => lookup.fetch(plan).await,
            Action::CheckPieces { of, may_fetch } => Box::pin(lookup.check_pieces(of, may_fetch)).await,
            ending => return Box::write(Box::new_uninit(), lookup.end(ending)),
        };
        action = machine.step(event, Tick::now());
        if std::mem::take(&mut machine.wants_refresh) {
            fetch::in_background(exchange, &lookup.found);
        }
    }
}

fn summarise(entry: &Entry) -> Summary {
    Summary { freshness: entry.freshness, has_validator: entry.has_validator(), is_sliced: entry.is_sliced() }
}

impl Lookup<'_> {
    /// `None` if too many requests wait for memory.
    async fn search(&mut self) -> Option<Event> {
        self.held = None;
        self.ticket = None;
        self.refused = None;
        let key = self.exchange.key();
        self.found = self.store.find(key, self.presented);
        if self.found.entry.is_none()
            && self.exchange.profile().outcome.uses_disk
            && self.store.disk.is_some()
        {
            transit::admit_briefly().await.ok()?;
            self.found = Box::pin(self.search_disk()).await;
        }
        let stored = self.found.entry.as_deref().map(summarise);
        Some(Event::Searched {
            stored,
            knows_key: self.found.knows_key,
            is_from_disk: self.found.is_from_disk(),
        })
    }

    async fn search_disk(&self) -> Found {
        if let Some(tier) = &self.store.shared {
            tier.first_rounds().await;
        }
        self.store.search(self.exchange.key(), self.presented).await
    }

    fn claim(&mut self, terms: Terms) -> Event {
        let profile = self.exchange.profile();
        let now = Tick::now();
        // The store calls `accepts` only for a body that is arriving.
        let is_arriving = Cell::new(false);
        let accepts = |entry: &Entry| {
            is_arriving.set(true);
            let reuse =
                || reuse::decide(&entry.freshness, self.presented, &self.directives, now, &profile.rules);
            terms.joins == Joining::Any
                || (terms.joins == Joining::Usable && reuse() == Reuse::Fresh && self.has_ranges_near(entry))
        };
        let need = Need {
            key: self.exchange.key(),
            presented: self.presented,
            found: &self.found,
            sibling: self.received.as_deref(),
            accepts: &accepts,
            lock_max_age: profile.lock_max_age,
            may_wait: terms.may_wait,
            // Nobody must wait for a fetch that will be refused.
            may_lead: terms.may_lead && limits::may_miss(self.exchange),
            heeds_hit_for_miss: true,
        };
        match self.store.claim(&need, now) {
            Claim::Changed => Event::Changed,
            Claim::Fetch(ticket) => self.hold(ticket, is_arriving.get()),
            Claim::Arriving(entry) => self.receive(Some(entry)),
            Claim::Wait(fill) => {
                self.fill = Some(fill);
                Event::Pending
            }
        }
    }

    fn hold(&mut self, ticket: Ticket, is_arriving: bool) -> Event {
        let is_hit_for_miss = ticket.is_hit_for_miss();
        self.ticket = Some(ticket);
        Event::Ticket { is_hit_for_miss, is_arriving }
    }

    async fn wait(&mut self, deadline: Tick) -> Event {
        let Some(fill) = self.fill.take() else { return self.receive(None) };
        match fill.wait(deadline).await {
            Progress::Pending(_) => Event::Pending,
            Progress::Answered(entry) => self.receive(Some(entry)),
            Progress::Released => self.receive(None),
        }
    }

    /// `entry` is what another request's fetch has brought.
    fn receive(&mut self, entry: Option<Arc<Entry>>) -> Event {
        let fitting =
            entry.as_ref().filter(|entry| entry.suits(self.presented) && self.has_ranges_near(entry));
        self.held = fitting.and_then(Held::of);
        self.received = entry;
        Event::Brought { entry: self.received.as_deref().map(summarise), fits: self.held.is_some() }
    }

    fn time_out(&mut self) -> Event {
        source::origin::log_failure(self.exchange, &OriginError::Timeout);
        self.fail(OriginError::Timeout)
    }

    fn fail(&mut self, error: OriginError) -> Event {
        let event = Event::Failed {
            status: Page::status_for(&error),
            is_from_origin: false,
            is_bad_response: error.is_bad_response(),
            is_withdrawn: self.store.has_withdrawn(&self.found),
        };
        self.failure = Some(error);
        event
    }

    async fn ask_shared_tier(&mut self) -> Event {
        if let Some(tier) = &self.store.shared {
            self.from_shared_tier = tier.load(self.exchange.key(), self.presented).await.map(Box::new);
        }
        Event::SharedTierHas(self.from_shared_tier.as_ref().map(|entry| entry.freshness))
    }

    fn adopt(&mut self) -> Event {
        if let Some((ticket, entry)) = self.ticket.take().zip(self.from_shared_tier.take()) {
            let (entry, _) = ticket.with_disk(self.exchange.profile().outcome.uses_disk).commit(*entry);
            self.held = Some(Held::complete(entry));
        }
        Event::Adopted
    }

    async fn fetch(&mut self, plan: Plan) -> Event {
        let exchange = self.exchange;
        if let Err(wait) = limits::charge_miss(exchange) {
            (self.ticket, self.must_wait) = (None, Some(wait));
            return Event::OverLimit { is_withdrawn: self.store.has_withdrawn(&self.found) };
        }
        let mut ticket = self.ticket.take().unwrap_or_else(|| self.store.ticket(exchange.key()));
        if !plan.replaces {
            ticket.disregard_stored();
        }
        // A response that may be stored is worth having even if this client leaves.
        let is_of_use_to_others =
            !ticket.is_hit_for_miss() && (ticket.leads() || !self.presented.is_personal());
        let store = self.store;
        let goes_on = || {
            let is_sent = exchange.visit.progress.stage.get() == Stage::Sent;
            (is_of_use_to_others && is_sent).then(|| store.permit_background_fetch()).flatten()
        };
        exchange.visit.progress.stage.set(Stage::Unsent);
        let fetch = Fetch {
            exchange: Rc::clone(exchange),
            stale: self.found.entry.clone().filter(|_| plan.validates),
            asking: slices::asking_for(plan.asking, exchange),
            stand_in: plan.has_stand_in.then(|| self.found.clone()),
        };
        let fetched = match outlasting(boxed(|| fetch.run(ticket)), goes_on).await {
            Err(error) => return self.fail(error),
            Ok(Outcome::ServerError(status)) => {
                let is_withdrawn = self.store.has_withdrawn(&self.found);
                return Event::Failed { status, is_from_origin: true, is_bad_response: false, is_withdrawn };
            }
            Ok(Outcome::NotSliced) => Fetched::NotSliced,
            Ok(Outcome::Revalidated { held, status, stored }) => {
                Fetched::Revalidated { status, stored, is_sliced: self.held.insert(held).entry.is_sliced() }
            }
            Ok(Outcome::New(Admitted::Entry { held, stored })) => {
                if let Content::Filling(stream) = held.entry.content()
                    && stream.length().is_none()
                    && plan.asking != machine::Asking::AsAsked
                    && conditions::requested_ranges(self.presented.request).is_some()
                {
                    Box::pin(stream.wait_for_end(Tick::after(LENGTH_WAIT))).await;
                }
                let has_ranges_near = self.has_ranges_near(&held.entry);
                let entry = &self.held.insert(held).entry;
                Fetched::Entry {
                    status: entry.validators().status,
                    stored,
                    is_sliced: entry.is_sliced(),
                    has_ranges_near,
                }
            }
            Ok(Outcome::New(Admitted::Refused(answer, refusal))) => self.keep_refused(answer, None, refusal),
            Ok(Outcome::Part { answer, window, refusal }) => self.keep_refused(answer, Some(window), refusal),
        };
        Event::Fetched(fetched)
    }

    fn keep_refused(
        &mut self,
        answer: Box<origin::Response>,
        window: Option<Range<u64>>,
        refusal: Refusal,
    ) -> Fetched {
        let is_part_of_small = fetch::is_part_of_small_storable(&answer, self.exchange);
        let head = &self.refused.insert((answer, window)).0.head;
        let is_worth_cutting = fetch::is_worth_cutting(head, self.presented.request);
        Fetched::Refused { status: head.status, refusal, is_worth_cutting, is_part_of_small }
    }

    /// Makes `held` the entry that is meant.
    fn choose(&mut self, source: Source) -> Option<&mut Held> {
        if let (Source::Found, Some(found)) = (source, &self.found.entry)
            && !self.held.as_ref().is_some_and(|held| Arc::ptr_eq(&held.entry, found))
        {
            self.held = Some(Held::complete(Arc::clone(found)));
        }
        self.held.as_mut()
    }

    async fn check_pieces(&mut self, source: Source, may_fetch: bool) -> Event {
        let exchange = self.exchange;
        let readiness = match self.choose(source) {
            Some(held) => slices::prepare(exchange, held, may_fetch && limits::may_miss(exchange)).await,
            None => machine::Readiness::Unavailable,
        };
        if readiness == machine::Readiness::Fetching {
            // The origin has been asked, so it is too late to refuse.
            let _ = limits::charge_miss(exchange);
        }
        Event::Pieces(readiness)
    }

    fn end(&mut self, action: Action) -> Response {
        let exchange = self.exchange;
        if let Action::Serve(source, _) = action {
            self.choose(source);
        }
        match (action, self.held.take(), self.refused.take(), &self.failure) {
            (Action::Serve(_, report), Some(held), ..) => {
                if report.trip().is_none() && report != Report::SharedHit {
                    held.entry.count_use();
                }
                Response::stored(exchange, held, report)
            }
            (Action::Relay { trip, is_whole }, _, Some((answer, window)), _) => {
                let mut response = Response::from_origin(exchange, answer, Report::Fetched(trip));
                match window {
                    Some(window) => _ = response.body.select(window),
                    None if is_whole => response.kind = Kind::Whole,
                    None => {}
                }
                response
            }
            (Action::Fail(forward, status), _, _, Some(error)) => {
                let mut page = Page::origin_failed(error, forward);
                page.status = status.unwrap_or(page.status);
                page.respond(exchange)
            }
            (Action::TooManyMisses, ..) if let Some(wait) = self.must_wait => {
                limits::refuse_miss(exchange, wait).respond(exchange)
            }
            (Action::NotCached, ..) => Page::NOT_CACHED.respond(exchange),
            (action, ..) => {
                unreachable!("the machine ends with {action:?} only after the event that provides for it")
            }
        }
    }

    fn has_ranges_near(&self, entry: &Entry) -> bool {
        match (conditions::requested_ranges(self.presented.request), entry.content()) {
            (Some(ranges), Content::Filling(stream)) if entry.validators().status == 200 => {
                // A 206 needs the length.
                stream.length().is_some()
                    && conditions::is_near(ranges, stream.arrived_bytes(), stream.length())
            }
            _ => true,
        }
    }
}
