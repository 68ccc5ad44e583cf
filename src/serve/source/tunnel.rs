//! Copying bytes both ways after a switch of protocols or a `CONNECT`.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::future;

use super::origin as source;
use crate::http::{OwnedFields, ResponseHead};
use crate::origin::{self, Upload};
use crate::policy::Refusal;
use crate::runtime::{Tick, transit, until};
use crate::serve::deliver::{Report, Trip};
use crate::serve::exchange::{RequestBody, Rest};
use crate::serve::response::{Body, Frame, Kind, Producer, Response};
use crate::serve::{Broken, Exchange, Forward, Inlet, Page, Pending};

const ENDED: Page = Page::new(502, "tunnel", "the tunnel has ended");

pub(in crate::serve) async fn connect(exchange: &Rc<Exchange>, body: &mut RequestBody<'_>) -> Response {
    let forward = Forward::Method;
    let timeout = exchange.profile().origin_timeout;
    match async { source::client_of(exchange)?.tunnel(timeout, &exchange.visit.progress).await }.await {
        Ok(mut answer) => {
            answer.head = ResponseHead::new(200, OwnedFields::default(), None);
            answer.head.reason = "Connection Established".into();
            let report = Report::Fetched(Trip { forward, status: 200, stored: Err(Refusal::Method) });
            Response { kind: Kind::Tunnel, ..upgrade(exchange, answer, report, body) }
        }
        Err(error) => {
            source::log_failure(exchange, &error);
            Page::origin_failed(&error, forward).respond(exchange)
        }
    }
}

pub(super) fn upgrade(
    exchange: &Rc<Exchange>,
    answer: Box<origin::Response>,
    report: Report,
    body: &mut RequestBody<'_>,
) -> Response {
    let origin::Response { head, body: from_origin, .. } = *answer;
    let active_at = Rc::new(Cell::new(Tick::now()));
    if let Some(inlet) = body.take() {
        inlet.become_tunnel();
        let copying = to_origin(inlet, from_origin.upstream(), Rc::clone(&active_at));
        let silence = silence(Rc::clone(&active_at), exchange.service.config().tunnel_timeout);
        body.go_on_with(Rest { sending: Box::pin(future::or(copying, silence)), outlasts_response: false });
    }
    exchange.visit.become_idle();
    let to_client = Body::Made(Box::new(ToClient { from_origin, active_at }));
    Response { kind: Kind::Switch, ..Response::new(exchange, head, to_client, report) }
}

async fn to_origin(
    inlet: &mut dyn Inlet,
    mut upstream: Upload,
    active_at: Rc<Cell<Tick>>,
) -> Result<(), Page> {
    while !inlet.is_last() {
        transit::with_room(pin!(inlet.fill())).await.map_err(|_| ENDED)?;
        active_at.set(Tick::now());
        upstream.queue(inlet.data());
        inlet.consume();
        if upstream.flush().await.is_err() {
            break;
        }
    }
    // The origin may still have something to say.
    upstream.close();
    future::pending().await
}

async fn silence(active_at: Rc<Cell<Tick>>, limit: Duration) -> Result<(), Page> {
    while Tick::now() < active_at.get() + limit {
        let _ = until(active_at.get() + limit, future::pending::<()>()).await;
    }
    Err(ENDED)
}

struct ToClient {
    from_origin: origin::Body,
    active_at: Rc<Cell<Tick>>,
}

impl Producer for ToClient {
    fn next(&mut self) -> Pending<'_, Result<Frame<'static>, Broken>> {
        Box::pin(async {
            self.from_origin.fill_untimed().await.map_err(|_| Broken)?;
            self.active_at.set(Tick::now());
            let data = self.from_origin.data().to_vec();
            self.from_origin.consume();
            Ok(if data.is_empty() { Frame::End } else { Frame::shared(transit::share(data)) })
        })
    }
}
