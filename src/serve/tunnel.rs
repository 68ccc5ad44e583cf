//! Copying bytes both ways after a WebSocket handshake or a `CONNECT`.

use std::cell::Cell;

use futures_lite::future;

use super::report::{Forward, Report, Trip};
use super::{Broken, Outline, OwnedRequest, Page, Service, Sink, Source};
use crate::http::write;
use crate::origin::Response;
use crate::policy::Refusal;
use crate::runtime::{Tick, until};

pub(super) async fn connect(
    service: &Service,
    request: &OwnedRequest,
    source: &mut impl Source,
    sink: &mut impl Sink,
) -> Result<(), Broken> {
    let (forward, profile) = (Forward::Method, request.profile());
    match async { service.origin(request)?.tunnel(profile.origin_timeout).await }.await {
        Ok(response) => {
            write::status_line(sink.head(), 200, b"Connection Established");
            Report::Fetched(Trip { forward, status: 200, stored: Err(Refusal::Method) })
                .write(sink, b"CONNECT", None, profile);
            sink.end_head(Outline::Tunnel);
            copy(service, response, source, sink).await
        }
        Err(error) => {
            service.log_failure(request, &error);
            Page::origin_failed(&error, forward).answer(request, sink);
            Ok(())
        }
    }
}

pub(super) async fn upgrade(
    service: &Service,
    request: &OwnedRequest,
    response: Box<Response>,
    report: Report,
    source: &mut impl Source,
    sink: &mut impl Sink,
) -> Result<(), Broken> {
    response.head.write(sink.head());
    report.write(sink, b"GET", None, request.profile());
    sink.end_head(Outline::WebSocket);
    copy(service, response, source, sink).await
}

async fn copy(
    service: &Service,
    response: Box<Response>,
    source: &mut impl Source,
    sink: &mut impl Sink,
) -> Result<(), Broken> {
    source.become_tunnel();
    let (mut upstream, mut body) = (response.body.upstream(), response.body);
    let active_at = Cell::new(Tick::now());
    let to_origin = async {
        while !source.is_last() {
            source.fill().await.map_err(|_| Broken)?;
            active_at.set(Tick::now());
            upstream.buffer().extend_from_slice(source.data());
            source.consume();
            if upstream.flush().await.is_err() {
                break;
            }
        }
        // The origin may still have something to say.
        upstream.close();
        future::pending().await
    };
    let to_client = async {
        while !body.is_last() {
            sink.flush().await?;
            body.fill_untimed().await.map_err(|_| Broken)?;
            active_at.set(Tick::now());
            sink.copy(body.data());
            body.consume();
        }
        Ok(())
    };
    let silence = async {
        let deadline = || active_at.get() + service.config().tunnel_timeout;
        while Tick::now() < deadline() {
            let _ = until(deadline(), future::pending::<()>()).await;
        }
        Err(Broken)
    };
    future::or(future::or(to_origin, to_client), silence).await
}
