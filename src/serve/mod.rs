//! A request's life. `docs/architecture.md` has the diagram.
//!
//! [`Service::quick`] answers a fresh hit on the spot. Every other request goes to
//! [`Service::handle`], which checks access, and then reads a local file, passes the request to the
//! origin, or looks it up, waits, and fetches. Any filters for this client pull from that.

mod access_log;
mod admit;
mod answer;
mod client;
mod cursor;
mod derived;
mod expansion;
mod fetch;
mod filtered;
mod forward;
mod fragment;
mod from_disk;
mod gate;
mod local;
mod lookup;
mod multipart;
mod observe;
mod page;
mod pass;
mod peer;
pub(crate) mod purge;
mod quick;
mod relay;
mod report;
mod request;
mod routed;
mod send;
mod service;
mod shared;
mod slice;
mod tap;
mod tunnel;
mod upstream;

use std::rc::Rc;
use std::time::Instant;

use crate::http::{Method, Name};
use crate::policy::{RequestDirectives, scope};
use crate::route::Destination;
use access_log::Subject;
use observe::{Observed, Record};

pub use client::{Broken, Outline, Settled, Sink, Source};
pub use cursor::Cursor;
pub use page::Page;
pub use peer::{Endpoint, Peer};
pub use quick::Quick;
pub use report::{Forward, Report};
pub use request::OwnedRequest;
pub use service::Service;
pub use shared::{Resources, Shared};

/// Another request to answer instead, as when a directory's index is not a plain file.
type Handover = Option<Rc<OwnedRequest>>;

impl Service {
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
        let has_passed = |own: &[u8]| request.request().fields().lists(Name::Via, own);
        match route.destination {
            _ if self.shared.via.as_deref().is_some_and(has_passed) => Page::LOOP.answer(request, sink),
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
        let directives = RequestDirectives::of(presented.fields(), &profile.rules);
        match profile.outcome.refusal.or_else(|| scope::bypass(&presented, &directives)) {
            None => lookup::answer(self, request, directives, sink).await,
            Some(_)
                if directives.only_if_cached
                    && matches!(request.head().method, Method::Get | Method::Head) =>
            {
                Page::NOT_CACHED.answer(request, sink);
                Ok(())
            }
            Some(refusal) => Box::pin(pass::pass(self, request, refusal, source, sink)).await,
        }
    }
}
