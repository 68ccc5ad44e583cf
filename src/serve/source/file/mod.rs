//! A request for a local file that is not a quick hit.
//!
//! A file is an entry in the memory tier like any other. Unless it has a lifetime of its own, the
//! entry lasts under a second, and the request that finds it lapsed looks at the file again.

mod entry;
mod listing;
mod locate;
mod preference;
mod variants;

use std::rc::Rc;
use std::sync::Arc;

use crate::filter::compress;
use crate::http::uri::{self, Target};
use crate::http::{Method, Name, RequestCopy};
use crate::origin::files::FileError;
use crate::policy::reuse::{self, Reuse};
use crate::policy::{Refusal, RequestDirectives, conditions, scope};
use crate::route::Rejection;
use crate::runtime::{Moment, Tick};
use crate::serve::deliver::{Report, Trip};
use crate::serve::exchange::RequestBody;
use crate::serve::response::{Held, Response};
use crate::serve::{Exchange, Forward, Page, redirection, respond_to_subrequest};
use crate::store::{Entry, FileSource};
use crate::telemetry::log::Quoted;
use entry::Making;
use locate::{Located, Locator, Place};

/// How often a file that changes while it is read is tried.
const ATTEMPTS: usize = 3;
const METHODS: &str = "GET, HEAD, POST, OPTIONS";

enum Outcome {
    Send(Arc<Entry>, Report),
    Page(Page),
    /// With field lines to add.
    Elsewhere(Rc<Exchange>, Vec<u8>),
    Listing(Box<Response>),
}

pub(in crate::serve) async fn respond(exchange: &Rc<Exchange>, body: &mut RequestBody<'_>) -> Response {
    let mut result = Err(FileError::Changed);
    for _ in 0..ATTEMPTS {
        if let Err(FileError::Changed) = result {
            result = decide(exchange).await;
        }
    }
    if let Err(FileError::NotFound) = result {
        if let Some(program) = Box::pin(locate::program_above(exchange)).await {
            result = Ok(Outcome::Elsewhere(program, Vec::new()));
        } else if let Some(target) = fallback(exchange) {
            return Box::pin(redirection::follow(exchange, Target::parse(&target), body)).await;
        }
    }
    let page = match result {
        Ok(Outcome::Send(entry, report)) if meets_preconditions(exchange, &entry) => {
            return Response::stored(exchange, Held::complete(entry), report);
        }
        Ok(Outcome::Send(..)) => {
            Page::new(412, "precondition", "the file is not the version that the request names")
        }
        Ok(Outcome::Listing(response)) => return *response,
        Ok(Outcome::Elsewhere(other, fields)) => {
            let mut response = Box::pin(respond_to_subrequest(other, body)).await;
            if response.head.status() < 300 {
                response.own_fields.extend(fields);
            }
            response.audience.include(exchange.audience());
            return response;
        }
        Ok(Outcome::Page(page)) => page,
        Err(FileError::NotFound) => Page::rejected(Rejection::NotFound),
        Err(FileError::Forbidden) => Page::rejected(Rejection::Forbidden),
        Err(FileError::Changed) => {
            Page::new(503, "file-changing", "the file is being written").with("Retry-After", "1")
        }
        Err(FileError::Failed(error)) => {
            tracing::warn!("cannot read {}: {error}", Quoted(&exchange.route().target));
            Page::new(503, "file-failed", "the file cannot be read")
        }
    };
    page.respond(exchange)
}

/// The target of `FallbackResource`, unless that is what is missing.
fn fallback(exchange: &Exchange) -> Option<Vec<u8>> {
    let fallback = Target::parse(exchange.profile().files.fallback.as_ref()?);
    let (own, mut path) = (&exchange.route().path, Vec::new());
    if !fallback.path.starts_with(b"/") {
        uri::encode_path(&own[..=memchr::memrchr(b'/', own)?], &mut path);
    }
    path.extend_from_slice(fallback.path);
    let mut target = Vec::new();
    Target { path: &path, query: fallback.query.or(exchange.request().target().query) }.write(&mut target);
    (!uri::decoded(&path).eq(own.iter().copied())).then_some(target)
}

fn meets_preconditions(exchange: &Exchange, entry: &Entry) -> bool {
    let asked = exchange.request();
    let with_plain_tags = (exchange.is_filtered() && asked.fields().has(Name::IfMatch)).then(|| {
        let mut copy = RequestCopy::of(asked);
        compress::add_plain_tags(&mut copy.fields_mut());
        copy
    });
    let asked = with_plain_tags.as_ref().map_or(asked, RequestCopy::view);
    conditions::meets_preconditions(asked.fields(), &entry.validators(), Moment::now())
}

async fn decide(exchange: &Rc<Exchange>) -> Result<Outcome, FileError> {
    let service = &exchange.service;
    let store = service.shared.store;
    let presented = exchange.presented();
    let rules = &exchange.profile().rules;
    let key = exchange.key();
    let directives = RequestDirectives::of(presented.fields(), rules);
    let bypass = scope::bypass(&presented, &directives);
    let judge =
        |entry: &Arc<Entry>| reuse::decide(&entry.freshness, &presented, &directives, Tick::now(), rules);
    let hit = |previous: &Option<Arc<Entry>>| {
        let entry = previous.as_ref().filter(|entry| bypass.is_none() && judge(entry) == Reuse::Fresh)?;
        entry.count_use();
        Some(Outcome::Send(Arc::clone(entry), entry.file().map_or(Report::Hit, hit_report)))
    };
    let previous = store.find(key, &presented).entry;
    if let Some(hit) = hit(&previous) {
        return Ok(hit);
    }

    // Both before the look, so that neither a purge nor a change during it is missed.
    let ticket = store.ticket(key).with_disk(false);
    let began = Moment::now();
    let own_place = Place { partition: None, previous: previous.clone() };
    let located = Locator { service, key, own_place }.locate(exchange).await;
    if let (Some(entry), Err(FileError::NotFound | FileError::Forbidden)) = (&previous, &located) {
        store.discard(entry);
    }
    let found = match (located?, exchange.head().method) {
        (Located::Page(page), _) => return Ok(Outcome::Page(page)),
        (Located::Elsewhere(other, fields), _) => return Ok(Outcome::Elsewhere(other, fields)),
        (Located::Listing, Method::Get | Method::Head | Method::Post) => {
            return Ok(Outcome::Listing(Box::pin(listing::respond(exchange)).await?.into()));
        }
        (Located::File(found), Method::Get | Method::Head | Method::Post) => found,
        (_, Method::Options) => {
            return Ok(Outcome::Page(
                Page::new(200, "method", "see the Allow header").with("Allow", METHODS),
            ));
        }
        _ => {
            return Ok(Outcome::Page(
                Page::new(405, "method", "files can only be read").with("Allow", METHODS),
            ));
        }
    };
    let previous = found.place.previous.clone();
    if let Some(hit) = found.place.partition.as_ref().and_then(|_| hit(&previous)) {
        return Ok(hit);
    }
    let reuse = previous.as_ref().map(judge);
    let known = previous.as_ref().and_then(|entry| entry.file());
    let is_unchanged = known.is_some_and(|known| known.version == found.version);
    let declined = bypass.or((!exchange.may_store()).then_some(Refusal::NoCacheVariable));
    let ticket =
        (declined.is_none() && !exchange.audience().is_one_client() && reuse != Some(Reuse::Forbidden))
            .then_some(ticket);
    let making = Making::new(exchange, found, began);
    let (entry, stored) = making.make(previous.as_deref(), ticket).await?;

    let trip = |forward, status, stored| Trip { forward, status, stored };
    let forward = match reuse {
        _ if bypass.is_some() => Forward::Bypass,
        None => Forward::UriMiss,
        Some(Reuse::Doubted | Reuse::Forbidden) => Forward::Request,
        Some(_) => Forward::Stale,
    };
    let report = match (entry.file(), declined.map_or(stored, Err)) {
        (Some(source), _) if source.refusal.is_some() => hit_report(source),
        (_, Ok(()))
            if is_unchanged
                && (forward == Forward::Request || known.is_some_and(|known| known.has_own_lifetime)) =>
        {
            Report::Revalidated(trip(forward, 304, Ok(())))
        }
        (_, Ok(())) if is_unchanged => Report::Hit,
        (_, stored) => Report::Fetched(trip(forward, 200, stored)),
    };
    Ok(Outcome::Send(entry, report))
}

/// A file is kept in memory even where nothing is cached, but the client is told what the
/// configuration says.
pub(in crate::serve) fn hit_report(source: &FileSource) -> Report {
    let forward = match source.refusal {
        None => return Report::Hit,
        Some(Refusal::Disabled) if source.is_kept => return Report::Kept,
        Some(Refusal::Disabled | Refusal::Protected) => Forward::Bypass,
        Some(_) => Forward::UriMiss,
    };
    Report::Fetched(Trip { forward, status: 200, stored: source.refusal.map_or(Ok(()), Err) })
}
