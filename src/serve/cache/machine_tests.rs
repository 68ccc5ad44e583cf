//! Each row is one request's whole life: what happens, and what the machine does about it.

use proptest::prelude::*;

use super::*;
use crate::policy::samples::{self, NOW, Sample};

const MISS: Event = Event::Searched { stored: None, knows_key: false, is_from_disk: false };
const TICKET: Event = Event::Ticket { is_hit_for_miss: false, is_arriving: false };
const RELEASED: Event = Event::Brought { entry: None, fits: false };
const DOWN: Event =
    Event::Failed { status: 502, is_from_origin: false, is_bad_response: false, is_withdrawn: false };
const STORED: Event =
    Event::Fetched(Fetched::Entry { status: 200, stored: Ok(()), is_sliced: false, has_ranges_near: true });
const SLICED: Event =
    Event::Fetched(Fetched::Entry { status: 200, stored: Ok(()), is_sliced: true, has_ranges_near: true });
const FAR: &str = "GET /\nRange: bytes=9000000-";

/// With `Cache-Control: control`, and this many seconds old.
fn entry(control: &str, age: i64) -> Summary {
    let freshness = samples::freshness(&format!("Cache-Control: {control}"));
    let freshness = Freshness { born: Tick(freshness.born.0 - age * 1000), ..freshness };
    Summary { freshness, has_validator: true, is_sliced: false }
}

fn found(stored: Summary) -> Event {
    Event::Searched { stored: Some(stored), knows_key: true, is_from_disk: false }
}

fn sliced() -> Event {
    found(Summary { is_sliced: true, ..entry("max-age=60", 0) })
}

fn with_machine<T>(
    request: &str,
    adjust: impl FnOnce(&mut Case<'_>),
    play: impl FnOnce(Machine<'_>) -> T,
) -> T {
    let sample = Sample::new(request);
    let presented = sample.presented();
    let rules = samples::rules();
    let mut case = Case {
        presented: &presented,
        directives: RequestDirectives::of(presented.fields(), &rules),
        rules: &rules,
        shares_fetches: true,
        may_store: true,
        has_shared_tier: false,
        slicing: Slicing::InMemory,
        patience: Duration::from_secs(60),
    };
    adjust(&mut case);
    play(Machine::new(case))
}

fn describe(action: Action) -> String {
    match action {
        Action::Claim(Terms { may_wait, may_lead, .. }) => {
            format!("claim{}{}", if may_wait { "+wait" } else { "" }, if may_lead { "+lead" } else { "" })
        }
        Action::Wait(deadline) => format!("wait {}", deadline.0 - NOW.tick.0),
        Action::Fetch(plan) => {
            format!("fetch {:?}{}", plan.asking, if plan.validates { " validating" } else { "" })
        }
        Action::Serve(source, report) => {
            let mut status = Vec::new();
            report.write_status(None, &mut status);
            format!(
                "serve {source:?} [{}]",
                String::from_utf8(status).unwrap().trim_start_matches("quickhit; ")
            )
        }
        Action::CheckPieces { .. } => "check pieces".into(),
        Action::Relay { is_whole, .. } => format!("relay{}", if is_whole { " whole" } else { "" }),
        other => format!("{other:?}"),
    }
}

/// The clock stands still, but for a wait that ends with nothing, which takes all of its time.
fn play(request: &str, adjust: impl FnOnce(&mut Case<'_>), events: &[Event]) -> String {
    with_machine(request, adjust, |mut machine| {
        let mut now = NOW.tick;
        let mut last = Action::Search;
        let mut step = |event: &Event| {
            if let (Action::Wait(deadline), Event::Pending) = (last, event) {
                now = deadline;
            }
            last = machine.step(*event, now);
            describe(last) + if std::mem::take(&mut machine.wants_refresh) { " and refresh" } else { "" }
        };
        events.iter().map(&mut step).collect::<Vec<_>>().join(", ")
    })
}

#[test]
fn hits_misses_and_stale_entries() {
    let stale = found(entry("max-age=60", 90));
    let confirmed = Event::Fetched(Fetched::Revalidated { status: 304, stored: Ok(()), is_sliced: false });
    let refused = Fetched::Refused {
        status: 200,
        refusal: Refusal::NoStore,
        is_worth_cutting: false,
        is_part_of_small: false,
    };
    let withdrawn =
        Event::Failed { status: 503, is_from_origin: true, is_bad_response: false, is_withdrawn: true };
    let marked = Event::Ticket { is_hit_for_miss: true, is_arriving: false };
    for (request, events, expected) in [
        ("GET /", &[found(entry("max-age=60", 0))][..], "serve Found [hit]"),
        (
            "GET /",
            &[MISS, TICKET, STORED],
            "claim+wait+lead, fetch Whole, serve Received [fwd=uri-miss; fwd-status=200; stored]",
        ),
        ("GET /", &[MISS, TICKET, Event::Fetched(refused)], "claim+wait+lead, fetch Whole, relay whole"),
        ("GET /", &[MISS, marked, Event::Fetched(refused)], "claim+wait+lead, fetch AsAsked, relay"),
        ("HEAD /", &[MISS, TICKET], "claim+wait, fetch AsAsked"),
        ("GET /\nCache-Control: only-if-cached", &[MISS, TICKET], "claim, NotCached"),
        (
            "GET /\nCache-Control: no-cache",
            &[found(entry("max-age=60", 0)), TICKET],
            "claim+lead, fetch Whole validating",
        ),
        ("GET /\nAuthorization: a", &[found(entry("max-age=60", 0)), TICKET], "claim, fetch AsAsked"),
        ("GET /", &[found(entry("no-cache", 0)), TICKET], "claim, fetch Whole validating"),
        (
            "GET /",
            &[stale, TICKET, confirmed],
            "claim+wait+lead, fetch Whole validating, serve Received [fwd=stale; fwd-status=304; stored]",
        ),
        ("GET /", &[stale, Event::Pending], "claim+wait+lead, serve Found [hit; detail=refreshing]"),
        (
            "GET /",
            &[found(entry("max-age=60, stale-while-revalidate=60", 90))],
            "serve Found [hit; detail=stale-while-revalidate] and refresh",
        ),
        (
            "GET /",
            &[stale, TICKET, DOWN],
            "claim+wait+lead, fetch Whole validating, serve Found [fwd=stale; detail=stale-on-error]",
        ),
        ("GET /", &[stale, TICKET, withdrawn], "claim+wait+lead, fetch Whole validating, Search"),
        (
            "GET /",
            &[found(entry("max-age=60, must-revalidate", 90)), TICKET, DOWN],
            "claim+wait+lead, fetch Whole validating, Fail(Stale, Some(504))",
        ),
    ] {
        assert_eq!(play(request, |_| {}, events), expected, "{request}");
    }
}

#[test]
fn waiting_for_another_fetch() {
    let brought = |control, fits| Event::Brought { entry: Some(entry(control, 0)), fits };
    let waiting = |rest: &[Event]| [&[MISS, Event::Pending], rest].concat();
    for (request, events, expected) in [
        (
            "GET /",
            waiting(&[brought("max-age=60", true)]),
            "wait 60000, serve Received [fwd=uri-miss; collapsed]",
        ),
        ("GET /", waiting(&[brought("max-age=60", false), MISS]), "wait 60000, Search, claim+wait+lead"),
        ("GET /", waiting(&[brought("no-cache", true), MISS]), "wait 60000, Search, claim"),
        (
            "GET /",
            waiting(&[RELEASED, MISS, Event::Pending, RELEASED, MISS]),
            "wait 60000, Search, claim+wait+lead, wait 60000, Search, claim",
        ),
        ("GET /", waiting(&[Event::Pending, DOWN]), "wait 60000, TimeOut, Fail(UriMiss, None)"),
        (
            "GET /\nCookie: sid=1",
            waiting(&[Event::Pending, MISS, TICKET]),
            "wait 450, Search, claim, fetch Whole",
        ),
    ] {
        assert_eq!(play(request, |_| {}, &events), format!("claim+wait+lead, {expected}"), "{request}");
    }
}

#[test]
fn the_shared_tier_is_asked_once() {
    let has = |age| Event::SharedTierHas(Some(entry("max-age=60", age).freshness));
    let stale = found(entry("max-age=60", 90));
    for (events, expected) in [
        (&[MISS, TICKET, has(0), Event::Adopted][..], "Adopt, serve Received [hit; detail=shared]"),
        (&[MISS, TICKET, Event::SharedTierHas(None)], "fetch Whole"),
        (
            &[MISS, TICKET, has(90), Event::Adopted, stale, TICKET],
            "Adopt, Search, claim+wait+lead, fetch Whole validating",
        ),
        (&[stale, TICKET, has(80)], "fetch Whole validating"),
    ] {
        let actions = play("GET /", |case| case.has_shared_tier = true, events);
        assert_eq!(actions, format!("claim+wait+lead, AskSharedTier, {expected}"));
    }
}

#[test]
fn ranges_and_slices() {
    use Readiness::{Fetching, Outdated, Unavailable};
    use Slicing::{InMemory, Off, OnDisk};
    let near = "GET /\nRange: bytes=0-";
    let arriving = Event::Ticket { is_hit_for_miss: false, is_arriving: true };
    let pieces = Event::Pieces;
    for (request, slicing, events, expected) in [
        (near, InMemory, &[MISS, TICKET][..], "claim+wait+lead, fetch Whole"),
        (near, OnDisk, &[MISS, TICKET], "claim+wait+lead, fetch Pieces"),
        (FAR, InMemory, &[MISS, TICKET, SLICED], "claim+wait+lead, fetch Pieces, check pieces"),
        (FAR, Off, &[MISS, TICKET], "claim, fetch AsAsked"),
        (FAR, OnDisk, &[MISS, arriving, MISS, arriving], "claim+wait+lead, Search, claim, fetch AsAsked"),
        (
            FAR,
            OnDisk,
            &[MISS, TICKET, Event::Fetched(Fetched::NotSliced), MISS, TICKET],
            "claim+wait+lead, fetch Pieces, Search, claim, fetch AsAsked",
        ),
        (FAR, OnDisk, &[sliced(), pieces(Fetching)], "check pieces, serve Found [fwd=partial]"),
        (
            FAR,
            OnDisk,
            &[sliced(), pieces(Unavailable), sliced(), TICKET],
            "check pieces, Search, claim, fetch AsAsked",
        ),
        (
            FAR,
            OnDisk,
            &[sliced(), pieces(Outdated), MISS, TICKET],
            "check pieces, Search, claim+wait+lead, fetch Pieces",
        ),
        ("GET /", Off, &[sliced(), TICKET], "claim+wait+lead, fetch Whole"),
    ] {
        assert_eq!(play(request, |case| case.slicing = slicing, events), expected, "{request} {slicing:?}");
    }
}

/// All that can come of an action. Empty for one that ends the request.
fn outcomes(action: Action) -> Vec<Event> {
    let entries = [entry("max-age=60", 0), entry("max-age=60", 90), entry("no-cache", 0)];
    let entries: Vec<_> =
        entries.iter().flat_map(|own| [*own, Summary { is_sliced: true, ..*own }]).collect();
    let brought = || entries.iter().map(|own| Event::Brought { entry: Some(*own), fits: own.is_sliced });
    match action {
        Action::Search => entries.iter().copied().map(found).chain([MISS]).collect(),
        Action::Claim(terms) => {
            let own = [Event::Changed, TICKET, Event::Ticket { is_hit_for_miss: false, is_arriving: true }];
            let joined = brought().filter(|_| terms.joins != Joining::None);
            own.into_iter().chain(terms.may_wait.then_some(Event::Pending)).chain(joined).collect()
        }
        Action::TakeTicket => vec![TICKET],
        Action::Wait(_) => brought().chain([Event::Pending, RELEASED]).collect(),
        Action::TimeOut => vec![DOWN],
        Action::AskSharedTier => {
            entries.iter().map(|own| Event::SharedTierHas(Some(own.freshness))).collect()
        }
        Action::Adopt => vec![Event::Adopted],
        Action::Fetch(plan) => {
            let far =
                Fetched::Entry { status: 200, stored: Ok(()), is_sliced: false, has_ranges_near: false };
            let confirmed = Fetched::Revalidated { status: 304, stored: Ok(()), is_sliced: true };
            let dropped = Event::Failed {
                status: 500,
                is_from_origin: true,
                is_bad_response: false,
                is_withdrawn: true,
            };
            let possible = [
                (true, DOWN),
                (true, Event::Fetched(far)),
                (plan.asking != Asking::AsAsked, SLICED),
                (plan.asking == Asking::Pieces, Event::Fetched(Fetched::NotSliced)),
                (plan.validates, Event::Fetched(confirmed)),
                (plan.has_stand_in, dropped),
            ];
            possible.into_iter().filter_map(|(is_possible, event)| is_possible.then_some(event)).collect()
        }
        Action::CheckPieces { .. } => {
            vec![Event::Pieces(Readiness::Outdated), Event::Pieces(Readiness::Unavailable)]
        }
        Action::Serve(..)
        | Action::Relay { .. }
        | Action::NotCached
        | Action::TooManyMisses
        | Action::Fail(..) => Vec::new(),
    }
}

proptest! {
    #[test]
    fn every_request_ends_whatever_happens(
        request in prop::sample::select(vec!["GET /", "HEAD /", FAR, "GET /\nCookie: a", "GET /\nCache-Control: no-cache"]),
        has_shared_tier: bool,
        choices in prop::collection::vec(any::<prop::sample::Index>(), 6 * usize::from(SEARCH_LIMIT + 2)),
    ) {
        let has_ended = with_machine(request, |case| case.has_shared_tier = has_shared_tier, |mut machine| {
            let mut action = Action::Search;
            let mut now = NOW.tick;
            for choice in choices {
                let possible = outcomes(action);
                if possible.is_empty() {
                    return true;
                }
                let event = *choice.get(&possible);
                if let (Action::Wait(deadline), Event::Pending) = (action, event) {
                    now = now.max(deadline);
                }
                action = machine.step(event, now);
            }
            false
        });
        prop_assert!(has_ended);
    }
}
