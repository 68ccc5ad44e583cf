//! The responses that quickhit makes up itself. They are plain text, and repeat nothing of the request.

use std::borrow::Cow;

use super::report::Forward;
use super::{Outline, Sink};
use crate::http::{Method, RequestError, date, write};
use crate::origin::OriginError;
use crate::runtime::Moment;

pub struct Page {
    pub(super) status: u16,
    forward: Forward,
    /// For `Cache-Status`.
    detail: &'static str,
    message: Cow<'static, str>,
}

impl Page {
    pub(super) const NOT_CACHED: Self =
        Self::new(504, "only-if-cached", "the request has only-if-cached, and nothing stored can answer it");
    pub const SLOW_HEAD: Self = Self::new(408, "client-timeout", "the request head took too long to arrive");
    pub(super) const SLOW_BODY: Self = Self::new(408, "client-timeout", "the request body stalled");
    pub(super) const LAST_HOP: Self = Self::new(200, "max-forwards", "Max-Forwards ran out at this cache");

    const fn new(status: u16, detail: &'static str, message: &'static str) -> Self {
        Self { status, forward: Forward::Bypass, detail, message: Cow::Borrowed(message) }
    }

    pub fn bad_head(error: RequestError) -> Self {
        Self { status: error.status(), ..Self::bad_request(error) }
    }

    pub(super) fn bad_request(cause: impl ToString) -> Self {
        Self { message: cause.to_string().into(), ..Self::new(400, "bad-request", "") }
    }

    /// The cause is for the log: it may name addresses that clients should not learn.
    pub(super) fn origin_failed(error: &OriginError, forward: Forward) -> Self {
        let (status, message) = match error {
            OriginError::Timeout => (504, "the origin server did not answer in time"),
            _ if error.is_bad_response() => (502, "the origin server sent an invalid response"),
            _ => (502, "the origin server cannot be reached"),
        };
        Self { forward, ..Self::new(status, error.token(), message) }
    }

    pub fn send(&self, method: Method, sink: &mut impl Sink) {
        let Self { status, forward, detail, message } = self;
        let text = format!("{status} {}: {message}\n", write::reason_phrase(*status));
        let out = sink.head();
        write::own_status_line(out, *status);
        write::field(out, b"Date", &date::format(Moment::now().unix_seconds));
        out.extend_from_slice(b"Content-Type: text/plain; charset=utf-8\r\nCache-Control: no-store\r\n");
        write::display(
            out,
            format_args!("Cache-Status: quickhit; fwd={}; detail={detail}\r\n", forward.token()),
        );
        if method == Method::Head {
            sink.end_head(Outline::Nothing(Some(text.len() as u64)));
        } else {
            sink.end_head(Outline::Body(Some(text.len() as u64)));
            sink.copy(text.as_bytes());
            sink.end_body(None);
        }
    }
}
