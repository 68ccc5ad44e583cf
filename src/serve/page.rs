//! The responses that quickhit makes up itself. They are plain text, and repeat nothing of the request.

use std::borrow::Cow;

use super::report::Forward;
use super::{Outline, OwnedRequest, Sink};
use crate::filter::Maker;
use crate::http::{Method, OwnedFields, RequestError, ResponseHead, date, status_has_body, write};
use crate::origin::OriginError;
use crate::route::Rejection;
use crate::runtime::Moment;

pub struct Page {
    pub(super) status: u16,
    forward: Forward,
    /// For `Cache-Status`.
    detail: &'static str,
    message: Cow<'static, str>,
    /// One more field.
    field: Option<(&'static str, Vec<u8>)>,
}

impl Page {
    pub(super) const NOT_CACHED: Self =
        Self::new(504, "only-if-cached", "the request has only-if-cached, and nothing stored can answer it");
    pub const SLOW_HEAD: Self = Self::new(408, "client-timeout", "the request head took too long to arrive");
    pub const NOT_TLS: Self =
        Self::new(400, "bad-request", "this port speaks HTTPS, and the request is plain HTTP");
    pub(super) const SLOW_BODY: Self = Self::new(408, "client-timeout", "the request body stalled");
    pub(super) const LOOP: Self = Self::new(508, "loop", "this proxy has forwarded the request before");
    pub(super) const LAST_HOP: Self = Self::new(200, "max-forwards", "Max-Forwards ran out at this cache");

    pub(super) const fn new(status: u16, detail: &'static str, message: &'static str) -> Self {
        Self { status, forward: Forward::Bypass, detail, message: Cow::Borrowed(message), field: None }
    }

    pub(super) fn with(self, name: &'static str, value: impl Into<Vec<u8>>) -> Self {
        Self { field: Some((name, value.into())), ..self }
    }

    pub fn bad_head(error: RequestError) -> Self {
        Self { status: error.status(), ..Self::bad_request(error) }
    }

    pub(super) fn bad_request(cause: impl ToString) -> Self {
        Self::new(400, "bad-request", "").saying(cause)
    }

    pub(super) fn saying(self, message: impl ToString) -> Self {
        Self { message: message.to_string().into(), ..self }
    }

    pub(super) fn rejected(rejection: Rejection) -> Self {
        let (status, message) = rejection.answer();
        let detail = match rejection {
            Rejection::BadPath => "bad-request",
            Rejection::Forbidden | Rejection::Withheld | Rejection::Port => "forbidden",
            Rejection::NotFound => "not-found",
            Rejection::Trace | Rejection::Connect | Rejection::AboutServer => "method",
            Rejection::TooComplex => "pattern-limit",
        };
        Self::new(status, detail, message)
    }

    /// `location` may be a path, or empty for a status that needs none.
    pub(super) fn redirect(status: u16, location: &[u8], request: &OwnedRequest) -> Self {
        if location.is_empty() {
            return Self::new(status, "redirect", "this is the configured answer for this URL");
        }
        let mut url = Vec::new();
        if location.starts_with(b"/") {
            request.own_site().write(&mut url);
        }
        url.extend_from_slice(location);
        Self::new(status, "redirect", "see the Location header").with("Location", url)
    }

    /// The cause is for the log: it may name addresses that clients should not learn.
    pub(super) fn origin_failed(error: &OriginError, forward: Forward) -> Self {
        let (status, message) = match error {
            OriginError::Timeout => (504, "the origin server did not answer in time"),
            OriginError::NotPublic => (403, "this proxy connects only to public addresses"),
            OriginError::Busy => (503, "the origin server is too busy"),
            _ if error.is_bad_response() => (502, "the origin server sent an invalid response"),
            _ => (502, "the origin server cannot be reached"),
        };
        Self { forward, ..Self::new(status, error.token(), message) }
    }

    /// For a request that could not be read, so that no configuration applies.
    pub(super) fn send(&self, method: Method, sink: &mut impl Sink) {
        self.write(&self.head(), method, sink);
    }

    pub(super) fn answer(&self, request: &OwnedRequest, sink: &mut impl Sink) {
        let mut head = self.head();
        super::forward::edit(&mut head, Maker::Server, request);
        self.write(&head, request.head().method, sink);
    }

    fn head(&self) -> ResponseHead {
        let mut fields = OwnedFields::default();
        fields.push(b"Date", &date::format(Moment::now().unix_seconds));
        fields.push(b"Content-Type", b"text/plain; charset=utf-8");
        if self.detail != "redirect" {
            fields.push(b"Cache-Control", b"no-store");
        }
        self.field.iter().for_each(|(name, value)| fields.push(name.as_bytes(), value));
        ResponseHead::new(self.status, fields, None)
    }

    fn write(&self, head: &ResponseHead, method: Method, sink: &mut impl Sink) {
        let Self { status, forward, detail, message, .. } = self;
        let text = format!("{status} {}: {message}\n", write::reason_phrase(*status));
        let out = sink.head();
        head.write(out);
        write::display(
            out,
            format_args!("Cache-Status: quickhit; fwd={}; detail={detail}\r\n", forward.token()),
        );
        if !status_has_body(*status) {
            sink.end_head(Outline::Nothing(None));
        } else if method == Method::Head {
            sink.end_head(Outline::Nothing(Some(text.len() as u64)));
        } else {
            sink.end_head(Outline::Body(Some(text.len() as u64)));
            sink.copy(text.as_bytes());
            sink.end_body(None);
        }
    }
}
