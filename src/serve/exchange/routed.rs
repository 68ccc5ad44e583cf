//! What the configuration makes of a request.

use std::net::IpAddr;
use std::rc::Rc;

use super::Peer;
use crate::config::Config;
use crate::filter;
use crate::http::uri::Target;
use crate::http::{Name, Request, RequestCopy};
use crate::policy::screening::Screening;
use crate::policy::{Presented, Refusal, RequestDirectives, scope};
use crate::route::facts::Facts;
use crate::route::lineage::Lineage;
use crate::route::{Arrival, Audience, Destination, NamedFile, Reads, Rejection, Route, Router};
use crate::serve::deliver::{Record, Subject};

/// A request for a fragment, whose page runs its filters.
#[derive(Clone)]
pub(in crate::serve) struct Inclusion {
    pub(in crate::serve) file: Option<NamedFile>,
}

#[derive(Clone, Default)]
pub(in crate::serve) struct Routed {
    pub(in crate::serve) route: Route,
    is_trusted: bool,
    pub(in crate::serve) visitor: Option<IpAddr>,
    /// Empty until a login.
    user: Vec<u8>,
    pub(in crate::serve) is_filtered: bool,
    /// Whether it asks for a protocol that its origin may be offered.
    pub(in crate::serve) is_switching: bool,
    /// Set before routing.
    pub(in crate::serve) inclusion: Option<Inclusion>,
    pub(in crate::serve) lineage: Option<Rc<Lineage>>,
    /// The request after the `early` forms of `RequestHeader`, and after the others, if there are any.
    early: RequestCopy,
    edited: RequestCopy,
    is_edited: bool,
    /// It counts only if the profile screens requests.
    screening: Screening,
    /// Set before routing. Nothing is kept from the origin, and so nothing is stored.
    pub(super) is_untrimmed: bool,
    /// What the `early` forms have read.
    early_audience: Audience,
    /// See [`Presented::selectors`].
    selectors: Vec<u8>,
    scratch: Vec<u8>,
}

impl Routed {
    /// Reuses this value's memory, so that a hit allocates nothing.
    pub(in crate::serve) fn route(
        &mut self,
        request: Request<'_>,
        peer: &Peer,
        user: Option<&[u8]>,
        router: &mut Router,
        config: &Config,
    ) {
        self.user.clear();
        user.into_iter().for_each(|user| self.user.extend_from_slice(user));
        self.selectors.clear();
        self.is_trusted = config.trusts(peer.address);
        let mut sent = Presented::new(request, peer.endpoint.site.view(), peer.address, self.is_trusted);
        sent.user = user;
        self.visitor = config.visitor(&sent, peer.endpoint.address, &mut self.scratch);
        let (local, visitor) = (peer.endpoint.address, self.visitor);
        let (lineage, tls) = (self.lineage.as_deref(), peer.endpoint.tls.as_ref());
        let file = self.inclusion.as_ref().and_then(|inclusion| inclusion.file.as_ref());
        router.route(
            &config.hosts,
            Arrival { presented: &sent, local, visitor, file, lineage, tls },
            &mut self.route,
        );
        if !self.route.profile.early_edits.is_empty() {
            self.early_audience.reset();
            self.early_audience.include(&self.route.audience);
            let arrival = Arrival { presented: &sent, local, visitor, file, lineage, tls };
            let facts = self.route.facts(arrival).before_setters().narrowing(&self.early_audience);
            self.early.assign(request);
            filter::edit_request_early(
                &mut self.early.fields_mut(),
                &self.route.profile,
                facts,
                &mut self.selectors,
                &mut self.scratch,
            );
            sent.request = self.early.view();
            router.route(
                &config.hosts,
                Arrival { presented: &sent, local, visitor, file, lineage, tls },
                &mut self.route,
            );
            self.route.audience.append(&self.early_audience);
        }

        let profile = &*self.route.profile;
        let facts = self.route.facts(Arrival { presented: &sent, local, visitor, file, lineage, tls });
        self.is_switching = request.upgrade().is_some_and(|protocol| {
            let is_tunnelled =
                |upstream: usize| config.upstreams[upstream].tunings().any(|tuning| tuning.tunnels(protocol));
            request.head.wants_websocket
                || matches!(self.route.destination, Destination::Origin(upstream) if is_tunnelled(upstream))
        });
        self.is_filtered = profile.filters.may_apply(self.route.name());
        if profile.outcome.has_varying_edits {
            filter::rehearse(profile, facts, &mut self.selectors, &mut self.scratch);
        }
        self.is_edited = !profile.request_edits.is_empty();
        let mut edit = |copy: &mut RequestCopy| {
            copy.assign(sent.request);
            filter::edit_request(&mut copy.fields_mut(), self.is_trusted, profile, facts, &mut self.scratch);
        };
        if self.is_edited {
            edit(&mut self.edited);
        }
        if profile.outcome.screens {
            let request = if self.is_edited { self.edited.view() } else { sent.request };
            let presented = Presented { request, is_switching: self.is_switching, ..sent };
            examine(&mut self.screening, &presented, &self.route, self.is_untrimmed);
            if self.screening.withholds_any() {
                if !std::mem::replace(&mut self.is_edited, true) {
                    edit(&mut self.edited);
                }
                self.trim();
            }
        }
        self.route.audience.seal(&self.route.profile);
    }

    /// With only what is set before routing.
    pub(super) fn unrouted(&self) -> Self {
        Self {
            inclusion: self.inclusion.clone(),
            lineage: self.lineage.clone(),
            is_untrimmed: self.is_untrimmed,
            ..Self::default()
        }
    }

    fn trim(&mut self) {
        let Self { route, screening, edited, scratch, .. } = self;
        let screen = &route.profile.rules.screen;
        screening.trim(edited, screen, scratch);
        if !screening.withheld_parameters.is_empty() && !route.target.is_empty() {
            scratch.clear();
            screen.write_untracked(Target::parse(&route.target), scratch);
            route.target.clone_from(scratch);
        }
    }

    #[inline(always)]
    pub(in crate::serve) fn screening(&self) -> Option<&Screening> {
        self.route.profile.outcome.screens.then_some(&self.screening)
    }

    /// Whether the origin gets the request without some of its cookies or parameters.
    pub(in crate::serve) fn is_trimmed(&self) -> bool {
        self.screening().is_some_and(Screening::withholds_any)
    }

    /// A copy that outlasts the next request, with the variables that a hit does without.
    #[inline]
    pub(in crate::serve) fn detach(&self, request: Request<'_>, peer: &Peer) -> Self {
        let has_variables = self.route.profile.setters.is_empty()
            || self.facts(&self.sent(request, peer), peer).run_setters();
        let profile = &self.route.profile;
        let mut route = self.route.clone();
        if !has_variables {
            route.destination = Destination::Rejected(Rejection::TooComplex);
        }
        let copy =
            |request: &RequestCopy, is_used| if is_used { request.clone() } else { RequestCopy::default() };
        let (early, edited) =
            (copy(&self.early, !profile.early_edits.is_empty()), copy(&self.edited, self.is_edited));
        Self {
            route,
            early_audience: Audience::default(),
            selectors: self.selectors.clone(),
            user: self.user.clone(),
            inclusion: self.inclusion.clone(),
            lineage: self.lineage.clone(),
            screening: self.screening().cloned().unwrap_or_default(),
            early,
            edited,
            scratch: Vec::new(),
            ..*self
        }
    }

    /// `sent` is the request that it was made of.
    pub(super) fn drop_range(&mut self, sent: &mut RequestCopy) {
        for copy in [sent, &mut self.early, &mut self.edited] {
            copy.fields_mut().retain(|field| field.name != Name::Range);
        }
    }

    /// The request after all edits.
    pub(super) fn edited<'a>(&'a self, request: Request<'a>) -> Request<'a> {
        match (self.is_edited, self.route.profile.early_edits.is_empty()) {
            (true, _) => self.edited.view(),
            (false, false) => self.early.view(),
            (false, true) => request,
        }
    }

    /// The request as the client sent it, as far as any rule can tell.
    #[inline(always)]
    pub(in crate::serve) fn sent<'a>(&'a self, request: Request<'a>, peer: &'a Peer) -> Presented<'a> {
        let request = if self.route.profile.early_edits.is_empty() { request } else { self.early.view() };
        let mut sent = Presented::new(request, peer.endpoint.site.view(), peer.address, self.is_trusted);
        sent.user = (!self.user.is_empty()).then_some(&self.user);
        sent.has_connection_login = peer.has_connection_login();
        if let Destination::Forward { .. } = self.route.destination {
            sent.site = request.named_site().unwrap_or(sent.site);
        }
        sent
    }

    /// The request as the cache and the origin see it.
    #[inline(always)]
    pub(in crate::serve) fn present<'a>(&'a self, sent: Presented<'a>) -> Presented<'a> {
        let profile = &*self.route.profile;
        let is_edited = self.is_edited;
        Presented {
            request: if is_edited { self.edited.view() } else { sent.request },
            site: profile.keyed_site(sent.site),
            partition: self.route.audience.partition(profile),
            selectors: &self.selectors,
            is_edited,
            screening: self.screening(),
            is_switching: self.is_switching,
            is_filtered: self.is_filtered,
            hides_codings: self.is_filtered && matches!(self.route.destination, Destination::File(_)),
            ..sent
        }
    }

    pub(in crate::serve) fn subject<'a>(
        &'a self,
        record: &'a Record,
        sent: &'a Presented<'a>,
        peer: &'a Peer,
    ) -> Subject<'a> {
        let file =
            if let Destination::File(_) = self.route.destination { &self.route.target[..] } else { &[] };
        Subject {
            record,
            peer,
            profile: &self.route.profile,
            facts: Some(self.facts(sent, peer).unrecorded()),
            file,
        }
    }

    #[inline(always)]
    pub(in crate::serve) fn facts<'a>(&'a self, sent: &'a Presented<'a>, peer: &'a Peer) -> Facts<'a> {
        self.route.facts(self.arrival(sent, peer))
    }

    #[inline(always)]
    pub(in crate::serve) fn arrival<'a>(&'a self, sent: &'a Presented<'a>, peer: &'a Peer) -> Arrival<'a> {
        Arrival {
            presented: sent,
            local: peer.endpoint.address,
            visitor: self.visitor,
            file: None,
            lineage: self.lineage.as_deref(),
            tls: peer.endpoint.tls.as_ref(),
        }
    }
}

/// The cookies that select a variant go in the partition.
#[inline(never)]
fn examine(screening: &mut Screening, presented: &Presented<'_>, route: &Route, is_untrimmed: bool) {
    let Route { profile, audience, destination, .. } = route;
    let (rules, screen) = (&profile.rules, &profile.rules.screen);
    let is_cacheable = matches!(destination, Destination::Origin(_) | Destination::Forward { .. })
        && profile.outcome.refusal.is_none()
        && !is_untrimmed
        && scope::bypass(presented, &RequestDirectives::of(presented.fields(), rules)).is_none();
    screening.examine(presented.request, screen, is_cacheable, |cookie| audience.share(cookie));
    if is_untrimmed {
        screening.bypass = Some(Refusal::Untrimmed);
    }
    if screen.tells_clients_apart() {
        audience.narrow(Reads::CLIENT);
    }
}
