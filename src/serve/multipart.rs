//! The framing of a `multipart/byteranges` body (RFC 9110 section 14.6).

use std::ops::Range;

use crate::http::range::write_content_range;
use crate::http::write;

pub(super) struct Multipart {
    boundary: String,
    /// Each part's bytes, and the text that goes before them.
    pub(super) parts: Vec<(Vec<u8>, Range<u64>)>,
    pub(super) ending: Vec<u8>,
}

impl Multipart {
    /// `content_type` is the whole field line, or empty.
    pub(super) fn new(parts: Vec<Range<u64>>, total: Option<u64>, content_type: &[u8]) -> Self {
        // Unpredictable, so that no body can be made to contain it.
        let random = ahash::RandomState::new();
        let boundary = format!("{:016x}{:016x}", random.hash_one(0), random.hash_one(1));
        let introduce = |part: Range<u64>| {
            let mut text = format!("\r\n--{boundary}\r\n").into_bytes();
            text.extend_from_slice(content_type);
            write_content_range(&mut text, Some(&part), total);
            text.extend_from_slice(b"\r\n");
            (text, part)
        };
        let parts = parts.into_iter().map(introduce).collect();
        Self { parts, ending: format!("\r\n--{boundary}--\r\n").into_bytes(), boundary }
    }

    pub(super) fn write_content_type(&self, out: &mut Vec<u8>) {
        write::display(
            out,
            format_args!("Content-Type: multipart/byteranges; boundary={}\r\n", self.boundary),
        );
    }

    pub(super) fn length(&self) -> u64 {
        let parts = self.parts.iter().map(|(text, part)| text.len() as u64 + part.end - part.start);
        parts.sum::<u64>() + self.ending.len() as u64
    }
}
