//! One connection: read, answer every request that has arrived, write, and again.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures_lite::future;

use super::inlet::RequestInlet;
use super::outlet::{ResponseOutlet, Tenure};
use super::presence::Presence;
use crate::front::{Front, proxy_protocol};
use crate::http::{self, Framing, Method, Version};
use crate::runtime::{
    BufferSize, Incoming, Input, Output, SealedFile, Socket, Tick, boxed, transit, until, until_or_shed,
};
use crate::serve::{self, Broken, Cursor, Exchange, Outlet, Page, Peer, Quick};
use crate::telemetry::counters::{self, Event};

/// Pipelined responses share a write up to this size.
const WRITE_BATCH_BYTES: usize = 64 * 1024;
/// How long a closing connection goes on reading, so that a reset does not destroy the response.
const LINGER: Duration = Duration::from_secs(2);
/// The same for a client that may read nothing before it has sent all of its upload: in all, and in silence.
const UPLOAD_LINGER: Duration = Duration::from_secs(30);
const UPLOAD_LINGER_SILENCE: Duration = Duration::from_secs(5);
/// How long an idle connection stays open once the server is stopping: a request may be on its way.
const LAST_REQUEST_GRACE: Duration = Duration::from_millis(500);

struct Connection {
    front: Rc<Front>,
    socket: Socket,
    peer: Peer,
    input: Input,
    output: Output,
    /// How much of an unfinished head has been looked at.
    parsed_bytes: usize,
    /// When the head that is awaited must be complete. `None` between requests.
    head_deadline: Option<Tick>,
    tenure: Tenure,
}

/// What is to be done after the output has been flushed.
enum Next {
    Read,
    Parse,
    /// Queue more of a large hit, and then go on or not.
    Send(Cursor, Persistence),
    Handle(Box<Declined>),
    Close,
    /// Close, although the client may still be sending.
    Linger,
    /// The same in the middle of an upload.
    Drain,
}

impl Next {
    fn file(&mut self) -> Option<(&SealedFile, &mut Range<u64>)> {
        if let Self::Send(cursor, _) = self { cursor.file() } else { None }
    }
}

/// A request that is no quick hit.
struct Declined {
    exchange: Rc<Exchange>,
    began: Option<Instant>,
    may_persist: bool,
}

#[derive(Clone, Copy)]
struct Persistence {
    asked: bool,
    granted: bool,
}

impl Persistence {
    fn next(self, input: &Input) -> Next {
        match self {
            Self { granted: true, .. } => Next::Parse,
            Self { asked: false, .. } if input.is_empty() => Next::Close,
            _ => Next::Linger,
        }
    }
}

/// `arrived` is what has been read of the first request, after any PROXY header.
pub fn serve(
    front: Rc<Front>,
    socket: Socket,
    peer: Peer,
    arrived: Option<Input>,
) -> impl Future<Output = ()> {
    let has_header = arrived.is_none() && front.service().config().expects_proxy_header_from(peer.address);
    let mut connection = Connection::new(front, socket, peer);
    connection.input = arrived.unwrap_or_default();
    // Not an `async fn`, which would hold its arguments twice for the life of the connection.
    async move {
        let mut next = if has_header { Box::pin(connection.read_proxy_header()).await } else { Next::Parse };
        let _ = connection.run(&mut next).await;
    }
}

pub async fn turn_away(front: Rc<Front>, socket: Socket, peer: Peer, page: &Page) {
    let mut connection = Connection::new(front, socket, peer);
    let mut next = connection.refuse(page);
    let _ = connection.run(&mut next).await;
}

impl Drop for Connection {
    fn drop(&mut self) {
        counters::count(Event::ConnectionClosed, 1);
    }
}

impl Connection {
    fn new(front: Rc<Front>, socket: Socket, peer: Peer) -> Self {
        let head_deadline = Some(Tick::after(front.service().config().header_timeout));
        let (input, output) = (Input::default(), Output::default());
        let tenure = Tenure { terms: front.service().config().hosts.main().connection, requests: 0 };
        counters::count(Event::ConnectionOpened, 1);
        Self { front, socket, peer, input, output, parsed_bytes: 0, head_deadline, tenure }
    }

    /// `next` is borrowed, as an argument by value would be in the future twice.
    async fn run(&mut self, next: &mut Next) -> Result<(), Broken> {
        loop {
            if self.output.queued_bytes() > 0 {
                self.input.release_if_empty();
                let stall_limit = self.tenure.terms.stall_timeout;
                if !self.socket.is_secure() {
                    self.send_ahead(next);
                }
                self.socket.flush(&mut self.output, stall_limit).await.map_err(|_| Broken)?;
                if let Some(file) = next.file() {
                    self.socket.send_file(file, stall_limit).await.map_err(|_| Broken)?;
                }
            }
            *next = match std::mem::replace(next, Next::Close) {
                Next::Read => self.read().await,
                Next::Parse => self.answer_arrived(),
                Next::Send(cursor, persistence) => {
                    match cursor.advance(&mut self.outlet(Version::Http11, true)) {
                        Some(rest) => Next::Send(rest, persistence),
                        None => persistence.next(&self.input),
                    }
                }
                Next::Handle(declined) => boxed(|| self.handle(*declined)).await?,
                Next::Close => {
                    self.socket.end_tls();
                    return Ok(());
                }
                Next::Linger => return Box::pin(self.linger(LINGER, LINGER)).await,
                Next::Drain => return Box::pin(self.linger(UPLOAD_LINGER, UPLOAD_LINGER_SILENCE)).await,
            };
        }
    }

    /// Lets the output share a packet with the file or the close that follows it.
    fn send_ahead(&mut self, next: &mut Next) {
        let Self { socket, output, .. } = self;
        if next.file().is_some() {
            socket.send_with_next(output);
        } else if let Next::Close = next {
            socket.send_with_next(output);
            // A close alone would discard the bytes if the client had sent something more.
            if output.queued_bytes() == 0 {
                socket.close_write();
            }
        }
    }

    async fn read_proxy_header(&mut self) -> Next {
        let header = proxy_protocol::read(&self.socket, &mut self.input);
        let Ok(Ok(client)) = until(self.head_deadline.unwrap_or(Tick::NEVER), header).await else {
            return Next::Close;
        };
        self.peer.address = client.unwrap_or(self.peer.address);
        Next::Parse
    }

    fn outlet(&mut self, version: Version, keep_alive: bool) -> ResponseOutlet<'_> {
        ResponseOutlet::new(
            &self.front,
            &self.socket,
            &mut self.output,
            &mut self.tenure,
            version,
            keep_alive,
        )
    }

    async fn read(&mut self) -> Next {
        let is_idle = self.input.is_empty();
        let is_draining = self.front.is_draining.get();
        let deadline = match self.head_deadline {
            _ if is_idle && is_draining => Tick::after(LAST_REQUEST_GRACE),
            Some(deadline) => deadline,
            None => Tick::after(self.tenure.terms.idle_timeout),
        };
        // A head that is unfinished holds its buffer, and one that is long a large one.
        if !is_idle && Box::pin(until(deadline, transit::room())).await.is_err() {
            return self.refuse(&Page::SLOW_HEAD);
        }
        let read = self.socket.read(&mut self.input, BufferSize::Small);
        let wait =
            if is_idle && !is_draining { until_or_shed(deadline, read) } else { until(deadline, read) };
        match wait.await {
            Ok(Ok(1..)) if self.head_deadline.is_none_or(|deadline| Tick::now() < deadline) => {
                self.answer_arrived()
            }
            Ok(Ok(0) | Err(_)) => Next::Close,
            Err(_) if is_idle && !is_draining && self.front.is_draining.get() => Next::Read,
            Err(_) if is_idle => self.close_idle(),
            Ok(Ok(_)) | Err(_) => self.refuse(&Page::SLOW_HEAD),
        }
    }

    /// A request that has arrived in the meantime is still answered.
    fn close_idle(&mut self) -> Next {
        match self.socket.read_now(&mut self.input, BufferSize::Small) {
            Ok(1..) => self.answer_arrived(),
            _ => Next::Close,
        }
    }

    /// Answers hits until the input runs out or something has to be waited for.
    fn answer_arrived(&mut self) -> Next {
        let Self { front, socket, peer, input, output, tenure, .. } = self;
        let mut head = front.head.borrow_mut();
        let service = front.service();
        let began = service.clock();
        let outcome = loop {
            if input.is_empty() {
                return Next::Read;
            }
            if self.parsed_bytes == 0 {
                input.take(input.bytes().iter().take_while(|byte| b"\r\n".contains(byte)).count());
            }
            let parsed = if http::is_worth_parsing(input.bytes(), self.parsed_bytes) {
                head.parse(input.bytes())
            } else {
                Ok(None)
            };
            let length = match parsed {
                Ok(Some(length)) => length,
                Ok(None) => {
                    self.parsed_bytes = input.bytes().len();
                    break None;
                }
                Err(error) => break Some(error),
            };
            (self.parsed_bytes, self.head_deadline) = (0, None);

            let request = head.over(input.take(length));
            let mut outlet =
                ResponseOutlet::new(front, socket, output, tenure, head.version, head.keep_alive);
            let quick = service.quick(request, peer, began, &mut outlet);
            let persistence = Persistence { asked: head.keep_alive, granted: outlet.keep_alive };
            match quick {
                Quick::Answered if persistence.granted && output.queued_bytes() < WRITE_BATCH_BYTES => {}
                Quick::Answered => return persistence.next(input),
                Quick::Sending(cursor) => return Next::Send(cursor, persistence),
                Quick::Declined(exchange) => {
                    return Next::Handle(Box::new(Declined {
                        exchange,
                        began,
                        may_persist: persistence.granted,
                    }));
                }
            }
        };
        drop(head);
        match outcome {
            Some(error) => self.refuse(&Page::bad_head(error)),
            // Some clients follow a body with an empty line, which begins no request.
            None if self.input.is_empty() => Next::Read,
            None if self.output.queued_bytes() > 0 => Next::Parse,
            None => {
                self.head_deadline
                    .get_or_insert_with(|| Tick::after(self.front.service().config().header_timeout));
                Next::Read
            }
        }
    }

    fn refuse(&mut self, page: &Page) -> Next {
        let method = if self.input.bytes().starts_with(b"HEAD ") { Method::Head } else { Method::Get };
        let service = self.front.service();
        let peer = self.peer.clone();
        serve::refuse(&service, page, method, &peer, &mut self.outlet(Version::Http11, false));
        Next::Linger
    }

    async fn handle(&mut self, declined: Declined) -> Result<Next, Broken> {
        let Declined { mut exchange, began, may_persist } = declined;
        self.peer.note_login(&mut exchange);
        let Self { front, socket, input, output, tenure, .. } = self;
        let head = exchange.head();
        let is_body_read = Cell::new(head.framing == Framing::EMPTY);
        let presence = Presence::default();
        input.release_if_empty();
        let incoming = Incoming::new(std::mem::take(input), head.framing);
        let mut inlet = RequestInlet { socket, incoming, is_body_read: &is_body_read };
        let mut outlet = ResponseOutlet::new(front, socket, output, tenure, head.version, may_persist);
        outlet.is_body_read = Some(&is_body_read);
        outlet.presence = Some(&presence);

        let result = {
            let mut handling =
                std::pin::pin!(serve::handle(Rc::clone(&exchange), began, &mut inlet, &mut outlet));
            let mut watching = std::pin::pin!(presence.watch(socket, &exchange));
            future::poll_fn(|context| match handling.as_mut().poll(context) {
                Poll::Ready(result) => Poll::Ready(Ok(result)),
                Poll::Pending => watching.as_mut().poll(context).map(|()| Err(Broken)),
            })
            .await?
        };
        *input = inlet.incoming.take_rest();
        if result.is_err() || outlet.ends_by_closing {
            // What did arrive of a broken body is still sent; the framing shows that it is not all.
            outlet.flush().await.and(result)?;
            socket.reset_on_close(false);
        }
        if !is_body_read.get() && !outlet.keep_alive {
            return Ok(Next::Drain);
        }
        Ok(Persistence { asked: head.keep_alive, granted: outlet.keep_alive }.next(input))
    }

    async fn linger(&mut self, limit: Duration, silence: Duration) -> Result<(), Broken> {
        self.socket.close_write();
        let deadline = Tick::after(limit);
        while Tick::now() < deadline {
            self.input = Input::default();
            if !matches!(
                until(
                    deadline.min(Tick::after(silence)),
                    self.socket.read(&mut self.input, BufferSize::Large)
                )
                .await,
                Ok(Ok(1..))
            ) {
                break;
            }
        }
        Ok(())
    }
}
