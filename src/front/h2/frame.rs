//! Frames (RFC 9113 section 4.1).
//!
//! ```text
//! length: 24 bits | type: 8 | flags: 8 | reserved: 1 | stream: 31 | payload
//! ```

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
pub const HEADER_BYTES: usize = 9;
/// In both directions, whatever more the client offers.
pub const PAYLOAD_LIMIT_BYTES: usize = 16 * 1024;
pub const FIRST_WINDOW_BYTES: u32 = 65_535;
/// The largest window, and the largest number of a stream.
pub const LARGEST: u32 = (1 << 31) - 1;

pub mod kind {
    pub const DATA: u8 = 0;
    pub const HEADERS: u8 = 1;
    pub const PRIORITY: u8 = 2;
    pub const RESET: u8 = 3;
    pub const SETTINGS: u8 = 4;
    pub const PUSH_PROMISE: u8 = 5;
    pub const PING: u8 = 6;
    pub const GO_AWAY: u8 = 7;
    pub const WINDOW_UPDATE: u8 = 8;
    pub const CONTINUATION: u8 = 9;
    pub const PRIORITY_UPDATE: u8 = 16;
}

pub mod flag {
    pub const END_STREAM: u8 = 1;
    pub const ACKNOWLEDGES: u8 = 1;
    pub const END_HEADERS: u8 = 4;
    pub const PADDED: u8 = 8;
    pub const PRIORITY: u8 = 32;
}

pub mod setting {
    pub const HEADER_TABLE_SIZE: u16 = 1;
    pub const ENABLE_PUSH: u16 = 2;
    pub const MAX_CONCURRENT_STREAMS: u16 = 3;
    pub const INITIAL_WINDOW_SIZE: u16 = 4;
    pub const MAX_FRAME_SIZE: u16 = 5;
    pub const MAX_HEADER_LIST_SIZE: u16 = 6;
    pub const NO_RFC7540_PRIORITIES: u16 = 9;
}

/// Why a stream or a connection ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    NoError = 0,
    Protocol = 1,
    Internal = 2,
    FlowControl = 3,
    StreamClosed = 5,
    FrameSize = 6,
    Refused = 7,
    Cancel = 8,
    Compression = 9,
    EnhanceYourCalm = 11,
}

#[derive(Clone, Copy)]
pub struct Frame<'a> {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: &'a [u8],
}

impl<'a> Frame<'a> {
    /// Takes one off the front of `input`, if all of it is there.
    #[inline]
    pub fn take(input: &mut &'a [u8]) -> Result<Option<Self>, Code> {
        let Some((&[high, middle, low, kind, flags, ref stream @ ..], rest)) =
            input.split_first_chunk::<HEADER_BYTES>()
        else {
            return Ok(None);
        };
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        if length > PAYLOAD_LIMIT_BYTES {
            return Err(Code::FrameSize);
        }
        Ok(rest.split_at_checked(length).map(|(payload, rest)| {
            *input = rest;
            Self { kind, flags, stream: number(*stream), payload }
        }))
    }

    pub fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// The payload of `DATA` or `HEADERS`, without its padding.
    pub fn content(self) -> Result<&'a [u8], Code> {
        if !self.has(flag::PADDED) {
            return Ok(self.payload);
        }
        let (padding, rest) = self.payload.split_first().ok_or(Code::FrameSize)?;
        Ok(&rest[..rest.len().checked_sub((*padding).into()).ok_or(Code::Protocol)?])
    }

    /// The payload, which must have this size.
    pub fn exactly<const N: usize>(self) -> Result<[u8; N], Code> {
        self.payload.try_into().map_err(|_| Code::FrameSize)
    }
}

/// One of 31 bits.
pub fn number(bytes: [u8; 4]) -> u32 {
    u32::from_be_bytes(bytes) & LARGEST
}

pub fn header(length: usize, kind: u8, flags: u8, stream: u32) -> [u8; HEADER_BYTES] {
    let mut header = [0; HEADER_BYTES];
    header[..4].copy_from_slice(&((length as u32) << 8 | u32::from(kind)).to_be_bytes());
    header[4] = flags;
    header[5..].copy_from_slice(&stream.to_be_bytes());
    header
}

/// Whether the start of a frame is that of a `HEADERS`.
pub fn begins_head(start: &[u8]) -> bool {
    start.get(3) == Some(&kind::HEADERS)
}
