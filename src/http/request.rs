//! Request heads: parsing, and refusing any that two parsers could read differently.

use std::mem::MaybeUninit;

use super::body::LENGTH_LIMIT_BYTES;
use super::fields::{FieldIndex, Span};
use super::uri::{Authority, Scheme, Site, Target};
use super::{FIELD_LIMIT, Fields, FieldsMut, Framing, HEAD_LIMIT_BYTES, Name, Version, parse_decimal};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Method {
    #[default]
    Get,
    Head,
    Post,
    Put,
    Delete,
    Options,
    Trace,
    Connect,
    Query,
    Other,
}

impl Method {
    fn of(text: &[u8]) -> Self {
        match text {
            b"GET" => Self::Get,
            b"HEAD" => Self::Head,
            b"POST" => Self::Post,
            b"PUT" => Self::Put,
            b"DELETE" => Self::Delete,
            b"OPTIONS" => Self::Options,
            b"TRACE" => Self::Trace,
            b"CONNECT" => Self::Connect,
            b"QUERY" => Self::Query,
            _ => Self::Other,
        }
    }

    pub fn is_safe(self) -> bool {
        matches!(self, Self::Get | Self::Head | Self::Options | Self::Trace | Self::Query)
    }

    pub fn is_idempotent(self) -> bool {
        self.is_safe() || matches!(self, Self::Put | Self::Delete)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    #[error("malformed request line")]
    RequestLine,
    #[error("only HTTP/1.0 and HTTP/1.1 are spoken here")]
    Version,
    #[error("invalid request target")]
    Target,
    #[error(
        "malformed header field: a folded line, a NUL or a bare CR, or a space or control character in a name"
    )]
    Field,
    #[error("a request needs exactly one valid Host")]
    Host,
    #[error("Content-Length must be one number, given once")]
    ContentLength,
    #[error("Content-Length and Transfer-Encoding cannot be combined")]
    LengthBesideEncoding,
    #[error("Transfer-Encoding needs HTTP/1.1 and must end in chunked")]
    TransferEncoding,
    #[error("chunked is the only transfer coding supported")]
    UnknownCoding,
    #[error("100-continue is the only expectation supported")]
    Expectation,
    #[error("the request line is longer than 64 KiB")]
    TargetTooLong,
    #[error("the request head exceeds 64 KiB or 256 fields")]
    HeadTooLarge,
}

impl RequestError {
    pub fn status(self) -> u16 {
        match self {
            Self::TargetTooLong => 414,
            Self::Expectation => 417,
            Self::HeadTooLarge => 431,
            Self::UnknownCoding => 501,
            Self::Version => 505,
            _ => 400,
        }
    }
}

/// What parsing learnt about a head. It is reused from request to request, so parsing allocates
/// nothing; [`RequestHead::over`] joins it to the bytes again.
#[derive(Clone, Debug, Default)]
pub struct RequestHead {
    pub method: Method,
    pub version: Version,
    pub framing: Framing,
    pub keep_alive: bool,
    pub expects_continue: bool,
    pub wants_websocket: bool,
    /// The first protocol that it asks to switch to.
    upgrade: Option<Span>,
    /// The scheme of a target in absolute form.
    pub absolute: Option<Scheme>,
    method_text: Span,
    proxy_authorization: Option<Span>,
    path: Span,
    query: Option<Span>,
    host: Option<(Span, Option<u16>)>,
    pub(super) index: FieldIndex,
}

impl RequestHead {
    /// Returns the length of the head at the start of `input`, or `None` if more must arrive.
    pub fn parse(&mut self, input: &[u8]) -> Result<Option<usize>, RequestError> {
        let input = &input[..input.len().min(HEAD_LIMIT_BYTES)];
        match self.parse_strictly(input) {
            Err(RequestError::RequestLine | RequestError::Field) => self.parse_masked(input),
            result => result,
        }
    }

    /// For a target that is not UTF-8, and values with control bytes. httparse reads a copy in which those bytes
    /// are quotes, which fit nowhere else, and the places that it finds hold for the original.
    #[cold]
    fn parse_masked(&mut self, input: &[u8]) -> Result<Option<usize>, RequestError> {
        let start = input.iter().take_while(|byte| b"\r\n".contains(byte)).count();
        let line_end = memchr::memchr(b'\n', &input[start..]).map_or(input.len(), |length| start + length);
        let mask = |(position, byte): (usize, &u8)| match byte {
            0x80.. if position < line_end => b'"',
            byte if position > line_end && byte.is_ascii_control() && !b"\0\t\r\n".contains(byte) => b'"',
            byte => *byte,
        };
        let masked: Vec<_> = input.iter().enumerate().map(mask).collect();
        self.parse_strictly(&masked)
    }

    #[inline]
    fn parse_strictly(&mut self, input: &[u8]) -> Result<Option<usize>, RequestError> {
        let mut headers = [const { MaybeUninit::uninit() }; FIELD_LIMIT];
        let mut parsed = httparse::Request::new(&mut []);
        let length = match parsed.parse_with_uninit_headers(input, &mut headers) {
            Ok(httparse::Status::Complete(length)) => length,
            Ok(_) if input.len() < HEAD_LIMIT_BYTES => return Ok(None),
            Ok(_) if parsed.version.is_none() => return Err(RequestError::TargetTooLong),
            Ok(_) | Err(httparse::Error::TooManyHeaders) => return Err(RequestError::HeadTooLarge),
            Err(httparse::Error::Version) if names_another_version(input) => {
                return Err(RequestError::Version);
            }
            Err(_) if parsed.version.is_none() => return Err(RequestError::RequestLine),
            Err(_) => return Err(RequestError::Field),
        };

        self.version = Version::from_minor(parsed.version);
        self.index.rebuild(input, parsed.headers);
        let [method, target] = [parsed.method, parsed.path].map(|text| text.unwrap_or_default().as_bytes());
        self.interpret(input, method, target)?;
        Ok(Some(length))
    }

    /// Applies the rules that every version shares. The version and the fields must be set.
    #[inline]
    pub(super) fn interpret(
        &mut self,
        input: &[u8],
        method: &[u8],
        target: &[u8],
    ) -> Result<(), RequestError> {
        self.method = Method::of(method);
        self.method_text = Span::locate(input, method);
        self.read_target(input, target)?;
        self.read_connection_fields(input)?;
        self.index.drop_hop_by_hop(input);
        Ok(())
    }

    pub fn over<'a>(&'a self, bytes: &'a [u8]) -> Request<'a> {
        Request { head: self, bytes }
    }

    fn read_target(&mut self, input: &[u8], text: &[u8]) -> Result<(), RequestError> {
        let fields = self.index.over(input);
        let mut authority = fields.only(Name::Host).and_then(Authority::parse);
        if authority.is_none() && (fields.has(Name::Host) || self.version != Version::Http10) {
            return Err(RequestError::Host);
        }
        self.absolute = None;
        let path_and_query = match text {
            _ if self.method == Method::Connect => {
                let named = Authority::parse(text).filter(|named| named.port.is_some());
                (authority, self.absolute) = (Some(named.ok_or(RequestError::Target)?), Some(Scheme::Http));
                &[]
            }
            _ if memchr::memchr(b'#', text).is_some() => return Err(RequestError::Target),
            [b'/', ..] => text,
            b"*" if self.method == Method::Options => text,
            _ => {
                // The absolute form outranks Host. Its scheme is only a claim, and counts only for a forward proxy.
                let (site, rest) = Site::split(text).ok_or(RequestError::Target)?;
                (authority, self.absolute) = (Some(site.authority), Some(site.scheme));
                rest
            }
        };
        let (path, query) = super::split_once(path_and_query, b'?');
        self.path = Span::locate(input, path);
        self.query = query.map(|query| Span::locate(input, query));
        self.host = authority.map(|authority| (Span::locate(input, authority.host), authority.port));
        Ok(())
    }

    fn read_connection_fields(&mut self, input: &[u8]) -> Result<(), RequestError> {
        let fields = self.index.over(input);
        let modern = self.version != Version::Http10;
        self.framing = framing(self.version, fields)?;
        // What follows a CONNECT that fails may be meant for the tunnel.
        self.keep_alive = self.version.persists(fields) && self.method != Method::Connect;
        self.proxy_authorization =
            fields.only(Name::ProxyAuthorization).map(|value| Span::locate(input, value));
        let may_switch = fields.has(Name::Upgrade)
            && modern
            && self.framing == Framing::EMPTY
            && fields.lists(Name::Connection, b"upgrade");
        self.wants_websocket =
            may_switch && self.method == Method::Get && fields.lists(Name::Upgrade, b"websocket");
        self.upgrade = may_switch
            .then(|| fields.members(Name::Upgrade).next())
            .flatten()
            .map(|name| Span::locate(input, name));
        self.expects_continue = false;
        if modern && fields.has(Name::Expect) {
            if fields.members(Name::Expect).any(|member| !member.eq_ignore_ascii_case(b"100-continue")) {
                return Err(RequestError::Expectation);
            }
            self.expects_continue = fields.lists(Name::Expect, b"100-continue");
        }
        Ok(())
    }
}

fn names_another_version(input: &[u8]) -> bool {
    let (line, _) = super::split_once(input, b'\n');
    let mut words = line.trim_ascii().split(|&byte| byte == b' ').skip(2);
    let digits = words.next().and_then(|word| word.strip_prefix(b"HTTP/"));
    matches!((digits, words.next()), (Some([b'0'..=b'9', b'.', b'0'..=b'9']), None))
}

fn framing(version: Version, fields: Fields<'_>) -> Result<Framing, RequestError> {
    match (fields.has(Name::TransferEncoding), fields.has(Name::ContentLength)) {
        (false, false) => Ok(Framing::EMPTY),
        (true, true) => Err(RequestError::LengthBesideEncoding),
        (false, true) => (fields.only(Name::ContentLength).and_then(parse_decimal))
            .filter(|&length| length < LENGTH_LIMIT_BYTES)
            .map(Framing::Length)
            .ok_or(RequestError::ContentLength),
        (true, false) => {
            let codings = fields.members(Name::TransferEncoding);
            let first_chunked = codings.clone().position(|coding| coding.eq_ignore_ascii_case(b"chunked"));
            match first_chunked {
                Some(at) if version == Version::Http11 && at + 1 == codings.count() => {
                    if at == 0 {
                        Ok(Framing::Chunked)
                    } else {
                        Err(RequestError::UnknownCoding)
                    }
                }
                _ => Err(RequestError::TransferEncoding),
            }
        }
    }
}

/// A parsed request head. Its fields are the end-to-end ones.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub head: &'a RequestHead,
    pub bytes: &'a [u8],
}

impl<'a> Request<'a> {
    pub fn method_text(self) -> &'a [u8] {
        self.head.method_text.of(self.bytes)
    }

    pub fn target(self) -> Target<'a> {
        let path = self.head.path.of(self.bytes);
        let query = self.head.query.map(|query| query.of(self.bytes));
        let is_about_server = self.head.method == Method::Options && query.is_none();
        let empty_path = if is_about_server { b"*" } else { b"/" };
        Target { path: if path.is_empty() { empty_path } else { path }, query }
    }

    /// The request line up to its version.
    pub fn write_method_and_target(self, out: &mut Vec<u8>) {
        out.extend(self.method_text().iter().chain(b" "));
        self.target().write(out);
    }

    /// `None` only for HTTP/1.0.
    pub fn authority(self) -> Option<Authority<'a>> {
        self.head.host.map(|(host, port)| Authority { host: host.of(self.bytes), port })
    }

    /// The site that a target in absolute form names.
    pub fn named_site(self) -> Option<Site<'a>> {
        Some(Site { scheme: self.head.absolute?, authority: self.authority()? })
    }

    /// The protocol that it asks to switch to.
    pub fn upgrade(self) -> Option<&'a [u8]> {
        self.head
            .upgrade
            .map(|name| if self.head.wants_websocket { b"websocket" } else { name.of(self.bytes) })
    }

    pub fn proxy_authorization(self) -> Option<&'a [u8]> {
        self.head.proxy_authorization.map(|value| value.of(self.bytes))
    }

    pub fn fields(self) -> Fields<'a> {
        self.head.index.over(self.bytes)
    }
}

/// A request that owns its bytes, and can be edited.
#[derive(Clone, Debug, Default)]
pub struct RequestCopy {
    head: RequestHead,
    bytes: Vec<u8>,
}

impl RequestCopy {
    pub fn of(request: Request<'_>) -> Self {
        Self { head: request.head.clone(), bytes: request.bytes.into() }
    }

    /// The same, reusing this copy's memory.
    pub fn assign(&mut self, request: Request<'_>) {
        let mut index = std::mem::take(&mut self.head.index);
        index.assign(&request.head.index);
        self.head = RequestHead { index, ..*request.head };
        request.bytes.clone_into(&mut self.bytes);
    }

    pub fn view(&self) -> Request<'_> {
        self.head.over(&self.bytes)
    }

    pub fn fields_mut(&mut self) -> FieldsMut<'_> {
        FieldsMut { bytes: &mut self.bytes, index: &mut self.head.index }
    }

    /// Makes it a plain GET without a body.
    pub fn become_get(&mut self) {
        let head = &mut self.head;
        (head.method, head.method_text) = (Method::Get, Span::append(&mut self.bytes, b"GET"));
        (head.framing, head.expects_continue, head.wants_websocket) = (Framing::EMPTY, false, false);
        head.upgrade = None;
    }

    /// `target` must hold only what a request line can.
    pub fn set_target(&mut self, target: Target<'_>) {
        self.head.path = Span::append(&mut self.bytes, target.path);
        self.head.query = target.query.map(|query| Span::append(&mut self.bytes, query));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn the_absolute_form_outranks_host() {
        let input = b"GET http://Real:81?q HTTP/1.1\r\nHost: other\r\n\r\nrest";
        let mut head = RequestHead::default();
        assert_eq!(head.parse(input), Ok(Some(input.len() - 4)));
        let request = head.over(input);
        assert_eq!(request.target(), Target { path: b"/", query: Some(b"q") });
        let authority = request.authority().unwrap();
        assert_eq!((authority.host, authority.port), (&b"Real"[..], Some(81)));
    }

    #[test]
    fn connection_cannot_unframe_a_body() {
        let input = b"PUT / HTTP/1.1\r\nHost: a\r\nConnection: content-length\r\nContent-Length: 3\r\n\r\n";
        let mut head = RequestHead::default();
        head.parse(input).unwrap();
        assert_eq!(head.framing, Framing::Length(3));
    }

    proptest! {
        #[test]
        fn a_prefix_of_a_head_is_incomplete_not_wrong(cut in 0_usize..62) {
            let input = b"POST /a?b HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\nA:\r\n\r\n";
            prop_assert_eq!(RequestHead::default().parse(&input[..cut]), Ok(None));
        }

        #[test]
        fn an_accepted_head_has_no_line_break_in_a_value(tail in "[a-c: \t\r\n\\x00]{0,24}") {
            let input = format!("GET / HTTP/1.1\r\nHost: a\r\n{tail}\r\n\r\n");
            let mut head = RequestHead::default();
            if let Ok(Some(_)) = head.parse(input.as_bytes()) {
                for field in head.over(input.as_bytes()).fields().iter() {
                    prop_assert!(crate::http::is_token(field.spelling));
                    prop_assert!(!field.value.iter().any(|byte| b"\r\n\0".contains(byte)));
                }
            }
        }
    }
}
