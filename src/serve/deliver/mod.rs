//! Handing a response to its front: the client's conditions and ranges, the cache's report, and then the body.

mod access_log;
mod cursor;
mod head;
mod multipart;
mod outlet;
mod record;
mod report;

use std::pin::pin;
use std::time::Duration;

use futures_lite::future;

use super::response::{Body, Data, Frame, Kind, Response};
use crate::http::range::RangeSpec;
use crate::http::{FieldLines, Method, Request};
use crate::policy::conditions::{self, Selection, Validators};
use crate::runtime::{Moment, Tick, transit};
use crate::store::Stream;
use multipart::Parts;

pub(super) use access_log::{AccessLogs, Subject};
pub use cursor::Cursor;
pub(super) use cursor::RESIDENT_BATCH_BYTES;
pub(super) use head::{Answer, HeadView, Plan, Shape};
pub use outlet::{Broken, Outlet, Outline};
pub(super) use record::{Observed, Record};
pub use report::{Forward, Report, Trip};

/// How long a range request waits for a body of unknown length to end, and so show its length.
pub(super) const LENGTH_WAIT: Duration = Duration::from_millis(250);
const BATCH_BYTES: usize = 256 * 1024;
const SCARCE_BATCH_BYTES: usize = 8 * 1024;

/// Leaves the end of the response in `outlet`.
pub(super) async fn send(response: &mut Response, outlet: &mut impl Outlet) -> Result<(), Broken> {
    let Response { exchange, head, own_fields, body, length, coding, freshness, kind, report, .. } = response;
    own_fields.extend_from_slice(&exchange.route().own_fields);
    own_fields.append(&mut exchange.visit.own_fields.take());
    let request = exchange.request();
    let answer = Answer {
        profile: exchange.profile(),
        request,
        head: head.view(),
        browser_control: response.browser_control.as_deref(),
        coding: *coding,
        own_fields: FieldLines(own_fields),
        freshness: freshness.as_ref(),
        report: *report,
    };
    match kind {
        Kind::Switch => answer.begin_switch(Outline::Switch, outlet),
        Kind::Tunnel => answer.begin_switch(Outline::Tunnel, outlet),
        Kind::Whole | Kind::Final => {
            let mut shape = Shape::Whole;
            if *kind == Kind::Whole && conditions::has_any(request.fields()) {
                shape = Box::pin(select(request, &answer.validators(), body, length)).await;
            }
            if let (Body::Made(producer), Shape::Whole, None) = (&mut *body, &shape, *length)
                && request.head.method != Method::Head
            {
                *length = producer.prime().await;
            }
            let is_whole = shape == Shape::Whole;
            match answer.begin(shape, *length, Moment::now(), outlet) {
                Plan::Nothing => return Ok(()),
                Plan::Bytes(_) if is_whole => {}
                Plan::Bytes(range) => body.select(range).then_some(()).ok_or(Broken)?,
                Plan::Multipart(multipart) => {
                    *body = Body::Made(Parts::boxed(multipart, std::mem::take(body)))
                }
            }
        }
    }
    pour(body, outlet).await
}

/// What the client's conditions and ranges select. It may find out the length.
async fn select(
    request: Request<'_>,
    validators: &Validators<'_>,
    body: &Body,
    length: &mut Option<u64>,
) -> Shape {
    let arriving = if let Body::Stored(stored) = body { stored.arriving() } else { None };
    if let (Some(stream), None) = (&arriving, *length)
        && let Selection::Ranges(ranges) = conditions::select(request, validators, Moment::now())
    {
        stream.wait_for_end(Tick::after(LENGTH_WAIT)).await;
        *length = stream.length();
        if let Some(part) = arrived_part(ranges, stream).filter(|_| length.is_none()) {
            return Shape::One(part);
        }
    }
    match Shape::of(request, validators, *length, Moment::now()) {
        // A body that turns out to be unstorable goes by only once.
        Shape::Several(mut parts) if arriving.is_some() => {
            parts.sort_unstable_by_key(|part| part.start);
            Shape::Several(parts)
        }
        Shape::Several(_) if matches!(body, Body::Origin(..)) => Shape::Whole,
        shape => shape,
    }
}

/// The one range that is asked for, if all of it is there.
fn arrived_part(ranges: crate::http::range::RangeSet<'_>, stream: &Stream) -> Option<std::ops::Range<u64>> {
    let mut specs = ranges.specs();
    match (specs.next(), specs.next()) {
        (Some(RangeSpec::From { first, last: Some(last) }), None) if last < stream.arrived_bytes() => {
            Some(first..last + 1)
        }
        _ => None,
    }
}

/// Queues what is at hand, and flushes when more would mean waiting.
async fn pour(body: &mut Body, outlet: &mut impl Outlet) -> Result<(), Broken> {
    let is_resident = body.is_resident();
    loop {
        let batch_bytes = match is_resident {
            true => RESIDENT_BATCH_BYTES,
            false if transit::is_scarce() => SCARCE_BATCH_BYTES,
            false => BATCH_BYTES,
        };
        let mut next = pin!(body.next());
        let at_hand =
            if outlet.queued_bytes() < batch_bytes { future::poll_once(next.as_mut()).await } else { None };
        let frame = match at_hand {
            Some(frame) => frame,
            // Both at once: the body may hold a place in a queue, which a slow client must not block.
            None => future::try_zip(outlet.flush(), async { Ok(next.await) }).await?.1,
        };
        match frame? {
            Frame::Data(Data::Lent(data)) => outlet.copy(data),
            Frame::Data(Data::Shared(data)) => outlet.share(data),
            Frame::Trailers(trailers) => {
                outlet.end_body(Some(&trailers));
                return Ok(());
            }
            Frame::End => {
                outlet.end_body(None);
                return Ok(());
            }
        }
    }
}
