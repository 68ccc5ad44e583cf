//! The filters that run once: making a stored body's other forms, and choosing among them.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::client::Settled;
use super::send::Held;
use super::tap::Tap;
use super::{OwnedRequest, Service, expansion};
use crate::filter::compress::{self, Encoder, Sequel};
use crate::filter::include;
use crate::http::{Coding, Name};
use crate::policy::conditions::Modified;
use crate::policy::{Freshness, Presented};
use crate::route::Route;
use crate::route::facts::Facts;
use crate::route::filters::Chain;
use crate::runtime::{Tick, spawn};
use crate::store::{Blocks, Content, Derived, Description, Duty, Entry, Form};

/// How long a client waits for a shared compression before it gets one of its own: while the body
/// is still arriving, and once it is there.
const ARRIVAL_WAIT: Duration = Duration::from_millis(250);
const COMPRESSION_WAIT: Duration = Duration::from_secs(2);
/// A larger body is filtered for each client.
const LIMIT_BYTES: u64 = 32 << 20;

pub(super) type Coded<'a> = Option<(Coding, &'a Arc<Blocks>)>;

/// The entry and the coded body that answer a request, if they have been made. Allocates nothing.
pub(super) fn ready<'a>(
    service: &Service,
    entry: &'a Entry,
    route: &Route,
    presented: &Presented<'_>,
    facts: Facts<'_>,
) -> Option<(&'a Entry, Coded<'a>)> {
    let chain = route.profile.filters.chain(route.name(), entry.media_type());
    let entry = match chain.syntaxes.any().then(|| entry.derived(Form::Expanded)) {
        None => entry,
        Some(Some(Derived::Expanded(page, number))) if is_usable(page, *number, service, presented) => page,
        Some(_) => return None,
    };
    let Some(coding) = compress::choose(chain.codings, facts) else {
        return (!compress::may_resume_coded(chain.codings, facts)).then_some((entry, None));
    };
    match entry.derived(Form::Coded(coding)).filter(|_| !chain.compresses_for_each)? {
        Derived::Coded(body) => Some((entry, Some((coding, body)))),
        Derived::Needless => Some((entry, None)),
        _ => None,
    }
}

/// `number` is that of the configuration under which the page was expanded.
fn is_usable(page: &Entry, number: u64, service: &Service, presented: &Presented<'_>) -> bool {
    number == service.shared.number && page.freshness.barred.find_in(presented).is_none()
}

/// What is left to do for one client.
#[derive(Default)]
pub(super) struct Prepared {
    pub(super) settled: Settled,
    pub(super) coded: Option<(Coding, Arc<Blocks>)>,
    /// The body is a source, about which the client's conditions say nothing.
    pub(super) ignores_conditions: bool,
}

/// Makes what `ready` lacks, or waits for it. It may put the expanded page in the entry's place.
pub(super) async fn prepare(
    service: &Rc<Service>,
    request: &Rc<OwnedRequest>,
    held: &mut Held,
    is_stored: bool,
) -> Prepared {
    let (route, mut prepared) = (request.route(), Prepared::default());
    let chain = route.profile.filters.chain(route.name(), held.entry.media_type());
    let is_in_memory = !matches!(held.entry.content(), Content::File(_) | Content::Local(_));
    let mut is_shared = is_stored && is_in_memory && held.entry.length() <= Some(LIMIT_BYTES);
    if chain.syntaxes.any() {
        // A file is in memory for a moment even where nothing is cached.
        let is_cached = held.entry.file().is_none_or(|file| file.has_own_lifetime && file.refusal.is_none());
        let page = if is_shared && is_cached && !chain.includes_for_each {
            expanded(service, request, held, chain).await
        } else {
            None
        };
        let Some(page) = page else { return Prepared { ignores_conditions: true, ..prepared } };
        is_shared = page.1;
        (held.entry, held.reader, prepared.settled.includes) = (page.0, None, true);
    }

    let coding = request.with_facts(|facts| compress::choose(chain.codings, facts));
    let Some(coding) = coding.filter(|_| is_shared && !chain.compresses_for_each) else { return prepared };
    let (derived_bodies, form) = (service.shared.store.derived_bodies_of(&held.entry), Form::Coded(coding));
    if let Some((duty, source)) =
        derived_bodies.claim(form).and_then(|duty| Some((duty, Held::of(&held.entry)?)))
    {
        spawn(compress_once(Rc::clone(service), Rc::clone(request), source, coding, duty));
    }
    let patience = if held.reader.is_some() { ARRIVAL_WAIT } else { COMPRESSION_WAIT };
    match derived_bodies.wait(form, Tick::after(patience)).await {
        Some(Derived::Coded(body)) => {
            (prepared.coded, prepared.settled.coding) = (Some((coding, Arc::clone(body))), true)
        }
        Some(Derived::Needless) => prepared.settled.coding = true,
        _ => {}
    }
    prepared
}

async fn compress_once(
    service: Rc<Service>,
    request: Rc<OwnedRequest>,
    source: Held,
    coding: Coding,
    duty: Duty,
) {
    let (store, head) = (service.shared.store, source.entry.head());
    if !head.has_body() || !compress::may_apply(&head, Chain { codings: [true; 3], ..Chain::default() }) {
        return duty.fulfil(Derived::Needless);
    }
    let Some(mut encoder) = Encoder::new(coding, &request.profile().filters, store) else { return };
    let mut tap = Tap::new(async |pipe| source.send_whole_body(&service, &request, pipe).await);
    let (mut body, mut plain_bytes) = (store.gather(LIMIT_BYTES), 0);
    loop {
        let Ok((pieces, is_last)) = tap.next().await else { return };
        plain_bytes += pieces.iter().map(|piece| piece.len() as u64).sum::<u64>();
        let Ok(coded) = encoder.encode(pieces, if is_last { Sequel::End } else { Sequel::More }).await else {
            return;
        };
        if plain_bytes > LIMIT_BYTES || body.push(&coded).is_none() {
            return duty.fulfil(Derived::Unshared);
        }
        if is_last {
            break;
        }
    }
    if body.length() >= plain_bytes {
        duty.fulfil(Derived::Needless);
    } else if let Some(body) = body.finish() {
        duty.fulfil(Derived::Coded(body));
    }
}

/// The page with its includes in place, and whether other clients get it too.
async fn expanded(
    service: &Rc<Service>,
    request: &Rc<OwnedRequest>,
    held: &Held,
    chain: Chain,
) -> Option<(Arc<Entry>, bool)> {
    let (store, source) = (service.shared.store, &held.entry);
    let derived_bodies = store.derived_bodies_of(source);
    let Some(duty) = derived_bodies.claim(Form::Expanded) else {
        let deadline = Tick::after(request.profile().lock_max_age);
        let Derived::Expanded(page, number) = derived_bodies.wait(Form::Expanded, deadline).await? else {
            return None;
        };
        // A reload may have put a rule on one of its parts.
        if *number < service.shared.number {
            store.discard(source);
        }
        return is_usable(page, *number, service, &request.presented()).then(|| (Arc::clone(page), true));
    };
    let (mut head, reading) = (source.head(), Held::of(source)?);
    if !head.has_body() || head.fields.view().has(Name::ContentEncoding) {
        duty.fulfil(Derived::Unshared);
        return None;
    }
    let mut body = store.gather(LIMIT_BYTES);
    let mut tap = Tap::new(async |pipe| {
        let mut input = Tap::new(async |pipe| reading.send_whole_body(service, request, pipe).await);
        expansion::run(service, request, &head, chain.syntaxes, &mut input, pipe).await
    });
    if tap.gather(&mut body).await.is_none() {
        duty.fulfil(Derived::Unshared);
        return None;
    }
    let outcome = tap.finish().await.ok()?;
    // Only an operator who has put the cache after the includes can have meant to keep what changes.
    let is_personal =
        !outcome.audience.is_everyone(request.profile()) || (outcome.is_volatile && !chain.has_marker);
    include::relabel(&mut head, is_personal || outcome.has_failed_part);
    let description = Description {
        key: source.key(),
        variant: &[],
        head: &head,
        freshness: Freshness { barred: outcome.audience.barred(), ..source.freshness },
        modified: Modified::UNKNOWN,
    };
    let page = store.account_for(Entry::new(description, Content::Blocks(body.finish()?)));
    if is_personal {
        duty.fulfil(Derived::Unshared);
    } else if !outcome.has_failed_part {
        duty.fulfil(Derived::Expanded(Arc::clone(&page), service.shared.number));
    }
    Some((page, !is_personal && !outcome.has_failed_part))
}
