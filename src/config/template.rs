//! Text with holes for what a pattern has captured and for facts about the request.

use std::net::{IpAddr, SocketAddr};

use super::pattern::Groups;
use super::variables::Variables;
use crate::http::uri::Scheme;
use crate::http::write;
use crate::policy::Presented;

#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub presented: &'a Presented<'a>,
    /// The address that the client connected to.
    pub local: SocketAddr,
    /// The client beyond any trusted proxies. `None` if they name it in a form that is no address.
    pub visitor: Option<IpAddr>,
    /// Decoded and normalised.
    pub path: &'a [u8],
    pub variables: &'a Variables,
}

impl Facts<'_> {
    /// Appends a request field's lines as one. Returns whether there was any.
    pub fn write_field(&self, name: &[u8], out: &mut Vec<u8>) -> bool {
        // An absolute target, or a trusted proxy, outranks the field.
        if name.eq_ignore_ascii_case(b"host") {
            self.presented.site.authority.write(out, self.presented.site.scheme);
            return true;
        }
        self.presented.believed_fields().filter(|field| field.is(name)).fold(false, |after_first, field| {
            out.extend_from_slice(if after_first { b", " } else { b"" });
            out.extend_from_slice(field.value);
            true
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fact {
    Field(String),
    /// With the text for one that is not set.
    Variable(String, &'static str),
    Method,
    Protocol,
    Scheme,
    Https,
    HostName,
    Port,
    Path,
    Query,
    Visitor,
    LocalAddress,
    User,
    /// `t=` and microseconds since 1970.
    Time,
}

impl Fact {
    /// One of httpd's `%{NAME}`.
    pub fn named(name: &str) -> Result<Self, String> {
        let upper = name.to_ascii_uppercase();
        Ok(match (upper.split_once(':'), upper.as_str()) {
            (Some(("HTTP" | "REQ", field)), _) => Self::Field(name[name.len() - field.len()..].into()),
            (Some(("ENV" | "REQENV", "REMOTE_USER")), _) => Self::User,
            (Some(("ENV" | "REQENV", variable)), _) => Self::Variable(variable.into(), ""),
            (_, "HTTP_USER_AGENT") => Self::Field("User-Agent".into()),
            (_, "HTTP_HOST" | "HTTP_ACCEPT" | "HTTP_COOKIE" | "HTTP_REFERER") => {
                let (initial, rest) = upper["HTTP_".len()..].split_at(1);
                Self::Field(initial.to_owned() + &rest.to_ascii_lowercase())
            }
            (_, "REQUEST_METHOD") => Self::Method,
            (_, "REQUEST_PROTOCOL" | "SERVER_PROTOCOL") => Self::Protocol,
            (_, "REQUEST_SCHEME") => Self::Scheme,
            (_, "HTTPS") => Self::Https,
            (_, "SERVER_NAME") => Self::HostName,
            (_, "SERVER_PORT") => Self::Port,
            (_, "REQUEST_URI") => Self::Path,
            (_, "QUERY_STRING") => Self::Query,
            (_, "REMOTE_ADDR" | "REMOTE_HOST") => Self::Visitor,
            (_, "REMOTE_USER") => Self::User,
            (_, "SERVER_ADDR") => Self::LocalAddress,
            _ => return Err(format!("%{{{name}}} is not supported")),
        })
    }

    /// Whether it can differ between two clients that ask for one URL.
    pub(super) fn is_about_client(&self) -> bool {
        match self {
            Self::Field(name) => !name.eq_ignore_ascii_case("host"),
            other => matches!(other, Self::Visitor | Self::LocalAddress | Self::Protocol),
        }
    }

    pub fn write(&self, facts: Facts<'_>, out: &mut Vec<u8>) {
        let Presented { request, site, .. } = facts.presented;
        match self {
            Self::Field(name) => _ = facts.write_field(name.as_bytes(), out),
            Self::Variable(name, unset) => {
                out.extend_from_slice(facts.variables.get(name).unwrap_or(unset.as_bytes()))
            }
            Self::Method => out.extend_from_slice(request.method_text()),
            Self::Protocol => out.extend_from_slice(request.head.version.text()),
            Self::Scheme => out.extend_from_slice(site.scheme.text()),
            Self::Https => out.extend_from_slice(if site.scheme == Scheme::Https { b"on" } else { b"off" }),
            Self::HostName => out.extend(site.authority.host.iter().map(u8::to_ascii_lowercase)),
            Self::Port => write::decimal(out, site.port()),
            Self::Path => out.extend_from_slice(facts.path),
            Self::Query => out.extend_from_slice(request.target().query.unwrap_or_default()),
            Self::Visitor => facts.visitor.iter().for_each(|address| write::address(out, *address)),
            Self::LocalAddress => write::display(out, facts.local.ip()),
            Self::User => out.extend_from_slice(facts.presented.user.unwrap_or_default()),
            Self::Time => {
                let since = std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
                write::display(out, format_args!("t={}", since.as_micros()));
            }
        }
    }
}

/// A text and what a pattern found in it.
#[derive(Clone, Copy, Default)]
pub struct Captured<'a>(Option<(&'a [u8], &'a Groups)>);

impl<'a> Captured<'a> {
    pub fn of(text: &'a [u8], groups: &'a Groups) -> Self {
        Self(Some((text, groups)))
    }

    pub(super) fn group(self, number: usize) -> &'a [u8] {
        self.0.map_or(&[], |(text, groups)| &text[groups.range(number)])
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Part {
    Text(String),
    /// From 10 up, those of a `RewriteCond`.
    Group(usize),
    Fact(Fact),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Template(pub(super) Vec<Part>);

impl Template {
    pub(super) fn literal(text: &str) -> Self {
        Self(vec![Part::Text(text.into())])
    }

    /// `hole` reads one from the front of what is left, if one is there, and returns the rest.
    pub(super) fn parse(
        mut text: &str,
        hole: impl Fn(&str) -> Result<Option<(Part, &str)>, String>,
    ) -> Result<Self, String> {
        let mut parts = Vec::new();
        while let Some(letter) = text.chars().next() {
            let part;
            (part, text) = hole(text)?.unwrap_or((Part::Text(letter.into()), &text[letter.len_utf8()..]));
            match (parts.last_mut(), part) {
                (Some(Part::Text(before)), Part::Text(more)) => *before += &more,
                (_, part) => parts.push(part),
            }
        }
        Ok(Self(parts))
    }

    /// With `$0` to `$9`.
    pub(super) fn with_groups(text: &str) -> Self {
        Self::parse(text, |text| Ok(group_hole(text))).unwrap_or_default()
    }

    /// Reads `$0` to `$9` in what has been taken for text so far.
    pub(super) fn and_groups(self) -> Self {
        let split = |part| if let Part::Text(text) = &part { Self::with_groups(text).0 } else { vec![part] };
        Self(self.0.into_iter().flat_map(split).collect())
    }

    /// With `%{NAME}`, as the strings of httpd's expressions have.
    pub(super) fn with_facts(text: &str) -> Result<Self, String> {
        Self::parse(text, fact_hole)
    }

    /// A value of `Header` or `RequestHeader`.
    pub(super) fn field_value(text: &str) -> Result<Self, String> {
        if let Some(expression) = text.strip_prefix("expr=") {
            return Self::with_facts(expression);
        }
        Self::parse(text, |text| {
            let Some(format) = text.strip_prefix('%').filter(|format| !format.is_empty()) else {
                return Ok(None);
            };
            let variable = format.strip_prefix('{').and_then(|rest| rest.split_once('}'));
            Ok(Some(match (format.split_at_checked(1), variable) {
                (Some(("%", rest)), _) => (Part::Text("%".into()), rest),
                (Some(("t", rest)), _) => (Part::Fact(Fact::Time), rest),
                (_, Some(("REMOTE_USER", rest))) if rest.starts_with('e') => {
                    (Part::Fact(Fact::User), &rest[1..])
                }
                (_, Some((name, rest))) if rest.starts_with('e') => {
                    (Part::Fact(Fact::Variable(name.into(), "(null)")), &rest[1..])
                }
                _ => return Err(format!("{text:?} is not supported: the formats are %%, %t and %{{NAME}}e")),
            }))
        })
    }

    pub fn facts(&self) -> impl Iterator<Item = &Fact> {
        self.0.iter().filter_map(|part| if let Part::Fact(fact) = part { Some(fact) } else { None })
    }

    pub(super) fn has_groups(&self) -> bool {
        self.0.iter().any(|part| matches!(part, Part::Group(_)))
    }

    /// The text before the first hole.
    pub(super) fn start(&self) -> &str {
        if let Some(Part::Text(text)) = self.0.first() { text } else { "" }
    }

    pub fn expand(&self, facts: Facts<'_>, captured: Captured<'_>, out: &mut Vec<u8>) {
        for part in &self.0 {
            match part {
                Part::Text(text) => out.extend_from_slice(text.as_bytes()),
                Part::Group(number) => out.extend_from_slice(captured.group(*number)),
                Part::Fact(fact) => fact.write(facts, out),
            }
        }
    }
}

pub(super) fn group_hole(text: &str) -> Option<(Part, &str)> {
    match text.as_bytes() {
        [b'$', digit @ b'0'..=b'9', ..] => Some((Part::Group((digit - b'0').into()), &text[2..])),
        [b'\\', b'$' | b'&' | b'%', ..] => Some((Part::Text(text[1..2].into()), &text[2..])),
        _ => None,
    }
}

pub(super) fn fact_hole(text: &str) -> Result<Option<(Part, &str)>, String> {
    let hole = text.strip_prefix("%{").and_then(|rest| rest.split_once('}'));
    hole.map(|(name, rest)| Ok((Part::Fact(Fact::named(name)?), rest))).transpose()
}
