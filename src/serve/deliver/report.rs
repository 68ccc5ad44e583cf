//! Telling the client what the cache did: `Cache-Status` (RFC 9211), `Age`, `Warning`, and httpd's
//! `X-Cache` and `X-Cache-Detail`.

use std::sync::LazyLock;

use super::Outlet;
use crate::http::write;
use crate::policy::{Freshness, Refusal};
use crate::route::Profile;
use crate::runtime::Tick;
use crate::telemetry::counters::Outcome;

static MACHINE: LazyLock<String> =
    LazyLock::new(|| rustix::system::uname().nodename().to_bytes().escape_ascii().to_string());

/// Why a request went to the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forward {
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    Request,
    Stale,
}

impl Forward {
    /// Each with what it means for a response that is then stored.
    pub const ALL: [(Self, &str); 5] = [
        (Self::Method, "the answer to a POST could be stored"),
        (Self::UriMiss, "it was not in the cache yet"),
        (Self::VaryMiss, "only other variants were in the cache"),
        (Self::Request, "the client demanded a check"),
        (Self::Stale, "it had expired"),
    ];

    pub fn token(self) -> &'static str {
        match self {
            Self::Bypass => "bypass",
            Self::Method => "method",
            Self::UriMiss => "uri-miss",
            Self::VaryMiss => "vary-miss",
            Self::Request => "request",
            Self::Stale => "stale",
        }
    }
}

/// What the origin answered, and what became of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trip {
    pub(in crate::serve) forward: Forward,
    pub(in crate::serve) status: u16,
    pub(in crate::serve) stored: Result<(), Refusal>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Report {
    Hit,
    DiskHit,
    SharedHit,
    /// From a file that `CacheFile` or `MMapFile` names, where nothing else is cached.
    Kept,
    /// Some pieces of the body are stored, and the others are being fetched.
    Partial,
    /// With what allows it.
    Stale(&'static str),
    /// With the status that the client would have got.
    StaleOnError {
        forward: Forward,
        status: u16,
        from_origin: bool,
    },
    /// From another request's fetch.
    Collapsed(Forward),
    Fetched(Trip),
    Revalidated(Trip),
    Invalidated(Trip),
    /// A page of our own, with its cause.
    Own(Forward, &'static str),
}

impl Report {
    pub(in crate::serve) fn trip(self) -> Option<Trip> {
        match self {
            Self::Fetched(trip) | Self::Revalidated(trip) | Self::Invalidated(trip) => Some(trip),
            _ => None,
        }
    }

    pub(in crate::serve) fn outcome(self) -> Outcome {
        match self {
            Self::Hit | Self::Kept => Outcome::MemoryHit,
            Self::Own(..) => Outcome::Own,
            Self::DiskHit => Outcome::DiskHit,
            Self::SharedHit => Outcome::SharedHit,
            Self::Stale(_) | Self::StaleOnError { .. } => Outcome::Stale,
            Self::Collapsed(_) => Outcome::Collapsed,
            Self::Revalidated(_) => Outcome::Revalidated,
            Self::Invalidated(_) | Self::Fetched(Trip { forward: Forward::Bypass | Forward::Method, .. }) => {
                Outcome::Bypass
            }
            Self::Partial | Self::Fetched(_) => Outcome::Miss,
        }
    }

    /// `age` is there when the response is made from an entry.
    #[inline]
    pub(in crate::serve) fn write(
        self,
        outlet: &mut impl Outlet,
        method: &[u8],
        age: Option<(&Freshness, Tick)>,
        shows_age: bool,
        profile: &Profile,
    ) {
        outlet.note(self);
        // Age says that the origin was not asked, so a response straight from it has none of ours.
        if let Some(seconds) = age.map(|(freshness, now)| freshness.age_seconds(now))
            && shows_age
            && (self.trip().is_none() || seconds > 0)
        {
            outlet.field_with(b"Age", |out| write::decimal(out, seconds));
        }
        if profile.outcome.has_unusual_report {
            self.write_unusual(outlet, method, age, profile);
        } else {
            outlet.field_with(b"Cache-Status", |out| self.write_status(age, out));
        }
        match self {
            Self::Stale(_) => outlet.field(b"Warning", b"110 quickhit \"Response is Stale\""),
            Self::StaleOnError { .. } => outlet.field(b"Warning", b"111 quickhit \"Revalidation Failed\""),
            _ => {}
        }
    }

    #[inline(never)]
    fn write_unusual(
        self,
        outlet: &mut impl Outlet,
        method: &[u8],
        age: Option<(&Freshness, Tick)>,
        profile: &Profile,
    ) {
        if !profile.outcome.omits_cache_status {
            outlet.field_with(b"Cache-Status", |out| self.write_status(age, out));
        }
        if profile.x_cache || profile.x_cache_detail {
            self.write_for_httpd(outlet, method, profile);
        }
    }

    /// The value of `Cache-Status`.
    #[inline]
    pub(in crate::serve) fn write_status(self, age: Option<(&Freshness, Tick)>, out: &mut Vec<u8>) {
        let refusal = self.trip().and_then(|trip| trip.stored.err());
        out.extend_from_slice(b"quickhit; ");
        match self {
            Self::Hit | Self::DiskHit | Self::SharedHit | Self::Kept | Self::Stale(_) => {
                out.extend_from_slice(b"hit")
            }
            Self::Own(forward, _) => write_forward(out, forward, None),
            Self::Partial => out.extend_from_slice(b"fwd=partial"),
            Self::StaleOnError { forward, status, from_origin } => {
                write_forward(out, forward, from_origin.then_some(status));
            }
            Self::Collapsed(forward) => {
                write_forward(out, forward, None);
                out.extend_from_slice(b"; collapsed");
            }
            Self::Fetched(trip) | Self::Revalidated(trip) | Self::Invalidated(trip) => {
                write_forward(out, trip.forward, Some(trip.status));
                out.extend_from_slice(if trip.stored.is_ok() { b"; stored" } else { b"" });
            }
        }
        if let Some((freshness, now)) = age.filter(|_| refusal.is_none()) {
            out.extend_from_slice(b"; ttl=");
            write::decimal(out, freshness.ttl_seconds(now));
        }
        let detail = match self {
            Self::Stale(detail) | Self::Own(_, detail) => Some(detail),
            Self::StaleOnError { .. } => Some("stale-on-error"),
            Self::DiskHit => Some("disk"),
            Self::SharedHit => Some("shared"),
            Self::Kept => Some("kept-file"),
            _ => refusal.map(Refusal::token),
        };
        if let Some(detail) = detail {
            out.extend_from_slice(b"; detail=");
            out.extend_from_slice(detail.as_bytes());
        }
    }

    fn write_for_httpd(self, outlet: &mut impl Outlet, method: &[u8], profile: &Profile) {
        let Some(status) = self.httpd_status() else { return };
        let name = server_name(profile);
        if profile.x_cache {
            outlet.field_with(b"X-Cache", |out| write::display(out, format_args!("{status} from {name}")));
        }
        if profile.x_cache_detail {
            outlet.field_with(b"X-Cache-Detail", |out| {
                out.push(b'"');
                self.write_httpd_reason(method, out);
                write::display(out, format_args!("\" from {name}"));
            });
        }
    }

    /// `None` for a request that httpd's cache would not have seen.
    pub(in crate::serve) fn httpd_status(self) -> Option<&'static str> {
        match (self, self.outcome()) {
            (Self::Invalidated(_), _) => Some("INVALIDATE"),
            (Self::Kept | Self::Own(..), _) | (_, Outcome::Bypass) => None,
            (_, Outcome::Revalidated) => Some("REVALIDATE"),
            (_, outcome) => Some(if outcome.is_hit() { "HIT" } else { "MISS" }),
        }
    }

    /// The words are httpd's, because log filters and monitors match on them.
    pub(in crate::serve) fn write_httpd_reason(self, method: &[u8], out: &mut Vec<u8>) {
        let reason = match self {
            Self::StaleOnError { status, .. } => {
                return write::display(
                    out,
                    format_args!("cache hit: {status} status; stale content returned"),
                );
            }
            // A method is a token, so it cannot end the quotes.
            Self::Invalidated(_) => return out.extend(b"cache invalidated by ".iter().chain(method)),
            Self::Fetched(Trip { stored: Err(Refusal::Status(status)), .. }) if status != 304 => {
                return write::display(out, format_args!("Response status {status}"));
            }
            Self::Fetched(trip) => httpd_miss_reason(trip.stored),
            Self::Own(..) => "",
            Self::Partial => httpd_miss_reason(Ok(())),
            Self::Revalidated(Trip { stored: Ok(()), .. }) => "conditional cache hit: entity refreshed",
            Self::Revalidated(_) => "conditional cache hit: entity refresh failed",
            Self::Hit
            | Self::DiskHit
            | Self::SharedHit
            | Self::Kept
            | Self::Stale(_)
            | Self::Collapsed(_) => "cache hit",
        };
        out.extend_from_slice(reason.as_bytes());
    }
}

pub(in crate::serve) fn server_name(profile: &Profile) -> &str {
    profile.server_name.as_ref().map_or_else(|| &*MACHINE, |name| &name.host)
}

fn write_forward(out: &mut Vec<u8>, forward: Forward, status: Option<u16>) {
    out.extend_from_slice(b"fwd=");
    out.extend_from_slice(forward.token().as_bytes());
    if let Some(status) = status {
        out.extend_from_slice(b"; fwd-status=");
        write::decimal(out, status);
    }
}

fn httpd_miss_reason(stored: Result<(), Refusal>) -> &'static str {
    match stored {
        Ok(()) => "cache miss: attempting entity save",
        Err(Refusal::Status(304)) => "HTTP Status 304 Not Modified",
        Err(Refusal::NoStore) => "Cache-Control: no-store present",
        Err(Refusal::Private) => "Cache-Control: private present",
        Err(Refusal::Authorization) => "Authorization required",
        Err(Refusal::VaryStar) => "Vary header contains '*'",
        Err(Refusal::NoCacheVariable) => "environment variable 'no-cache' is set",
        Err(Refusal::Query) => "Query string present but no explicit expiration time",
        Err(Refusal::Expired) => "Expires header already expired; not cacheable",
        Err(Refusal::NoValidator) => {
            "No Last-Modified; Etag; Expires; Cache-Control:max-age or Cache-Control:s-maxage headers"
        }
        Err(_) => "cache miss: cache unwilling to store response",
    }
}
