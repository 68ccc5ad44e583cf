//! One request in progress: what was sent, what the configuration makes of it, and the requests that are made on
//! its behalf. Those are the only way to be routed again.

mod access;
mod peer;
mod request_body;
mod routed;
mod visit;

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::time::Duration;

use super::Service;
use crate::http::uri::{Site, Target};
use crate::http::{Framing, Method, Name, Request, RequestCopy, RequestHead};
use crate::policy::Presented;
use crate::route::facts::Facts;
use crate::route::lineage::{Descent, Inherited, Lineage};
use crate::route::{Audience, Destination, Profile, Reads, Route};
use crate::store::{Key, OwnedKey};

pub(super) use access::{await_files, check_access, needs_login, offered_login};
pub use peer::{Endpoint, Peer};
pub use request_body::{Inlet, Pending};
pub(super) use request_body::{RequestBody, Rest};
pub(super) use routed::{Inclusion, Routed};
use visit::Visit;

/// For requests that are made on behalf of each other. Includes have a lower limit of their own.
const DEPTH_LIMIT: u8 = 16;

pub struct Exchange {
    pub(super) service: Rc<Service>,
    sent: RequestCopy,
    pub(super) peer: Peer,
    pub(super) routed: Routed,
    pub(super) visit: Rc<Visit>,
    depth: u8,
    key: OnceCell<OwnedKey>,
}

impl Exchange {
    /// `routed` is what has been made of `request`, and `key` is its key if that has been built.
    pub(super) fn new(
        service: &Rc<Service>,
        request: Request<'_>,
        peer: &Peer,
        routed: &Routed,
        key: Option<&[u8]>,
    ) -> Rc<Self> {
        Rc::new(Self {
            service: Rc::clone(service),
            sent: RequestCopy::of(request),
            peer: peer.clone(),
            routed: routed.detach(request, peer),
            visit: Visit::new(request, None),
            depth: 0,
            key: key.map_or_else(OnceCell::new, |text| OwnedKey::from(service.shared.store.key(text)).into()),
        })
    }

    pub fn head(&self) -> &RequestHead {
        self.sent.view().head
    }

    /// How long a client that has closed its side may be taken to wait for the response.
    pub fn half_close_grace(&self) -> Duration {
        self.visit.half_close_grace()
    }

    /// Keeps `guard` for as long as anything is done for this request, even after its client has left.
    pub fn hold(&self, guard: impl std::any::Any) {
        self.visit.guard.set(Some(Box::new(guard)));
    }

    /// As the client sent it, as far as any rule can tell.
    #[inline]
    pub(super) fn sent(&self) -> Presented<'_> {
        self.routed.sent(self.sent.view(), &self.peer)
    }

    /// As the cache and the origin see it.
    #[inline(always)]
    pub(super) fn presented(&self) -> Presented<'_> {
        self.routed.present(self.sent())
    }

    pub(super) fn request(&self) -> Request<'_> {
        self.routed.edited(self.sent.view())
    }

    pub(super) fn with_facts<T>(&self, act: impl FnOnce(Facts<'_>) -> T) -> T {
        act(self.routed.facts(&self.sent(), &self.peer))
    }

    pub(super) fn route(&self) -> &Route {
        &self.routed.route
    }

    pub(super) fn audience(&self) -> &Audience {
        &self.routed.route.audience
    }

    pub(super) fn profile(&self) -> &Rc<Profile> {
        &self.routed.route.profile
    }

    pub(super) fn key(&self) -> Key<'_> {
        let build = || {
            let presented = self.presented();
            let keys = &mut self.service.local.borrow_mut().keys;
            let text = keys.build(presented.site, presented.request.target(), &self.profile().rules);
            self.service.shared.store.key(text).into()
        };
        self.key.get_or_init(build).view()
    }

    /// How the server names itself to this client.
    pub(super) fn own_site(&self) -> Site<'_> {
        self.profile().own_site(self.sent().site)
    }

    pub(super) fn is_for_file(&self) -> bool {
        matches!(self.route().destination, Destination::File(_))
    }

    /// Whether its response may need filters.
    pub(super) fn is_filtered(&self) -> bool {
        let head = self.head();
        self.routed.is_filtered
            && self.routed.inclusion.is_none()
            && !self.routed.is_switching
            && head.method != Method::Connect
    }

    pub(super) fn can_be_repeated(&self) -> bool {
        matches!(self.head().method, Method::Get | Method::Head) && self.head().framing == Framing::EMPTY
    }

    pub(super) fn may_store(&self) -> bool {
        !self.route().forbids_storing(self.routed.arrival(&self.sent(), &self.peer))
    }

    pub(super) fn is_too_deep(&self) -> bool {
        self.depth > DEPTH_LIMIT
    }

    /// The request that the same client would have made for another target.
    pub(super) fn for_target(&self, target: Target<'_>) -> Rc<Self> {
        let mut other = self.sent.clone();
        other.set_target(target);
        let inclusion = self.routed.inclusion.as_ref().map(|_| Inclusion { file: None });
        self.subrequest(other, inclusion, self.lineage(Descent::Index), Rc::clone(&self.visit))
    }

    /// The request that takes this one's place. `status` is what this one would have had.
    pub(super) fn redirected(&self, target: Target<'_>, status: u16) -> Rc<Self> {
        let mut other = self.sent.clone();
        other.set_target(target);
        self.subrequest(
            other,
            self.routed.inclusion.as_ref().map(|_| Inclusion { file: None }),
            self.lineage_of_redirect(status),
            Rc::clone(&self.visit),
        )
    }

    pub(super) fn redirects(&self) -> u8 {
        self.routed.lineage.as_ref().map_or(0, |lineage| lineage.redirects)
    }

    fn lineage(&self, descent: Descent) -> Lineage {
        let own_line = || {
            let mut line = Vec::new();
            self.sent.view().write_method_and_target(&mut line);
            line
        };
        let earlier = self.routed.lineage.as_deref();
        Lineage {
            descent,
            first_line: earlier.map_or_else(own_line, |earlier| earlier.first_line.clone()),
            redirects: self.redirects(),
            has_ended_rewriting: descent != Descent::Fragment
                && earlier.is_some_and(|earlier| earlier.has_ended_rewriting),
            variables: earlier
                .filter(|_| descent == Descent::Index)
                .map(|earlier| earlier.variables.clone())
                .unwrap_or_default(),
        }
    }

    fn lineage_of_redirect(&self, status: u16) -> Lineage {
        let mut lineage = self.lineage(Descent::Redirect);
        lineage.redirects = lineage.redirects.saturating_add(1);
        lineage.has_ended_rewriting |= self.route().has_ended_rewriting;
        lineage.variables = self.route().bequeath();
        let query = self.sent.view().target().query.map(Vec::from);
        // Many URLs can lead to one target, whose key holds nothing of them.
        let of_status = if status == 200 { Reads::NOTHING } else { Reads::CLIENT };
        for (name, value, reads) in [
            ("REDIRECT_STATUS", Some(status.to_string().into()), of_status),
            ("REDIRECT_URL", Some(self.route().path.clone()), Reads::CLIENT),
            ("REDIRECT_QUERY_STRING", query, Reads::CLIENT),
        ] {
            lineage.variables.push(Inherited { name: name.into(), value, reads });
        }
        lineage
    }

    /// A plain GET with this one's fields, for a fragment of its page.
    pub(super) fn for_fragment(
        &self,
        target: Target<'_>,
        inclusion: Inclusion,
        page_is_stuck: Rc<Cell<bool>>,
    ) -> Rc<Self> {
        let mut other = self.plain_get(target);
        other.fields_mut().retain(|field| field.name != Name::AcceptEncoding);
        let visit = Visit::new(other.view(), Some(page_is_stuck));
        self.subrequest(other, Some(inclusion), self.lineage(Descent::Fragment), visit)
    }

    /// The request for the document that is sent with this one's `status`.
    pub(super) fn for_error_document(
        &self,
        target: Target<'_>,
        status: u16,
        only_if_cached: bool,
    ) -> Rc<Self> {
        let mut other = self.plain_get(target);
        other
            .fields_mut()
            .retain(|field| !matches!(field.name, Name::CacheControl | Name::Pragma | Name::Expect));
        if only_if_cached {
            other.fields_mut().push(b"Cache-Control", b"only-if-cached");
        }
        let mut lineage = self.lineage_of_redirect(status);
        let value = Some(self.sent.view().method_text().into());
        lineage.variables.push(Inherited {
            name: "REDIRECT_REQUEST_METHOD".into(),
            value,
            reads: Reads::CLIENT,
        });
        self.subrequest(other, None, lineage, Rc::clone(&self.visit))
    }

    /// With this one's fields, but for its conditions, its range and those about its body.
    fn plain_get(&self, target: Target<'_>) -> RequestCopy {
        let mut other = self.sent.clone();
        other.become_get();
        other.set_target(target);
        other.fields_mut().retain(|field| {
            use crate::http::Name::*;
            let is_condition =
                matches!(field.name, IfRange | IfMatch | IfNoneMatch | IfModifiedSince | IfUnmodifiedSince);
            let is_about_content = matches!(field.name, ContentLength | ContentType | ContentEncoding);
            !is_condition && !is_about_content && field.name != Range
        });
        other
    }

    fn subrequest(
        &self,
        sent: RequestCopy,
        inclusion: Option<Inclusion>,
        lineage: Lineage,
        visit: Rc<Visit>,
    ) -> Rc<Self> {
        // Internal redirects have a limit of their own.
        let depth = self.depth + u8::from(lineage.descent != Descent::Redirect);
        let mut routed = Routed::default();
        (routed.inclusion, routed.lineage) = (inclusion, Some(lineage.into()));
        Rc::new(Self { depth, ..self.routed_anew(sent, None, routed, visit) })
    }

    /// The same request, routed again now that its user or a file is known.
    fn again(&self, user: Option<&[u8]>) -> Rc<Self> {
        self.routed_anew(self.sent.clone(), user, self.routed.unrouted(), Rc::clone(&self.visit)).into()
    }

    /// The same request with all its cookies and parameters, which goes past the cache.
    pub(super) fn untrimmed(&self) -> Rc<Self> {
        let mut routed = self.routed.unrouted();
        routed.is_untrimmed = true;
        self.routed_anew(self.sent.clone(), self.sent().user, routed, Rc::clone(&self.visit)).into()
    }

    fn routed_anew(
        &self,
        sent: RequestCopy,
        user: Option<&[u8]>,
        mut routed: Routed,
        visit: Rc<Visit>,
    ) -> Self {
        let (router, config) = (&mut self.service.local.borrow_mut().router, self.service.config());
        routed.route(sent.view(), &self.peer, user, router, config);
        let routed = routed.detach(sent.view(), &self.peer);
        self.sibling(sent, routed, visit)
    }

    /// The same request, on the same route, for all of the body.
    pub(super) fn without_range(&self) -> Rc<Self> {
        let mut sent = self.sent.clone();
        let mut routed = self.routed.clone();
        routed.drop_range(&mut sent);
        Rc::new(self.sibling(sent, routed, Rc::clone(&self.visit)))
    }

    fn sibling(&self, sent: RequestCopy, routed: Routed, visit: Rc<Visit>) -> Self {
        let service = Rc::clone(&self.service);
        Self {
            service,
            sent,
            peer: self.peer.clone(),
            routed,
            visit,
            depth: self.depth,
            key: OnceCell::new(),
        }
    }
}
