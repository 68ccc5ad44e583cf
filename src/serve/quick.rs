//! The hit path: from a parsed request to a queued response, with no allocation and no wait.

use std::ops::Range;
use std::sync::Arc;

use super::answer::{Answer, Plan, Shape};
use super::report::Report;
use super::{Local, Peer, Service, Sink};
use crate::http::Request;
use crate::policy::reuse::{self, Reuse};
use crate::policy::{Wishes, scope};
use crate::runtime::Moment;
use crate::store::{Blocks, Content};

/// How much of a large body is queued at once. More would only hold memory while the socket is full.
const BATCH_BYTES: usize = 2 * 1024 * 1024;

pub enum Quick {
    Answered,
    /// Flush, then queue more from the cursor.
    Sending(Cursor),
    /// Nothing was written.
    Declined,
}

/// The rest of a large body.
pub struct Cursor {
    blocks: Arc<Blocks>,
    range: Range<u64>,
}

impl Cursor {
    pub(super) fn new(blocks: Arc<Blocks>, range: Range<u64>) -> Self {
        Self { blocks, range }
    }

    /// Queues a batch. Returns the cursor if more remains.
    pub fn advance(mut self, sink: &mut impl Sink) -> Option<Self> {
        while !self.range.is_empty() && sink.queued_bytes() < BATCH_BYTES {
            sink.share(self.blocks.take(&mut self.range));
        }
        (!self.range.is_empty()).then_some(self)
    }
}

impl Service {
    pub fn quick(&self, request: Request<'_>, peer: &Peer, sink: &mut impl Sink) -> Quick {
        let (presented, rules) = (peer.present(request), &self.config().rules);
        let Local { hot, keys, path } = &mut *self.local.borrow_mut();
        let wishes = Wishes::of(request.fields(), rules);
        if scope::bypass(&presented, &wishes, rules, path).is_some() {
            return Quick::Declined;
        }
        let key = self.shared.store.key(keys.build(presented.site, request.target(), rules));
        let Some(entry) = hot.find(key, &presented) else { return Quick::Declined };
        let now = Moment::now();
        if reuse::decide(&entry.freshness, &wishes, now.tick, rules) != Reuse::Fresh {
            return Quick::Declined;
        }
        let shape = Shape::of(request, &entry.validators(), entry.length(), now);
        if matches!(shape, Shape::Several(_)) {
            return Quick::Declined;
        }

        entry.count_use();
        let answer =
            Answer { shared: &self.shared, request, entry: &entry, report: Report::Hit, own_fields: &[] };
        let Plan::Bytes(range) = answer.begin(shape, entry.length(), now, sink) else {
            return Quick::Answered;
        };
        match entry.content() {
            Content::Inline(body) => {
                sink.copy(&body[range.start as usize..range.end as usize]);
                Quick::Answered
            }
            Content::Blocks(blocks) => {
                Cursor::new(blocks, range).advance(sink).map_or(Quick::Answered, Quick::Sending)
            }
            Content::Filling(_) | Content::File(_) => {
                unreachable!("the index holds only bodies that are in memory")
            }
        }
    }
}
