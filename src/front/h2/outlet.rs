//! Sending one response on a stream.

use std::future::poll_fn;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::connection::Link;
use super::frame::flag;
use super::hpack::encoder;
use super::sender::Sender;
use super::stream::Ending;
use crate::http::{FieldLines, OwnedFields, ResponseHead, write};
use crate::route::profile::ConnectionTerms;
use crate::runtime::transit;
use crate::serve::{Broken, Outlet, Outline};
use crate::store::Entry;

/// 1xx responses are only hints, and are dropped for a client that is this far behind.
const INTERIM_BACKLOG_BYTES: usize = 64 * 1024;

/// A head goes straight into the connection's output, so nothing may wait between its start and its end.
pub(super) struct StreamOutlet<'a> {
    link: &'a Link,
    stream: u32,
    block_start: usize,
    /// What has been queued of the head since the last flush.
    head_bytes: usize,
}

impl<'a> StreamOutlet<'a> {
    pub(super) fn new(link: &'a Link, stream: u32) -> Self {
        Self { link, stream, block_start: 0, head_bytes: 0 }
    }

    #[inline]
    fn with_sender<T>(&self, act: impl FnOnce(&mut Sender) -> T) -> T {
        act(&mut self.link.session.borrow_mut().sender)
    }

    #[inline]
    fn begin_head(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        self.block_start = self.with_sender(|sender| {
            let start = sender.begin_block();
            write(sender.output.buffer());
            start
        });
    }
}

impl Outlet for StreamOutlet<'_> {
    const PACES_BODIES: bool = true;

    fn follow(&mut self, terms: &ConnectionTerms) {
        self.link.terms.set(*terms);
    }

    fn interim(&mut self, head: &ResponseHead) {
        self.with_sender(|sender| {
            if sender.output.queued_bytes() < INTERIM_BACKLOG_BYTES
                && sender.streams.get(self.stream).is_some()
            {
                let start = sender.begin_block();
                let out = sender.output.buffer();
                encoder::status(out, head.status);
                head.fields.view().iter().for_each(|field| encoder::field(out, field.spelling, field.value));
                sender.end_block(start, self.stream, 0);
            }
        });
        self.link.wake();
    }

    fn status(&mut self, status: u16, _: &[u8]) {
        self.begin_head(|out| encoder::status(out, status));
    }

    #[inline]
    fn stored_head(&mut self, entry: &Entry) {
        let kept = &self.link.front.http2.heads;
        self.begin_head(|out| kept.borrow_mut().write(entry, out));
    }

    fn fields(&mut self, lines: FieldLines<'_>) {
        self.with_sender(|sender| encoder::fields(sender.output.buffer(), lines));
    }

    #[inline]
    fn field_with(&mut self, name: &[u8], write_value: impl FnOnce(&mut Vec<u8>)) {
        self.with_sender(|sender| encoder::field_with(sender.output.buffer(), name, write_value));
    }

    fn field(&mut self, name: &[u8], value: &[u8]) {
        self.with_sender(|sender| encoder::field(sender.output.buffer(), name, value));
    }

    #[inline]
    fn end_head(&mut self, outline: Outline) {
        self.head_bytes = self.with_sender(|sender| {
            let out = sender.output.buffer();
            if let Outline::Body(Some(length)) | Outline::Nothing(Some(length)) = outline {
                encoder::field_with(out, b"Content-Length", |out| write::decimal(out, length));
            }
            let head_bytes = out.len() - self.block_start;
            let is_all = matches!(outline, Outline::Nothing(_));
            sender.end_block(self.block_start, self.stream, if is_all { flag::END_STREAM } else { 0 });
            if is_all && let Some(stream) = sender.streams.get(self.stream) {
                stream.ending = Ending::Sent;
            }
            head_bytes
        });
    }

    fn copy(&mut self, data: &[u8]) {
        self.share(transit::share(data.to_vec()));
    }

    #[inline]
    fn copy_stored(&mut self, entry: &Arc<Entry>, range: Range<usize>) {
        self.with_sender(|sender| sender.send_stored(self.stream, entry, range));
    }

    fn share(&mut self, data: Bytes) {
        self.with_sender(|sender| sender.streams.get(self.stream).map(|stream| stream.backlog.push(data)));
    }

    fn end_body(&mut self, trailers: Option<&OwnedFields>) {
        let mut block = Vec::new();
        let fields = trailers.iter().flat_map(|trailers| trailers.view().iter());
        fields.for_each(|field| encoder::field(&mut block, field.spelling, field.value));
        let ending = if block.is_empty() { Ending::Plain } else { Ending::Trailers(block.into()) };
        self.with_sender(|sender| sender.end(self.stream, ending));
    }

    #[inline]
    fn queued_bytes(&self) -> usize {
        let backlog = |sender: &mut Sender| {
            sender.streams.get(self.stream).map(|stream| stream.backlog.remaining_bytes())
        };
        self.head_bytes + self.with_sender(backlog).unwrap_or(0)
    }

    /// The connection's watch bounds the wait.
    async fn flush(&mut self) -> Result<(), Broken> {
        self.head_bytes = 0;
        self.link.wake();
        poll_fn(|context| {
            let drained =
                self.link.poll_stream(self.stream, context, |stream| (!stream.has_backlog()).then_some(()));
            drained.map(|found| found.ok_or(Broken))
        })
        .await
    }
}
