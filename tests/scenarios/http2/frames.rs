//! A client that sends what the test says, frame by frame.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;

use crate::harness::*;

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const PRIORITY: u8 = 2;
pub const RESET: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GO_AWAY: u8 = 7;
pub const WINDOW_UPDATE: u8 = 8;
pub const CONTINUATION: u8 = 9;
pub const PRIORITY_UPDATE: u8 = 16;

pub const NO_ERROR: u8 = 0;
pub const PROTOCOL_ERROR: u8 = 1;
pub const INTERNAL_ERROR: u8 = 2;
pub const REFUSED_STREAM: u8 = 7;
pub const CANCEL: u8 = 8;
pub const ENHANCE_YOUR_CALM: u8 = 11;

#[derive(Debug)]
pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

impl Frame {
    /// Of a reset or a `GOAWAY`.
    pub fn code(&self) -> u8 {
        self.payload[if self.kind == RESET { 3 } else { 7 }]
    }

    /// Of a head. It knows how quickhit encodes one.
    pub fn status(&self) -> u16 {
        match self.payload[..] {
            [index @ 0x88..=0x8e, ..] => [200, 204, 206, 304, 400, 404, 500][usize::from(index - 0x88)],
            _ => String::from_utf8_lossy(&self.payload[2..5]).parse().unwrap(),
        }
    }

    pub fn says(&self, text: &str) -> bool {
        String::from_utf8_lossy(&self.payload).contains(text)
    }
}

pub fn framed(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

pub fn string(text: &str) -> Vec<u8> {
    let mut bytes = vec![text.len().min(127) as u8];
    let mut rest = text.len().checked_sub(127);
    while let Some(number) = rest {
        rest = Some(number >> 7).filter(|higher| *higher > 0);
        bytes.push(number as u8 & 0x7f | if rest.is_some() { 0x80 } else { 0 });
    }
    [&bytes, text.as_bytes()].concat()
}

pub fn block(fields: &[(&str, &str)]) -> Vec<u8> {
    fields.iter().flat_map(|(name, value)| [vec![0], string(name), string(value)].concat()).collect()
}

pub fn request_block(line: &str, fields: &[(&str, &str)]) -> Vec<u8> {
    let (method, path) = line.split_once(' ').unwrap();
    let usual = [(":method", method), (":scheme", "http"), (":authority", "site.test"), (":path", path)];
    block(&[&usual, fields].concat())
}

pub struct Frames {
    input: BufReader<TcpStream>,
    last_stream: Option<u32>,
}

impl Frames {
    /// The connection's window is large, and each stream's is as given.
    pub fn open(scene: &Scene, stream_window_bytes: u32) -> Self {
        let mut frames = Self { input: BufReader::new(scene.cache.connect().stream()), last_stream: None };
        frames.write(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
        frames.send(SETTINGS, 0, 0, &[&[0, 4][..], &stream_window_bytes.to_be_bytes()].concat());
        frames.widen(0, 1 << 30);
        frames
    }

    pub fn wide(scene: &Scene) -> Self {
        Self::open(scene, 1 << 30)
    }

    pub fn socket(&self) -> &TcpStream {
        self.input.get_ref()
    }

    /// Returns false if the server has hung up.
    pub fn write(&mut self, bytes: &[u8]) -> bool {
        self.input.get_mut().write_all(bytes).is_ok()
    }

    pub fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) -> bool {
        self.write(&framed(kind, flags, stream, payload))
    }

    pub fn widen(&mut self, stream: u32, bytes: u32) {
        self.send(WINDOW_UPDATE, 0, stream, &bytes.to_be_bytes());
    }

    pub fn cancel(&mut self, stream: u32) {
        self.send(RESET, 0, stream, &[0, 0, 0, CANCEL]);
    }

    pub fn new_stream(&mut self) -> u32 {
        *self.last_stream.insert(self.last_stream.map_or(1, |last| last + 2))
    }

    /// Opens a stream with this block, in as many frames as it takes.
    pub fn begin(&mut self, block: &[u8], is_all: bool) -> u32 {
        let stream = self.new_stream();
        let last = (block.len() - 1) / 16_384;
        for (position, part) in block.chunks(16_384).enumerate() {
            let (kind, flags) = if position == 0 { (HEADERS, is_all.into()) } else { (CONTINUATION, 0) };
            self.send(kind, flags | if position == last { 4 } else { 0 }, stream, part);
        }
        stream
    }

    pub fn ask(&mut self, line: &str, fields: &[(&str, &str)]) -> u32 {
        self.begin(&request_block(line, fields), true)
    }

    pub fn begin_upload(&mut self, line: &str, fields: &[(&str, &str)]) -> u32 {
        self.begin(&request_block(line, fields), false)
    }

    /// The next frame of one of these kinds, or `None` at the end of the connection. Pings are answered.
    pub fn try_next(&mut self, kinds: &[u8]) -> Option<Frame> {
        loop {
            let mut head = [0; 9];
            let read = self.input.read_exact(&mut head);
            read.inspect_err(|error| assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock)).ok()?;
            let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
            self.input.read_exact(&mut payload).ok()?;
            let stream = u32::from_be_bytes(head[5..].try_into().unwrap());
            let frame = Frame { kind: head[3], flags: head[4], stream, payload };
            if kinds.contains(&frame.kind) {
                return Some(frame);
            }
            if frame.kind == PING && frame.flags == 0 {
                self.send(PING, 1, 0, &frame.payload);
            }
        }
    }

    #[track_caller]
    pub fn next(&mut self, kinds: &[u8]) -> Frame {
        self.try_next(kinds).expect("a frame before the end")
    }

    /// A barrier: the server has acted on all that was sent. Frames before its answer are dropped.
    pub fn synchronise(&mut self) {
        self.send(PING, 0, 0, b"barrier!");
        while self.next(&[PING]).payload != b"barrier!" {}
    }

    /// The rest of a stream's body, or the code of its reset. Other streams' frames are dropped.
    #[track_caller]
    pub fn body(&mut self, stream: u32) -> Result<Vec<u8>, u8> {
        let mut body = Vec::new();
        loop {
            match self.next(&[DATA, HEADERS, RESET]) {
                frame if frame.stream != stream => continue,
                frame if frame.kind == RESET => return Err(frame.code()),
                frame => {
                    body.extend(frame.payload.iter().filter(|_| frame.kind == DATA));
                    if frame.flags & 1 == 1 {
                        return Ok(body);
                    }
                }
            }
        }
    }

    #[track_caller]
    pub fn get(&mut self, path: &str) -> Vec<u8> {
        let stream = self.ask(&format!("GET {path}"), &[]);
        self.body(stream).unwrap()
    }
}
