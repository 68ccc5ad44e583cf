//! Sending one request, and reading up to its response's head.

use std::rc::Rc;
use std::time::Duration;

use super::pool::Link;
use super::{Client, OriginError, Response};
use crate::http::{self, Method, ResponseError, ResponseHead};
use crate::policy::Timing;
use crate::runtime::{BufferSize, Input, Moment, Output, Tick, until};

/// A request that cannot be repeated takes only a connection this recent: origins close idle ones
/// after as little as two seconds, and one that closed just now still looks alive.
const RECENT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Outgoing<'a> {
    /// The head, and any body that goes with it.
    pub message: &'a [u8],
    pub method: Method,
    pub offers_upgrade: bool,
    pub has_body: bool,
    /// How long the origin may be silent, unless it has a limit of its own.
    pub timeout: Duration,
}

impl Client {
    /// Sends a request that is all in `message`. `interim` gets each 1xx response.
    pub async fn request(
        self: &Rc<Self>,
        outgoing: Outgoing<'_>,
        mut interim: impl FnMut(ResponseHead),
    ) -> Result<Box<Response>, OriginError> {
        let may_repeat = outgoing.method.is_idempotent();
        let mut reused = self.reuse(if may_repeat { Duration::MAX } else { RECENT });
        loop {
            let retries = may_repeat && reused.is_some();
            let (mut upload, mut awaited) = self.start(reused.take(), outgoing).await?;
            // An origin may answer and close without reading it all, so look for a response anyway.
            if let Err(OriginError::Timeout) = upload.finish().await {
                return Err(OriginError::Timeout);
            }
            match awaited.final_head(&mut interim).await {
                Ok(head) => return awaited.into_response(head).await,
                Err(OriginError::Closed | OriginError::Io(_)) if retries && !awaited.has_heard => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Begins a request whose body follows in pieces, and so can never be repeated.
    pub async fn begin(self: &Rc<Self>, outgoing: Outgoing<'_>) -> Result<(Upload, Awaited), OriginError> {
        // A PUT must not fail for a dead connection. Only a new one rules that out.
        let reused = if outgoing.method.is_idempotent() { None } else { self.reuse(RECENT) };
        self.start(reused, outgoing).await
    }

    async fn start(
        self: &Rc<Self>,
        reused: Option<Rc<Link>>,
        outgoing: Outgoing<'_>,
    ) -> Result<(Upload, Awaited), OriginError> {
        let timeout = self.upstream.timeout.unwrap_or(outgoing.timeout);
        let link = match reused {
            Some(link) => link,
            None => Box::pin(self.connect(timeout)).await?,
        };
        link.sent_at.set(Tick::NEVER);
        link.is_sent.set(false);
        link.timeout.set(timeout);
        let mut upload = Upload::new(Rc::clone(&link));
        upload.buffer().extend_from_slice(outgoing.message);
        let awaited = Awaited {
            client: Rc::clone(self),
            link,
            input: Input::default(),
            method: outgoing.method,
            offers_upgrade: outgoing.offers_upgrade,
            has_body: outgoing.has_body,
            requested: Tick::now(),
            has_heard: false,
        };
        Ok((upload, awaited))
    }
}

/// The sending half of an exchange.
pub struct Upload {
    link: Rc<Link>,
    output: Output,
}

impl Upload {
    pub(super) fn new(link: Rc<Link>) -> Self {
        Self { link, output: Output::default() }
    }

    pub fn buffer(&mut self) -> &mut Vec<u8> {
        self.output.buffer()
    }

    pub async fn flush(&mut self) -> Result<(), OriginError> {
        let began = Tick::now();
        let result = self.link.socket.flush(&mut self.output, self.link.timeout.get()).await;
        // A stall has used up the origin's time already.
        Ok(result.inspect_err(|_| self.link.sent_at.set(began))?)
    }

    /// Sends the last of the request.
    pub async fn finish(&mut self) -> Result<(), OriginError> {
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
    client: Rc<Client>,
    link: Rc<Link>,
    input: Input,
    method: Method,
    offers_upgrade: bool,
    has_body: bool,
    requested: Tick,
    has_heard: bool,
}

impl Awaited {
    /// Safe to drop.
    pub async fn final_head(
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
                let is_unwanted = head.status == 101 && !self.offers_upgrade;
                return if is_unwanted { Err(ResponseError::UnwantedUpgrade.into()) } else { Ok(head) };
            }
            parsed_bytes = self.input.bytes().len();
            let read = self.link.socket.read(&mut self.input, BufferSize::Large);
            if unless_silent(&self.link, read).await?? == 0 {
                return Err(OriginError::Closed);
            }
            self.has_heard = true;
        }
    }

    pub async fn into_response(self, mut head: ResponseHead) -> Result<Box<Response>, OriginError> {
        // An origin that has not read a body takes it for the next request, and would hand the
        // answer to that to whoever uses the connection next.
        let was_read = matches!(self.method, Method::Post | Method::Put | Method::Other) && head.status < 300;
        head.keep_alive &= !self.has_body || was_read;
        let timing = Timing { requested: self.requested, received: Moment::now() };
        let mut response = Response::new(head, timing, self.input, self.link, self.client);
        // The status of a write must be acted on, whatever becomes of its body.
        response.await_first_data(!self.method.is_safe()).await?;
        Ok(response)
    }
}

/// Runs a read, unless the origin stays silent for too long after it has the request.
pub(super) async fn unless_silent<T>(link: &Link, read: impl Future<Output = T>) -> Result<T, OriginError> {
    let (mut read, timeout) = (std::pin::pin!(read), link.timeout.get());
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
