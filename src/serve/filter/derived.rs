//! The filters that run once: making a stored body's other forms, and choosing among them.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::compression::Compression;
use super::remaking::Remaking;
use crate::filter::compress::{self, Encoder};
use crate::filter::include;
use crate::http::Coding;
use crate::policy::conditions::Modified;
use crate::policy::{Freshness, Presented, steering, tags, vary};
use crate::route::Route;
use crate::route::facts::Facts;
use crate::route::filters::Chain;
use crate::runtime::{Tick, spawn};
use crate::serve::cache::patience_for_others;
use crate::serve::response::{Body, Frame, Head, Held, Producer, Response, StoredBody};
use crate::serve::{Broken, Exchange, Service};
use crate::store::{Blocks, Content, Derived, Description, Duty, Entry, Form, Gathering};

/// How long a client waits for a shared compression before it gets one of its own: while the body
/// is still arriving, and once it is there.
const ARRIVAL_WAIT: Duration = Duration::from_millis(250);
const COMPRESSION_WAIT: Duration = Duration::from_secs(2);
/// A larger body is filtered for each client.
const LIMIT_BYTES: u64 = 32 << 20;

pub(in crate::serve) type Coded<'a> = Option<(Coding, &'a Arc<Blocks>)>;

/// The entry and the coded body that answer a request, if they have been made. Allocates nothing.
pub(in crate::serve) fn ready<'a>(
    service: &Service,
    entry: &'a Arc<Entry>,
    route: &Route,
    presented: &Presented<'_>,
    facts: Facts<'_>,
) -> Option<(&'a Arc<Entry>, Coded<'a>)> {
    let chain = chain_of(entry, route);
    if entry.is_coded() && !chain.may_inflate {
        return (!is_from_before_includes(entry, route)).then_some((entry, None));
    }
    let entry = match (chain.remakes_body() || entry.is_coded()).then(|| entry.derived(Form::Expanded)) {
        None => entry,
        Some(Some(Derived::Expanded(page, number))) if is_usable(page, *number, service, presented) => page,
        Some(Some(Derived::Needless)) if chain.spares_plain => entry,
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

pub(super) fn chain_of(entry: &Entry, route: &Route) -> Chain {
    route.profile.filters.chain(route.name(), entry.media_type(), || steering::asks_for_esi(entry.steering()))
}

/// Whether a whole stored body is known to have no ESI. It is searched once.
pub(super) async fn lacks_markup(response: &Response) -> bool {
    let Head::Stored(entry) = &response.head else { return false };
    if matches!(entry.content(), Content::Filling(_)) {
        return false;
    }
    let bodies = response.exchange.service.shared.store.derived_bodies_of(entry);
    if let Some(duty) = bodies.claim(Form::Expanded)
        && let Some(mut body) = read_aside(&response.exchange, entry)
    {
        // Every mark has one of these, and they may lie across two blocks.
        let mut window = Vec::new();
        let derived = loop {
            match body.next().await {
                Ok(Frame::Data(data)) => window.extend_from_slice(data.bytes()),
                Ok(_) => break Derived::Needless,
                Err(Broken) => return false,
            }
            if [b"<esi:", b"/esi:", b"--esi"]
                .iter()
                .any(|mark| memchr::memmem::find(&window, *mark).is_some())
            {
                break Derived::Unshared;
            }
            window.drain(..window.len().saturating_sub("<esi".len()));
        };
        duty.fulfil(derived);
    }
    matches!(bodies.get(Form::Expanded), Some(Derived::Needless))
}

/// Whether it is a page that the origin was allowed to compress, as it had no includes then.
pub(super) fn is_from_before_includes(entry: &Entry, route: &Route) -> bool {
    entry.is_coded() && chain_of(entry, route).wants_plain() && vary::selects_by_coding(entry.variant())
}

/// `number` is that of the configuration under which the page was expanded.
fn is_usable(page: &Entry, number: u64, service: &Service, presented: &Presented<'_>) -> bool {
    number == service.shared.number && page.freshness.barred.find_in(presented).is_none()
}

/// Whether the response is a body in the cache's memory, which other clients get too.
pub(super) fn may_be_derived_from(response: &Response) -> bool {
    let Head::Stored(entry) = &response.head else { return false };
    // A file has a refusal wherever nothing is cached, and is in memory nevertheless.
    let is_stored = entry.file().is_some() || response.report.trip().is_none_or(|trip| trip.stored.is_ok());
    let is_in_memory =
        matches!(entry.content(), Content::Inline(_) | Content::Blocks(_) | Content::Filling(_));
    is_stored && is_in_memory && entry.length() <= Some(LIMIT_BYTES)
}

/// A reader that holds no client up, and that gives up if the body turns out too large to store.
fn read_aside(exchange: &Rc<Exchange>, entry: &Arc<Entry>) -> Option<Body> {
    let mut held = Held::of(entry)?;
    held.reader.iter_mut().for_each(|reader| reader.make_optional());
    Some(Body::Stored(StoredBody::new(exchange, held)))
}

/// Returns whether it fits.
async fn gather(producer: &mut impl Producer, gathering: &mut Gathering) -> Result<bool, Broken> {
    while let Frame::Data(data) = producer.next().await? {
        if gathering.push(data.bytes()).is_none() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Makes the coded body or waits for it, and gives it to the response. Returns false if it is still to be
/// compressed for this client.
pub(super) async fn put_coded(response: &mut Response, coding: Coding) -> bool {
    let Head::Stored(entry) = &response.head else { return false };
    let exchange = &response.exchange;
    let bodies = exchange.service.shared.store.derived_bodies_of(entry);
    let form = Form::Coded(coding);
    if let Some((duty, plain)) =
        bodies.claim(form).and_then(|duty| Some((duty, read_aside(exchange, entry)?)))
    {
        spawn(compress_once(Rc::clone(exchange), Arc::clone(entry), plain, coding, duty));
    }
    let patience =
        if matches!(entry.content(), Content::Filling(_)) { ARRIVAL_WAIT } else { COMPRESSION_WAIT };
    match bodies.wait(form, Tick::after(patience)).await {
        Some(Derived::Coded(body)) => {
            response.body = Body::Blocks(Arc::clone(body), 0..body.length());
            response.length = Some(body.length());
            response.coding = Some(coding);
            true
        }
        Some(Derived::Needless) => true,
        _ => false,
    }
}

async fn compress_once(exchange: Rc<Exchange>, entry: Arc<Entry>, plain: Body, coding: Coding, duty: Duty) {
    let store = exchange.service.shared.store;
    let head = entry.head();
    if !head.has_body() || !compress::may_apply(&head, Chain { codings: [true; 3], ..Chain::default() }) {
        return duty.fulfil(Derived::Needless);
    }
    let Some(encoder) = Encoder::new(coding, &exchange.profile().filters, store) else { return };
    let mut coded = store.gather(LIMIT_BYTES);
    let Ok(fits) = gather(&mut Compression::unhurried(encoder, plain), &mut coded).await else { return };
    if !fits || entry.length() > Some(LIMIT_BYTES) {
        duty.fulfil(Derived::Unshared);
    } else if Some(coded.length()) >= entry.length() {
        duty.fulfil(Derived::Needless);
    } else if let Some(coded) = coded.finish() {
        duty.fulfil(Derived::Coded(coded));
    }
}

/// A page with its includes in place.
pub(super) struct ExpandedPage {
    entry: Arc<Entry>,
    /// Whether other clients get it too.
    pub(super) is_shared: bool,
}

impl ExpandedPage {
    pub(super) fn in_place_of(self, source: Response) -> Response {
        let page = Response::stored(&source.exchange, Held::complete(self.entry), source.report);
        Response { own_fields: source.own_fields, audience: source.audience, ..page }
    }
}

/// Makes it, or waits for it. `None` if it is to be made for this client as it is sent.
pub(super) async fn expanded(response: &Response, chain: Chain) -> Option<ExpandedPage> {
    let Head::Stored(source) = &response.head else { return None };
    // A file is in memory for a moment even where nothing is cached.
    let lasts = source.file().is_none_or(|file| file.has_own_lifetime && file.refusal.is_none());
    // The other filters need nothing but the body, so they can keep up with one that is still arriving.
    let is_whole = !matches!(source.content(), Content::Filling(_));
    (if chain.syntaxes.any() { lasts } else { is_whole }).then_some(())?;
    let exchange = &response.exchange;
    let shared = &exchange.service.shared;
    let bodies = shared.store.derived_bodies_of(source);
    if let Some(duty) = bodies.claim(Form::Expanded) {
        return expand_once(exchange, source, chain, duty).await;
    }
    let deadline = Tick::after(patience_for_others(&exchange.presented(), exchange.profile().lock_max_age));
    let Derived::Expanded(page, number) = bodies.wait(Form::Expanded, deadline).await? else { return None };
    // A reload may have put a rule on one of its parts.
    if *number < shared.number {
        shared.store.discard(source);
    }
    is_usable(page, *number, &exchange.service, &exchange.presented())
        .then(|| ExpandedPage { entry: Arc::clone(page), is_shared: true })
}

async fn expand_once(
    exchange: &Rc<Exchange>,
    source: &Arc<Entry>,
    chain: Chain,
    duty: Duty,
) -> Option<ExpandedPage> {
    let shared = &exchange.service.shared;
    let ban_count = shared.store.ban_count();
    let mut head = source.head();
    let mut expansion = Remaking::new(exchange, &mut head, chain, read_aside(exchange, source)?);
    let mut body = shared.store.gather(LIMIT_BYTES);
    if !gather(&mut expansion, &mut body).await.unwrap_or(false) {
        duty.fulfil(Derived::Unshared);
        return None;
    }
    let outcome = expansion.into_outcome();
    // Only an operator who has put the cache after the includes can have meant to keep what changes.
    let is_personal =
        !outcome.audience.is_everyone(exchange.profile()) || (outcome.is_volatile && !chain.has_marker);
    include::relabel(&mut head, is_personal || outcome.has_failed_part);
    tags::add_hidden(&mut head, &outcome.tags);
    let description = Description {
        key: source.key(),
        variant: &[],
        head: &head,
        freshness: Freshness { barred: outcome.audience.barred(), ..source.freshness },
        modified: Modified::UNKNOWN,
    };
    let entry = shared.store.account_for(Entry::new(description, Content::Blocks(body.finish()?)));
    // The page did not have its fragments' tags yet when such a purge came.
    let may_be_purged = || !outcome.tags.is_empty() && shared.store.ban_count() != ban_count;
    let is_shared = !is_personal && !outcome.has_failed_part && !may_be_purged();
    if is_personal {
        duty.fulfil(Derived::Unshared);
    } else if is_shared {
        duty.fulfil(Derived::Expanded(Arc::clone(&entry), shared.number));
        if may_be_purged() {
            shared.store.discard(source);
        }
    }
    Some(ExpandedPage { entry, is_shared })
}
