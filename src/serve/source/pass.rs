//! A request that the cache cannot answer: it goes to the origin as it is, body and all.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use futures_lite::future;

use super::gathering::Gathered;
use super::origin::{self as source, Question};
use super::tunnel;
use crate::filter::Maker;
use crate::http::uri::Target;
use crate::http::{Framing, Method, Name, OwnedFields, ResponseHead};
use crate::origin::{self, Awaited, OriginError, Stage, Upload};
use crate::policy::{Refusal, invalidation};
use crate::runtime::transit::{self, Reservation};
use crate::runtime::{Tick, outlasting, until};
use crate::serve::cache::{self, Admitted};
use crate::serve::deliver::{Report, Trip};
use crate::serve::exchange::{RequestBody, Rest};
use crate::serve::purge::carried;
use crate::serve::response::Response;
use crate::serve::{Exchange, Forward, Inlet, Page, Pending};
use crate::store::Ticket;

/// How long a head waits for the start of its body. A small body then goes in the same write and can
/// be sent again, and one that is malformed from its start never reaches the origin.
const FIRST_DATA_WAIT: Duration = Duration::from_secs(1);
/// How long the origin has to answer `Expect` before the client is told to go on regardless.
const CONTINUE_WAIT: Duration = Duration::from_millis(500);

struct Pass {
    exchange: Rc<Exchange>,
    refusal: Refusal,
    /// For a POST, whose response may turn out to be storable.
    ticket: Option<Ticket>,
}

/// How far an upload and its response have come.
#[derive(Default)]
struct Duplex {
    is_uploaded: Cell<bool>,
    /// The client has been told to send its body, or did not ask.
    is_invited: Cell<bool>,
    status: Cell<Option<u16>>,
}

pub(in crate::serve) async fn respond(
    exchange: &Rc<Exchange>,
    refusal: Refusal,
    body: &mut RequestBody<'_>,
) -> Response {
    let head = exchange.head();
    if transit::admit().await.is_err() {
        return Page::NO_MEMORY.respond(exchange);
    }
    let mut inlet = if head.framing == Framing::EMPTY { None } else { body.take() };
    let mut gathered = None;
    if let Some(inlet) = inlet.as_mut().filter(|_| head.framing == Framing::Chunked) {
        match Box::pin(Gathered::read(exchange, *inlet)).await {
            Ok(start) => gathered = Some(start),
            Err(page) => return page.respond(exchange),
        }
    } else if let Some(inlet) = &mut inlet {
        let first_data = if head.expects_continue {
            future::poll_once(inlet.fill()).await
        } else {
            until(Tick::after(FIRST_DATA_WAIT), inlet.fill()).await.ok()
        };
        if let Some(Err(error)) = first_data {
            return Page::bad_request(error).respond(exchange);
        }
    }
    if source::hops_left(&exchange.presented()) == Some(0) {
        return Page::LAST_HOP.respond(exchange);
    }

    let may_be_stored = refusal == Refusal::Method && head.method == Method::Post;
    let ticket = may_be_stored.then(|| exchange.service.shared.store.ticket(exchange.key()));
    let pass = Pass { exchange: Rc::clone(exchange), refusal, ticket };
    let content = match (inlet, gathered) {
        (Some(inlet), Some(gathered)) => match gathered.into_whole(inlet) {
            Ok(content) => Some(content),
            Err(start) => return Box::pin(pass.stream(Some(start), inlet, body)).await,
        },
        (Some(inlet), None) if !inlet.is_last() => return Box::pin(pass.stream(None, inlet, body)).await,
        (Some(inlet), None) => {
            let content = inlet.data().to_vec();
            inlet.consume();
            Some(content)
        }
        (None, _) => exchange.request().fields().has(Name::ContentLength).then(Vec::new),
    };
    if head.method.is_safe() || exchange.routed.is_switching {
        return match pass.ask(content).await {
            Ok(answer) if answer.head.status == 101 => {
                tunnel::upgrade(exchange, answer, Report::Fetched(pass.trip(101, Err(refusal))), body)
            }
            result => pass.conclude(result).await,
        };
    }
    // Once the origin has a write, its answer must be acted on, whatever becomes of the client.
    let is_sent = || (exchange.visit.progress.stage.get() == Stage::Sent).then_some(());
    let writing = async move {
        let result = pass.ask(content).await;
        pass.conclude(result).await
    };
    outlasting(Box::pin(writing), is_sent).await
}

impl Pass {
    async fn ask(&self, content: Option<Vec<u8>>) -> Result<Box<origin::Response>, OriginError> {
        let _memory = content.as_ref().map(|content| Reservation::of(content.len()));
        let body = content.as_deref().map_or(origin::RequestBody::None, origin::RequestBody::Whole);
        source::ask(&self.exchange, Question::AsAsked(body), None).await
    }

    /// Sends the body and reads the response at the same time: an origin may answer early, or answer as it reads.
    async fn stream<'a>(
        self,
        start: Option<Gathered>,
        inlet: &'a mut dyn Inlet,
        body: &mut RequestBody<'a>,
    ) -> Response {
        let exchange = Rc::clone(&self.exchange);
        let expects_continue = exchange.head().expects_continue && start.is_none();
        let length = match exchange.head().framing {
            Framing::Length(length) => Some(length),
            _ => start.as_ref().and_then(|start| start.length(inlet)),
        };
        let begun =
            source::begin(&exchange, origin::RequestBody::Streamed { length, expects_continue }).await;
        let (upload, awaited) = match begun {
            Ok(halves) => halves,
            Err(error) => return self.conclude(Err(error)).await,
        };
        let duplex = Rc::new(Duplex { is_invited: (!expects_continue).into(), ..Duplex::default() });
        let stall_limit = exchange.profile().connection.stall_timeout;
        let mut sending: Pending<'a, _> =
            Box::pin(send_body(upload, start, inlet, stall_limit, Rc::clone(&duplex)));
        let failure = async {
            sending.as_mut().await?;
            future::pending().await
        };
        let may_have_acted = || (duplex.is_uploaded.get() || duplex.status.get().is_some()).then_some(());
        let receiving = outlasting(Box::pin(self.receive(awaited, Rc::clone(&duplex))), may_have_acted);
        let outcome: Result<Response, Page> = future::or(failure, async { Ok(receiving.await) }).await;
        if outcome.is_ok() && !duplex.is_uploaded.get() {
            let is_accepted = duplex.status.get().is_some_and(|status| status < 300);
            body.go_on_with(Rest { sending, outlasts_response: duplex.is_invited.get() && is_accepted });
        }
        outcome.unwrap_or_else(|page| page.respond(&exchange))
    }

    async fn receive(self, mut awaited: Awaited, duplex: Rc<Duplex>) -> Response {
        let visit = &self.exchange.visit;
        let pass_on = |interim: ResponseHead| {
            if interim.status != 100 || !duplex.is_invited.replace(true) {
                visit.add_interim(interim);
            }
        };
        let mut deadline = if duplex.is_invited.get() { Tick::NEVER } else { Tick::after(CONTINUE_WAIT) };
        let final_head = loop {
            if let Ok(result) = until(deadline, awaited.final_head(pass_on)).await {
                break result;
            }
            deadline = Tick::NEVER;
            pass_on(ResponseHead::new(100, OwnedFields::default(), None));
        };
        // A login's next step needs both connections, and each would close with a request unfinished.
        if duplex.is_invited.get() && final_head.as_ref().is_ok_and(|head| awaited.is_handshake(head)) {
            // Polled right after the upload, whose progress is what wakes this task.
            future::poll_fn(|_| if duplex.is_uploaded.get() { Poll::Ready(()) } else { Poll::Pending }).await;
        }
        duplex.status.set(final_head.as_ref().ok().map(|head| head.status));
        let mut result = async { awaited.into_response(final_head?).await }.await;
        if let Ok(answer) = &mut result {
            if carried::is_in(&answer.head) {
                Box::pin(carried::apply(&mut answer.head, &self.exchange, None)).await;
            }
            source::adopt(answer, &self.exchange).await;
        }
        self.conclude(result).await
    }

    async fn conclude(mut self, result: Result<Box<origin::Response>, OriginError>) -> Response {
        let ticket = self.ticket.take();
        let exchange = &self.exchange;
        let mut answer = match result {
            Ok(answer) => answer,
            Err(error) => {
                source::log_failure(exchange, &error);
                return Page::origin_failed(&error, self.forward()).respond(exchange);
            }
        };
        source::edit(&mut answer.head, Maker::Origin, exchange);
        let shared = &exchange.service.shared;
        let presented = exchange.presented();
        // Asked first: our own invalidation, next, would hide one that overtook this request.
        // A connection with a login is used again after a body that the origin may have taken for a request.
        let is_storable = ticket.is_some_and(|ticket| {
            invalidation::is_post_of_own_url(&presented, &answer.head)
                && ticket.is_current()
                && !answer.body.holds_login()
        });
        let targets = invalidation::targets(&presented, &answer.head);
        for target in &targets {
            // Another path may have other rules for its key.
            shared.store.invalidate(exchange.for_target(Target::parse(target)).key());
        }
        // Taken now, so that a later invalidation can overrule it.
        let outcome = &exchange.profile().outcome;
        let ticket = is_storable.then(|| shared.store.ticket(exchange.key()).with_disk(outcome.uses_disk));
        if !targets.is_empty() {
            Box::pin(shared.settle()).await;
        }

        let status = answer.head.status;
        let has_invalidated = !targets.is_empty() && outcome.refusal.is_none();
        let report = |stored| match self.trip(status, stored) {
            trip if has_invalidated => Report::Invalidated(trip),
            trip => Report::Fetched(trip),
        };
        let admitted = match ticket {
            Some(ticket) => cache::admit(exchange, answer, ticket),
            None => Admitted::Refused(answer, self.refusal),
        };
        match admitted {
            Admitted::Refused(answer, refusal) => {
                Response::from_origin(exchange, answer, report(Err(refusal)))
            }
            Admitted::Entry { held, stored } => Response::stored(exchange, held, report(stored)),
        }
    }

    fn forward(&self) -> Forward {
        if self.refusal == Refusal::Method { Forward::Method } else { Forward::Bypass }
    }

    fn trip(&self, status: u16, stored: Result<(), Refusal>) -> Trip {
        Trip { forward: self.forward(), status, stored }
    }
}

/// Fails only for the client's faults. If the origin stops reading, its response will say why.
async fn send_body(
    mut upload: Upload,
    start: Option<Gathered>,
    inlet: &mut dyn Inlet,
    stall_limit: Duration,
    duplex: Rc<Duplex>,
) -> Result<(), Page> {
    // One with a length was checked when it was routed.
    let mut allowance = start.as_ref().map(|start| start.allowance).unwrap_or_default();
    let mut is_read = match start {
        Some(start) => start.send(&mut upload).await?,
        None => true,
    };
    while is_read {
        allowance.spend(inlet.data())?;
        upload.queue(inlet.data());
        inlet.consume();
        if inlet.is_last() {
            let _ = upload.finish(inlet.trailers()).await;
            break;
        }
        is_read = upload.flush().await.is_ok();
        if is_read {
            let filled = transit::with_room(pin!(until(Tick::after(stall_limit), inlet.fill()))).await;
            filled.map_err(|_| Page::SLOW_BODY)?.map_err(Page::bad_request)?;
        }
    }
    duplex.is_uploaded.set(true);
    Ok(())
}
