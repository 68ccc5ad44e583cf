//! Who is asking, what the configuration makes of a request, and a request that can outlive its
//! connection's buffer.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use super::access_log::Subject;
use super::observe::Record;
use crate::config::routes::{Arrival, Destination, NamedFile, Route, Router};
use crate::config::template::Facts;
use crate::config::{Config, Profile};
use crate::filter;
use crate::http::uri::{OwnedSite, Scheme, Site};
use crate::http::{Method, Name, Request, RequestCopy, RequestHead};
use crate::policy::Presented;
use crate::runtime::TlsNames;

/// The server's end of a connection.
pub struct Endpoint {
    pub address: SocketAddr,
    site: OwnedSite,
    pub(super) tls: Option<TlsNames>,
}

impl Endpoint {
    pub fn new(address: SocketAddr) -> Rc<Self> {
        Rc::new(Self { address, site: address.into(), tls: None })
    }

    pub fn secured(&self, tls: TlsNames) -> Rc<Self> {
        Rc::new(Self {
            address: self.address,
            site: OwnedSite { scheme: Scheme::Https, ..self.site.clone() },
            tls: Some(tls),
        })
    }
}

#[derive(Clone)]
pub struct Peer {
    pub endpoint: Rc<Endpoint>,
    pub address: IpAddr,
}

/// A request for a fragment, whose page runs its filters.
#[derive(Clone)]
pub(super) struct Inclusion {
    pub(super) file: Option<NamedFile>,
}

#[derive(Clone, Default)]
pub(super) struct Routed {
    pub(super) route: Route,
    is_trusted: bool,
    visitor: Option<IpAddr>,
    /// Empty until a login.
    user: Vec<u8>,
    pub(super) is_filtered: bool,
    /// Set before routing.
    pub(super) inclusion: Option<Inclusion>,
    /// The request after the `early` forms of `RequestHeader`, and after the others, if there are any.
    early: RequestCopy,
    edited: RequestCopy,
    /// Empty if it is the profile's.
    realm: Vec<u8>,
    scratch: Vec<u8>,
}

impl Routed {
    /// Reuses this value's memory, so that a hit allocates nothing.
    pub(super) fn route(
        &mut self,
        request: Request<'_>,
        peer: &Peer,
        user: Option<&[u8]>,
        router: &mut Router,
        config: &Config,
    ) {
        user.unwrap_or_default().clone_into(&mut self.user);
        self.is_trusted = config.trusts(peer.address);
        self.visitor = Some(peer.address);
        if self.is_trusted {
            // It speaks for someone else, in a form that is not read.
            if request.fields().iter().any(|field| field.name == Name::Forwarded || field.is(b"X-Real-IP")) {
                self.visitor = None;
            }
            // Each proxy appends the address that it saw. Only those that we trust can be believed.
            let hops =
                request.fields().all(Name::XForwardedFor).flat_map(|line| line.split(|&byte| byte == b','));
            for (position, hop) in hops.map(parse_hop).enumerate() {
                if position == 0 || !hop.is_some_and(|hop| config.trusts(hop)) {
                    self.visitor = hop;
                }
            }
        }
        let mut sent = Presented::new(request, peer.endpoint.site.view(), peer.address, self.is_trusted);
        sent.user = user;
        let (local, visitor) = (peer.endpoint.address, self.visitor);
        let file = self.inclusion.as_ref().and_then(|inclusion| inclusion.file.as_ref());
        router.route(Arrival { presented: &sent, local, visitor, file }, &mut self.route);
        if !self.route.profile.early_edits.is_empty() {
            let facts = Arrival { presented: &sent, local, visitor, file }
                .facts(&self.route.path, &self.route.variables);
            self.early.assign(request);
            filter::edit_request_early(
                &mut self.early.fields_mut(),
                &self.route.profile,
                facts,
                &mut self.scratch,
            );
            sent.request = self.early.view();
            router.route(Arrival { presented: &sent, local, visitor, file }, &mut self.route);
        }
        let arrival = Arrival { presented: &sent, local, visitor, file };

        let (profile, facts) = (&*self.route.profile, arrival.facts(&self.route.path, &self.route.variables));
        self.realm.clear();
        self.is_filtered = profile.filters.may_apply(self.route.name());
        if profile.outcome.reads_variables || !self.route.realm.is_empty() {
            self.realm.extend_from_slice(profile.outcome.realm.as_bytes());
            self.realm.extend_from_slice(&self.route.realm);
            filter::write_realm(profile, facts, &mut self.realm);
        }
        if !profile.request_edits.is_empty() {
            self.edited.assign(sent.request);
            filter::edit_request(&mut self.edited.fields_mut(), profile, facts, &mut self.scratch);
        }
    }

    /// The request as the client sent it, as far as any rule can tell.
    pub(super) fn sent<'a>(&'a self, request: Request<'a>, peer: &'a Peer) -> Presented<'a> {
        let request = if self.route.profile.early_edits.is_empty() { request } else { self.early.view() };
        let mut sent = Presented::new(request, peer.endpoint.site.view(), peer.address, self.is_trusted);
        sent.user = (!self.user.is_empty()).then_some(&self.user);
        if let Destination::Forward { .. } = self.route.destination {
            sent.site = request.named_site().unwrap_or(sent.site);
        }
        sent
    }

    /// The request as the cache and the origin see it.
    pub(super) fn present<'a>(&'a self, sent: Presented<'a>) -> Presented<'a> {
        let profile = &*self.route.profile;
        let is_edited = !profile.request_edits.is_empty();
        Presented {
            request: if is_edited { self.edited.view() } else { sent.request },
            site: profile.keyed_site(sent.site),
            realm: if self.realm.is_empty() { profile.outcome.realm.as_bytes() } else { &self.realm },
            is_edited,
            hides_codings: self.is_filtered,
            ..sent
        }
    }

    pub(super) fn subject<'a>(
        &'a self,
        record: &'a Record,
        sent: &'a Presented<'a>,
        peer: &'a Peer,
    ) -> Subject<'a> {
        let file =
            if let Destination::File(_) = self.route.destination { &self.route.target[..] } else { &[] };
        Subject { record, peer, profile: &self.route.profile, facts: Some(self.facts(sent, peer)), file }
    }

    pub(super) fn facts<'a>(&'a self, sent: &'a Presented<'a>, peer: &Peer) -> Facts<'a> {
        let arrival =
            Arrival { presented: sent, local: peer.endpoint.address, visitor: self.visitor, file: None };
        arrival.facts(&self.route.path, &self.route.variables)
    }
}

/// Some proxies add the port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = std::str::from_utf8(hop.trim_ascii()).ok()?;
    hop.parse()
        .or_else(|_| hop.parse::<SocketAddr>().map(|address| address.ip()))
        .ok()
        .map(|ip: IpAddr| ip.to_canonical())
}

pub struct OwnedRequest {
    sent: RequestCopy,
    pub(super) peer: Peer,
    pub(super) routed: Routed,
}

impl OwnedRequest {
    /// `routed` is what has been made of `sent`.
    pub(super) fn new(sent: RequestCopy, peer: &Peer, routed: &Routed, router: &mut Router) -> Self {
        let (profile, mut route) = (&routed.route.profile, routed.route.clone());
        let arrival = Arrival {
            presented: &routed.sent(sent.view(), peer),
            local: peer.endpoint.address,
            visitor: routed.visitor,
            file: None,
        };
        router.set_variables(arrival, &mut route);
        let copy = |request: &RequestCopy, edits: &[_]| {
            if edits.is_empty() { RequestCopy::default() } else { request.clone() }
        };
        let (early, edited) =
            (copy(&routed.early, &profile.early_edits), copy(&routed.edited, &profile.request_edits));
        let routed = Routed {
            route,
            realm: routed.realm.clone(),
            user: routed.user.clone(),
            inclusion: routed.inclusion.clone(),
            early,
            edited,
            scratch: Vec::new(),
            ..*routed
        };
        Self { sent, peer: peer.clone(), routed }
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

    /// httpd's `no-cache` variable prevents storing, but not hits.
    pub(super) fn may_store(&self) -> bool {
        self.route().variables.get("no-cache").is_none()
    }
}
