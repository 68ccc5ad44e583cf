//! Sending one response on a stream.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use ::http::header::CONTENT_LENGTH;
use ::http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, SendStream};

use crate::http::{FieldLines, Fields, OwnedFields, ResponseHead};
use crate::route::profile::ConnectionTerms;
use crate::runtime::{Tick, transit, until};
use crate::serve::{Broken, Outlet, Outline};
use crate::store::Entry;

/// This much is handed over without asking whether the client will take it.
const UNASKED_BYTES: usize = 20 * 1024;
const INTERIM_LIMIT: u8 = 8;

/// Both the outlet and the watch for a reset need it.
pub(super) struct Handle {
    respond: SendResponse<Bytes>,
    stream: Option<SendStream<Bytes>>,
}

pub(super) struct StreamOutlet {
    handle: Rc<RefCell<Handle>>,
    head: Response<()>,
    /// A field's value, and after the head the body that was copied since the last piece.
    copied: Vec<u8>,
    pieces: VecDeque<Bytes>,
    queued_bytes: usize,
    trailers: Option<HeaderMap>,
    interims: u8,
    is_broken: bool,
    pub(super) terms: ConnectionTerms,
}

fn append(map: &mut HeaderMap, name: &[u8], value: &[u8]) {
    if let (Ok(name), Ok(value)) = (HeaderName::from_bytes(name), HeaderValue::from_bytes(value)) {
        // A head has far fewer lines than a map can hold.
        let _ = map.try_append(name, value);
    }
}

fn map_of(fields: Fields<'_>) -> HeaderMap {
    let mut map = HeaderMap::new();
    let end_to_end = fields.iter().filter(|field| !field.name.is_hop_by_hop());
    end_to_end.for_each(|field| append(&mut map, field.spelling, field.value));
    map
}

fn with_status(status: u16, fields: HeaderMap) -> Response<()> {
    let mut response = Response::new(());
    *response.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY);
    *response.headers_mut() = fields;
    response
}

struct InlineBody(Arc<Entry>);

impl AsRef<[u8]> for InlineBody {
    fn as_ref(&self) -> &[u8] {
        self.0.inline_body()
    }
}

impl StreamOutlet {
    pub(super) fn new(respond: SendResponse<Bytes>, terms: ConnectionTerms) -> Self {
        Self {
            handle: Rc::new(Handle { respond, stream: None }.into()),
            head: Response::new(()),
            copied: Vec::new(),
            pieces: VecDeque::new(),
            queued_bytes: 0,
            trailers: None,
            interims: 0,
            is_broken: false,
            terms,
        }
    }

    /// Ends when the client has reset the stream, or the connection has gone.
    pub(super) fn departure(&self) -> impl Future<Output = ()> + use<> {
        let handle = Rc::clone(&self.handle);
        poll_fn(move |context| match &mut *handle.borrow_mut() {
            Handle { stream: Some(stream), .. } => stream.poll_reset(context).map(drop),
            Handle { respond, .. } => respond.poll_reset(context).map(drop),
        })
    }

    fn seal(&mut self) {
        if !self.copied.is_empty() {
            self.pieces.push_back(transit::share(std::mem::take(&mut self.copied)));
        }
    }

    /// Whether [`StreamOutlet::end`] can be called without a flush.
    pub(super) fn is_nearly_flushed(&self) -> bool {
        self.queued_bytes <= UNASKED_BYTES
    }

    pub(super) fn end(mut self) {
        self.seal();
        let Some(mut stream) = self.handle.borrow_mut().stream.take() else { return };
        let last = self.pieces.pop_back().unwrap_or_default();
        // Each fails only if the client has reset the stream.
        self.pieces.drain(..).for_each(|piece| _ = stream.send_data(piece, false));
        let _ = stream.send_data(last, self.trailers.is_none());
        self.trailers.into_iter().for_each(|trailers| _ = stream.send_trailers(trailers));
    }

    pub(super) fn reset(self, reason: Reason) {
        self.handle.borrow_mut().respond.send_reset(reason);
    }
}

impl Outlet for StreamOutlet {
    fn follow(&mut self, terms: &ConnectionTerms) {
        self.terms = *terms;
    }

    fn interim(&mut self, head: &ResponseHead) {
        self.interims = self.interims.saturating_add(1);
        if self.interims <= INTERIM_LIMIT {
            let interim = with_status(head.status, map_of(head.fields.view()));
            let _ = self.handle.borrow_mut().respond.send_informational(interim);
        }
    }

    fn status(&mut self, status: u16, _: &[u8]) {
        self.head = with_status(status, HeaderMap::with_capacity(16));
    }

    fn fields(&mut self, lines: FieldLines<'_>) {
        lines.iter().for_each(|field| self.field(field.spelling, field.value));
    }

    fn field_with(&mut self, name: &[u8], write_value: impl FnOnce(&mut Vec<u8>)) {
        write_value(&mut self.copied);
        append(self.head.headers_mut(), name, &self.copied);
        self.queued_bytes += name.len() + self.copied.len();
        self.copied.clear();
    }

    fn end_head(&mut self, outline: Outline) {
        let mut head = std::mem::take(&mut self.head);
        if let Outline::Body(Some(length)) | Outline::Nothing(Some(length)) = outline {
            head.headers_mut().insert(CONTENT_LENGTH, length.into());
        }
        let is_all = matches!(outline, Outline::Nothing(_));
        let handle = &mut *self.handle.borrow_mut();
        match handle.respond.send_response(head, is_all) {
            Ok(stream) => handle.stream = Some(stream),
            Err(_) => self.is_broken = true,
        }
    }

    fn copy(&mut self, data: &[u8]) {
        self.queued_bytes += data.len();
        self.copied.extend_from_slice(data);
    }

    fn copy_stored(&mut self, entry: &Arc<Entry>, range: Range<usize>) {
        self.share(Bytes::from_owner(InlineBody(Arc::clone(entry))).slice(range));
    }

    fn share(&mut self, data: Bytes) {
        self.seal();
        self.queued_bytes += data.len();
        self.pieces.push_back(data);
    }

    fn end_body(&mut self, trailers: Option<&OwnedFields>) {
        self.trailers = trailers.map(|trailers| map_of(trailers.view()));
    }

    fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    async fn flush(&mut self) -> Result<(), Broken> {
        self.seal();
        while let Some(mut piece) = self.pieces.pop_front() {
            let wanted = piece.len() + self.pieces.iter().map(Bytes::len).sum::<usize>();
            let room = poll_fn(|context| {
                let mut handle = self.handle.borrow_mut();
                let Some(stream) = &mut handle.stream else { return std::task::Poll::Ready(Err(Broken)) };
                stream.reserve_capacity(wanted);
                while stream.capacity() == 0 && !piece.is_empty() {
                    std::task::ready!(stream.poll_capacity(context)).and_then(Result::ok).ok_or(Broken)?;
                }
                let part = piece.split_to(piece.len().min(stream.capacity()));
                std::task::Poll::Ready(stream.send_data(part, false).map_err(|_| Broken))
            });
            until(Tick::after(self.terms.stall_timeout), room).await.map_err(|_| Broken)??;
            if !piece.is_empty() {
                self.pieces.push_front(piece);
            }
        }
        self.queued_bytes = 0;
        if self.is_broken { Err(Broken) } else { Ok(()) }
    }
}
