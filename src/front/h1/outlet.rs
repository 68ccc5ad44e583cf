//! Framing one response.

use std::cell::Cell;

use bytes::Bytes;

use super::presence::Presence;
use crate::front::Front;
use crate::http::{FieldLines, OwnedFields, ResponseHead, Version, write};
use crate::route::profile::ConnectionTerms;
use crate::runtime::{Output, Socket};
use crate::serve::{Broken, Outlet, Outline};
use crate::store::{Entry, Section};

/// 1xx responses are only hints, and are dropped for a client that is this far behind.
const INTERIM_BACKLOG_BYTES: usize = 64 * 1024;

/// Less is cheaper to copy than to give a vector of its own.
const SHARED_MINIMUM_BYTES: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Coding {
    Plain,
    Chunked,
}

/// What a connection remembers of its requests so far.
#[derive(Default)]
pub(super) struct Tenure {
    /// Those of the last request's host.
    pub(super) terms: ConnectionTerms,
    pub(super) requests: u32,
}

pub(super) struct ResponseOutlet<'a> {
    front: &'a Front,
    socket: &'a Socket,
    output: &'a mut Output,
    tenure: &'a mut Tenure,
    version: Version,
    coding: Coding,
    /// Whether another request may follow.
    pub(super) keep_alive: bool,
    /// Whether the request's body has been read to its end, for a request that has one.
    pub(super) is_body_read: Option<&'a Cell<bool>>,
    /// For a response that may have to wait.
    pub(super) presence: Option<&'a Presence>,
    /// The end of the connection is what ends the body.
    pub(super) ends_by_closing: bool,
}

impl<'a> ResponseOutlet<'a> {
    pub(super) fn new(
        front: &'a Front,
        socket: &'a Socket,
        output: &'a mut Output,
        tenure: &'a mut Tenure,
        version: Version,
        keep_alive: bool,
    ) -> Self {
        Self {
            front,
            socket,
            output,
            tenure,
            version,
            coding: Coding::Plain,
            keep_alive,
            is_body_read: None,
            presence: None,
            ends_by_closing: false,
        }
    }
}

impl Outlet for ResponseOutlet<'_> {
    fn follow(&mut self, terms: &ConnectionTerms) {
        self.keep_alive &=
            terms.keep_alive && (terms.max_requests == 0 || self.tenure.requests < terms.max_requests);
        *self.tenure = Tenure { terms: *terms, requests: self.tenure.requests.saturating_add(1) };
    }

    fn interim(&mut self, head: &ResponseHead) {
        if self.version == Version::Http11 && self.output.queued_bytes() < INTERIM_BACKLOG_BYTES {
            head.write(self.output.buffer());
            self.output.buffer().extend_from_slice(b"\r\n");
        }
        self.socket.send_now(self.output);
    }

    fn status(&mut self, status: u16, reason: &[u8]) {
        write::status_line(self.output.buffer(), status, reason);
    }

    #[inline]
    fn stored_head(&mut self, entry: &Entry) {
        self.output.buffer().extend_from_slice(entry.between(Section::StatusLine, Section::Body));
    }

    fn fields(&mut self, lines: FieldLines<'_>) {
        self.output.buffer().extend_from_slice(lines.0);
    }

    #[inline]
    fn field_with(&mut self, name: &[u8], write_value: impl FnOnce(&mut Vec<u8>)) {
        write::field_with(self.output.buffer(), name, write_value);
    }

    fn end_head(&mut self, outline: Outline) {
        self.keep_alive &= self.is_body_read.is_none_or(Cell::get) && !self.front.is_draining.get();
        let out = self.output.buffer();
        match outline {
            Outline::Body(Some(length)) | Outline::Nothing(Some(length)) => {
                write::number_field(out, b"Content-Length", length);
            }
            Outline::Nothing(None) => {}
            Outline::Body(None) if self.version == Version::Http11 => {
                out.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
                self.coding = Coding::Chunked;
            }
            Outline::Body(None) => {
                // Only a reset can tell this client that the body is incomplete.
                self.socket.reset_on_close(true);
                (self.keep_alive, self.ends_by_closing) = (false, true);
            }
            Outline::Tunnel => {
                self.presence.into_iter().for_each(Presence::become_tunnel);
                return out.extend_from_slice(b"\r\n");
            }
            Outline::Switch => {
                self.presence.into_iter().for_each(Presence::become_tunnel);
                self.keep_alive = false;
                return out.extend_from_slice(b"Connection: Upgrade\r\n\r\n");
            }
        }
        out.extend_from_slice(match (self.keep_alive, self.version) {
            (true, Version::Http10) => b"Connection: keep-alive\r\n\r\n",
            (true, _) => b"\r\n",
            (false, _) => b"Connection: close\r\n\r\n",
        });
    }

    fn copy(&mut self, data: &[u8]) {
        match self.coding {
            Coding::Plain => self.output.buffer().extend_from_slice(data),
            Coding::Chunked => write::chunk(self.output.buffer(), data),
        }
    }

    fn share(&mut self, data: Bytes) {
        if data.len() < SHARED_MINIMUM_BYTES {
            self.copy(&data);
        } else if self.coding == Coding::Chunked {
            write::chunk_size(self.output.buffer(), data.len());
            self.output.share(data);
            self.output.buffer().extend_from_slice(b"\r\n");
        } else {
            self.output.share(data);
        }
    }

    fn end_body(&mut self, trailers: Option<&OwnedFields>) {
        if self.coding == Coding::Chunked {
            write::last_chunk(self.output.buffer(), trailers);
        }
    }

    fn queued_bytes(&self) -> usize {
        self.output.queued_bytes()
    }

    async fn flush(&mut self) -> Result<(), Broken> {
        let has_output = self.output.queued_bytes() > 0;
        let flushing = self.socket.flush(self.output, self.tenure.terms.stall_timeout);
        match self.presence.filter(|_| has_output) {
            Some(presence) => presence.writing(self.socket, flushing).await,
            None => flushing.await,
        }
        .map_err(|_| Broken)
    }
}
