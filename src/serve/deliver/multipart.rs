//! The framing of a `multipart/byteranges` body (RFC 9110 section 14.6).

use std::collections::VecDeque;
use std::ops::Range;

use crate::http::range::write_content_range;
use crate::http::write;
use crate::serve::response::{Body, Frame, Producer};
use crate::serve::{Broken, Pending};

pub(in crate::serve) struct Multipart {
    boundary: String,
    /// Each part's bytes, and the text that goes before them.
    parts: VecDeque<(Vec<u8>, Range<u64>)>,
    ending: Vec<u8>,
}

impl Multipart {
    /// `content_type` is the whole field line, or empty.
    pub(in crate::serve) fn new(parts: Vec<Range<u64>>, total: Option<u64>, content_type: &[u8]) -> Self {
        // Unpredictable, so that no body can be made to contain it.
        let random = ahash::RandomState::new();
        let boundary = format!("{:016x}{:016x}", random.hash_one(0), random.hash_one(1));
        let introduce = |part: Range<u64>| {
            let mut text = format!("\r\n--{boundary}\r\n").into_bytes();
            text.extend_from_slice(content_type);
            write::field_with(&mut text, b"Content-Range", |out| {
                write_content_range(out, Some(&part), total)
            });
            text.extend_from_slice(b"\r\n");
            (text, part)
        };
        let parts = parts.into_iter().map(introduce).collect();
        Self { parts, ending: format!("\r\n--{boundary}--\r\n").into_bytes(), boundary }
    }

    pub(super) fn write_media_type(&self, out: &mut Vec<u8>) {
        write::display(out, format_args!("multipart/byteranges; boundary={}", self.boundary));
    }

    pub(in crate::serve) fn length(&self) -> u64 {
        let parts = self.parts.iter().map(|(text, part)| text.len() as u64 + part.end - part.start);
        parts.sum::<u64>() + self.ending.len() as u64
    }
}

pub(super) struct Parts {
    multipart: Multipart,
    whole: Body,
    is_in_part: bool,
}

impl Parts {
    pub(super) fn boxed(multipart: Multipart, whole: Body) -> Box<Self> {
        Box::new(Self { multipart, whole, is_in_part: false })
    }
}

impl Producer for Parts {
    fn next(&mut self) -> Pending<'_, Result<Frame<'static>, Broken>> {
        Box::pin(async {
            if self.is_in_part
                && let data @ Frame::Data(_) = self.whole.next().await?
            {
                return Ok(data.into_owned());
            }
            let part = self.multipart.parts.pop_front();
            self.is_in_part = part.is_some();
            let text = match part {
                Some((introduction, range)) => {
                    self.whole.select(range).then_some(introduction).ok_or(Broken)?
                }
                None => std::mem::take(&mut self.multipart.ending),
            };
            Ok(if text.is_empty() { Frame::End } else { Frame::shared(text.into()) })
        })
    }
}
