//! The hit path: from a parsed request to a queued response, with no allocation and no wait.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::deliver::{Answer, HeadView, Observed, Plan, RESIDENT_BATCH_BYTES, Record, Report, Shape};
use super::filter::derived;
use super::service::{Lasting, Local};
use super::{Cursor, Exchange, Outlet, Peer, Service, exchange, limits, purge, source, trimmed};
use crate::access::{self, Verdict};
use crate::filter::compress;
use crate::http::{FieldLines, Request};
use crate::policy::reuse::{self, Reuse};
use crate::policy::{RequestDirectives, conditions, scope};
use crate::route::Destination;
use crate::runtime::Moment;
use crate::store::{Content, INLINE_LIMIT_BYTES, SENDFILE_COPY_MINIMUM_BYTES};

pub enum Quick {
    Answered,
    /// Flush, then queue more from the cursor.
    Sending(Cursor),
    /// Nothing was written.
    Declined(Rc<Exchange>),
}

impl Service {
    /// `began` is from [`Service::clock`].
    pub fn quick(
        self: &Rc<Self>,
        request: Request<'_>,
        peer: &Peer,
        began: Option<Instant>,
        outlet: &mut impl Outlet,
    ) -> Quick {
        let local = &mut *self.local.borrow_mut();
        local.keys.forget();
        local.routed.route(request, peer, None, &mut local.router, self.config());
        if self.config().limits.requests.rate.is_some()
            && let Err(wait) = limits::charge_request(self.config(), request, &local.routed, peer)
        {
            outlet.follow(&local.routed.route.profile.connection);
            let exchange = Exchange::new(self, request, peer, &local.routed, None);
            exchange.visit.must_wait.set(Some(wait));
            return Quick::Declined(exchange);
        }
        let may_pass =
            !local.routed.route.profile.outcome.is_protected || self.passes_at_once(request, peer, local);
        outlet.follow(&local.routed.route.profile.connection);
        let head = self.shared.logs_response_fields.then(|| std::mem::take(&mut local.logs.spare_head));
        let mut observed = Observed { outlet, record: Record::new(began, head) };
        let quick = if may_pass { self.hit(request, peer, local, &mut observed) } else { None };
        let Local { routed, logs, keys, .. } = local;
        let mut record = observed.record;
        if let Some(quick) = &quick {
            record.body_bytes += if let Quick::Sending(rest) = quick { rest.remaining_bytes() } else { 0 };
            record.count();
            if !routed.route.profile.logs.is_empty() {
                logs.write(routed.subject(&record, &routed.sent(request, peer), peer));
            }
        }
        logs.spare_head = record.head.unwrap_or_default();
        quick.unwrap_or_else(|| Quick::Declined(Exchange::new(self, request, peer, routed, keys.last())))
    }

    /// Whether the access rules admit the request, if need be with a login that is cached.
    fn passes_at_once(&self, request: Request<'_>, peer: &Peer, local: &mut Local) -> bool {
        let Local { routed, router, logins, .. } = local;
        let sent = routed.sent(request, peer);
        let guard = &routed.route.profile.guard;
        let facts = routed.facts(&sent, peer);
        let user = match access::check(guard, facts) {
            Verdict::NeedsLogin => exchange::offered_login(sent.request, &routed.route)
                .and_then(|offered| logins.recall(&guard.login, facts, offered)),
            verdict => return verdict == Verdict::Granted,
        };
        user.is_some() && {
            routed.route(request, peer, user, router, self.config());
            access::check(&routed.route.profile.guard, routed.facts(&routed.sent(request, peer), peer))
                == Verdict::Granted
        }
    }

    /// Writes nothing unless it returns something.
    fn hit<O: Outlet>(
        &self,
        request: Request<'_>,
        peer: &Peer,
        local: &mut Local,
        outlet: &mut O,
    ) -> Option<Quick> {
        let Local { keys, routed, .. } = local;
        let Lasting { hot, sendfile_copies, popular } = &mut *self.lasting.borrow_mut();
        let profile = &*routed.route.profile;
        let sent = routed.sent(request, peer);
        let may_be_stored = match routed.route.destination {
            Destination::Origin(_) | Destination::Forward { .. } => profile.outcome.refusal.is_none(),
            Destination::File(_) => true,
            _ => false,
        };
        let presented = routed.present(sent);
        let rules = &profile.rules;
        let request = presented.request;
        let directives = RequestDirectives::of(presented.fields(), rules);
        if !may_be_stored || scope::bypass(&presented, &directives).is_some() {
            return None;
        }
        if purge::overrules_stored(self.config(), routed.visitor, request, &routed.route) {
            return None;
        }
        let entry =
            hot.find(self.shared.store.key(keys.build(presented.site, request.target(), rules)), &presented)?;
        let now = Moment::now();
        let needs_more =
            |status| trimmed::needs_follow_up(routed, status) || profile.errors.overrides(status);
        if entry.is_sliced() || (profile.outcome.minds_statuses && needs_more(entry.validators().status)) {
            return None;
        }
        if reuse::decide(&entry.freshness, &presented, &directives, now.tick, rules) != Reuse::Fresh {
            return None;
        }
        let (served, coded) = if routed.is_filtered {
            derived::ready(self, &entry, &routed.route, &presented, routed.facts(&sent, peer))?
        } else {
            (&*entry, None)
        };
        let (coding, coded) = coded.unzip();
        let report = entry.file().map_or(Report::Hit, source::file::hit_report);
        let answer = Answer {
            profile,
            request,
            head: HeadView::Stored(served),
            coding,
            browser_control: HeadView::Stored(&entry).browser_control(profile, report).map(Arc::as_ref),
            own_fields: FieldLines(&routed.route.own_fields),
            freshness: Some(&served.freshness),
            report,
        };
        let total = coded.map(|body| body.length()).or(served.length());
        let shape = match conditions::has_any(request.fields()) {
            true if entry.is_coded() && compress::may_resume_other_coding(request, routed.is_filtered) => {
                return None;
            }
            true => Shape::of(request, &answer.validators(), total, now),
            false => Shape::Whole,
        };
        // The line for a long download is written when it is known how much was sent.
        let is_logged_late = !profile.logs.is_empty() && total > Some(RESIDENT_BATCH_BYTES as u64);
        if matches!(shape, Shape::Several(_)) || is_logged_late || routed.route.audience.is_one_client() {
            return None;
        }

        entry.count_use();
        if let Some(popular) = popular {
            popular.count(entry.key().hash(), entry.key().text, report.outcome().is_hit());
        }

        let Plan::Bytes(range) = answer.begin(shape, total, now, outlet) else {
            return Some(Quick::Answered);
        };
        let part = range.start as usize..range.end as usize;
        let blocks = match (coded, served.content()) {
            (Some(body), _) if !O::PACES_BODIES && body.length() <= INLINE_LIMIT_BYTES as u64 => {
                outlet.copy(&body.first()[part]);
                return Some(Quick::Answered);
            }
            (Some(body), _) => Arc::clone(body),
            (None, Content::Blocks(blocks)) => blocks,
            // The index holds no other kind but for sliced bodies.
            (None, _) => {
                outlet.copy_stored(served, part);
                return Some(Quick::Answered);
            }
        };
        if O::PACES_BODIES {
            return Some(Quick::Sending(Cursor::new(blocks, range)));
        }
        let may_use_sendfile =
            peer.endpoint.tls.is_none() && range.end - range.start >= SENDFILE_COPY_MINIMUM_BYTES;
        Some(match may_use_sendfile.then(|| sendfile_copies.find(&blocks)).flatten() {
            None => Cursor::new(blocks, range).advance(outlet).map_or(Quick::Answered, Quick::Sending),
            Some(copy) => Quick::Sending(Cursor::new(blocks, range).with_sendfile_copy(copy)),
        })
    }
}
