//! HTTP message syntax: heads, framing, dates, lists and ranges. No I/O.

pub mod assembly;
pub mod body;
mod coding;
pub mod credentials;
pub mod date;
pub mod etag;
mod fields;
mod flaw;
pub mod huffman;
pub mod list;
mod name;
pub mod range;
mod request;
mod response;
pub mod uri;
pub mod write;

pub use body::{BodyDecoder, BodyError, Framing};
pub use coding::Coding;
pub use fields::{Field, FieldLines, Fields, FieldsMut, OwnedFields};
pub use flaw::Flaw;
pub use name::Name;
pub use request::{Method, Request, RequestCopy, RequestError, RequestHead};
pub use response::{ResponseError, ResponseHead, status_has_body};

/// The largest head, or trailer section, accepted in either direction.
pub const HEAD_LIMIT_BYTES: usize = 64 * 1024;
/// The most field lines in one head.
pub const FIELD_LIMIT: usize = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Version {
    Http10,
    #[default]
    Http11,
    Http2,
}

impl Version {
    fn from_minor(minor: Option<u8>) -> Self {
        if minor == Some(0) { Self::Http10 } else { Self::Http11 }
    }

    pub fn text(self) -> &'static [u8] {
        match self {
            Self::Http10 => b"HTTP/1.0",
            Self::Http11 => b"HTTP/1.1",
            Self::Http2 => b"HTTP/2.0",
        }
    }

    /// This hop's member of `Via`, for a message received in this version.
    pub fn via(self) -> &'static [u8] {
        match self {
            Self::Http10 => b"1.0 quickhit",
            Self::Http11 => b"1.1 quickhit",
            Self::Http2 => b"2.0 quickhit",
        }
    }

    /// Whether the connection outlives a message with these fields (RFC 9112 section 9.3).
    fn persists(self, fields: Fields<'_>) -> bool {
        !fields.lists(Name::Connection, b"close")
            && (self != Self::Http10 || fields.lists(Name::Connection, b"keep-alive"))
    }
}

/// Reads `1*DIGIT`, saturating on overflow.
pub fn parse_decimal(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0_u64, |number, digit| {
        digit.is_ascii_digit().then(|| number.saturating_mul(10).saturating_add(u64::from(digit - b'0')))
    })
}

pub fn is_token(text: &[u8]) -> bool {
    !text.is_empty()
        && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte))
}

/// Splits at the first `separator`, which belongs to neither part.
pub fn split_once(text: &[u8], separator: u8) -> (&[u8], Option<&[u8]>) {
    match memchr::memchr(separator, text) {
        Some(at) => (&text[..at], Some(&text[at + 1..])),
        None => (text, None),
    }
}

/// Whether parsing `head` again can say more than it did when `parsed_bytes` of it had arrived.
/// Parsing after every read would cost quadratic time for a head that is sent a byte at a time.
pub fn is_worth_parsing(head: &[u8], parsed_bytes: usize) -> bool {
    !head.is_empty()
        && (parsed_bytes == 0
            || head.len() >= HEAD_LIMIT_BYTES
            || memchr::memchr(b'\n', &head[parsed_bytes..]).is_some())
}

/// A `Content-Type` without its parameters.
pub fn media_type(content_type: &[u8]) -> &[u8] {
    split_once(content_type, b';').0.trim_ascii()
}

/// `==`, for slices that are often empty. With AVX-512, `memcmp` takes over 100 ns for no bytes at an
/// unmapped address, which is where an empty slice points.
pub fn same(one: &[u8], other: &[u8]) -> bool {
    one.len() == other.len() && (one.is_empty() || one == other)
}
