//! Sending one request, and reading up to its response's head.

use std::pin::{Pin, pin};
use std::rc::Rc;

use super::client::Lease;
use super::pool::Link;
use super::{OriginError, Request, RequestBody, Response, Stage};
use crate::http::{self, Method, Name, OwnedFields, ResponseError, ResponseHead, write};
use crate::policy::Timing;
use crate::runtime::{Input, Moment, Output, Tick, transit, until};

/// Queues the request on a connection.
pub(super) fn start(lease: Lease, link: Rc<Link>, request: &Request<'_>) -> (Upload, Awaited) {
    let server = &lease.pool.backend.member;
    link.sent_at.set(Tick::NEVER);
    link.is_sent.set(false);
    link.timeout.set(server.tuning.timeout.unwrap_or(request.timeout));
    let mut upload = Upload::new(Rc::clone(&link));
    upload.is_chunked = matches!(request.body, RequestBody::Streamed { length: None, .. });
    // A tunnel says nothing of its own.
    let input = if request.method == Method::Connect {
        link.greeting.take()
    } else {
        request.write(server, upload.output.buffer());
        Input::default()
    };
    request.progress.stage.set(Stage::Sent);
    let awaited = Awaited {
        lease,
        link,
        input,
        method: request.method,
        upgrade: request.upgrade.map(Box::from),
        has_body: request.has_body(),
        requested: Tick::now(),
        has_heard: false,
    };
    (upload, awaited)
}

/// The sending half of an exchange.
pub struct Upload {
    link: Rc<Link>,
    output: Output,
    is_chunked: bool,
}

impl Upload {
    pub(super) fn new(link: Rc<Link>) -> Self {
        Self { link, output: Output::default(), is_chunked: false }
    }

    pub fn queue(&mut self, data: &[u8]) {
        if self.is_chunked {
            write::chunk(self.output.buffer(), data);
        } else {
            self.output.buffer().extend_from_slice(data);
        }
    }

    pub async fn flush(&mut self) -> Result<(), OriginError> {
        let began = Tick::now();
        let result = self.link.socket.flush(&mut self.output, self.link.timeout.get()).await;
        // A stall has used up the origin's time already.
        Ok(result.inspect_err(|_| self.link.sent_at.set(began))?)
    }

    /// Sends the last of the request.
    pub async fn finish(&mut self, trailers: Option<&OwnedFields>) -> Result<(), OriginError> {
        if self.is_chunked {
            write::last_chunk(self.output.buffer(), trailers);
        }
        self.flush().await?;
        self.link.sent_at.set(Tick::now());
        self.link.is_sent.set(true);
        Ok(())
    }

    pub fn close(&self) {
        self.link.socket.close_write();
    }
}

/// The receiving half, until the final head has come.
pub struct Awaited {
    pub(super) lease: Lease,
    link: Rc<Link>,
    input: Input,
    method: Method,
    upgrade: Option<Box<[u8]>>,
    has_body: bool,
    requested: Tick,
    pub(super) has_heard: bool,
}

impl Awaited {
    pub(super) fn is_on_reused_link(&self) -> bool {
        self.link.is_reused.get()
    }

    /// Whether the response is a step of a login that must go on over this connection.
    pub fn is_handshake(&self, head: &ResponseHead) -> bool {
        self.lease.turn.is_some() && head.status == 401 && head.keep_alive
    }

    /// Safe to drop. The outcome counts for the server's health.
    pub async fn final_head(
        &mut self,
        interim: impl FnMut(ResponseHead),
    ) -> Result<ResponseHead, OriginError> {
        let result = transit::with_room(pin!(self.read_head(interim))).await;
        let backend = &self.lease.pool.backend;
        match &result {
            Ok(head) if backend.member.tuning.failing_statuses.contains(&head.status) => {
                self.lease.note_failure(&OriginError::Status(head.status));
            }
            Ok(_) => backend.note_success(),
            // A server may close an idle connection at any moment.
            Err(OriginError::Closed | OriginError::Io(_)) if self.is_on_reused_link() && !self.has_heard => {}
            Err(error) => self.lease.note_failure(error),
        }
        result
    }

    pub(super) async fn read_head(
        &mut self,
        mut interim: impl FnMut(ResponseHead),
    ) -> Result<ResponseHead, OriginError> {
        let mut parsed_bytes = 0;
        loop {
            if http::is_worth_parsing(self.input.bytes(), parsed_bytes)
                && let Some((head, length)) = ResponseHead::parse(self.input.bytes(), self.method)?
            {
                self.input.take(length);
                parsed_bytes = 0;
                if head.is_interim() {
                    interim(head);
                    continue;
                }
                let is_offered = |protocol: &[u8]| head.fields.view().lists(Name::Upgrade, protocol);
                let is_unwanted = head.status == 101 && !self.upgrade.as_deref().is_some_and(is_offered);
                return if is_unwanted { Err(ResponseError::UnwantedUpgrade.into()) } else { Ok(head) };
            }
            parsed_bytes = self.input.bytes().len();
            let read = pin!(self.link.socket.read(&mut self.input, transit::read_size()));
            if unless_silent(&self.link, read).await?? == 0 {
                return Err(OriginError::Closed);
            }
            self.has_heard = true;
        }
    }

    pub async fn into_response(self, head: ResponseHead) -> Result<Box<Response>, OriginError> {
        // An origin that has not read a body takes it for the next request, and would hand the
        // answer to that to whoever uses the connection next.
        let was_read = matches!(self.method, Method::Post | Method::Put | Method::Query | Method::Other)
            && head.status < 300;
        if self.has_body && !was_read {
            self.link.is_doubtful.set(true);
        }
        let timing = Timing { requested: self.requested, received: Moment::now() };
        let mut response = Response::new(head, timing, self.input, self.link, self.lease);
        // The status of a write must be acted on, whatever becomes of its body.
        response.await_first_data(!self.method.is_safe()).await?;
        Ok(response)
    }
}

/// Runs a read, unless the origin stays silent for too long after it has the request.
pub(super) async fn unless_silent<F: Future>(
    link: &Link,
    mut read: Pin<&mut F>,
) -> Result<F::Output, OriginError> {
    let timeout = link.timeout.get();
    let mut deadline = Tick::after(timeout);
    loop {
        if let Ok(output) = until(deadline, read.as_mut()).await {
            return Ok(output);
        }
        deadline = link.sent_at.get().min(Tick::now()) + timeout;
        if deadline <= Tick::now() {
            return Err(OriginError::Timeout);
        }
    }
}
