//! A request that comes field by field, with pseudo-fields for its first line (RFC 9113 section 8). It becomes the
//! same [`Request`] as an HTTP/1.1 head, under the same rules.

use super::fields::Span;
use super::{
    FIELD_LIMIT, Framing, HEAD_LIMIT_BYTES, Method, Name, OwnedFields, Request, RequestError, RequestHead,
    Version, body, is_token,
};

/// What a field's name makes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Pseudo(Pseudo),
    Field(Name),
    Priority,
    Forbidden,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pseudo {
    Method,
    Scheme,
    Authority,
    Path,
}

impl Role {
    pub fn of(name: &[u8]) -> Self {
        match name {
            b":method" => Self::Pseudo(Pseudo::Method),
            b":scheme" => Self::Pseudo(Pseudo::Scheme),
            b":authority" => Self::Pseudo(Pseudo::Authority),
            b":path" => Self::Pseudo(Pseudo::Path),
            b"priority" => Self::Priority,
            _ if !is_token(name) || name.iter().any(u8::is_ascii_uppercase) => Self::Forbidden,
            _ => match Name::of(name) {
                name if is_about_connection(name) => Self::Forbidden,
                name => Self::Field(name),
            },
        }
    }
}

/// Such a field makes a message malformed.
pub fn is_about_connection(name: Name) -> bool {
    use Name::{Connection, KeepAlive, ProxyConnection, TransferEncoding, Upgrade};
    matches!(name, Connection | KeepAlive | ProxyConnection | TransferEncoding | Upgrade)
}

pub fn is_value(value: &[u8]) -> bool {
    // Without an early exit, this compiles to wide comparisons.
    let has_break = value.iter().fold(false, |found, byte| found | matches!(byte, 0 | b'\r' | b'\n'));
    !has_break && !matches!(value, [b' ' | b'\t', ..] | [.., b' ' | b'\t'])
}

/// One field, with what is known of it. A decoder can keep that for a field that it gives again.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    pub role: Role,
    /// By [`is_value`].
    pub is_sound: bool,
    /// The name, and right after it the value.
    pub text: &'a [u8],
    pub name_bytes: usize,
}

impl<'a> Item<'a> {
    pub fn value(self) -> &'a [u8] {
        &self.text[self.name_bytes..]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// It breaks the protocol, and gets no response.
    Malformed,
    /// It gets the response that it would get over HTTP/1.1.
    Refused(RequestError),
}

/// Reused from request to request, so it allocates nothing.
#[derive(Default)]
pub struct Assembly {
    head: RequestHead,
    bytes: Vec<u8>,
    /// The cookies, joined into one line (RFC 9113 section 8.2.3).
    crumbs: Vec<u8>,
    pseudo: [Option<Span>; 4],
    priority: Option<Span>,
    lines: usize,
    has_fields: bool,
    fault: Option<Fault>,
}

impl Assembly {
    pub fn begin(&mut self) {
        self.head.index.clear();
        self.bytes.clear();
        self.crumbs.clear();
        self.pseudo = [None; 4];
        self.priority = None;
        self.lines = 0;
        self.has_fields = false;
        self.fault = None;
    }

    #[inline]
    pub fn add(&mut self, item: Item<'_>) {
        if self.fault.is_none() {
            self.fault = self.try_add(item).err();
        }
    }

    #[inline]
    fn try_add(&mut self, item: Item<'_>) -> Result<(), Fault> {
        let held_bytes = self.bytes.len() + self.crumbs.len() + self.lines * ": \r\n".len();
        if held_bytes + item.text.len() > HEAD_LIMIT_BYTES || self.lines > FIELD_LIMIT {
            let is_target = item.role == Role::Pseudo(Pseudo::Path);
            return Err(Fault::Refused(if is_target {
                RequestError::TargetTooLong
            } else {
                RequestError::HeadTooLarge
            }));
        }
        let name = match item.role {
            _ if !item.is_sound => return Err(Fault::Malformed),
            Role::Forbidden => return Err(Fault::Malformed),
            Role::Pseudo(pseudo) => {
                let earlier =
                    self.pseudo[pseudo as usize].replace(Span::append(&mut self.bytes, item.value()));
                return if earlier.is_some() || self.has_fields { Err(Fault::Malformed) } else { Ok(()) };
            }
            Role::Priority => Name::Other,
            Role::Field(name) => name,
        };
        self.has_fields = true;
        if name == Name::Cookie {
            if !self.crumbs.is_empty() {
                self.crumbs.extend_from_slice(b"; ");
            }
            self.crumbs.extend_from_slice(item.value());
            return Ok(());
        }
        if name == Name::Te && !item.value().eq_ignore_ascii_case(b"trailers") {
            return Err(Fault::Malformed);
        }
        let (spelling, value) = Span::append(&mut self.bytes, item.text).split_at(item.name_bytes);
        if item.role == Role::Priority {
            self.priority = Some(value);
        }
        self.head.index.add_spans(name, spelling, value);
        self.lines += 1;
        Ok(())
    }

    /// `is_ended` says that no body follows. Returns the length that the body must have, if one was stated.
    pub fn finish(&mut self, is_ended: bool) -> Result<Option<u64>, Fault> {
        self.head.method = Method::Get;
        let [method, scheme, authority, path] = self.pseudo;
        if method.is_some_and(|method| method.of(&self.bytes) == b"HEAD") {
            self.head.method = Method::Head;
        }
        self.fault.map_or(Ok(()), Err)?;
        let method = method.ok_or(Fault::Malformed)?;
        let is_tunnel = method.of(&self.bytes) == b"CONNECT";
        let target = match (is_tunnel, scheme, authority, path) {
            (true, None, Some(authority), None) => authority,
            (false, Some(scheme), _, Some(path)) if !scheme.of(&self.bytes).is_empty() => path,
            _ => return Err(Fault::Malformed),
        };
        self.add_host_and_cookies(authority)?;

        let Self { head, bytes, .. } = self;
        let [method, target] = [method, target].map(|span| span.of(bytes));
        let is_text = target.iter().fold(true, |all, byte| all & (*byte > b' ') & (*byte != 0x7f));
        match target {
            [] => return Err(Fault::Malformed),
            _ if method != b"GET" && !is_token(method) => {
                return Err(Fault::Refused(RequestError::RequestLine));
            }
            // An absolute target would outrank the authority.
            _ if is_text && (is_tunnel || matches!(target, [b'/', ..] | b"*")) => {}
            _ => return Err(Fault::Refused(RequestError::Target)),
        }
        head.version = Version::Http2;
        head.interpret(bytes, method, target).map_err(Fault::Refused)?;

        let fields = head.index.over(bytes);
        let stated = match head.framing {
            Framing::Length(length) if fields.has(Name::ContentLength) && !is_tunnel => Some(length),
            _ => None,
        };
        if is_ended && stated.is_some_and(|length| length > 0) {
            return Err(Fault::Malformed);
        }
        // Only chunks can carry trailers on to the origin.
        if !is_ended && !is_tunnel && (stated.is_none() || fields.has(Name::Trailer)) {
            head.framing = Framing::Chunked;
        }
        Ok(stated)
    }

    fn add_host_and_cookies(&mut self, authority: Option<Span>) -> Result<(), Fault> {
        let Self { head, bytes, crumbs, .. } = self;
        match (authority, head.index.over(bytes).first(Name::Host)) {
            (Some(authority), Some(host)) if !host.eq_ignore_ascii_case(authority.of(bytes)) => {
                return Err(Fault::Malformed);
            }
            (Some(authority), None) => {
                head.index.add_spans(Name::Host, Span::append(bytes, b"host"), authority)
            }
            _ => {}
        }
        if !crumbs.is_empty() {
            let spelling = Span::append(bytes, b"cookie");
            head.index.add_spans(Name::Cookie, spelling, Span::append(bytes, crumbs.trim_ascii_end()));
        }
        let is_too_long = self.lines > FIELD_LIMIT;
        if is_too_long { Err(Fault::Refused(RequestError::HeadTooLarge)) } else { Ok(()) }
    }

    /// Only after [`Assembly::finish`] has succeeded.
    pub fn request(&self) -> Request<'_> {
        self.head.over(&self.bytes)
    }

    /// Also for a request that is refused.
    pub fn method(&self) -> Method {
        self.head.method
    }

    pub fn priority(&self) -> Option<&[u8]> {
        self.priority.map(|value| value.of(&self.bytes))
    }

    /// In place of [`Assembly::finish`], for the fields that follow a body.
    pub fn finish_trailers(&self) -> Result<OwnedFields, Fault> {
        self.fault.map_or(Ok(()), Err)?;
        if self.pseudo.iter().any(Option::is_some) {
            return Err(Fault::Malformed);
        }
        let mut trailers = OwnedFields::default();
        let kept = self.head.index.over(&self.bytes).iter().filter(|field| body::may_trail(field.name));
        kept.for_each(|field| trailers.push(field.spelling, field.value));
        Ok(trailers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn assemble(assembly: &mut Assembly, fields: &[(&[u8], &[u8])]) -> Result<Option<u64>, Fault> {
        assembly.begin();
        for (name, value) in fields {
            let text = &[*name, value].concat();
            assembly.add(Item {
                role: Role::of(name),
                is_sound: is_value(value),
                text,
                name_bytes: name.len(),
            });
        }
        assembly.finish(true)
    }

    fn text() -> impl Strategy<Value = Vec<u8>> {
        let byte = prop_oneof![6 => b'!'..=b'~', 1 => any::<u8>()];
        let character = prop_oneof![9 => byte.prop_map(|byte| vec![byte]), 1 => Just("é".into())];
        prop::collection::vec(character, 0..5).prop_map(|parts| parts.concat())
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(4000))]

        #[test]
        fn it_takes_what_http_1_takes_and_reads_it_alike(path in text(), name in text(), value in text()) {
            let path = [b"/", &path[..], b"x"].concat();
            let name = [b"x", &name.to_ascii_lowercase()[..]].concat();
            let value = [b"x", &value[..], b"x"].concat();
            // These would make other lines of HTTP/1.1, rather than bad ones.
            let has_breaks = [&path, &name, &value].iter().any(|part| part.contains(&b'\n')) || name.contains(&b':');
            let text = [b"GET ", &path[..], b" HTTP/1.1\r\nHost: a\r\n", &name, b": ", &value, b"\r\n\r\n"].concat();
            let mut head = RequestHead::default();
            let is_taken = !has_breaks && head.parse(&text).is_ok();

            let mut assembly = Assembly::default();
            let line: [(&[u8], &[u8]); 3] = [(b":method", b"GET"), (b":scheme", b"https"), (b":authority", b"a")];
            let result = assemble(&mut assembly, &[&line[..], &[(b":path", &path), (&name, &value)]].concat());
            prop_assert_eq!(result.is_ok(), is_taken);
            if is_taken {
                prop_assert_eq!(assembly.request().target(), head.over(&text).target());
                prop_assert!(assembly.request().fields().spelt(&name).eq([&value[..]]));
            }
        }
    }
}
