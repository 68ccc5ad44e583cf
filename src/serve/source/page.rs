//! The responses that quickhit makes up itself. They are plain text, or for a browser's errors HTML.

use std::borrow::Cow;
use std::rc::Rc;

use super::html;
use crate::filter::Maker;
use crate::http::{Method, Name, OwnedFields, RequestError, ResponseHead, date, list, write};
use crate::origin::OriginError;
use crate::route::Rejection;
use crate::runtime::Moment;
use crate::serve::deliver::Report;
use crate::serve::response::{Body, Response};
use crate::serve::{Exchange, Forward, Outlet, Outline};

pub struct Page {
    pub(in crate::serve) status: u16,
    forward: Forward,
    /// For `Cache-Status`.
    detail: &'static str,
    message: Cow<'static, str>,
    /// One more field.
    field: Option<(&'static str, Vec<u8>)>,
}

impl Page {
    pub(in crate::serve) const NOT_CACHED: Self =
        Self::new(504, "only-if-cached", "the request has only-if-cached, and nothing stored can answer it");
    pub const SLOW_HEAD: Self = Self::new(408, "client-timeout", "the request head took too long to arrive");
    pub const NOT_TLS: Self =
        Self::new(400, "bad-request", "this port speaks HTTPS, and the request is plain HTTP");
    pub(in crate::serve) const SLOW_BODY: Self = Self::new(408, "client-timeout", "the request body stalled");
    pub(in crate::serve) const LOOP: Self =
        Self::new(508, "loop", "this proxy has forwarded the request before");
    pub(in crate::serve) const TOO_DEEP: Self =
        Self::new(500, "loop", "the configuration leads this request in a circle");
    pub(in crate::serve) const NO_MEMORY: Self =
        Self::new(503, "memory-full", "too many requests are waiting for memory");
    pub(in crate::serve) const LAST_HOP: Self =
        Self::new(200, "max-forwards", "Max-Forwards ran out at this cache");

    pub(in crate::serve) const fn new(status: u16, detail: &'static str, message: &'static str) -> Self {
        Self { status, forward: Forward::Bypass, detail, message: Cow::Borrowed(message), field: None }
    }

    pub(in crate::serve) fn with(self, name: &'static str, value: impl Into<Vec<u8>>) -> Self {
        Self { field: Some((name, value.into())), ..self }
    }

    pub fn bad_head(error: RequestError) -> Self {
        Self { status: error.status(), ..Self::bad_request(error) }
    }

    pub(in crate::serve) fn bad_request(cause: impl ToString) -> Self {
        Self::new(400, "bad-request", "").saying(cause)
    }

    pub(in crate::serve) fn saying(self, message: impl ToString) -> Self {
        Self { message: message.to_string().into(), ..self }
    }

    pub(in crate::serve) fn rejected(rejection: Rejection) -> Self {
        let (status, message) = rejection.answer();
        let detail = match rejection {
            Rejection::BadPath | Rejection::NoOrigin => "bad-request",
            Rejection::LongLine | Rejection::LargeFields | Rejection::LargeBody => "bad-request",
            Rejection::Method => "method",
            Rejection::Forbidden | Rejection::Withheld | Rejection::Port => "forbidden",
            Rejection::Program => "program",
            Rejection::NotFound => "not-found",
            Rejection::Trace | Rejection::Connect | Rejection::AboutServer => "method",
            Rejection::TooComplex => "pattern-limit",
        };
        Self::new(status, detail, message)
    }

    /// `location` may be a path, or empty for a status that needs none.
    pub(in crate::serve) fn redirect(status: u16, location: &[u8], exchange: &Exchange) -> Self {
        if location.is_empty() {
            return Self::new(status, "redirect", "this is the configured answer for this URL");
        }
        let mut url = Vec::new();
        if location.starts_with(b"/") {
            exchange.own_site().write(&mut url);
        }
        url.extend_from_slice(location);
        Self::new(status, "redirect", "see the Location header").with("Location", url)
    }

    pub(in crate::serve) fn status_for(error: &OriginError) -> u16 {
        Self::origin_failed(error, Forward::Bypass).status
    }

    /// The cause is for the log: it may name addresses that clients should not learn.
    pub(in crate::serve) fn origin_failed(error: &OriginError, forward: Forward) -> Self {
        let (status, message) = match error {
            OriginError::Timeout => (504, "the origin server did not answer in time"),
            OriginError::NotPublic => (403, "this proxy connects only to public addresses"),
            OriginError::NotHttp => (501, "this origin speaks a protocol other than HTTP"),
            OriginError::NoFailover => (503, "the server that has this session is not available"),
            OriginError::Busy => (503, "the origin server is too busy"),
            _ if error.is_bad_response() => (502, "the origin server sent an invalid response"),
            _ => (502, "the origin server cannot be reached"),
        };
        Self { forward, ..Self::new(status, error.token(), message) }
    }

    pub(in crate::serve) fn respond(&self, exchange: &Rc<Exchange>) -> Response {
        let is_error = self.status >= 400;
        let is_html = is_error && accepts_html(exchange);
        let text = if is_html { self.html() } else { self.text() };
        let mut head = self.head(&text);
        if is_html {
            head.fields.set(Name::ContentType, html::MEDIA_TYPE);
        }
        if is_error && !head.fields.view().has(Name::CacheControl) {
            head.fields.push(b"Vary", b"Accept");
        }
        super::origin::edit(&mut head, Maker::Server, exchange);
        Response::new(exchange, head, Body::Text(text.into()), self.report())
    }

    /// For a request that could not be read, so that no configuration applies.
    pub(in crate::serve) fn write(&self, method: Method, outlet: &mut impl Outlet) {
        let text = self.text();
        let head = self.head(&text);
        outlet.status(head.status, head.reason.as_bytes());
        head.fields.view().iter().for_each(|field| outlet.field(field.spelling, field.value));
        outlet.field_with(b"Cache-Status", |out| self.report().write_status(None, out));
        if method == Method::Head {
            return outlet.end_head(Outline::Nothing(head.content_length));
        }
        outlet.end_head(Outline::Body(head.content_length));
        outlet.copy(text.as_bytes());
        outlet.end_body(None);
    }

    fn report(&self) -> Report {
        Report::Own(self.forward, self.detail)
    }

    fn text(&self) -> String {
        format!("{} {}: {}\n", self.status, write::reason_phrase(self.status), self.message)
    }

    fn html(&self) -> String {
        let title = format!("{} {}", self.status, write::reason_phrase(self.status));
        format!(
            "{}<p>{}</p>\n{}",
            html::start(title.as_bytes()),
            html::escaped(self.message.as_bytes()),
            html::END
        )
    }

    fn head(&self, text: &str) -> ResponseHead {
        let mut fields = OwnedFields::default();
        fields.push(b"Date", &date::format(Moment::now().unix_seconds));
        fields.push(b"Content-Type", b"text/plain; charset=utf-8");
        if self.detail != "redirect" {
            fields.push(b"Cache-Control", b"no-store");
        }
        self.field.iter().for_each(|(name, value)| fields.push(name.as_bytes(), value));
        ResponseHead::new(self.status, fields, Some(text.len() as u64))
    }
}

fn accepts_html(exchange: &Exchange) -> bool {
    let mut ranges =
        exchange.sent().fields().spelt(b"Accept").flat_map(list::members).filter_map(list::weighted);
    ranges.any(|(range, weight)| weight > 0 && range.eq_ignore_ascii_case(b"text/html"))
}
