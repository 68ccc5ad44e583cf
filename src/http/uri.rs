//! The parts of URLs that a cache needs (RFC 3986, RFC 9110 section 4).

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::{parse_decimal, split_once, write};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scheme {
    #[default]
    Http,
    Https,
}

impl Scheme {
    pub fn parse(text: &[u8]) -> Option<Self> {
        [Self::Http, Self::Https].into_iter().find(|scheme| text.eq_ignore_ascii_case(scheme.text()))
    }

    pub fn text(self) -> &'static [u8] {
        match self {
            Self::Http => b"http",
            Self::Https => b"https",
        }
    }

    pub fn default_port(self) -> u16 {
        match self {
            Self::Http => 80,
            Self::Https => 443,
        }
    }
}

static IS_IN_HOST: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0_u8;
    while byte < 128 {
        table[byte as usize] =
            byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_' | b'~' | b'%');
        byte += 1;
    }
    table
};

/// A valid `host[:port]`. It holds no `/`, `?` or `@`, so it cannot run into the rest of a key.
#[derive(Clone, Copy, Debug)]
pub struct Authority<'a> {
    /// An IPv6 address keeps its brackets.
    pub host: &'a [u8],
    pub port: Option<u16>,
}

impl<'a> Authority<'a> {
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let host_length = if let [b'[', rest @ ..] = text {
            let (address, _) = split_once(rest, b']');
            std::str::from_utf8(address).ok()?.parse::<std::net::Ipv6Addr>().ok()?;
            address.len() + 2
        } else {
            text.iter().position(|byte| !IS_IN_HOST[usize::from(*byte)]).unwrap_or(text.len())
        };
        let (host, rest) = text.split_at_checked(host_length)?;
        let port = match rest {
            [] | [b':'] => None,
            [b':', digits @ ..] => Some(parse_decimal(digits)?.try_into().ok()?),
            _ => return None,
        };
        (!host.is_empty()).then_some(Self { host, port })
    }

    /// Writes the one spelling: lower case, without the scheme's default port.
    pub fn write(self, out: &mut Vec<u8>, scheme: Scheme) {
        let start = out.len();
        out.extend_from_slice(self.host);
        if self.host.iter().any(u8::is_ascii_uppercase) {
            out[start..].make_ascii_lowercase();
        }
        if let Some(port) = self.port.filter(|&port| port != scheme.default_port()) {
            out.push(b':');
            write::decimal(out, port);
        }
    }
}

/// A scheme and an authority: what RFC 9110 calls an origin. "Origin" here means the server behind us.
#[derive(Clone, Copy, Debug)]
pub struct Site<'a> {
    pub scheme: Scheme,
    pub authority: Authority<'a>,
}

impl<'a> Site<'a> {
    /// Splits an absolute `http` or `https` URL into its site and all that follows.
    pub fn split(url: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (scheme, rest) = split_once(url, b':');
        Self::split_network_path(Scheme::parse(scheme)?, rest?)
    }

    /// The same for a reference that starts with `//`.
    pub fn split_network_path(scheme: Scheme, reference: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let rest = reference.strip_prefix(b"//")?;
        let end = rest.iter().position(|byte| b"/?#".contains(byte)).unwrap_or(rest.len());
        Some((Self { scheme, authority: Authority::parse(&rest[..end])? }, &rest[end..]))
    }

    pub fn port(self) -> u16 {
        self.authority.port.unwrap_or(self.scheme.default_port())
    }

    pub fn is(self, other: Site<'_>) -> bool {
        self.scheme == other.scheme
            && self.port() == other.port()
            && self.authority.host.eq_ignore_ascii_case(other.authority.host)
    }

    pub fn write(self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.scheme.text());
        out.extend_from_slice(b"://");
        self.authority.write(out, self.scheme);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OwnedSite {
    pub scheme: Scheme,
    pub host: String,
    pub port: Option<u16>,
}

impl OwnedSite {
    pub fn view(&self) -> Site<'_> {
        Site { scheme: self.scheme, authority: Authority { host: self.host.as_bytes(), port: self.port } }
    }
}

impl From<std::net::SocketAddr> for OwnedSite {
    fn from(address: std::net::SocketAddr) -> Self {
        let ip = address.ip();
        let host = if ip.is_ipv6() { format!("[{ip}]") } else { ip.to_string() };
        Self { scheme: Scheme::Http, host, port: Some(address.port()) }
    }
}

impl From<Site<'_>> for OwnedSite {
    fn from(site: Site<'_>) -> Self {
        let host = String::from_utf8_lossy(site.authority.host).into_owned();
        Self { scheme: site.scheme, host, port: site.authority.port }
    }
}

impl std::fmt::Display for OwnedSite {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut text = Vec::new();
        self.view().write(&mut text);
        formatter.write_str(&String::from_utf8_lossy(&text))
    }
}

/// A path and a query, as they were sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target<'a> {
    pub path: &'a [u8],
    pub query: Option<&'a [u8]>,
}

impl<'a> Target<'a> {
    pub fn parse(text: &'a [u8]) -> Self {
        let (path, query) = split_once(text, b'?');
        Self { path: if path.is_empty() { b"/" } else { path }, query }
    }

    pub fn write(self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.path);
        if let Some(query) = self.query {
            out.push(b'?');
            out.extend_from_slice(query);
        }
    }
}

/// The path and query that `reference` names, unless it leaves `site` (RFC 3986 section 5.2).
pub fn resolve_within(site: Site<'_>, base: Target<'_>, reference: &[u8]) -> Option<Vec<u8>> {
    let (reference, _fragment) = split_once(reference, b'#');
    let has_scheme = reference.iter().find(|byte| b":/?".contains(byte)) == Some(&b':');
    let (path, query) = if has_scheme || reference.starts_with(b"//") {
        let (named, rest) =
            Site::split(reference).or_else(|| Site::split_network_path(site.scheme, reference))?;
        let target = named.is(site).then(|| Target::parse(rest))?;
        (target.path.to_vec(), target.query)
    } else {
        match split_once(reference, b'?') {
            ([], query) => (base.path.to_vec(), query.or(base.query)),
            (path @ [b'/', ..], query) => (path.to_vec(), query),
            (path, query) => {
                let directory = &base.path[..=memchr::memrchr(b'/', base.path)?];
                ([directory, path].concat(), query)
            }
        }
    };
    let mut resolved = path;
    remove_dot_segments(&mut resolved, false);
    Target { path: b"", query }.write(&mut resolved);
    Some(resolved)
}

/// The bytes that percent-encoded text stands for. A stray `%` stands for itself.
pub fn decoded(mut text: &[u8]) -> impl Iterator<Item = u8> + Clone {
    let hex = |digit: &u8| char::from(*digit).to_digit(16);
    std::iter::from_fn(move || {
        if let [b'%', high, low, rest @ ..] = text
            && let (Some(high), Some(low)) = (hex(high), hex(low))
        {
            text = rest;
            return Some((high * 16 + low) as u8);
        }
        text.split_off_first().copied()
    })
}

/// Appends a decoded path in the form that a URL needs.
pub fn encode_path(path: &[u8], out: &mut Vec<u8>) {
    const ESCAPED: &AsciiSet = &QUERY_ESCAPED.add(b'%').add(b'?').add(b'[').add(b']');
    percent_encode(path, ESCAPED).for_each(|part| out.extend_from_slice(part.as_bytes()));
}

/// The same for decoded text that must remain one value in a query.
pub fn encode_parameter(text: &[u8], out: &mut Vec<u8>) {
    const ESCAPED: &AsciiSet = &QUERY_ESCAPED.add(b'%').add(b'&').add(b'+').add(b';').add(b'=');
    percent_encode(text, ESCAPED).for_each(|part| out.extend_from_slice(part.as_bytes()));
}

/// Appends text whose escapes are in place, escaping only what no request line or field can hold.
pub fn encode_unsafe(text: &[u8], out: &mut Vec<u8>) {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b' ');
    percent_encode(text, ESCAPED).for_each(|part| out.extend_from_slice(part.as_bytes()));
}

/// The same for text from a client, which must not end the path or the query that it goes into.
pub fn encode_within(text: &[u8], is_in_query: bool, out: &mut Vec<u8>) {
    const IN_PATH: &AsciiSet = &QUERY_ESCAPED.add(b'?');
    let escaped = if is_in_query { &QUERY_ESCAPED } else { IN_PATH };
    percent_encode(text, escaped).for_each(|part| out.extend_from_slice(part.as_bytes()));
}

const QUERY_ESCAPED: AsciiSet = CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'<')
    .add(b'>')
    .add(b'\\')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

/// Replaces `out` with the path as most servers read it: decoded, without `.`, `..` or `//`.
pub fn normalise_path(path: &[u8], out: &mut Vec<u8>) {
    out.clear();
    out.extend(decoded(path));
    remove_dot_segments(out, true);
}

/// Works in place on a path that starts with `/`.
fn remove_dot_segments(path: &mut Vec<u8>, merge_slashes: bool) {
    let (mut read, mut written) = (0, 0);
    while read < path.len() {
        let end = memchr::memchr(b'/', &path[read + 1..]).map_or(path.len(), |at| read + 1 + at);
        let segment = &path[read + 1..end];
        if segment == b"." || segment == b".." || (segment.is_empty() && merge_slashes) {
            if segment == b".." {
                written = memchr::memrchr(b'/', &path[..written]).unwrap_or(0);
            }
            if end == path.len() {
                path[written] = b'/';
                written += 1;
            }
        } else {
            path.copy_within(read..end, written);
            written += end - read;
        }
        read = end;
    }
    path.truncate(written);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn authorities_have_one_spelling() {
        for (text, expected) in [
            ("Example.ORG:80", Some("example.org")),
            ("example.org:", Some("example.org")),
            ("example.org:0443", Some("example.org:443")),
            ("[::1]:8080", Some("[::1]:8080")),
            ("", None),
            (":80", None),
            ("a/b", None),
            ("a?b", None),
            ("user@a", None),
            ("a b", None),
            ("a,b", None),
            ("a:65536", None),
            ("a:8x", None),
            ("[::1", None),
            ("[/]", None),
        ] {
            let written = Authority::parse(text.as_bytes()).map(|authority| {
                let mut out = Vec::new();
                authority.write(&mut out, Scheme::Http);
                String::from_utf8(out).unwrap()
            });
            assert_eq!(written.as_deref(), expected, "{text}");
        }
    }

    #[test]
    fn references_resolve_within_the_site() {
        let (site, base) = Site::split(b"http://a/b/c/d?q").unwrap();
        for (reference, expected) in [
            ("g", Some("/b/c/g")),
            ("./g/", Some("/b/c/g/")),
            ("..", Some("/b/")),
            ("../../../g?x:y#z", Some("/g?x:y")),
            ("?y", Some("/b/c/d?y")),
            ("", Some("/b/c/d?q")),
            ("/g//h", Some("/g//h")),
            ("//A:80", Some("/")),
            ("HTTP://a/g", Some("/g")),
            ("https://a/g", None),
            ("http://a:81/g", None),
            ("//other/g", None),
            ("mailto:a", None),
        ] {
            let resolved = resolve_within(site, Target::parse(base), reference.as_bytes());
            assert_eq!(resolved.as_deref(), expected.map(str::as_bytes), "{reference}");
        }
    }

    #[test]
    fn paths_normalise() {
        for (path, expected) in
            [("/%61//b/./c/%2e%2E/d", "/a/b/d"), ("/../..", "/"), ("/a/", "/a/"), ("/%zz%4", "/%zz%4")]
        {
            let mut out = Vec::new();
            normalise_path(path.as_bytes(), &mut out);
            assert_eq!(out, expected.as_bytes(), "{path}");
        }
    }
}
