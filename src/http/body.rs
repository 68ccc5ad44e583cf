//! Finding the data and the end of a message body (RFC 9112 sections 6 and 7).

use super::{FIELD_LIMIT, HEAD_LIMIT_BYTES, Name, OwnedFields};

/// Lengths stay below this, so that adding two never overflows.
pub(super) const LENGTH_LIMIT_BYTES: u64 = 1 << 62;
const CHUNK_LINE_LIMIT_BYTES: u16 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Length(u64),
    Chunked,
    UntilClose,
}

impl Framing {
    pub const EMPTY: Self = Self::Length(0);
}

impl Default for Framing {
    fn default() -> Self {
        Self::EMPTY
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BodyError {
    #[error("invalid chunk size")]
    ChunkSize,
    #[error("a chunk does not end where its size says")]
    ChunkEnd,
    #[error("invalid or oversized trailer section")]
    Trailers,
    #[error("the connection closed before the end of the body")]
    CutShort,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Counted { remaining: u64 },
    UntilClose,
    Size { size: u64, part: SizePart, line_bytes: u16 },
    ChunkData { remaining: u64 },
    ChunkReturn,
    ChunkFeed,
    Trailers,
    Complete,
}

/// How far into `size [BWS ";" extensions] CRLF` the decoder is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum SizePart {
    Start,
    Digits,
    Space,
    Extension,
    Feed,
}

const CHUNK_START: State = State::Size { size: 0, part: SizePart::Start, line_bytes: 0 };

/// The result of one [`BodyDecoder::decode`].
#[derive(Clone, Copy, Debug)]
pub struct Decoded {
    /// Input that belonged to this body.
    pub consumed_bytes: usize,
    /// Data, now at the front of the input.
    pub data_bytes: usize,
}

#[derive(Debug)]
pub struct BodyDecoder {
    state: State,
    /// Only an origin may end the lines of its chunks with a bare LF.
    takes_bare_feeds: bool,
    pub has_met_bare_feed: bool,
    is_after_return: bool,
    trailer_bytes: Vec<u8>,
    trailers: Option<Box<OwnedFields>>,
}

impl BodyDecoder {
    pub fn new(framing: Framing) -> Self {
        let state = match framing {
            Framing::Length(0) => State::Complete,
            Framing::Length(remaining) => State::Counted { remaining },
            Framing::Chunked => CHUNK_START,
            Framing::UntilClose => State::UntilClose,
        };
        Self {
            state,
            takes_bare_feeds: false,
            has_met_bare_feed: false,
            is_after_return: false,
            trailer_bytes: Vec::new(),
            trailers: None,
        }
    }

    pub fn for_response(framing: Framing) -> Self {
        Self { takes_bare_feeds: true, ..Self::new(framing) }
    }

    /// Whether the end of the connection would be the end of the body.
    pub fn awaits_close(&self) -> bool {
        self.state == State::UntilClose
    }

    pub fn is_complete(&self) -> bool {
        self.state == State::Complete
    }

    pub fn trailers(&self) -> Option<&OwnedFields> {
        self.trailers.as_deref()
    }

    /// Decodes in place. It consumes all of `input`, unless the body ends sooner.
    pub fn decode(&mut self, input: &mut [u8]) -> Result<Decoded, BodyError> {
        let (mut read, mut written) = (0, 0);
        while read < input.len() && !self.is_complete() {
            let available = (input.len() - read) as u64;
            let (data_bytes, next) = match self.state {
                State::UntilClose => (available, State::UntilClose),
                State::Counted { remaining } if remaining <= available => (remaining, State::Complete),
                State::Counted { remaining } => {
                    (available, State::Counted { remaining: remaining - available })
                }
                State::ChunkData { remaining } if remaining <= available => (remaining, State::ChunkReturn),
                State::ChunkData { remaining } => {
                    (available, State::ChunkData { remaining: remaining - available })
                }
                _ => {
                    let byte = input[read];
                    if byte == b'\n' && self.takes_bare_feeds && !self.is_after_return {
                        self.has_met_bare_feed = true;
                        self.state = self.after_framing_byte(b'\r')?;
                    }
                    self.state = self.after_framing_byte(byte)?;
                    self.is_after_return = byte == b'\r';
                    read += 1;
                    continue;
                }
            };
            let data_bytes = data_bytes as usize;
            if read != written {
                input.copy_within(read..read + data_bytes, written);
            }
            (read, written, self.state) = (read + data_bytes, written + data_bytes, next);
        }
        Ok(Decoded { consumed_bytes: read, data_bytes: written })
    }

    /// The peer closed its side in an orderly way.
    pub fn end_of_input(&mut self) -> Result<(), BodyError> {
        match self.state {
            State::UntilClose | State::Complete => {
                self.state = State::Complete;
                Ok(())
            }
            _ => Err(BodyError::CutShort),
        }
    }

    /// Only CRLF ends a line here: parsers that disagree on a bare LF are how requests get smuggled.
    fn after_framing_byte(&mut self, byte: u8) -> Result<State, BodyError> {
        match (self.state, byte) {
            (State::Size { size, part, line_bytes }, _) => after_size_byte(size, part, line_bytes, byte),
            (State::ChunkReturn, b'\r') => Ok(State::ChunkFeed),
            (State::ChunkFeed, b'\n') => Ok(CHUNK_START),
            (State::Trailers, _) => self.after_trailer_byte(byte),
            _ => Err(BodyError::ChunkEnd),
        }
    }

    fn after_trailer_byte(&mut self, byte: u8) -> Result<State, BodyError> {
        let after_return = self.trailer_bytes.last() == Some(&b'\r');
        if after_return != (byte == b'\n') || self.trailer_bytes.len() == HEAD_LIMIT_BYTES {
            return Err(BodyError::Trailers);
        }
        self.trailer_bytes.push(byte);
        if self.trailer_bytes.ends_with(b"\r\n\r\n") {
            self.trailers = Some(Box::new(parse_trailers(&self.trailer_bytes)?));
        } else if self.trailer_bytes != b"\r\n" {
            return Ok(State::Trailers);
        }
        Ok(State::Complete)
    }
}

fn after_size_byte(size: u64, part: SizePart, line_bytes: u16, byte: u8) -> Result<State, BodyError> {
    use SizePart::{Digits, Extension, Feed, Space, Start};
    let (size, part) = match (part, byte, char::from(byte).to_digit(16)) {
        _ if line_bytes == CHUNK_LINE_LIMIT_BYTES => return Err(BodyError::ChunkSize),
        (Start | Digits, _, Some(digit)) if size < LENGTH_LIMIT_BYTES / 16 => {
            (size * 16 + u64::from(digit), Digits)
        }
        (Digits | Space, b' ' | b'\t', _) => (size, Space),
        (Digits | Space, b';', _) => (size, Extension),
        (Digits | Space | Extension, b'\r', _) => (size, Feed),
        (Extension, _, _) if byte == b'\t' || !byte.is_ascii_control() => (size, Extension),
        (Feed, b'\n', _) if size == 0 => return Ok(State::Trailers),
        (Feed, b'\n', _) => return Ok(State::ChunkData { remaining: size }),
        _ => return Err(BodyError::ChunkSize),
    };
    Ok(State::Size { size, part, line_bytes: line_bytes + 1 })
}

fn parse_trailers(bytes: &[u8]) -> Result<OwnedFields, BodyError> {
    let mut headers = [httparse::EMPTY_HEADER; FIELD_LIMIT];
    let Ok(httparse::Status::Complete((_, parsed))) = httparse::parse_headers(bytes, &mut headers) else {
        return Err(BodyError::Trailers);
    };
    let mut trailers = OwnedFields::from_parsed(bytes, parsed);
    trailers.retain(|field| may_trail(field.name));
    Ok(trailers)
}

/// A recipient that merges trailers into the head must not find framing, routing or credentials there (RFC 9110
/// section 6.5.1). Those are all names that we know.
pub(super) fn may_trail(name: Name) -> bool {
    matches!(name, Name::Other | Name::ETag | Name::ContentDigest | Name::ContentMd5)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::write;
    use proptest::prelude::*;

    fn decode(mut input: Vec<u8>, piece_bytes: usize) -> Result<(Vec<u8>, usize), BodyError> {
        let mut decoder = BodyDecoder::new(Framing::Chunked);
        let (mut data, mut consumed) = (Vec::new(), 0);
        for piece in input.chunks_mut(piece_bytes) {
            let decoded = decoder.decode(piece)?;
            data.extend_from_slice(&piece[..decoded.data_bytes]);
            consumed += decoded.consumed_bytes;
        }
        decoder.end_of_input().map(|()| (data, consumed))
    }

    #[test]
    fn extensions_are_skipped_and_trailers_kept() {
        let mut input = *b"2 ;a=\"b\"\r\nhi\r\n0\r\nSum: 1\r\nContent-Length: 9\r\n\r\nNEXT";
        let mut decoder = BodyDecoder::new(Framing::Chunked);
        let decoded = decoder.decode(&mut input).unwrap();
        assert_eq!(&input[..decoded.data_bytes], b"hi");
        assert_eq!(&input[decoded.consumed_bytes..], b"NEXT");
        let names: Vec<_> = decoder.trailers().unwrap().view().iter().map(|field| field.spelling).collect();
        assert_eq!(names, [b"Sum"]);
    }

    #[test]
    fn bad_framing_is_named() {
        let long_extension = format!("1;{}", "a".repeat(5000));
        for (input, error) in [
            ("\r\n", BodyError::ChunkSize),
            ("g\r\n", BodyError::ChunkSize),
            ("-1\r\n", BodyError::ChunkSize),
            ("0x1\r\n", BodyError::ChunkSize),
            (" 1\r\n", BodyError::ChunkSize),
            ("1 1\r\n", BodyError::ChunkSize),
            ("1\na\r\n", BodyError::ChunkSize),
            ("1;a\nb\r\n", BodyError::ChunkSize),
            ("10000000000000001\r\n", BodyError::ChunkSize),
            (&long_extension, BodyError::ChunkSize),
            ("1\r\nab\r\n", BodyError::ChunkEnd),
            ("1\r\na\n", BodyError::ChunkEnd),
            ("0\r\n\n", BodyError::Trailers),
            ("0\r\nno colon\r\n\r\n", BodyError::Trailers),
            ("1\r\na\r\n0\r\n", BodyError::CutShort),
        ] {
            assert_eq!(decode(input.into(), 100), Err(error), "{input:?}");
        }
    }

    proptest! {
        #[test]
        fn any_split_decodes_alike(chunks: Vec<Vec<u8>>, piece_bytes in 1_usize..200) {
            let mut input = Vec::new();
            chunks.iter().for_each(|chunk| write::chunk(&mut input, chunk));
            write::last_chunk(&mut input, None);
            let length = input.len();
            input.extend_from_slice(b"GET /");
            prop_assert_eq!(decode(input, piece_bytes), Ok((chunks.concat(), length)));
        }
    }
}
