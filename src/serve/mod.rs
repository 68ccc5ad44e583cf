//! A request's life. `docs/architecture.md` has the diagram.
//!
//! [`Service::quick`] answers a fresh hit on the spot. Every other request goes to
//! [`Service::handle`], which checks access, and then reads a local file, passes the request to the
//! origin, or looks it up, waits, and fetches.

mod admit;
mod answer;
mod client;
mod fetch;
mod forward;
mod from_file;
mod local;
mod lookup;
mod multipart;
mod page;
mod pass;
mod quick;
mod relay;
mod report;
mod request;
mod send;
mod slice;
mod tunnel;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use crate::access::{self, Verdict};
use crate::config::Config;
use crate::config::routes::{Destination, Rejection, Router};
use crate::http::uri::Target;
use crate::http::{Method, RequestCopy};
use crate::origin::{self, Addresses, OriginError};
use crate::policy::key::KeyBuilder;
use crate::policy::{Wishes, scope};
use crate::store::{HotTable, OwnedKey, Store};
use crate::telemetry::log::Quoted;
use request::Routed;

pub use crate::origin::files::Files;
pub use client::{Broken, Outline, Sink, Source};
pub use page::Page;
pub use quick::{Cursor, Quick};
pub use request::{Endpoint, OwnedRequest, Peer};

/// What all workers have in common.
pub struct Shared {
    pub config: Arc<Config>,
    pub store: &'static Store,
    /// For each of the configuration's upstreams.
    addresses: Vec<Arc<Addresses>>,
    files: Arc<Files>,
}

impl Shared {
    pub fn new(config: Arc<Config>, files: Files, store: &'static Store) -> std::io::Result<Arc<Self>> {
        let addresses = config
            .upstreams
            .iter()
            .map(|upstream| Addresses::watch(&upstream.site))
            .collect::<Result<_, _>>()?;
        Ok(Arc::new(Self { store, addresses, files: files.charged_to(store).into(), config }))
    }
}

/// One worker's means of answering requests.
pub struct Service {
    shared: Arc<Shared>,
    /// For each of the configuration's upstreams.
    origins: Vec<Rc<origin::Client>>,
    /// Never borrowed across a wait.
    local: RefCell<Local>,
}

struct Local {
    hot: HotTable,
    keys: KeyBuilder,
    router: Router,
    routed: Routed,
}

impl Service {
    pub fn new(shared: Arc<Shared>) -> Rc<Self> {
        let upstreams = shared.addresses.iter().zip(&shared.config.upstreams);
        let origins = upstreams
            .map(|(addresses, upstream)| origin::Client::new(Arc::clone(addresses), upstream.clone()).into());
        let local = Local {
            hot: HotTable::new(shared.store),
            keys: KeyBuilder::default(),
            router: Router::new(Arc::clone(&shared.config)),
            routed: Routed::default(),
        };
        Rc::new(Self { origins: origins.collect(), shared, local: RefCell::new(local) })
    }

    pub fn config(&self) -> &Config {
        &self.shared.config
    }

    /// Answers any request. The end of the response is left in `sink` for the caller to flush.
    pub async fn handle(
        self: &Rc<Self>,
        request: &Rc<OwnedRequest>,
        source: &mut impl Source,
        sink: &mut impl Sink,
    ) -> Result<(), Broken> {
        let mut request = Rc::clone(request);
        let page = loop {
            let route = request.route();
            let is_guarded = !matches!(route.destination, Destination::Redirect { is_guarded: false, .. });
            if is_guarded
                && request.with_facts(|facts| access::check(&route.profile.guard, facts)) != Verdict::Granted
            {
                break Page::rejected(Rejection::Forbidden);
            }
            request = match route.destination {
                Destination::Rejected(rejection) => break Page::rejected(rejection),
                Destination::Redirect { status, .. } => {
                    break Page::redirect(status, &route.target, &request);
                }
                Destination::Origin(_) => return self.proxy(&request, source, sink).await,
                Destination::File(_) => match Box::pin(local::answer(self, &request, sink)).await? {
                    Some(index) => index,
                    None => return Ok(()),
                },
            };
        };
        page.answer(&request, sink);
        Ok(())
    }

    async fn proxy(
        self: &Rc<Self>,
        request: &Rc<OwnedRequest>,
        source: &mut impl Source,
        sink: &mut impl Sink,
    ) -> Result<(), Broken> {
        let (presented, profile) = (request.presented(), request.profile());
        let wishes = Wishes::of(presented.fields(), &profile.rules);
        match profile.outcome.refusal.or_else(|| scope::bypass(&presented, &wishes)) {
            None => lookup::answer(self, request, wishes, sink).await,
            Some(_)
                if wishes.only_if_cached && matches!(request.head().method, Method::Get | Method::Head) =>
            {
                Page::NOT_CACHED.answer(request, sink);
                Ok(())
            }
            Some(refusal) => Box::pin(pass::pass(self, request, refusal, source, sink)).await,
        }
    }

    /// Lets go of what has fallen out of use. Call it a few times a second.
    pub fn tidy(&self) {
        self.local.borrow_mut().hot.sweep();
        self.origins.iter().for_each(|origin| origin.close_expired());
    }

    pub fn free_descriptors(&self) {
        self.origins.iter().for_each(|origin| origin.close_idle());
    }

    /// The request that the same client would have made for another target.
    fn reroute(&self, request: &OwnedRequest, target: Target<'_>) -> Rc<OwnedRequest> {
        let Local { router, routed, .. } = &mut *self.local.borrow_mut();
        let mut other = RequestCopy::of(request.sent().request);
        other.set_target(target);
        routed.route(other.view(), &request.peer, router, self.config());
        OwnedRequest::new(other, &request.peer, routed, router)
    }

    fn key(&self, request: &OwnedRequest) -> OwnedKey {
        let (presented, keys) = (request.presented(), &mut self.local.borrow_mut().keys);
        self.shared
            .store
            .key(keys.build(presented.site, presented.request.target(), &request.profile().rules))
            .into()
    }

    fn origin(&self, request: &OwnedRequest) -> &Rc<origin::Client> {
        &self.origins[request.upstream()]
    }

    fn log_failure(&self, request: &OwnedRequest, error: &OriginError) {
        let mut subject = [request.request().method_text(), b" "].concat();
        request.request().target().write(&mut subject);
        log_failure(self.origin(request), &subject, error);
    }
}

fn log_failure(origin: &origin::Client, subject: &[u8], error: &OriginError) {
    tracing::warn!("origin {} failed {}: {error}", origin.upstream.site, Quoted(subject));
}
