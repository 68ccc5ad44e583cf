//! Reading one stream's body.

use std::io;

use bytes::Bytes;
use h2::RecvStream;

use crate::http::{Framing, OwnedFields};
use crate::runtime::ReceiveError;
use crate::serve::{Inlet, Pending};

pub(super) struct StreamInlet {
    stream: RecvStream,
    data: Bytes,
    /// Of a stated length. `h2` counts too, but the origin's framing must not rest on that alone.
    missing_bytes: Option<u64>,
    is_last: bool,
}

impl StreamInlet {
    pub(super) fn new(stream: RecvStream, framing: Framing) -> Self {
        let missing_bytes = if let Framing::Length(length) = framing { Some(length) } else { None };
        Self { stream, data: Bytes::new(), missing_bytes, is_last: framing == Framing::EMPTY }
    }
}

impl Inlet for StreamInlet {
    fn fill(&mut self) -> Pending<'_, Result<(), ReceiveError>> {
        Box::pin(async {
            while self.data.is_empty() && !self.is_last {
                let data = self.stream.data().await.transpose().map_err(io::Error::other)?;
                let (is_last, data) =
                    (data.is_none() || self.stream.is_end_stream(), data.unwrap_or_default());
                if let Some(missing) = &mut self.missing_bytes {
                    let rest = missing.checked_sub(data.len() as u64).filter(|rest| !is_last || *rest == 0);
                    *missing = rest.ok_or(io::Error::other("the body does not have its Content-Length"))?;
                }
                (self.data, self.is_last) = (data, is_last || self.missing_bytes == Some(0));
            }
            Ok(())
        })
    }

    fn data(&self) -> &[u8] {
        &self.data
    }

    fn is_last(&self) -> bool {
        self.is_last
    }

    fn trailers(&self) -> Option<&OwnedFields> {
        None
    }

    fn consume(&mut self) {
        // Fails only if the stream is gone.
        let _ = self.stream.flow_control().release_capacity(std::mem::take(&mut self.data).len());
    }

    fn become_tunnel(&mut self) {
        (self.missing_bytes, self.is_last) = (None, false);
    }
}
