//! Records through rustls's own buffers. An origin may send session tickets at any time, which only rustls can take.

use std::io::{self, BufRead, ErrorKind, Write};

use rustls::ClientConnection;

use crate::runtime::{BufferSize, Input};

pub(super) struct Buffered(ClientConnection);

impl Buffered {
    pub(super) fn new(mut connection: ClientConnection) -> Box<Self> {
        connection.set_buffer_limit(None);
        Box::new(Self(connection))
    }

    pub(super) fn is_handshaking(&self) -> bool {
        self.0.is_handshaking()
    }

    /// Gives rustls some more. Returns false if there is none. After an error, `out` has the alert.
    pub(super) fn feed(&mut self, received: &mut Input, out: &mut Vec<u8>) -> io::Result<bool> {
        if received.is_empty() {
            return Ok(false);
        }
        let count = self.0.read_tls(&mut received.bytes())?;
        // Nothing is taken after the peer has said that it is done.
        received.take(if count == 0 { received.bytes().len() } else { count });
        self.0.process_new_packets().map(|_| true).map_err(|error| {
            self.drain_into(out);
            io::Error::new(ErrorKind::InvalidData, error)
        })
    }

    pub(super) fn open(
        &mut self,
        received: &mut Input,
        input: &mut Input,
        size: BufferSize,
        out: &mut Vec<u8>,
    ) -> io::Result<Option<usize>> {
        let mut total = 0;
        loop {
            let mut reader = self.0.reader();
            match reader.fill_buf() {
                Ok(plain) => {
                    let count = input.append(plain, size);
                    reader.consume(count);
                    total += count;
                    if count == 0 {
                        return Ok(Some(total));
                    }
                }
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                Err(_) => {
                    if !self.feed(received, out)? {
                        return Ok((total > 0).then_some(total));
                    }
                }
            }
        }
    }

    pub(super) fn seal(&mut self, parts: &[io::IoSlice<'_>], out: &mut Vec<u8>) -> io::Result<usize> {
        let count = self.0.writer().write_vectored(parts)?;
        self.drain_into(out);
        let is_refused = count == 0 && parts.iter().any(|part| !part.is_empty());
        if is_refused { Err(ErrorKind::WriteZero.into()) } else { Ok(count) }
    }

    pub(super) fn drain_into(&mut self, out: &mut Vec<u8>) {
        while self.0.wants_write() && self.0.write_tls(out).is_ok() {}
    }

    pub(super) fn close(&mut self, out: &mut Vec<u8>) {
        self.0.send_close_notify();
        self.drain_into(out);
    }

    pub(super) fn has_unread(&mut self) -> bool {
        !self.0.reader().fill_buf().is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }
}
