//! TLS on a socket, with the worker's pooled buffers. rustls makes every handshake. Towards an origin it also
//! handles the records. A client's are handled here, as rustls allocates for each one.

mod buffered;
mod handshake;
mod records;

use std::cell::RefCell;
use std::io::{self, ErrorKind};

use rustix::net::{SendFlags, send};

use super::output::Batch;
use super::{BufferSize, Input, Output, Socket, transit};
use buffered::Buffered;
use records::Records;

pub use handshake::{Agreement, TlsNames};

/// What is encrypted ahead of one write.
const BATCH_BYTES: usize = 256 * 1024;
/// The most that one record holds.
const RECORD_BYTES: usize = 16 * 1024;

/// Never borrowed across a wait.
pub(super) struct Tls {
    cipher: Cipher,
    /// What the cipher has not finished with.
    received: Input,
    /// Records that the kernel has not taken, which go ahead of whatever is written next.
    unsent: Vec<u8>,
}

#[expect(clippy::large_enum_variant, reason = "clients are the many, and their state is already in a box")]
enum Cipher {
    ToOrigin(Box<Buffered>),
    ToClient(Records),
}

impl Tls {
    /// Appends plain bytes to `input`. `None` if more must arrive, and 0 once the peer has said that it is done.
    fn open(&mut self, socket: &Socket, input: &mut Input, size: BufferSize) -> io::Result<Option<usize>> {
        let result = match &mut self.cipher {
            Cipher::ToOrigin(buffered) => buffered.open(&mut self.received, input, size, &mut self.unsent),
            Cipher::ToClient(records) => records.open(&mut self.received, input, size, &mut self.unsent),
        };
        self.received.release_if_empty();
        // The alert that says why.
        result.inspect_err(|_| self.send_unsent(socket))
    }

    fn seal(&mut self, parts: &[io::IoSlice<'_>], out: &mut Vec<u8>) -> io::Result<usize> {
        match &mut self.cipher {
            Cipher::ToOrigin(buffered) => buffered.seal(parts, out),
            Cipher::ToClient(records) => records.seal(parts, out),
        }
    }

    /// Takes enough for one write off the front of `plain`.
    pub(super) fn seal_front(&mut self, plain: &mut Batch) -> io::Result<Output> {
        let mut sealed = Output::default();
        let out = sealed.buffer();
        if !self.unsent.is_empty() {
            out.extend_from_slice(&std::mem::take(&mut self.unsent));
        }
        let limit = if transit::is_scarce() { RECORD_BYTES } else { BATCH_BYTES };
        loop {
            let count = plain.with_front(RECORD_BYTES, |parts| self.seal(parts, out))?;
            plain.advance(count);
            if plain.is_sent() || out.len() >= limit {
                return Ok(sealed);
            }
        }
    }

    fn send_unsent(&mut self, socket: &Socket) {
        if !self.unsent.is_empty() {
            let count = send(socket, &self.unsent, SendFlags::DONTWAIT | SendFlags::NOSIGNAL).unwrap_or(0);
            self.unsent = self.unsent.split_off(count);
        }
    }

    pub(super) fn offer(&mut self, socket: &Socket, output: &mut Output) {
        self.send_unsent(socket);
        if self.unsent.is_empty() {
            let mut sealed = Vec::new();
            output.offer(|bytes| {
                let record = io::IoSlice::new(&bytes[..bytes.len().min(RECORD_BYTES)]);
                self.seal(&[record], &mut sealed).unwrap_or(0)
            });
            self.unsent = sealed;
            self.send_unsent(socket);
        }
    }

    pub(super) fn close(&mut self, socket: &Socket) {
        match &mut self.cipher {
            Cipher::ToOrigin(buffered) => buffered.close(&mut self.unsent),
            Cipher::ToClient(records) => records.close(&mut self.unsent),
        }
        self.send_unsent(socket);
    }

    pub(super) fn has_unread(&mut self) -> bool {
        !self.received.is_empty()
            || match &mut self.cipher {
                Cipher::ToOrigin(buffered) => buffered.has_unread(),
                Cipher::ToClient(records) => records.has_unread(),
            }
    }

    pub(super) fn read_now(
        &mut self,
        socket: &Socket,
        input: &mut Input,
        size: BufferSize,
    ) -> io::Result<usize> {
        loop {
            match self.open(socket, input, size)? {
                Some(count) => return Ok(count),
                None if socket.receive_now(&mut self.received, BufferSize::Large)? == 0 => {
                    return Err(cut_off());
                }
                None => {}
            }
        }
    }
}

/// Anyone on the path can end a connection, so only the peer's own word shows that a body is whole.
fn cut_off() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the connection ended without closing TLS")
}

/// The start of a record, out of its cell for a wait. It goes back even if the wait is dropped.
struct Lent<'a>(&'a RefCell<Tls>, Input);

impl Drop for Lent<'_> {
    fn drop(&mut self) {
        std::mem::swap(&mut self.0.borrow_mut().received, &mut self.1);
    }
}

impl Socket {
    pub fn is_secure(&self) -> bool {
        self.tls.is_some()
    }

    pub(super) async fn read_sealed(
        &self,
        tls: &RefCell<Tls>,
        input: &mut Input,
        size: BufferSize,
    ) -> io::Result<usize> {
        loop {
            if let Some(count) = tls.borrow_mut().open(self, input, size)? {
                return Ok(count);
            }
            let mut lent = Lent(tls, std::mem::take(&mut tls.borrow_mut().received));
            if self.receive(&mut lent.1, size).await? == 0 {
                return Err(cut_off());
            }
        }
    }
}
