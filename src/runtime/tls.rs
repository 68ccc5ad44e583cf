//! TLS on a socket: rustls, fed from and drained into the worker's pooled buffers.

use std::cell::RefCell;
use std::io::{self, BufRead, ErrorKind, Write};
use std::time::Duration;

use rustix::net::{SendFlags, send};

use super::{BufferSize, Input, Output, Socket, transit};

/// What is encrypted ahead of one write.
const BATCH_BYTES: usize = 256 * 1024;
/// The most that one record holds.
const RECORD_BYTES: usize = 16 * 1024;
/// The caller's deadline for a handshake comes long before.
const HANDSHAKE_STALL_LIMIT: Duration = Duration::from_secs(3600);

/// Never borrowed across a wait.
pub(super) struct Tls {
    connection: rustls::Connection,
    /// What rustls has not been given yet.
    received: Input,
}

impl Tls {
    /// Gives rustls some more. Returns false if there is none.
    fn feed(&mut self, socket: &Socket) -> io::Result<bool> {
        if self.received.is_empty() {
            return Ok(false);
        }
        let count = self.connection.read_tls(&mut self.received.bytes())?;
        // Nothing is taken after the peer has said that it is done.
        self.received.take(if count == 0 { self.received.bytes().len() } else { count });
        self.received.release_if_empty();
        let result = self.connection.process_new_packets();
        result.map(|_| true).map_err(|error| {
            self.send_now(socket);
            io::Error::new(ErrorKind::InvalidData, error)
        })
    }

    /// `None` if more must arrive.
    fn decrypt(&mut self, socket: &Socket, input: &mut Input, size: BufferSize) -> io::Result<Option<usize>> {
        let mut total = 0;
        loop {
            let mut reader = self.connection.reader();
            match reader.fill_buf() {
                Ok(plain) => {
                    let spare = input.spare(size);
                    let count = plain.len().min(spare.len());
                    spare[..count].copy_from_slice(&plain[..count]);
                    input.advance(count);
                    reader.consume(count);
                    total += count;
                    if count == 0 {
                        return Ok(Some(total));
                    }
                }
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                Err(_) => {
                    if !self.feed(socket)? {
                        return Ok((total > 0).then_some(total));
                    }
                }
            }
        }
    }

    fn drain_into(&mut self, sealed: &mut Output) -> io::Result<()> {
        while self.connection.wants_write() {
            self.connection.write_tls(sealed.buffer())?;
        }
        Ok(())
    }

    /// What the kernel does not take stays with rustls, ahead of whatever is written next.
    pub(super) fn send_now(&mut self, socket: &Socket) {
        struct AtOnce<'a>(&'a Socket);
        impl Write for AtOnce<'_> {
            fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
                Ok(send(self.0, bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL)?)
            }

            fn flush(&mut self) -> io::Result<()> {
                Ok(())
            }
        }
        while self.connection.wants_write() && self.connection.write_tls(&mut AtOnce(socket)).is_ok() {}
    }

    pub(super) fn offer(&mut self, socket: &Socket, output: &mut Output) {
        self.send_now(socket);
        if !self.connection.wants_write() {
            output.offer(|bytes| self.connection.writer().write(bytes).unwrap_or(0));
        }
        self.send_now(socket);
    }

    pub(super) fn close(&mut self, socket: &Socket) {
        self.connection.send_close_notify();
        self.send_now(socket);
    }

    pub(super) fn has_unread(&mut self) -> bool {
        !self.received.is_empty()
            || !self.connection.reader().fill_buf().is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    pub(super) fn read_now(
        &mut self,
        socket: &Socket,
        input: &mut Input,
        size: BufferSize,
    ) -> io::Result<usize> {
        loop {
            match self.decrypt(socket, input, size)? {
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

/// What a handshake has agreed on.
#[derive(Clone, Copy)]
pub struct TlsNames {
    pub version: &'static str,
    pub cipher: &'static str,
}

impl TlsNames {
    pub fn of(tls: &rustls::CommonState) -> Self {
        let is_newest = tls.protocol_version() == Some(rustls::ProtocolVersion::TLSv1_3);
        let cipher = match tls.negotiated_cipher_suite().and_then(|suite| suite.suite().as_str()) {
            // rustls departs from IANA's names for these.
            Some("TLS13_AES_128_GCM_SHA256") => "TLS_AES_128_GCM_SHA256",
            Some("TLS13_AES_256_GCM_SHA384") => "TLS_AES_256_GCM_SHA384",
            Some("TLS13_CHACHA20_POLY1305_SHA256") => "TLS_CHACHA20_POLY1305_SHA256",
            other => other.unwrap_or("-"),
        };
        Self { version: if is_newest { "TLSv1.3" } else { "TLSv1.2" }, cipher }
    }
}

impl Socket {
    /// Completes the handshake. `received` is whatever has been read of it, and `connection` has not had.
    pub async fn start_tls(&mut self, mut connection: rustls::Connection, received: Input) -> io::Result<()> {
        connection.set_buffer_limit(None);
        let mut tls = Box::new(RefCell::new(Tls { connection, received }));
        loop {
            let (state, mut sealed) = (tls.get_mut(), Output::default());
            while state.connection.is_handshaking() && state.feed(self)? {}
            // With the request at hand, the last of the handshake goes out with the response.
            if state.connection.is_handshaking() || !state.has_unread() {
                state.drain_into(&mut sealed)?;
                self.send(&mut sealed, HANDSHAKE_STALL_LIMIT).await?;
            }
            if !state.connection.is_handshaking() {
                self.tls = Some(tls);
                return Ok(());
            }
            if self.receive(&mut state.received, BufferSize::Large).await? == 0 {
                return Err(cut_off());
            }
        }
    }

    pub fn is_secure(&self) -> bool {
        self.tls.is_some()
    }

    pub fn with_tls<T>(&self, look: impl FnOnce(&rustls::CommonState) -> T) -> Option<T> {
        self.tls.as_ref().map(|tls| look(&tls.borrow().connection))
    }

    pub(super) async fn read_sealed(
        &self,
        tls: &RefCell<Tls>,
        input: &mut Input,
        size: BufferSize,
    ) -> io::Result<usize> {
        loop {
            if let Some(count) = tls.borrow_mut().decrypt(self, input, size)? {
                return Ok(count);
            }
            let mut received = Input::default();
            if self.receive(&mut received, BufferSize::Large).await? == 0 {
                return Err(cut_off());
            }
            tls.borrow_mut().received = received;
        }
    }

    pub(super) async fn flush_sealed(
        &self,
        tls: &RefCell<Tls>,
        output: &mut Output,
        stall_limit: Duration,
    ) -> io::Result<()> {
        let Some(mut batch) = output.take() else { return Ok(()) };
        while !batch.is_sent() {
            let mut sealed = Output::default();
            let limit = if transit::is_scarce() { RECORD_BYTES } else { BATCH_BYTES };
            while !batch.is_sent() && sealed.queued_bytes() < limit {
                let tls = &mut *tls.borrow_mut();
                let count =
                    batch.with_front(RECORD_BYTES, |parts| tls.connection.writer().write_vectored(parts))?;
                batch.advance((count > 0).then_some(count).ok_or(ErrorKind::WriteZero)?);
                tls.drain_into(&mut sealed)?;
            }
            self.send(&mut sealed, stall_limit).await?;
        }
        batch.recycle();
        Ok(())
    }
}
