//! What the cache decides for one request, with no I/O: `(state, event, now) -> (state, action)`.
//! `docs/architecture.md` has the diagram.
//!
//! Every way back to the search either uses up something of [`Lessons`], or is a wait that has a deadline.

use std::time::Duration;

use crate::http::{Method, Name};
use crate::policy::reuse::{self, Reuse};
use crate::policy::{Freshness, Presented, Refusal, RequestDirectives, Rules, conditions};
use crate::runtime::Tick;
use crate::serve::deliver::{Forward, Report, Trip};

/// After this many fetches that brought nothing for it, a request fetches for itself. Two lets it
/// learn what the response varies on, and then share the fetch of its own variant.
const WAIT_LIMIT: u8 = 2;
/// After this many searches, whatever their causes, it goes to the origin as it is.
pub(super) const SEARCH_LIMIT: u8 = 12;
/// How often a sliced body may turn out to be an old version.
const SLICE_TRIES: u8 = 2;
/// What another's fetch brings is seldom of use to a personal request. A timer may be 25 ms late.
const PERSONAL_WAIT: Duration = Duration::from_millis(450);

/// How long a request waits for what another has asked the origin for.
pub(in crate::serve) fn patience_for_others(presented: &Presented<'_>, usual: Duration) -> Duration {
    if presented.is_personal() { usual.min(PERSONAL_WAIT) } else { usual }
}

/// All that stays the same.
#[derive(Clone, Copy)]
pub(super) struct Case<'a> {
    pub(super) presented: &'a Presented<'a>,
    pub(super) directives: RequestDirectives,
    pub(super) rules: &'a Rules,
    pub(super) shares_fetches: bool,
    pub(super) may_store: bool,
    pub(super) has_shared_tier: bool,
    pub(super) slicing: Slicing,
    /// For all waiting on other requests together.
    pub(super) patience: Duration,
}

/// Where pieces of a body can be kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Slicing {
    Off,
    /// The disk takes no writes for now.
    Paused,
    InMemory,
    OnDisk,
}

/// What matters of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Summary {
    pub(super) freshness: Freshness,
    pub(super) has_validator: bool,
    pub(super) is_sliced: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Event {
    Searched {
        stored: Option<Summary>,
        knows_key: bool,
        is_from_disk: bool,
    },
    /// The store has changed since the search.
    Changed,
    /// The right to fetch. `is_arriving` says that a body which did not do is on its way.
    Ticket {
        is_hit_for_miss: bool,
        is_arriving: bool,
    },
    /// Another request's fetch has no head yet.
    Pending,
    /// Another request's fetch is over its head. It `fits` if this request can read what it wants from it.
    Brought {
        entry: Option<Summary>,
        fits: bool,
    },
    SharedTierHas(Option<Freshness>),
    /// The shared tier's entry is in the store.
    Adopted,
    Fetched(Fetched),
    /// The origin failed, or a wait for it did. `status` is what the client would get.
    Failed {
        status: u16,
        is_from_origin: bool,
        is_bad_response: bool,
        is_withdrawn: bool,
    },
    Pieces(Readiness),
    /// The client may not cause a fetch now.
    OverLimit {
        is_withdrawn: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fetched {
    Entry {
        status: u16,
        stored: Result<(), Refusal>,
        is_sliced: bool,
        has_ranges_near: bool,
    },
    Revalidated {
        status: u16,
        stored: Result<(), Refusal>,
        is_sliced: bool,
    },
    /// `is_worth_cutting` says that asking for the range would bring nothing better than taking it from this body.
    /// `is_part_of_small` says that it is a part of a small body that could be stored whole.
    Refused {
        status: u16,
        refusal: Refusal,
        is_worth_cutting: bool,
        is_part_of_small: bool,
    },
    /// Pieces were asked for, and the body cannot be stored in pieces.
    NotSliced,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Readiness {
    Stored,
    Fetching,
    Unavailable,
    /// The origin has another version.
    Outdated,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Search,
    Claim(Terms),
    /// A ticket that nobody waits for, and that nothing can refuse.
    TakeTicket,
    Wait(Tick),
    /// Give up on a wait, as if the origin had been silent to this request.
    TimeOut,
    AskSharedTier,
    Adopt,
    Fetch(Plan),
    CheckPieces {
        of: Source,
        may_fetch: bool,
    },
    Serve(Source, Report),
    /// `is_whole` says that the origin has not seen the client's conditions.
    Relay {
        trip: Trip,
        is_whole: bool,
    },
    NotCached,
    TooManyMisses,
    /// With the status, where it is not the failure's own.
    Fail(Forward, Option<u16>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Terms {
    pub(super) may_wait: bool,
    pub(super) may_lead: bool,
    pub(super) joins: Joining,
}

/// Which bodies that are arriving end the claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Joining {
    None,
    Usable,
    /// It is enough to know that a refresh is under way.
    Any,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Plan {
    pub(super) asking: Asking,
    /// Whether the stored entry may be confirmed.
    pub(super) validates: bool,
    /// Whether the response says anything about the stored entry.
    pub(super) replaces: bool,
    /// Whether a 5xx counts as a failure, as the stored entry can stand in.
    pub(super) has_stand_in: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Asking {
    /// With the client's method, conditions and ranges.
    AsAsked,
    Whole,
    Pieces,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    /// The entry that the search found.
    Found,
    /// The one that came after it: from a fetch, or from the shared tier.
    Received,
}

/// What the search found, which was not good enough.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Lack {
    forward: Forward,
    /// One that the origin could confirm, or that could stand in.
    stale: Option<Summary>,
    /// There is one, but it is not for this request even if the origin confirms it.
    is_barred: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Searching,
    Claiming(Lack),
    Waiting(Lack),
    AskingSharedTier(Lack, Asking),
    Adopting { is_fresh: bool },
    Fetching { lack: Lack, asking: Asking, is_hit_for_miss: bool },
    CheckingPieces(Source, Report),
    Done,
}

/// The most that is still worth trying for the cache's sake. It only ever moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Approach {
    Pieces { tries: u8 },
    Whole,
    AsAsked,
}

/// What earlier rounds have shown.
struct Lessons {
    approach: Approach,
    searches: u8,
    waits: u8,
    /// From the first wait on.
    deadline: Option<Tick>,
    has_asked_shared_tier: bool,
}

pub(super) struct Machine<'a> {
    case: Case<'a>,
    state: State,
    lessons: Lessons,
    /// The entry that was found is to be fetched anew for no client.
    pub(super) wants_refresh: bool,
}

impl<'a> Machine<'a> {
    /// Its first action is [`Action::Search`].
    pub(super) fn new(case: Case<'a>) -> Self {
        let approach = Approach::Pieces { tries: SLICE_TRIES };
        let lessons =
            Lessons { approach, searches: 1, waits: 0, deadline: None, has_asked_shared_tier: false };
        Self { case, state: State::Searching, lessons, wants_refresh: false }
    }

    pub(super) fn step(&mut self, event: Event, now: Tick) -> Action {
        let action;
        (self.state, action) = match (self.state, event) {
            (State::Searching, Event::Searched { stored, knows_key, is_from_disk }) => {
                self.searched(stored, knows_key, is_from_disk, now)
            }
            (State::Claiming(_), Event::Changed) => self.again(),
            (State::Claiming(lack), Event::Ticket { is_hit_for_miss, is_arriving }) => {
                self.got_ticket(lack, is_hit_for_miss, is_arriving, now)
            }
            (State::Claiming(lack), Event::Pending | Event::Brought { .. })
                if self.may_stand_in_for_refresh(lack, now) =>
            {
                self.serve_found(lack.stale, Report::Stale("refreshing"))
            }
            (State::Claiming(lack), Event::Pending) => {
                (State::Waiting(lack), Action::Wait(self.deadline(now)))
            }
            (State::Waiting(lack), Event::Pending) => self.still_pending(lack, now),
            (State::Claiming(lack) | State::Waiting(lack), Event::Brought { entry, fits }) => {
                self.brought(lack, entry, fits, now)
            }
            (State::AskingSharedTier(lack, asking), Event::SharedTierHas(found)) => {
                self.heard_shared_tier(lack, asking, found, now)
            }
            (State::Adopting { is_fresh: true }, Event::Adopted) => {
                (State::Done, Action::Serve(Source::Received, Report::SharedHit))
            }
            (State::Adopting { is_fresh: false }, Event::Adopted) => self.again(),
            (State::Fetching { lack, asking, is_hit_for_miss }, Event::Fetched(fetched)) => {
                self.fetched(lack, asking, is_hit_for_miss, fetched)
            }
            (
                State::Fetching { lack, .. },
                Event::Failed { status, is_from_origin, is_bad_response, is_withdrawn },
            ) => {
                // It may have been invalidated while the origin took its time to fail.
                match self.may_stand_in_for_error(lack, now) && !is_withdrawn {
                    true => self.serve_found(
                        lack.stale,
                        Report::StaleOnError { forward: lack.forward, status, from_origin: is_from_origin },
                    ),
                    // Its answer was dropped in vain.
                    false if is_from_origin => self.again(),
                    false => {
                        // RFC 9111 section 5.2.2.2.
                        let must_revalidate = lack.stale.is_some_and(|stale| stale.freshness.never_stale);
                        (
                            State::Done,
                            Action::Fail(lack.forward, (must_revalidate && !is_bad_response).then_some(504)),
                        )
                    }
                }
            }
            (State::Fetching { lack, .. }, Event::OverLimit { is_withdrawn }) => {
                let has_stand_in =
                    self.may_stand_in_for_error(lack, now) || self.may_stand_in_for_refresh(lack, now);
                match has_stand_in && !is_withdrawn {
                    true => self.serve_found(lack.stale, Report::Stale("miss-rate-limit")),
                    false => (State::Done, Action::TooManyMisses),
                }
            }
            (State::CheckingPieces(source, report), Event::Pieces(readiness)) => {
                self.checked_pieces(source, report, readiness)
            }
            (state, event) => unreachable!("no action of {state:?} leads to {event:?}"),
        };
        action
    }

    fn again(&mut self) -> (State, Action) {
        self.lessons.searches += 1;
        if self.lessons.searches <= SEARCH_LIMIT {
            return (State::Searching, Action::Search);
        }
        // Without a stored entry, a fetch as asked always ends the request.
        self.lessons.approach = Approach::AsAsked;
        self.lessons.has_asked_shared_tier = true;
        (
            State::Claiming(Lack { forward: Forward::UriMiss, stale: None, is_barred: true }),
            Action::TakeTicket,
        )
    }

    fn searched(
        &mut self,
        stored: Option<Summary>,
        knows_key: bool,
        is_from_disk: bool,
        now: Tick,
    ) -> (State, Action) {
        let Case { presented, directives, rules, slicing, .. } = &self.case;
        let missing = |forward, is_barred| Lack { forward, stale: None, is_barred };
        let lack = match stored {
            None => missing(if knows_key { Forward::VaryMiss } else { Forward::UriMiss }, false),
            Some(Summary { is_sliced: true, .. }) if *slicing == Slicing::Off => {
                missing(Forward::UriMiss, false)
            }
            Some(Summary { is_sliced: true, .. }) if self.lessons.approach == Approach::AsAsked => {
                missing(Forward::UriMiss, true)
            }
            Some(entry) => match reuse::decide(&entry.freshness, presented, directives, now, rules) {
                Reuse::Fresh => {
                    return self
                        .serve_found(stored, if is_from_disk { Report::DiskHit } else { Report::Hit });
                }
                Reuse::StaleAccepted => return self.serve_found(stored, Report::Stale("max-stale")),
                Reuse::StaleWhileRevalidating => {
                    self.wants_refresh = !directives.only_if_cached;
                    return self.serve_found(stored, Report::Stale("stale-while-revalidate"));
                }
                Reuse::Expired => Lack { forward: Forward::Stale, stale: stored, is_barred: false },
                Reuse::Doubted => Lack { forward: Forward::Request, stale: stored, is_barred: false },
                Reuse::Forbidden => missing(Forward::Request, true),
            },
        };
        (State::Claiming(lack), Action::Claim(self.terms(lack, now)))
    }

    fn terms(&self, lack: Lack, now: Tick) -> Terms {
        let directives = &self.case.directives;
        // A response that was stale when it was sent must be validated for each request by itself.
        let is_shareable = lack.stale.is_none_or(|stale| stale.freshness.sent_fresh);
        let shares = self.case.shares_fetches && is_shareable && self.lessons.waits < WAIT_LIMIT;
        let queues = shares && !lack.is_barred && !directives.only_if_cached;
        let has_stand_in = self.may_stand_in_for_refresh(lack, now);
        let asking = self.asking(lack);
        let gains_by_waiting = has_stand_in || asking == Asking::Pieces || self.are_ranges_near();
        Terms {
            may_wait: queues && !directives.no_cache && gains_by_waiting,
            may_lead: queues && asking != Asking::AsAsked,
            joins: match (shares, has_stand_in) {
                (false, _) => Joining::None,
                (true, false) => Joining::Usable,
                (true, true) => Joining::Any,
            },
        }
    }

    fn asking(&self, lack: Lack) -> Asking {
        let Case { presented, slicing, may_store, .. } = self.case;
        // A signature may cover the range and the conditions.
        let may_be_signed = presented.is_authorized() && conditions::has_any(presented.fields());
        if presented.request.head.method == Method::Head || lack.is_barred || !may_store || may_be_signed {
            return Asking::AsAsked;
        }
        if !presented.fields().has(Name::Range) {
            return if self.lessons.approach == Approach::AsAsked { Asking::AsAsked } else { Asking::Whole };
        }
        let is_near = self.are_ranges_near();
        // A range near the start is soon there, and memory serves a whole body more cheaply than pieces.
        let is_worth_slicing = slicing == Slicing::OnDisk || (slicing == Slicing::InMemory && !is_near);
        match self.lessons.approach {
            Approach::AsAsked => Asking::AsAsked,
            Approach::Pieces { .. } if is_worth_slicing && self.has_ranges() => Asking::Pieces,
            _ if is_near || lack.stale.is_some_and(|stale| stale.has_validator) => Asking::Whole,
            _ => Asking::AsAsked,
        }
    }

    fn got_ticket(
        &mut self,
        lack: Lack,
        is_hit_for_miss: bool,
        is_arriving: bool,
        now: Tick,
    ) -> (State, Action) {
        let asking = self.asking(lack);
        if self.case.directives.only_if_cached {
            return (State::Done, Action::NotCached);
        }
        // A sliced entry would displace the whole body that is on its way.
        if asking == Asking::Pieces && is_arriving {
            self.lessons.approach = Approach::Whole;
            return self.again();
        }
        // It would have been joined if it could answer the range.
        let asking = if is_arriving && self.has_ranges() { Asking::AsAsked } else { asking };
        let may_use_shared_tier =
            self.case.has_shared_tier && self.case.may_store && !self.case.directives.no_cache;
        if may_use_shared_tier
            && !std::mem::replace(&mut self.lessons.has_asked_shared_tier, true)
            && !is_hit_for_miss
        {
            return (State::AskingSharedTier(lack, asking), Action::AskSharedTier);
        }
        let asking = if is_hit_for_miss && lack.stale.is_none() { Asking::AsAsked } else { asking };
        self.fetch(lack, asking, is_hit_for_miss, now)
    }

    fn fetch(&self, lack: Lack, asking: Asking, is_hit_for_miss: bool, now: Tick) -> (State, Action) {
        let plan = Plan {
            asking,
            validates: lack.stale.is_some(),
            replaces: !lack.is_barred && self.lessons.approach != Approach::AsAsked,
            has_stand_in: self.may_stand_in_for_error(lack, now),
        };
        (State::Fetching { lack, asking, is_hit_for_miss }, Action::Fetch(plan))
    }

    /// One that is not fresh can still be revalidated, or stand in after an error.
    fn heard_shared_tier(
        &self,
        lack: Lack,
        asking: Asking,
        found: Option<Freshness>,
        now: Tick,
    ) -> (State, Action) {
        let Case { presented, directives, rules, .. } = &self.case;
        let is_newer = |found: &Freshness| lack.stale.is_none_or(|own| own.freshness.born < found.born);
        let has_own = lack.stale.is_some() || lack.is_barred;
        match found.filter(is_newer).map(|found| reuse::decide(&found, presented, directives, now, rules)) {
            Some(Reuse::Fresh) => (State::Adopting { is_fresh: true }, Action::Adopt),
            Some(reuse) if reuse != Reuse::Forbidden && !has_own => {
                (State::Adopting { is_fresh: false }, Action::Adopt)
            }
            _ => self.fetch(lack, asking, false, now),
        }
    }

    fn deadline(&mut self, now: Tick) -> Tick {
        let Case { presented, patience, .. } = self.case;
        *self.lessons.deadline.get_or_insert_with(|| now + patience_for_others(presented, patience))
    }

    fn still_pending(&mut self, lack: Lack, now: Tick) -> (State, Action) {
        if now < self.deadline(now) {
            // The fetch is overdue, so this request may be the one to try. Only the deadline bounds this.
            return (State::Searching, Action::Search);
        }
        if self.case.presented.is_personal() {
            self.lessons.waits = WAIT_LIMIT;
            return self.again();
        }
        (State::Fetching { lack, asking: Asking::Whole, is_hit_for_miss: false }, Action::TimeOut)
    }

    fn brought(&mut self, lack: Lack, entry: Option<Summary>, fits: bool, now: Tick) -> (State, Action) {
        let Case { presented, directives, rules, .. } = &self.case;
        let is_usable = |entry: &Summary| {
            fits && reuse::after_waiting(&entry.freshness, presented, directives, now, rules)
        };
        if let Some(entry) = entry.filter(is_usable) {
            return self.serve(Source::Received, entry.is_sliced, Report::Collapsed(lack.forward));
        }
        // Nobody can share a response that is stale from the start, so do not queue for another.
        let is_unshareable = entry.is_some_and(|entry| !entry.freshness.sent_fresh);
        self.lessons.waits = if is_unshareable { WAIT_LIMIT } else { self.lessons.waits + 1 };
        self.again()
    }

    fn fetched(
        &mut self,
        lack: Lack,
        asking: Asking,
        is_hit_for_miss: bool,
        fetched: Fetched,
    ) -> (State, Action) {
        let forward = lack.forward;
        let is_as_asked = asking == Asking::AsAsked;
        match fetched {
            Fetched::Revalidated { status, stored, is_sliced } => {
                self.serve(Source::Received, is_sliced, Report::Revalidated(Trip { forward, status, stored }))
            }
            Fetched::Entry { status, stored, is_sliced, has_ranges_near }
                if is_as_asked || has_ranges_near =>
            {
                self.serve(Source::Received, is_sliced, Report::Fetched(Trip { forward, status, stored }))
            }
            Fetched::Refused { status, refusal, is_worth_cutting, is_part_of_small }
                if is_as_asked || status != 200 || !self.has_ranges() || is_worth_cutting =>
            {
                self.wants_refresh =
                    is_part_of_small && !is_hit_for_miss && lack.stale.is_none() && !lack.is_barred;
                (
                    State::Done,
                    Action::Relay {
                        trip: Trip { forward, status, stored: Err(refusal) },
                        is_whole: !is_as_asked,
                    },
                )
            }
            Fetched::NotSliced => {
                self.lessons.approach = Approach::Whole;
                self.again()
            }
            // The whole response was fetched, and the range is better asked for by itself.
            Fetched::Entry { .. } | Fetched::Refused { .. } => {
                self.lessons.approach = Approach::AsAsked;
                self.lessons.waits = WAIT_LIMIT;
                self.again()
            }
        }
    }

    fn serve_found(&self, found: Option<Summary>, report: Report) -> (State, Action) {
        self.serve(Source::Found, found.is_some_and(|found| found.is_sliced), report)
    }

    /// An answer from a sliced body is held back until its missing pieces are known to be coming.
    fn serve(&self, source: Source, is_sliced: bool, report: Report) -> (State, Action) {
        if is_sliced {
            let may_fetch = !self.case.directives.only_if_cached;
            (State::CheckingPieces(source, report), Action::CheckPieces { of: source, may_fetch })
        } else {
            (State::Done, Action::Serve(source, report))
        }
    }

    fn checked_pieces(&mut self, source: Source, report: Report, readiness: Readiness) -> (State, Action) {
        self.lessons.approach = match (readiness, self.lessons.approach) {
            (Readiness::Fetching, _) if matches!(report, Report::Hit | Report::DiskHit) => {
                return (State::Done, Action::Serve(source, Report::Partial));
            }
            (Readiness::Stored | Readiness::Fetching, _) => {
                return (State::Done, Action::Serve(source, report));
            }
            _ if self.case.directives.only_if_cached => return (State::Done, Action::NotCached),
            // Start on the origin's new version. Otherwise leave this request to it.
            (Readiness::Outdated, Approach::Pieces { tries: tries @ 2.. }) => {
                Approach::Pieces { tries: tries - 1 }
            }
            _ => Approach::AsAsked,
        };
        self.again()
    }

    fn may_stand_in_for_refresh(&self, lack: Lack, now: Tick) -> bool {
        lack.stale.is_some_and(|stale| {
            reuse::during_refresh(&stale.freshness, &self.case.directives, now, self.case.rules)
        })
    }

    fn may_stand_in_for_error(&self, lack: Lack, now: Tick) -> bool {
        lack.stale.is_some_and(|stale| {
            reuse::after_error(&stale.freshness, &self.case.directives, now, self.case.rules)
        })
    }

    fn has_ranges(&self) -> bool {
        conditions::requested_ranges(self.case.presented.request).is_some()
    }

    /// Whether a download from the start would soon reach them.
    fn are_ranges_near(&self) -> bool {
        conditions::requested_ranges(self.case.presented.request)
            .is_none_or(|ranges| conditions::is_near(ranges, 0, None))
    }
}

#[cfg(test)]
#[path = "machine_tests.rs"]
mod tests;
