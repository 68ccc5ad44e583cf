//! A request that can outlive its connection's buffer, and others that are made from it.

use std::rc::Rc;

use super::routed::{Inclusion, Routed};
use super::{Peer, Service};
use crate::http::uri::{Site, Target};
use crate::http::{Method, Request, RequestCopy, RequestHead};
use crate::policy::Presented;
use crate::route::Profile;
use crate::route::facts::Facts;
use crate::route::{Audience, Destination, Route};

pub struct OwnedRequest {
    sent: RequestCopy,
    pub(super) peer: Peer,
    pub(super) routed: Routed,
}

impl OwnedRequest {
    /// `routed` is what has been made of `sent`.
    pub(super) fn new(sent: RequestCopy, peer: &Peer, routed: &Routed) -> Self {
        Self { routed: routed.detach(sent.view(), peer), sent, peer: peer.clone() }
    }

    pub fn head(&self) -> &RequestHead {
        self.sent.view().head
    }

    /// Of what the client sent, before any edit.
    pub(super) fn copy(&self) -> RequestCopy {
        self.sent.clone()
    }

    pub(super) fn sent(&self) -> Presented<'_> {
        self.routed.sent(self.sent.view(), &self.peer)
    }

    pub(super) fn presented(&self) -> Presented<'_> {
        self.routed.present(self.sent())
    }

    pub(super) fn request(&self) -> Request<'_> {
        self.presented().request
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
            && !head.wants_websocket
            && head.method != Method::Connect
    }

    pub(super) fn may_store(&self) -> bool {
        !self.route().forbids_storing(self.routed.arrival(&self.sent(), &self.peer))
    }
}

impl Service {
    /// The request that the same client would have made for another target.
    pub(super) fn reroute(&self, request: &OwnedRequest, target: Target<'_>) -> Rc<OwnedRequest> {
        let mut other = request.copy();
        other.set_target(target);
        self.route_copy(
            other,
            &request.peer,
            None,
            request.routed.inclusion.as_ref().map(|_| Inclusion { file: None }),
        )
    }

    /// The same request with other fields, and still past the access rules.
    pub(super) fn with_fields(
        &self,
        request: &Rc<OwnedRequest>,
        edit: impl FnOnce(&mut RequestCopy),
    ) -> Rc<OwnedRequest> {
        let mut other = request.copy();
        edit(&mut other);
        let other = self.route_copy(other, &request.peer, request.sent().user, None);
        // A rewrite rule could read the fields, and send it where it has no access.
        let is_same =
            other.route().target == request.route().target && Rc::ptr_eq(other.profile(), request.profile());
        if is_same { other } else { Rc::clone(request) }
    }

    pub(super) fn route_copy(
        &self,
        copy: RequestCopy,
        peer: &Peer,
        user: Option<&[u8]>,
        inclusion: Option<Inclusion>,
    ) -> Rc<OwnedRequest> {
        let (router, mut routed) = (&mut self.local.borrow_mut().router, Routed::default());
        routed.inclusion = inclusion;
        routed.route(copy.view(), peer, user, router, self.config());
        OwnedRequest::new(copy, peer, &routed).into()
    }
}
