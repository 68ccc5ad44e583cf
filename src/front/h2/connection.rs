//! One connection: read, let `h2` work and answer the hits, write, and again. Every other stream gets a task.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_lite::future;
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream};

use super::inlet::StreamInlet;
use super::outlet::StreamOutlet;
use super::request::translate;
use super::wire::Wire;
use crate::front::Front;
use crate::http::{HEAD_LIMIT_BYTES, Method};
use crate::route::profile::ConnectionTerms;
use crate::runtime::{BufferSize, Input, Socket, Tick, spawn, until_or_shed};
use crate::serve::{self, Broken, Outlet, Page, Peer, Quick};
use crate::telemetry::counters::{self, Event};

const STREAM_LIMIT: u32 = 128;
/// A request goes on after its stream is reset, so resets must not make room without end.
const TASK_LIMIT: usize = 2 * STREAM_LIMIT as usize;
const REFUSAL_LIMIT: u32 = 256;
/// What a client may upload ahead, for each stream and in all.
const STREAM_WINDOW_BYTES: u32 = 256 * 1024;
const CONNECTION_WINDOW_BYTES: u32 = 1024 * 1024;
const SEND_BUFFER_BYTES: usize = 64 * 1024;
/// How long the client has to take the last frames, once it has been told to go away.
const FAREWELL: Duration = Duration::from_secs(2);

struct Connection {
    front: Rc<Front>,
    peer: Peer,
    /// When a request last began or ended, or a response moved. Each stream's task holds one count.
    active_at: Rc<Cell<Tick>>,
    terms: ConnectionTerms,
    refusals: u32,
    text: Vec<u8>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        counters::count(Event::ConnectionClosed, 1);
    }
}

enum Happening {
    Output,
    Input,
    End,
}

/// Sends what `h2` has written, or else waits for input. `work` polls `h2`, and is ready when that is done.
async fn turn(
    socket: &Socket,
    wire: &Wire,
    deadline: Tick,
    stall_limit: Duration,
    mut work: impl FnMut(&mut Context<'_>) -> Poll<()>,
) -> Result<Option<Happening>, Broken> {
    let working = poll_fn(|context| match work(context) {
        Poll::Ready(()) => Poll::Ready(Ok(Happening::End)),
        Poll::Pending if wire.0.borrow().output.queued_bytes() > 0 => Poll::Ready(Ok(Happening::Output)),
        Poll::Pending => Poll::Pending,
    });
    let reading = async {
        let mut input = Input::default();
        // `h2` leaves input unread only while it has output to get rid of.
        let is_sound = socket.read(&mut input, BufferSize::Large).await.is_ok_and(|count| count > 0)
            && wire.0.borrow().input.is_empty();
        wire.0.borrow_mut().input = input;
        if is_sound { Ok(Happening::Input) } else { Err(Broken) }
    };
    let happening = until_or_shed(deadline, future::or(working, reading)).await.ok().transpose()?;
    let mut output = std::mem::take(&mut wire.0.borrow_mut().output);
    socket.flush(&mut output, stall_limit).await.map_err(|_| Broken)?;
    Ok(happening)
}

pub async fn serve(front: Rc<Front>, socket: Socket, peer: Peer) {
    counters::count(Event::ConnectionOpened, 1);
    let (terms, active_at) = (front.service().config().hosts.main().connection, Rc::new(Tick::now().into()));
    let mut connection = Connection { front, peer, active_at, terms, refusals: 0, text: Vec::new() };
    if connection.run(&socket).await.is_ok() {
        socket.end_tls();
    }
}

impl Connection {
    async fn run(&mut self, socket: &Socket) -> Result<(), Broken> {
        let (wire, deadline) = (Wire::default(), Tick::after(self.front.service().config().header_timeout));
        let mut greeting = Builder::new()
            .max_concurrent_streams(STREAM_LIMIT)
            .max_header_list_size(HEAD_LIMIT_BYTES as u32)
            .initial_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_send_buffer_size(SEND_BUFFER_BYTES)
            .max_pending_accept_reset_streams(STREAM_LIMIT as usize)
            .handshake::<_, Bytes>(wire.clone());
        let mut greeted = None;
        let mut session = loop {
            let work = |context: &mut Context<'_>| {
                Pin::new(&mut greeting).poll(context).map(|result| greeted = Some(result))
            };
            turn(socket, &wire, deadline, self.terms.stall_timeout, work).await?.ok_or(Broken)?;
            if let Some(result) = greeted.take() {
                break result.map_err(|_| Broken)?;
            }
        };

        let mut told_to_go_at = None;
        loop {
            let (is_busy, now) = (Rc::strong_count(&self.active_at) > 1, Tick::now());
            // A stream outlasts its task for as long as `h2` holds the end of its body.
            let has_streams = session.has_streams();
            let idle_deadline = match told_to_go_at {
                _ if is_busy => now + FAREWELL,
                _ if has_streams => self.active_at.get() + self.terms.stall_timeout,
                Some(told) => self.active_at.get().max(told) + FAREWELL,
                None => self.active_at.get() + self.terms.idle_timeout,
            };
            if told_to_go_at.is_none() && (self.front.is_draining.get() || idle_deadline <= now) {
                session.graceful_shutdown();
                told_to_go_at = Some(now);
                continue;
            }
            (now < idle_deadline).then_some(()).ok_or(Broken)?;
            let stall_limit = self.terms.stall_timeout;
            let work = |context: &mut Context<'_>| {
                while let Some(Ok((request, respond))) = std::task::ready!(session.poll_accept(context)) {
                    self.begin(request, respond);
                    if self.refusals == REFUSAL_LIMIT {
                        self.refusals += 1;
                        session.abrupt_shutdown(Reason::ENHANCE_YOUR_CALM);
                    }
                }
                Poll::Ready(())
            };
            match turn(socket, &wire, idle_deadline, stall_limit, work).await? {
                Some(Happening::End) => return Ok(()),
                Some(Happening::Output) if has_streams => self.active_at.set(Tick::now()),
                // It was woken early, as descriptors are short.
                None if !is_busy
                    && !has_streams
                    && Tick::now() < idle_deadline
                    && !self.front.is_draining.get() =>
                {
                    return Ok(());
                }
                _ => {}
            }
        }
    }

    fn begin(&mut self, request: ::http::Request<RecvStream>, respond: SendResponse<Bytes>) {
        let (mut outlet, (parts, body)) = (StreamOutlet::new(respond, self.terms), request.into_parts());
        if Rc::strong_count(&self.active_at) > TASK_LIMIT {
            self.refusals += 1;
            return outlet.reset(Reason::REFUSED_STREAM);
        }
        self.active_at.set(Tick::now());
        let (service, mut head) = (self.front.service(), self.front.head.borrow_mut());
        if let Err(error) = translate(&parts, body.is_end_stream(), &mut self.text, &mut head) {
            let method = if parts.method == ::http::Method::HEAD { Method::Head } else { Method::Get };
            serve::refuse(&service, &Page::bad_head(error), method, &self.peer, &mut outlet);
            return outlet.end();
        }
        let began = service.clock();
        let mut quick = service.quick(head.over(&self.text), &self.peer, began, &mut outlet);
        self.terms = outlet.terms;
        if matches!(quick, Quick::Answered) && outlet.is_nearly_flushed() {
            return outlet.end();
        }
        if let Quick::Declined(request) = &mut quick {
            self.peer.note_login(request);
        }
        let (active_at, framing) = (Rc::clone(&self.active_at), head.framing);
        spawn(async move {
            let departure = outlet.departure();
            let departed = async {
                departure.await;
                Err(Broken)
            };
            let answering = async {
                let mut cursor = match quick {
                    Quick::Answered => None,
                    Quick::Sending(cursor) => Some(cursor),
                    Quick::Declined(exchange) => {
                        Box::pin(serve::handle(
                            exchange,
                            began,
                            &mut StreamInlet::new(body, framing),
                            &mut outlet,
                        ))
                        .await?;
                        None
                    }
                };
                while cursor.is_some() || !outlet.is_nearly_flushed() {
                    outlet.flush().await?;
                    cursor = cursor.and_then(|cursor| cursor.advance(&mut outlet));
                }
                Ok(())
            };
            match future::or(answering, departed).await {
                Ok(()) => outlet.end(),
                Err(Broken) => outlet.reset(Reason::INTERNAL_ERROR),
            }
            active_at.set(Tick::now());
        });
    }
}
