//! The hit path: from a parsed request to a queued response, with no allocation and no wait.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::answer::{Answer, Plan, Shape};
use super::cursor::BATCH_BYTES;
use super::observe::{Observed, Record};
use super::report::Report;
use super::service::{Lasting, Local};
use super::{Cursor, OwnedRequest, Peer, Service, Sink, derived, gate};
use crate::access::{self, Verdict};
use crate::http::{Request, RequestCopy};
use crate::policy::reuse::{self, Reuse};
use crate::policy::{RequestDirectives, scope};
use crate::route::Destination;
use crate::runtime::Moment;
use crate::store::{Content, INLINE_LIMIT_BYTES, SENDFILE_COPY_MINIMUM_BYTES};

pub enum Quick {
    Answered,
    /// Flush, then queue more from the cursor.
    Sending(Cursor),
    /// Nothing was written.
    Declined(Rc<OwnedRequest>),
}

impl Service {
    /// `began` is from [`Service::clock`].
    pub fn quick(
        &self,
        request: Request<'_>,
        peer: &Peer,
        began: Option<Instant>,
        sink: &mut impl Sink,
    ) -> Quick {
        let local = &mut *self.local.borrow_mut();
        local.routed.route(request, peer, None, &mut local.router, self.config());
        let may_pass =
            !local.routed.route.profile.outcome.is_protected || self.passes_at_once(request, peer, local);
        sink.follow(&local.routed.route.profile.connection);
        let head = self.shared.logs_response_fields.then(|| std::mem::take(&mut local.logs.spare_head));
        let mut observed = Observed { sink, record: Record::new(began, head) };
        let quick = if may_pass { self.hit(request, peer, local, &mut observed) } else { None };
        let (Local { routed, logs, .. }, mut record) = (local, observed.record);
        if let Some(quick) = &quick {
            record.body_bytes += if let Quick::Sending(rest) = quick { rest.remaining_bytes() } else { 0 };
            record.count();
            if !routed.route.profile.logs.is_empty() {
                logs.write(routed.subject(&record, &routed.sent(request, peer), peer));
            }
        }
        logs.spare_head = record.head.unwrap_or_default();
        quick.unwrap_or_else(|| {
            Quick::Declined(OwnedRequest::new(RequestCopy::of(request), peer, routed).into())
        })
    }

    /// Whether the access rules admit the request, if need be with a login that is cached.
    fn passes_at_once(&self, request: Request<'_>, peer: &Peer, local: &mut Local) -> bool {
        let Local { routed, router, logins, .. } = local;
        let sent = routed.sent(request, peer);
        let (guard, facts) = (&routed.route.profile.guard, routed.facts(&sent, peer));
        let user = match access::check(guard, facts) {
            Verdict::NeedsLogin => gate::offered(sent.request, &routed.route)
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
    fn hit(
        &self,
        request: Request<'_>,
        peer: &Peer,
        local: &mut Local,
        sink: &mut impl Sink,
    ) -> Option<Quick> {
        let (Local { keys, routed, .. }, Lasting { hot, sendfile_copies, popular }) =
            (local, &mut *self.lasting.borrow_mut());
        let (profile, sent) = (&*routed.route.profile, routed.sent(request, peer));
        let may_be_stored = match routed.route.destination {
            Destination::Origin(_) | Destination::Forward { .. } => profile.outcome.refusal.is_none(),
            Destination::File(_) => true,
            _ => false,
        };
        let (presented, rules) = (routed.present(sent), &profile.rules);
        let (request, directives) = (presented.request, RequestDirectives::of(presented.fields(), rules));
        if !may_be_stored || scope::bypass(&presented, &directives).is_some() {
            return None;
        }
        let entry =
            hot.find(self.shared.store.key(keys.build(presented.site, request.target(), rules)), &presented)?;
        let now = Moment::now();
        if reuse::decide(&entry.freshness, &presented, &directives, now.tick, rules) != Reuse::Fresh {
            return None;
        }
        let (served, coded) = if routed.is_filtered {
            derived::ready(self, &entry, &routed.route, &presented, routed.facts(&sent, peer))?
        } else {
            (&**entry, None)
        };
        let ((coding, coded), report) =
            (coded.unzip(), entry.file().map_or(Report::Hit, super::local::hit_report));
        let answer =
            Answer { profile, request, entry: served, report, own_fields: &routed.route.vary, coding };
        let total = coded.map(|body| body.length()).or(served.length());
        let shape = Shape::of(request, &answer.validators(), total, now);
        // The line for a long download is written when it is known how much was sent.
        let is_logged_late = !profile.logs.is_empty() && total > Some(BATCH_BYTES as u64);
        if matches!(shape, Shape::Several(_)) || is_logged_late || routed.route.audience.is_one_client() {
            return None;
        }

        entry.count_use();
        if let Some(popular) = popular {
            popular.count(entry.key().hash(), entry.key().text, report.outcome().is_hit());
        }

        let Plan::Bytes(range) = answer.begin(shape, total, now, sink) else {
            return Some(Quick::Answered);
        };
        let content = match coded {
            Some(body) if body.length() <= INLINE_LIMIT_BYTES as u64 => Content::Inline(body.first()),
            Some(body) => Content::Blocks(Arc::clone(body)),
            None => served.content(),
        };
        Some(match content {
            Content::Inline(body) => {
                sink.copy(&body[range.start as usize..range.end as usize]);
                Quick::Answered
            }
            Content::Blocks(blocks) => {
                let may_use_sendfile_copy =
                    peer.endpoint.tls.is_none() && range.end - range.start >= SENDFILE_COPY_MINIMUM_BYTES;
                match may_use_sendfile_copy.then(|| sendfile_copies.find(&blocks)).flatten() {
                    None => Cursor::new(blocks, range).advance(sink).map_or(Quick::Answered, Quick::Sending),
                    Some(sendfile_copy) => {
                        Quick::Sending(Cursor::new(blocks, range).with_sendfile_copy(sendfile_copy))
                    }
                }
            }
            Content::Filling(_) | Content::File(_) | Content::Local(_) => {
                unreachable!("the index holds only bodies that are in memory")
            }
        })
    }
}
