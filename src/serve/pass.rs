//! A request that the cache cannot answer: it goes to the origin as it is, body and all.

use std::cell::Cell;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use futures_lite::future;

use super::admit::{Admission, Admitted};
use super::forward::{self, Asking};
use super::relay::Relay;
use super::report::{Forward, Report, Trip};
use super::{Broken, OwnedRequest, Page, Service, Sink, Source, tunnel};
use crate::filter::Maker;
use crate::http::uri::Target;
use crate::http::{Framing, Method, Name, OwnedFields, ResponseHead, write};
use crate::origin::{OriginError, Outgoing, Response, Upload};
use crate::policy::{Presented, Refusal, invalidation};
use crate::runtime::{Tick, until};
use crate::store::{OwnedKey, Ticket};

/// How long a head waits for the start of its body. A small body then goes in the same write and can
/// be sent again, and one that is malformed from its start never reaches the origin.
const FIRST_DATA_WAIT: Duration = Duration::from_secs(1);
/// How long the origin has to answer `Expect` before the client is told to go on regardless.
const CONTINUE_WAIT: Duration = Duration::from_millis(500);

struct Pass<'a> {
    service: &'a Rc<Service>,
    request: &'a Rc<OwnedRequest>,
    presented: &'a Presented<'a>,
    refusal: Refusal,
    /// For a POST, whose response may turn out to be storable.
    own: Cell<Option<(OwnedKey, Ticket)>>,
}

pub(super) async fn pass(
    service: &Rc<Service>,
    request: &Rc<OwnedRequest>,
    refusal: Refusal,
    source: &mut impl Source,
    sink: &mut impl Sink,
) -> Result<(), Broken> {
    let (presented, head) = (&request.presented(), request.head());
    let first_data = if head.expects_continue {
        future::poll_once(source.fill()).await
    } else {
        until(Tick::after(FIRST_DATA_WAIT), source.fill()).await.ok()
    };
    let page = match first_data {
        Some(Err(error)) => Some(Page::bad_request(error)),
        _ => (forward::hops_left(presented) == Some(0)).then_some(Page::LAST_HOP),
    };
    if let Some(page) = page {
        page.answer(request, sink);
        return Ok(());
    }

    let own = (refusal == Refusal::Method && head.method == Method::Post).then(|| {
        let key = service.key(request);
        let ticket = service.shared.store.ticket(key.view());
        (key, ticket)
    });
    let pass = Pass { service, request, presented, refusal, own: Cell::new(own) };
    let message = forward::request_head(service, request, Asking::AsAsked);
    if source.is_last() && source.trailers().is_none() {
        pass.send_at_once(message, source, sink).await
    } else {
        pass.stream(message, source, sink).await
    }
}

impl Pass<'_> {
    async fn send_at_once(
        &self,
        mut message: Vec<u8>,
        source: &mut impl Source,
        sink: &mut impl Sink,
    ) -> Result<(), Broken> {
        let head = self.presented.request.head;
        if head.framing != Framing::EMPTY || self.presented.fields().has(Name::ContentLength) {
            write::number_field(&mut message, b"Content-Length", source.data().len() as u64);
        }
        if head.wants_websocket {
            message.extend_from_slice(b"Connection: Upgrade\r\nUpgrade: websocket\r\n");
        }
        message.extend_from_slice(b"\r\n");
        message.extend_from_slice(source.data());
        source.consume();
        let outgoing = Outgoing {
            offers_upgrade: head.wants_websocket,
            has_body: head.framing != Framing::EMPTY,
            ..forward::outgoing(self.request, head.method, &message)
        };
        match self.service.ask_origin(self.request, outgoing, |interim| sink.interim(&interim)).await {
            Ok(mut response) if response.head.status == 101 => {
                forward::adopt(&mut response, self.service, self.request);
                let report = Report::Fetched(self.trip(101, Err(self.refusal)));
                tunnel::upgrade(self.service, self.request, response, report, source, sink).await
            }
            result => self.respond(result, sink).await,
        }
    }

    /// Sends the body and reads the response at the same time: an origin may answer early, or
    /// answer as it reads.
    async fn stream(
        &self,
        mut message: Vec<u8>,
        source: &mut impl Source,
        sink: &mut impl Sink,
    ) -> Result<(), Broken> {
        let head = self.presented.request.head;
        match head.framing {
            Framing::Length(length) => write::number_field(&mut message, b"Content-Length", length),
            _ => message.extend_from_slice(b"Transfer-Encoding: chunked\r\n"),
        }
        message.extend_from_slice(if head.expects_continue {
            b"Expect: 100-continue\r\n\r\n"
        } else {
            b"\r\n"
        });
        let outgoing = Outgoing { has_body: true, ..forward::outgoing(self.request, head.method, &message) };
        let (upload, mut awaited) =
            match async { self.service.origin(self.request)?.begin(outgoing, self.request.caller()).await }
                .await
            {
                Ok(halves) => halves,
                Err(error) => return self.respond(Err(error), sink).await,
            };

        let (is_uploading, is_responding) = (Cell::new(true), Cell::new(false));
        let sending = async {
            self.upload(upload, source).await?;
            is_uploading.set(false);
            future::pending().await
        };
        let receiving = async {
            let mut continued = !head.expects_continue;
            let mut deadline = if continued { Tick::NEVER } else { Tick::after(CONTINUE_WAIT) };
            let final_head = loop {
                let interim = |interim: ResponseHead| {
                    if interim.status != 100 || !std::mem::replace(&mut continued, true) {
                        sink.interim(&interim);
                    }
                };
                if let Ok(result) = until(deadline, awaited.final_head(interim)).await {
                    break result;
                }
                deadline = Tick::NEVER;
                if !std::mem::replace(&mut continued, true) {
                    sink.interim(&ResponseHead::new(100, OwnedFields::default(), None));
                }
            };
            // Polled right after `sending`, whose progress is what wakes this task.
            let uploaded =
                || future::poll_fn(|_| if is_uploading.get() { Poll::Pending } else { Poll::Ready(()) });
            // A login's next step needs both connections, and each would close with a request unfinished.
            if continued && final_head.as_ref().is_ok_and(|head| awaited.is_handshake(head)) {
                uploaded().await;
            }
            is_responding.set(true);
            let wants_rest = continued && final_head.as_ref().is_ok_and(|head| head.status < 300);
            let mut response = async { awaited.into_response(final_head?).await }.await;
            if let Ok(response) = &mut response {
                self.service.make_way_for_fragments(self.request, response).await;
            }
            let sent = self.respond(response, sink).await;
            if sent.is_ok() && wants_rest && sink.flush().await.is_ok() {
                uploaded().await;
            }
            Ok(sent)
        };
        future::or(sending, receiving).await.unwrap_or_else(|page: Page| {
            if is_responding.get() {
                return Err(Broken);
            }
            page.answer(self.request, sink);
            Ok(())
        })
    }

    /// Fails only for the client's faults. If the origin stops reading, its response will say why.
    async fn upload(&self, mut upload: Upload, source: &mut impl Source) -> Result<(), Page> {
        let is_chunked = self.presented.request.head.framing == Framing::Chunked;
        loop {
            if is_chunked {
                write::chunk(upload.buffer(), source.data());
            } else {
                upload.buffer().extend_from_slice(source.data());
            }
            source.consume();
            if source.is_last() {
                if is_chunked {
                    write::last_chunk(upload.buffer(), source.trailers());
                }
                let _ = upload.finish().await;
                return Ok(());
            }
            if upload.flush().await.is_err() {
                return Ok(());
            }
            let deadline = Tick::after(self.request.profile().connection.stall_timeout);
            until(deadline, source.fill()).await.map_err(|_| Page::SLOW_BODY)?.map_err(Page::bad_request)?;
        }
    }

    async fn respond(
        &self,
        result: Result<Box<Response>, OriginError>,
        sink: &mut impl Sink,
    ) -> Result<(), Broken> {
        let Self { service, request, presented, .. } = *self;
        let mut response = match result {
            Ok(response) => response,
            Err(error) => {
                service.log_failure(request, &error);
                Page::origin_failed(&error, self.forward()).answer(request, sink);
                return Ok(());
            }
        };
        forward::adopt(&mut response, service, request);
        forward::edit(&mut response.head, Maker::Origin, request);
        // Asked first: our own invalidation, next, would hide one that overtook this request.
        // A connection with a login is used again after a body that the origin may have taken for a request.
        let own = self.own.take().filter(|(_, ticket)| {
            invalidation::is_post_of_own_url(presented, &response.head)
                && ticket.is_current()
                && !response.body.holds_login()
        });
        let targets = invalidation::targets(presented, &response.head);
        for target in &targets {
            // Another path may have other rules for its key.
            service
                .shared
                .store
                .invalidate(service.key(&service.reroute(request, Target::parse(target))).view());
        }

        // Taken now, so that a later invalidation can overrule it.
        let own = own.map(|(key, _)| {
            (service.shared.store.ticket(key.view()).with_disk(request.profile().outcome.uses_disk), key)
        });
        if !targets.is_empty() {
            service.shared.settle().await;
        }

        let status = response.head.status;
        let report = |stored| match self.trip(status, stored) {
            trip if targets.is_empty() || request.profile().outcome.refusal.is_some() => {
                Report::Fetched(trip)
            }
            trip => Report::Invalidated(trip),
        };
        let admitted = match own {
            Some((ticket, key)) => Admission { service, request, key: key.view() }.admit(response, ticket),
            None => Admitted::Refused(response, self.refusal),
        };
        match admitted {
            Admitted::Refused(response, refusal) => {
                Relay { response, applies_conditions: false }
                    .send(service, request, report(Err(refusal)), sink)
                    .await
            }
            Admitted::Entry { held, stored } => held.send(service, self.request, report(stored), sink).await,
        }
    }

    fn forward(&self) -> Forward {
        if self.refusal == Refusal::Method { Forward::Method } else { Forward::Bypass }
    }

    fn trip(&self, status: u16, stored: Result<(), Refusal>) -> Trip {
        Trip { forward: self.forward(), status, stored }
    }
}
