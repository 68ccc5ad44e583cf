//! Reading one stream's body.

use std::future::poll_fn;
use std::io;

use super::connection::Link;
use super::stream::Stream;
use super::upload::Received;
use crate::http::{Framing, OwnedFields};
use crate::runtime::ReceiveError;
use crate::serve::{Inlet, Pending};

pub(super) struct StreamInlet<'a> {
    link: &'a Link,
    stream: u32,
    received: Received,
    trailers: Option<OwnedFields>,
    is_last: bool,
}

impl<'a> StreamInlet<'a> {
    pub(super) fn new(link: &'a Link, stream: u32, framing: Framing) -> Self {
        Self {
            link,
            stream,
            received: Received::default(),
            trailers: None,
            is_last: framing == Framing::EMPTY,
        }
    }
}

impl Inlet for StreamInlet<'_> {
    fn fill(&mut self) -> Pending<'_, Result<(), ReceiveError>> {
        Box::pin(async {
            if !self.received.data.is_empty() || self.is_last {
                return Ok(());
            }
            let take = |stream: &mut Stream| match &mut stream.upload {
                Some(upload) => {
                    upload.take().map(|received| (received, upload.is_ended, upload.trailers.take()))
                }
                None => Some((Received::default(), true, None)),
            };
            let taken = poll_fn(|context| self.link.poll_stream(self.stream, context, take)).await;
            (self.received, self.is_last, self.trailers) =
                taken.ok_or(io::Error::from(io::ErrorKind::ConnectionReset))?;
            Ok(())
        })
    }

    fn data(&self) -> &[u8] {
        &self.received.data
    }

    fn is_last(&self) -> bool {
        self.is_last
    }

    fn trailers(&self) -> Option<&OwnedFields> {
        self.trailers.as_ref()
    }

    fn consume(&mut self) {
        let bytes = std::mem::take(&mut self.received).data.len();
        let sender = &mut self.link.session.borrow_mut().sender;
        // A stream that has gone has freed all that it held.
        if let Some(upload) = sender.streams.get(self.stream).and_then(|stream| stream.upload.as_mut()) {
            upload.held_bytes -= bytes;
            sender.free_upload(self.stream, bytes);
            self.link.wake();
        }
    }

    fn become_tunnel(&mut self) {
        self.is_last = false;
    }
}
