//! A message body on its way in from a socket, decoded in the buffer that it was read into.

use std::io;

use super::{Input, Socket, transit};
use crate::http::{BodyDecoder, BodyError, Framing, OwnedFields};

#[derive(Debug, thiserror::Error)]
pub enum ReceiveError {
    #[error(transparent)]
    Body(#[from] BodyError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub struct Incoming {
    input: Input,
    decoder: BodyDecoder,
    /// The front of the input holds this much data, decoded from this much of the message.
    data_bytes: usize,
    decoded_bytes: usize,
    /// The body ended by a close that TLS did not announce, which anyone on the path could have caused.
    pub is_end_unconfirmed: bool,
}

impl Incoming {
    /// `input` holds whatever followed the head.
    pub fn new(input: Input, framing: Framing) -> Self {
        Self {
            input,
            decoder: BodyDecoder::new(framing),
            data_bytes: 0,
            decoded_bytes: 0,
            is_end_unconfirmed: false,
        }
    }

    pub fn of_response(input: Input, framing: Framing) -> Self {
        Self { decoder: BodyDecoder::for_response(framing), ..Self::new(input, framing) }
    }

    pub fn has_met_bare_feed(&self) -> bool {
        self.decoder.has_met_bare_feed
    }

    /// Waits until there is data or the body has ended. Safe to drop.
    pub async fn fill(&mut self, socket: &Socket) -> Result<(), ReceiveError> {
        while self.data_bytes == 0 && !self.is_last() {
            self.consume();
            if self.input.is_empty() {
                let read = socket.read(&mut self.input, transit::read_size()).await;
                self.is_end_unconfirmed = self.decoder.awaits_close()
                    && read.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::UnexpectedEof);
                if self.is_end_unconfirmed || read? == 0 {
                    return Ok(self.decoder.end_of_input()?);
                }
            }
            let decoded = self.decoder.decode(self.input.bytes_mut())?;
            (self.data_bytes, self.decoded_bytes) = (decoded.data_bytes, decoded.consumed_bytes);
        }
        Ok(())
    }

    pub fn data(&self) -> &[u8] {
        &self.input.bytes()[..self.data_bytes]
    }

    /// Whether nothing follows [`Incoming::data`].
    pub fn is_last(&self) -> bool {
        self.decoder.is_complete()
    }

    pub fn trailers(&self) -> Option<&OwnedFields> {
        self.decoder.trailers()
    }

    pub fn consume(&mut self) {
        self.input.take(self.decoded_bytes);
        self.input.release_if_empty();
        (self.data_bytes, self.decoded_bytes) = (0, 0);
    }

    /// Takes the bytes that came after the body.
    pub fn take_rest(&mut self) -> Input {
        self.consume();
        std::mem::take(&mut self.input)
    }
}
