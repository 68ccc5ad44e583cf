//! Sending one response on a stream.

use std::collections::VecDeque;
use std::future::poll_fn;

use ::http::header::CONTENT_LENGTH;
use ::http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, SendStream};

use crate::http::{Name, OwnedFields, ResponseHead};
use crate::route::profile::ConnectionTerms;
use crate::runtime::{Tick, until};
use crate::serve::{Broken, Outline, Sink};

/// This much is handed over without asking whether the client will take it.
const UNASKED_BYTES: usize = 20 * 1024;
const INTERIM_LIMIT: u8 = 8;

pub(super) struct StreamSink {
    respond: SendResponse<Bytes>,
    stream: Option<SendStream<Bytes>>,
    /// The head, and after that the body that was copied since the last piece.
    copied: Vec<u8>,
    pieces: VecDeque<Bytes>,
    queued_bytes: usize,
    trailers: Option<HeaderMap>,
    interims: u8,
    is_broken: bool,
    pub(super) terms: ConnectionTerms,
}

/// From field lines. Values share the memory of `lines`.
fn fields(lines: &Bytes, mut start: usize) -> HeaderMap {
    let mut map = HeaderMap::with_capacity(16);
    while let Some(length) = memchr::memchr(b'\n', &lines[start..]) {
        let (name, value) = crate::http::split_once(&lines[start..start + length], b':');
        start += length + 1;
        let value = HeaderValue::from_maybe_shared(lines.slice_ref(value.unwrap_or_default().trim_ascii()));
        let is_hop_by_hop = matches!(
            Name::of(name),
            Name::Connection
                | Name::KeepAlive
                | Name::ProxyConnection
                | Name::Te
                | Name::TransferEncoding
                | Name::Upgrade
        );
        if let (Ok(name), Ok(value), false) = (HeaderName::from_bytes(name), value, is_hop_by_hop) {
            // A head has far fewer lines than a map can hold.
            let _ = map.try_append(name, value);
        }
    }
    map
}

/// From a status line and field lines.
fn response(head: Bytes) -> Response<()> {
    let mut response = Response::new(());
    let status = head
        .get("HTTP/1.1 ".len().."HTTP/1.1 200".len())
        .and_then(|digits| StatusCode::from_bytes(digits).ok());
    *response.status_mut() = status.unwrap_or(StatusCode::BAD_GATEWAY);
    *response.headers_mut() = fields(&head, memchr::memchr(b'\n', &head).map_or(0, |end| end + 1));
    response
}

impl StreamSink {
    pub(super) fn new(respond: SendResponse<Bytes>, terms: ConnectionTerms) -> Self {
        let (stream, copied, pieces, trailers) = Default::default();
        Self {
            respond,
            stream,
            copied,
            pieces,
            queued_bytes: 0,
            trailers,
            interims: 0,
            is_broken: false,
            terms,
        }
    }

    fn seal(&mut self) {
        if !self.copied.is_empty() {
            self.pieces.push_back(std::mem::take(&mut self.copied).into());
        }
    }

    /// Whether [`StreamSink::end`] can be called without a flush.
    pub(super) fn is_nearly_flushed(&self) -> bool {
        self.queued_bytes <= UNASKED_BYTES
    }

    pub(super) fn end(mut self) {
        let Some(mut stream) = self.stream.take() else { return };
        let last = Bytes::from(std::mem::take(&mut self.copied));
        // Each fails only if the client has reset the stream.
        self.pieces.drain(..).for_each(|piece| _ = stream.send_data(piece, false));
        let _ = stream.send_data(last, self.trailers.is_none());
        self.trailers.into_iter().for_each(|trailers| _ = stream.send_trailers(trailers));
    }

    pub(super) fn reset(mut self, reason: Reason) {
        self.respond.send_reset(reason);
    }
}

impl Sink for StreamSink {
    fn follow(&mut self, terms: &ConnectionTerms) {
        self.terms = *terms;
    }

    fn interim(&mut self, head: &ResponseHead) {
        self.interims = self.interims.saturating_add(1);
        if self.interims <= INTERIM_LIMIT {
            let mut text = Vec::new();
            head.write(&mut text);
            let _ = self.respond.send_informational(response(text.into()));
        }
    }

    fn head(&mut self) -> &mut Vec<u8> {
        if self.copied.capacity() == 0 {
            self.copied.reserve(512);
        }
        &mut self.copied
    }

    fn end_head(&mut self, outline: Outline) {
        let mut response = response(std::mem::take(&mut self.copied).into());
        if let Outline::Body(Some(length)) | Outline::Nothing(Some(length)) = outline {
            response.headers_mut().insert(CONTENT_LENGTH, length.into());
        }
        let is_all = matches!(outline, Outline::Nothing(_));
        match self.respond.send_response(response, is_all) {
            Ok(stream) => self.stream = (!is_all).then_some(stream),
            Err(_) => self.is_broken = true,
        }
    }

    fn copy(&mut self, data: &[u8]) {
        self.queued_bytes += data.len();
        self.copied.extend_from_slice(data);
    }

    fn share(&mut self, data: Bytes) {
        self.seal();
        self.queued_bytes += data.len();
        self.pieces.push_back(data);
    }

    fn end_body(&mut self, trailers: Option<&OwnedFields>) {
        self.trailers = trailers.map(|trailers| {
            let mut lines = Vec::new();
            trailers.view().iter().for_each(|field| field.write(&mut lines));
            fields(&lines.into(), 0)
        });
    }

    fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    async fn flush(&mut self) -> Result<(), Broken> {
        self.seal();
        while let Some((stream, piece)) = self.stream.as_mut().zip(self.pieces.front_mut()) {
            stream.reserve_capacity(self.queued_bytes);
            while stream.capacity() == 0 && !piece.is_empty() {
                let granted = until(
                    Tick::after(self.terms.stall_timeout),
                    poll_fn(|context| stream.poll_capacity(context)),
                );
                granted.await.ok().flatten().and_then(Result::ok).ok_or(Broken)?;
            }
            let part = piece.split_to(piece.len().min(stream.capacity()));
            self.queued_bytes -= part.len();
            stream.send_data(part, false).map_err(|_| Broken)?;
            self.pieces.pop_front_if(|piece| piece.is_empty());
        }
        if self.is_broken { Err(Broken) } else { Ok(()) }
    }
}
