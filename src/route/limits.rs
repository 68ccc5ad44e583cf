//! The operator's limits on what a request may be.

use std::sync::Arc;

use super::{Arrival, Rejection};
use crate::http::{Framing, Method, Request, Version};

#[derive(Clone, Default, PartialEq, Eq)]
pub struct RequestLimits {
    pub body_bytes: Option<u64>,
    pub(crate) line_bytes: Option<usize>,
    pub(crate) field_bytes: Option<usize>,
    pub(crate) fields: Option<usize>,
    pub methods: Option<Arc<[String]>>,
}

impl RequestLimits {
    /// A body without a length is counted as it is read.
    pub(super) fn check(&self, arrival: Arrival<'_>) -> Result<(), Rejection> {
        let request = arrival.presented.request;
        if arrival.lineage.is_none() && self.line_bytes.or(self.field_bytes).or(self.fields).is_some() {
            self.check_head(request)?;
        }
        let is_listed = |names: &[String]| names.iter().any(|name| name.as_bytes() == request.method_text());
        if request.head.method != Method::Trace && !self.methods.as_deref().is_none_or(is_listed) {
            return Err(Rejection::Method);
        }
        match (request.head.framing, self.body_bytes) {
            (Framing::Length(length), Some(limit)) if length > limit => Err(Rejection::LargeBody),
            _ => Ok(()),
        }
    }

    fn check_head(&self, request: Request<'_>) -> Result<(), Rejection> {
        if request.head.version == Version::Http2 {
            // As they would be in HTTP/1.1.
            let target = request.target();
            let target_bytes = target.path.len() + target.query.map_or(0, |query| query.len() + 1);
            let line_bytes = request.method_text().len() + target_bytes + "  HTTP/1.1".len();
            let fields = request.fields().iter().map(|field| field.spelling.len() + 2 + field.value.len());
            return self.check_lengths(line_bytes, fields);
        }
        // The parsed fields lack those that belong to the connection.
        let lines = request.bytes.trim_ascii_start().split(|&byte| byte == b'\n');
        let mut lengths =
            lines.map(|line| line.strip_suffix(b"\r").unwrap_or(line).len()).take_while(|length| *length > 0);
        self.check_lengths(lengths.next().unwrap_or(0), lengths)
    }

    fn check_lengths(&self, line_bytes: usize, fields: impl Iterator<Item = usize>) -> Result<(), Rejection> {
        let exceeds = |value: usize, limit: Option<usize>| limit.is_some_and(|limit| value > limit);
        let (count, longest) =
            fields.fold((0, 0), |(count, longest), length| (count + 1, length.max(longest)));
        if exceeds(line_bytes, self.line_bytes) {
            Err(Rejection::LongLine)
        } else if exceeds(count, self.fields) || exceeds(longest, self.field_bytes) {
            Err(Rejection::LargeFields)
        } else {
            Ok(())
        }
    }
}
