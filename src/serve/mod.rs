//! A request's life. `docs/architecture.md` has the diagram.
//!
//! [`Service::quick`] answers a fresh hit on the spot. Every other request goes to
//! [`Service::handle`], which checks access, and then reads a local file, passes the request to the
//! origin, or looks it up, waits, and fetches. Any filters for this client pull from that.

mod access_log;
mod admit;
mod answer;
mod client;
mod expansion;
mod fetch;
mod filtered;
mod forward;
mod fragment;
mod from_file;
mod gate;
mod local;
mod lookup;
mod multipart;
mod observe;
mod page;
mod pass;
mod purge;
mod quick;
mod relay;
mod rendition;
mod report;
mod request;
mod send;
mod shared;
mod slice;
mod tap;
mod tunnel;

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::access::Logins;
use crate::config::Config;
use crate::config::routes::{Destination, Router};
use crate::http::uri::{OwnedSite, Target};
use crate::http::{Method, Name, RequestCopy, ResponseHead};
use crate::origin::{self, Backend, OriginError, Outgoing, Pool, Response, Strangers};
use crate::policy::key::KeyBuilder;
use crate::policy::{Wishes, scope};
use crate::runtime::{Tick, spawn};
use crate::store::{self, HotTable, OwnedKey};
use crate::telemetry::log::Quoted;
use crate::telemetry::popular::Popular;
use access_log::{AccessLogs, Subject};
use observe::{Observed, Record};
use request::{Inclusion, Routed};

pub use client::{Broken, Outline, Settled, Sink, Source};
pub use page::Page;
pub use quick::{Cursor, Quick};
pub use report::{Forward, Report};
pub use request::{Endpoint, OwnedRequest, Peer};
pub use shared::{Resources, Shared};

/// Another request to answer instead, as when a directory's index is not a plain file.
type Handover = Option<Rc<OwnedRequest>>;

/// One worker's means of answering requests under one configuration.
pub struct Service {
    shared: Arc<Shared>,
    /// For each of the configuration's upstreams.
    origins: Vec<Rc<origin::Client>>,
    strangers: RefCell<Strangers>,
    pools: Vec<Rc<Pool>>,
    /// Neither is ever borrowed across a wait.
    local: RefCell<Local>,
    lasting: Rc<RefCell<Lasting>>,
    /// It only finishes its requests, and nobody tidies it.
    is_replaced: Cell<bool>,
}

struct Local {
    keys: KeyBuilder,
    router: Router,
    routed: Routed,
    logs: AccessLogs,
    logins: Logins,
}

/// What outlasts a reload.
struct Lasting {
    hot: HotTable,
    twins: store::Twins,
    popular: Option<Popular>,
}

impl Service {
    /// Takes over what it can from the service that it replaces.
    pub fn new(shared: Arc<Shared>, previous: Option<&Self>) -> Rc<Self> {
        let by_backend = |pool: &Rc<Pool>| (Arc::as_ptr(&pool.backend), Rc::clone(pool));
        let (inherited, mut pools): (HashMap<_, _>, _) =
            (previous.iter().flat_map(|old| &old.pools).map(by_backend).collect(), HashMap::new());
        let mut pool_of = |backend: &Arc<Backend>| {
            let new = || {
                inherited
                    .get(&Arc::as_ptr(backend))
                    .cloned()
                    .unwrap_or_else(|| Pool::new(Arc::clone(backend)).into())
            };
            Rc::clone(pools.entry(Arc::as_ptr(backend)).or_insert_with(new))
        };
        let upstreams = shared.config.upstreams.iter().zip(&shared.backends);
        let origins = upstreams
            .map(|(upstream, backends)| {
                origin::Client::new(upstream.name.clone(), backends.iter().map(&mut pool_of)).into()
            })
            .collect();
        let local = Local {
            keys: KeyBuilder::default(),
            router: Router::new(Arc::clone(&shared.config)),
            routed: Routed::default(),
            logins: Logins::default(),
            logs: AccessLogs::new(&shared.logs, shared.zone.clone()),
        };
        let first = || {
            RefCell::new(Lasting {
                hot: HotTable::new(shared.store),
                twins: store::Twins::new(shared.store),
                popular: shared.config.admin.map(|_| Popular::default()),
            })
            .into()
        };
        let lasting = previous.map_or_else(first, |old| Rc::clone(&old.lasting));
        previous.iter().for_each(|old| {
            old.is_replaced.set(true);
            old.local.borrow_mut().logs.flush();
        });
        Rc::new(Self {
            origins,
            strangers: RefCell::default(),
            pools: pools.into_values().collect(),
            local: local.into(),
            lasting,
            is_replaced: false.into(),
            shared,
        })
    }

    /// Starts the health checks that do not run yet. One worker does this for all.
    pub fn check_health(&self) {
        for pool in self.pools.iter().filter(|pool| !pool.is_watched.replace(true)) {
            spawn(origin::health::watch(Rc::downgrade(pool)));
        }
    }

    pub fn config(&self) -> &Config {
        &self.shared.config
    }

    /// The time, if metrics or a log can show it.
    pub fn clock(&self) -> Option<Instant> {
        (self.config().admin.is_some() || !self.shared.logs.is_empty()).then(Instant::now)
    }

    /// Answers any request. The end of the response is left in `sink` for the caller to flush.
    pub async fn handle(
        self: &Rc<Self>,
        request: &Rc<OwnedRequest>,
        began: Option<Instant>,
        source: &mut impl Source,
        sink: &mut impl Sink,
    ) -> Result<(), Broken> {
        let mut observed =
            Observed { sink, record: Record::new(began, self.shared.logs_response_fields.then(Vec::new)) };
        let request = &mut Rc::clone(request);
        let result = self.dispatch(request, source, &mut observed).await;
        if let Some(popular) = &mut self.lasting.borrow_mut().popular {
            let key = self.key(request);
            popular.count(key.view().hash(), key.view().text, observed.record.outcome().is_hit());
        }
        self.conclude(request.routed.subject(&observed.record, &request.sent(), &request.peer));
        result
    }

    /// Answers what could not be read as a request.
    pub fn refuse(&self, page: &Page, method: Method, peer: &Peer, sink: &mut impl Sink) {
        let mut observed = Observed { sink, record: Record::new(self.clock(), Some(Vec::new())) };
        page.send(method, &mut observed);
        self.conclude(Subject {
            record: &observed.record,
            peer,
            profile: self.config().hosts.main(),
            facts: None,
            file: &[],
        });
    }

    fn conclude(&self, subject: Subject<'_>) {
        subject.record.count();
        let logs = &mut self.local.borrow_mut().logs;
        logs.write(subject);
        if self.is_replaced.get() {
            logs.flush();
        }
    }

    /// After a login, `first` is a request that knows its user.
    async fn dispatch(
        self: &Rc<Self>,
        first: &mut Rc<OwnedRequest>,
        source: &mut impl Source,
        sink: &mut impl Sink,
    ) -> Result<(), Broken> {
        if first.request().method_text() == b"PURGE" {
            Box::pin(purge::answer(self, first)).await.answer(first, sink);
            return Ok(());
        }
        let mut other = None;
        loop {
            let request = other.as_mut().unwrap_or(&mut *first);
            if let Err(page) = self.check_access(request).await {
                page.answer(request, sink);
                return Ok(());
            }
            other = if request.is_filtered() {
                Box::pin(filtered::answer(self, request, source, sink)).await?
            } else {
                self.produce(request, source, sink).await?
            };
            if other.is_none() {
                return Ok(());
            }
        }
    }

    /// The response, before the filters that run for each client.
    async fn produce(
        self: &Rc<Self>,
        request: &Rc<OwnedRequest>,
        source: &mut impl Source,
        sink: &mut impl Sink,
    ) -> Result<Handover, Broken> {
        let route = request.route();
        match route.destination {
            _ if self
                .shared
                .via
                .as_ref()
                .is_some_and(|own| request.request().fields().lists(Name::Via, own)) =>
            {
                Page::LOOP.answer(request, sink)
            }
            Destination::Rejected(rejection) => Page::rejected(rejection).answer(request, sink),
            Destination::Redirect { status, .. } => {
                Page::redirect(status, &route.target, request).answer(request, sink)
            }
            Destination::File(_) => return Box::pin(local::answer(self, request, sink)).await,
            _ if request.head().method == Method::Connect => {
                Box::pin(tunnel::connect(self, request, source, sink)).await?
            }
            Destination::Origin(_) | Destination::Forward { .. } => self.proxy(request, source, sink).await?,
        }
        Ok(None)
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
        let Lasting { hot, twins, popular } = &mut *self.lasting.borrow_mut();
        hot.sweep();
        twins.sweep();
        popular.iter_mut().for_each(Popular::publish);
        self.local.borrow_mut().logs.flush();
        self.pools.iter().for_each(|pool| pool.close_expired());
        self.strangers.borrow_mut().forget_idle();
        store::shared::close_idle(Tick::now());
    }

    pub fn free_descriptors(&self) {
        self.pools.iter().for_each(|pool| pool.close_idle());
        self.strangers.take();
        store::shared::close_idle(Tick::NEVER);
    }

    /// The request that the same client would have made for another target.
    fn reroute(&self, request: &OwnedRequest, target: Target<'_>) -> Rc<OwnedRequest> {
        let mut other = request.copy();
        other.set_target(target);
        self.adopt(
            other,
            &request.peer,
            None,
            request.routed.inclusion.as_ref().map(|_| Inclusion { file: None }),
        )
    }

    /// The same request with other fields, and still past the access rules.
    fn vary(&self, request: &Rc<OwnedRequest>, edit: impl FnOnce(&mut RequestCopy)) -> Rc<OwnedRequest> {
        let mut other = request.copy();
        edit(&mut other);
        let other = self.adopt(other, &request.peer, request.sent().user, None);
        // A rewrite rule could read the fields, and send it where it has no access.
        let is_same =
            other.route().target == request.route().target && Rc::ptr_eq(other.profile(), request.profile());
        if is_same { other } else { Rc::clone(request) }
    }

    fn adopt(
        &self,
        copy: RequestCopy,
        peer: &Peer,
        user: Option<&[u8]>,
        inclusion: Option<Inclusion>,
    ) -> Rc<OwnedRequest> {
        let (router, mut routed) = (&mut self.local.borrow_mut().router, Routed::default());
        routed.inclusion = inclusion;
        routed.route(copy.view(), peer, user, router, self.config());
        OwnedRequest::new(copy, peer, &routed, router).into()
    }

    fn key(&self, request: &OwnedRequest) -> OwnedKey {
        let (presented, keys) = (request.presented(), &mut self.local.borrow_mut().keys);
        self.shared
            .store
            .key(keys.build(presented.site, presented.request.target(), &request.profile().rules))
            .into()
    }

    fn origin(&self, request: &OwnedRequest) -> Result<Rc<origin::Client>, OriginError> {
        match request.route().destination {
            Destination::Origin(upstream) => Ok(Rc::clone(&self.origins[upstream])),
            Destination::Forward { allows_private } => Ok(self.strangers.borrow_mut().client(
                request.sent().site,
                allows_private,
                &request.profile().trust,
            )?),
            _ => unreachable!("only requests for an origin get this far"),
        }
    }

    /// Sends a request that is all in `outgoing`.
    async fn ask_origin(
        &self,
        request: &OwnedRequest,
        outgoing: Outgoing<'_>,
        interim: impl FnMut(ResponseHead),
    ) -> Result<Box<Response>, OriginError> {
        self.origin(request)?.request(outgoing, interim).await
    }

    /// The longest that the request's origin may be silent.
    fn origin_timeout(&self, request: &OwnedRequest) -> Duration {
        let usual = request.profile().origin_timeout;
        if let Destination::Origin(upstream) = request.route().destination {
            self.origins[upstream].timeout(usual)
        } else {
            usual
        }
    }

    fn log_failure(&self, request: &OwnedRequest, error: &OriginError) {
        let mut subject = [request.request().method_text(), b" "].concat();
        request.request().target().write(&mut subject);
        match request.route().destination {
            Destination::Origin(upstream) => log_failure(&self.origins[upstream].name, &subject, error),
            _ => log_failure(&OwnedSite::from(request.sent().site), &subject, error),
        }
    }
}

fn log_failure(origin: &dyn std::fmt::Display, subject: &[u8], error: &OriginError) {
    tracing::warn!("origin {origin} failed {}: {error}", Quoted(subject));
}
