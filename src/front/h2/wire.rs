//! The transport that `h2` sees: two buffers, which the connection's task fills and empties.
//! It registers no waker, as that task polls again whenever it has done either.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::runtime::{Input, Output};

const OUTPUT_LIMIT_BYTES: usize = 256 * 1024;

#[derive(Default)]
pub(super) struct Buffers {
    pub(super) input: Input,
    pub(super) output: Output,
}

#[derive(Clone, Default)]
pub(super) struct Wire(pub(super) Rc<RefCell<Buffers>>);

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let input = &mut self.0.borrow_mut().input;
        if input.is_empty() {
            return Poll::Pending;
        }
        buffer.put_slice(input.take(input.bytes().len().min(buffer.remaining())));
        input.release_if_empty();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        parts: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let output = &mut self.0.borrow_mut().output;
        if output.queued_bytes() >= OUTPUT_LIMIT_BYTES {
            return Poll::Pending;
        }
        Poll::Ready(io::Write::write_vectored(output.buffer(), parts))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
