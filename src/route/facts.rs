//! What rules can learn about a request. Each reading narrows the response's audience as it happens.

use std::net::{IpAddr, SocketAddr};
use std::sync::LazyLock;

use super::expression::StringExpression;
use super::lineage::Descent;
use super::tls_facts::{self, TlsFact};
use super::variables::{Stage, Variables};
use super::{Arrival, Audience, Profile, Reads, probes};
use crate::http::uri::{Scheme, Site, Target};
use crate::http::{Field, Request, write};
use crate::runtime::file_status::FileStatus;

/// What a reading leaves in the audience.
#[derive(Clone, Copy)]
enum Record {
    /// The value, which others must share.
    Value,
    /// Only the kind of reading.
    Kind,
    Nothing,
}

#[derive(Clone, Copy)]
pub struct Facts<'a> {
    arrival: Arrival<'a>,
    /// Decoded and normalised.
    pub path: &'a [u8],
    /// The local file's path. Without one, the URL's.
    pub file: &'a [u8],
    variables: &'a Variables,
    profile: &'a Profile,
    /// Which variables are known. `None` before any setter.
    stage: Option<Stage>,
    audience: &'a Audience,
    record: Record,
}

impl<'a> Facts<'a> {
    /// The profile's setters run when one of their variables is first read.
    pub(crate) fn new(
        arrival: Arrival<'a>,
        path: &'a [u8],
        variables: &'a Variables,
        profile: &'a Profile,
        audience: &'a Audience,
    ) -> Self {
        Self {
            arrival,
            path,
            file: path,
            variables,
            profile,
            stage: Some(Stage::Last),
            audience,
            record: Record::Value,
        }
    }

    pub(crate) fn with_file(self, file: &'a [u8]) -> Self {
        Self { file, ..self }
    }

    /// For what httpd runs before `SetEnv`.
    pub fn before_set_env(self) -> Self {
        Self { stage: self.stage.map(|_| Stage::Access), ..self }
    }

    pub fn before_setters(self) -> Self {
        Self { stage: None, ..self }
    }

    /// A guess if a helper must look first. The request is then routed again, and nothing stored answers it meanwhile.
    pub fn file_status(self, path: &[u8]) -> FileStatus {
        probes::status(path).unwrap_or_else(|guess| {
            self.variables.await_file(path);
            self.audience.narrow(Reads::UNRECORDED);
            guess
        })
    }

    /// Whether it is made for a part of another's response.
    pub fn is_subrequest(self) -> bool {
        self.arrival.lineage.is_some_and(|lineage| lineage.descent != Descent::Redirect)
    }

    /// For a decision that is made anew for every request, or whose outcome the caller records. Clients who
    /// differ in what it reads can then still share an entry.
    pub fn for_decision(self) -> Self {
        Self { record: Record::Kind, ..self }
    }

    /// For what has no bearing on anything that is stored, such as a log.
    pub fn unrecorded(self) -> Self {
        Self { record: Record::Nothing, ..self }
    }

    /// For something with an audience of its own.
    pub fn narrowing<'b>(self, audience: &'b Audience) -> Facts<'b>
    where
        'a: 'b,
    {
        Facts { audience, ..self }
    }

    /// Records the outcome of a decision.
    pub fn share(self, outcome: &[u8]) {
        self.audience.share(outcome);
    }

    /// Records the kinds of reading that went into a part.
    pub fn include(self, part: &Audience) {
        self.audience.include(part);
    }

    /// Records a reading whose value cannot be.
    pub fn narrow(self, reads: Reads) {
        self.audience.narrow(reads);
    }

    /// `value` is `None` if it is handed over in a form that cannot be recorded.
    fn note(self, reads: Reads, value: Option<&[u8]>) {
        match (self.record, value) {
            (Record::Nothing, _) => return,
            (Record::Kind, _) => {}
            (Record::Value, Some(value)) => self.audience.share(value),
            (Record::Value, None) => self.audience.narrow(Reads::UNRECORDED),
        }
        self.audience.narrow(reads);
    }

    /// Only GET and HEAD are answered from entries, and both alike.
    pub fn method(self) -> &'a [u8] {
        self.arrival.presented.request.method_text()
    }

    pub fn request(self) -> Request<'a> {
        self.note(Reads::CLIENT, None);
        self.arrival.presented.request
    }

    /// Those that may reach the origin.
    pub fn fields(self) -> impl Iterator<Item = Field<'a>> {
        self.note(Reads::CLIENT, None);
        self.arrival.presented.believed_fields()
    }

    /// As it was sent.
    pub fn raw_path(self) -> &'a [u8] {
        self.arrival.presented.request.target().path
    }

    pub fn target(self) -> Target<'a> {
        self.note(Reads::QUERY, None);
        self.arrival.presented.request.target()
    }

    pub fn site(self) -> Site<'a> {
        self.note(Reads::SITE, None);
        self.arrival.presented.site
    }

    /// Whether the client used TLS, to this server or to a trusted proxy. The scheme of a URL that is forwarded proves nothing.
    pub fn is_secure(self) -> bool {
        let Arrival { presented, tls, .. } = self.arrival;
        self.site().scheme == Scheme::Https && (tls.is_some() || presented.trusted)
    }

    /// The client beyond any trusted proxies. `None` if they name it in a form that is no address.
    pub fn visitor(self) -> Option<IpAddr> {
        self.note(Reads::CLIENT, None);
        self.arrival.visitor
    }

    /// The address that the client connected to.
    pub fn local(self) -> SocketAddr {
        self.note(Reads::CLIENT, None);
        self.arrival.local
    }

    pub fn user(self) -> Option<&'a [u8]> {
        self.note(Reads::CLIENT, None);
        self.arrival.presented.user
    }

    /// Appends a request field's lines as one. Returns whether there was any.
    pub fn write_field(self, name: &[u8], out: &mut Vec<u8>) -> bool {
        let presented = self.arrival.presented;
        let start = out.len();
        // An absolute target, or a trusted proxy, outranks the field.
        if name.eq_ignore_ascii_case(b"host") {
            presented.site.authority.write(out, presented.site.scheme);
            self.note(Reads::SITE, Some(&out[start..]));
            return true;
        }
        let lines = presented.believed_fields().filter(|field| field.is(name));
        let is_present = lines.fold(false, |after_first, field| {
            out.extend_from_slice(if after_first { b", " } else { b"" });
            out.extend_from_slice(field.value);
            true
        });
        self.note(Reads::CLIENT, Some(&out[start..]));
        is_present
    }

    /// Appends a variable's value, or else `unset`. Returns whether it is set.
    pub fn write_variable(self, name: &str, unset: &str, out: &mut Vec<u8>) -> bool {
        let start = out.len();
        let (is_set, reads) = self.with_variable(name, self.stage.unwrap_or(Stage::Last), |value| {
            out.extend_from_slice(value.unwrap_or(unset.as_bytes()));
        });
        if !is_set && let Some(fact) = TlsFact::named(name) {
            // In httpd, mod_ssl sets them.
            let value = fact.value(self.arrival.tls);
            out.truncate(start);
            out.extend_from_slice(if value.is_empty() { unset } else { value }.as_bytes());
            self.note(reads.and(Reads::CLIENT), Some(&out[start..]));
            return !value.is_empty();
        }
        self.note(reads, Some(&out[start..]));
        is_set
    }

    pub fn has_variable(self, name: &str, stage: Stage) -> bool {
        let (is_set, reads) = self.with_variable(name, stage, |_| {});
        self.note(reads, None);
        is_set
    }

    /// Whether any rule has set or unset it.
    pub fn has_assigned(self, name: &str) -> bool {
        self.note(self.prepare(name), None);
        self.variables.is_assigned(name)
    }

    /// Returns whether it is set, and what went into it.
    fn with_variable(self, name: &str, stage: Stage, read: impl FnOnce(Option<&[u8]>)) -> (bool, Reads) {
        let reads = self.prepare(name);
        // In httpd, mod_ssl sets it.
        if name.eq_ignore_ascii_case("HTTPS") && !self.variables.is_assigned(name) {
            let is_secure = self.arrival.presented.site.scheme == Scheme::Https;
            read(is_secure.then_some(b"on"));
            return (is_secure, reads.and(Reads::SITE));
        }
        let value = self.variables.value(name, stage);
        read(value.as_deref());
        (value.is_some(), reads)
    }

    /// Runs the setters if the variable needs them, and returns what went into it.
    fn prepare(self, name: &str) -> Reads {
        let is_set_here = || self.profile.setters.iter().any(|setter| setter.assigns(name));
        if self.stage.is_some() && !self.variables.has_run() && is_set_here() {
            self.run_setters();
        }
        self.variables.reads_behind(name)
    }

    /// Returns false if a pattern gave up. Nothing stored may then answer the request.
    pub fn run_setters(self) -> bool {
        let is_complete = self.variables.run(&self.profile.setters, self);
        if !is_complete {
            self.audience.narrow(Reads::UNRECORDED);
        }
        is_complete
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
    /// The local time, in a format of `strftime`.
    Clock(&'static str),
    /// The client's own, whatever has been made of it since.
    RequestLine,
    File,
    DocumentRoot,
    IsSubrequest,
    PeerAddress,
    IsIpv6,
    IsHttp2,
    AuthType,
    /// Something that is the same for every request.
    Fixed(&'static str),
    Tls(TlsFact),
    /// A call in a string expression, or something of the response.
    Computed(StringExpression),
}

impl Fact {
    /// One of httpd's `%{NAME}`.
    pub fn named(name: &str) -> Result<Self, String> {
        let upper = name.to_ascii_uppercase();
        Ok(match (upper.split_once(':'), upper.as_str()) {
            (Some(("HTTP" | "REQ", field)), _) => Self::Field(name[name.len() - field.len()..].into()),
            (Some(("ENV" | "REQENV", "REMOTE_USER")), _) => Self::User,
            (Some(("ENV" | "REQENV", variable)), _) => Self::Variable(variable.into(), ""),
            (Some(("SSL", variable)), _) => tls_facts::looked_up(variable),
            (None, _) if let Some(fact) = TlsFact::named(name) => Self::Tls(fact),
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
            (_, "HTTP_FORWARDED") => Self::Field("Forwarded".into()),
            (_, "THE_REQUEST") => Self::RequestLine,
            (_, "REQUEST_FILENAME" | "SCRIPT_FILENAME") => Self::File,
            (_, "DOCUMENT_ROOT" | "CONTEXT_DOCUMENT_ROOT") => Self::DocumentRoot,
            (_, "DOCUMENT_URI") => Self::Path,
            (_, "IS_SUBREQ") => Self::IsSubrequest,
            (_, "CONN_REMOTE_ADDR") => Self::PeerAddress,
            (_, "IPV6") => Self::IsIpv6,
            (_, "HTTP2") => Self::IsHttp2,
            (_, "AUTH_TYPE") => Self::AuthType,
            (_, "SERVER_SOFTWARE") => Self::Fixed("quickhit"),
            (
                _,
                "PATH_INFO" | "CONTEXT_PREFIX" | "REMOTE_IDENT" | "SERVER_ADMIN" | "HTTP_PROXY_CONNECTION",
            ) => Self::Fixed(""),
            (_, "HANDLER" | "REQUEST_LOG_ID" | "CONN_LOG_ID" | "H2_PUSHED") => Self::Fixed(""),
            (_, "H2PUSH" | "H2_PUSH") => Self::Fixed("off"),
            (_, "API_VERSION") => Self::Fixed("20120211"),
            (_, "TIME") => Self::Clock("%Y%m%d%H%M%S"),
            (_, "TIME_YEAR") => Self::Clock("%Y"),
            (_, "TIME_MON") => Self::Clock("%m"),
            (_, "TIME_DAY") => Self::Clock("%d"),
            (_, "TIME_HOUR") => Self::Clock("%H"),
            (_, "TIME_MIN") => Self::Clock("%M"),
            (_, "TIME_SEC") => Self::Clock("%S"),
            (_, "TIME_WDAY") => Self::Clock("%w"),
            _ => return Err(format!("%{{{name}}} is not supported")),
        })
    }

    pub fn write(&self, facts: Facts<'_>, out: &mut Vec<u8>) {
        let Arrival { presented, local, visitor, .. } = facts.arrival;
        let site = presented.site;
        let start = out.len();
        let reads = match self {
            Self::Field(name) => {
                facts.write_field(name.as_bytes(), out);
                return;
            }
            Self::Variable(name, unset) => {
                facts.write_variable(name, unset, out);
                return;
            }
            Self::Time => {
                let since = std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
                return write::display(out, format_args!("t={}", since.as_micros()));
            }
            Self::Clock(format) => {
                return write::display(out, local_time_at(jiff::Timestamp::now()).strftime(format));
            }
            Self::Fixed(text) => return out.extend_from_slice(text.as_bytes()),
            Self::Computed(expression) => return expression.write(facts, out),
            Self::Tls(fact) => {
                out.extend_from_slice(fact.value(facts.arrival.tls).as_bytes());
                Reads::CLIENT
            }
            Self::RequestLine => {
                match facts.arrival.lineage {
                    Some(lineage) => out.extend_from_slice(&lineage.first_line),
                    None => presented.request.write_method_and_target(out),
                }
                out.extend(b" ".iter().chain(presented.request.head.version.text()));
                Reads::CLIENT
            }
            Self::File => {
                out.extend_from_slice(facts.file);
                Reads::NOTHING
            }
            Self::DocumentRoot => {
                out.extend_from_slice(facts.profile.document_root.as_deref().unwrap_or_default().as_bytes());
                Reads::NOTHING
            }
            Self::IsSubrequest => {
                write::display(out, facts.is_subrequest());
                Reads::NOTHING
            }
            Self::PeerAddress => {
                write::address(out, presented.client);
                Reads::CLIENT
            }
            Self::IsIpv6 => {
                out.extend_from_slice(switch(presented.client.is_ipv6()));
                Reads::CLIENT
            }
            Self::IsHttp2 => {
                out.extend_from_slice(switch(presented.request.head.version == crate::http::Version::Http2));
                Reads::CLIENT
            }
            Self::AuthType => {
                out.extend_from_slice(if presented.user.is_some() { b"Basic" } else { b"" });
                Reads::CLIENT
            }
            Self::Method => {
                out.extend_from_slice(facts.method());
                Reads::NOTHING
            }
            Self::Path => {
                out.extend_from_slice(facts.path);
                Reads::NOTHING
            }
            Self::Query => {
                out.extend_from_slice(presented.request.target().query.unwrap_or_default());
                Reads::QUERY
            }
            Self::Scheme => {
                out.extend_from_slice(site.scheme.text());
                Reads::SITE
            }
            Self::Https => {
                out.extend_from_slice(switch(site.scheme == Scheme::Https));
                Reads::SITE
            }
            Self::HostName => {
                out.extend(site.authority.host.iter().map(u8::to_ascii_lowercase));
                Reads::SITE
            }
            Self::Port => {
                write::decimal(out, site.port());
                Reads::SITE
            }
            Self::Protocol => {
                out.extend_from_slice(presented.request.head.version.text());
                Reads::CLIENT
            }
            Self::Visitor => {
                visitor.iter().for_each(|address| write::address(out, *address));
                Reads::CLIENT
            }
            Self::LocalAddress => {
                write::display(out, local.ip());
                Reads::CLIENT
            }
            Self::User => {
                out.extend_from_slice(presented.user.unwrap_or_default());
                Reads::CLIENT
            }
        };
        facts.note(reads, Some(&out[start..]));
    }
}

fn switch(is_on: bool) -> &'static [u8] {
    if is_on { b"on" } else { b"off" }
}

pub(super) fn local_time_at(time: jiff::Timestamp) -> jiff::civil::DateTime {
    // Finding the zone reads files.
    static ZONE: LazyLock<jiff::tz::TimeZone> = LazyLock::new(jiff::tz::TimeZone::system);
    ZONE.to_datetime(time)
}
