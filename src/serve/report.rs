//! Telling the client what the cache did: `Cache-Status` (RFC 9211), `Age`, `Warning`, and httpd's
//! `X-Cache` and `X-Cache-Detail`.

use std::sync::LazyLock;

use crate::config::Profile;
use crate::http::write;
use crate::policy::{Freshness, Refusal};
use crate::runtime::Tick;

static MACHINE: LazyLock<String> =
    LazyLock::new(|| rustix::system::uname().nodename().to_bytes().escape_ascii().to_string());

/// Why a request went to the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Forward {
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    Request,
    Stale,
}

impl Forward {
    pub(super) fn token(self) -> &'static str {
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
#[derive(Clone, Copy, Debug)]
pub(super) struct Trip {
    pub(super) forward: Forward,
    pub(super) status: u16,
    pub(super) stored: Result<(), Refusal>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Report<'a> {
    Hit,
    DiskHit,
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
    /// With the request's method.
    Invalidated(Trip, &'a [u8]),
}

impl Report<'_> {
    /// `age` is there when the response is made from an entry.
    pub(super) fn write(self, out: &mut Vec<u8>, age: Option<(&Freshness, Tick)>, profile: &Profile) {
        let trip = match self {
            Self::Fetched(trip) | Self::Revalidated(trip) | Self::Invalidated(trip, _) => Some(trip),
            _ => None,
        };
        let refusal = trip.and_then(|trip| trip.stored.err());
        // Age says that the origin was not asked, so a response straight from it has none of ours.
        if let Some(seconds) = age.map(|(freshness, now)| freshness.age_seconds(now))
            && (trip.is_none() || seconds > 0)
        {
            write::number_field(out, b"Age", seconds.into());
        }

        out.extend_from_slice(b"Cache-Status: quickhit; ");
        match self {
            Self::Hit | Self::DiskHit | Self::Kept | Self::Stale(_) => out.extend_from_slice(b"hit"),
            Self::Partial => out.extend_from_slice(b"fwd=partial"),
            Self::StaleOnError { forward, status, from_origin } => {
                write_forward(out, forward, from_origin.then_some(status));
            }
            Self::Collapsed(forward) => {
                write_forward(out, forward, None);
                out.extend_from_slice(b"; collapsed");
            }
            Self::Fetched(trip) | Self::Revalidated(trip) | Self::Invalidated(trip, _) => {
                write_forward(out, trip.forward, Some(trip.status));
                out.extend_from_slice(if trip.stored.is_ok() { b"; stored" } else { b"" });
            }
        }
        if let Some((freshness, now)) = age.filter(|_| refusal.is_none()) {
            out.extend_from_slice(b"; ttl=");
            write::decimal(out, freshness.ttl_seconds(now));
        }
        let (detail, warning): (_, &[u8]) = match self {
            Self::Stale(reason) => (Some(reason), b"Warning: 110 quickhit \"Response is Stale\"\r\n"),
            Self::StaleOnError { .. } => {
                (Some("stale-on-error"), b"Warning: 111 quickhit \"Revalidation Failed\"\r\n")
            }
            Self::DiskHit => (Some("disk"), b""),
            Self::Kept => (Some("kept-file"), b""),
            _ => (refusal.map(Refusal::token), b""),
        };
        if let Some(detail) = detail {
            out.extend_from_slice(b"; detail=");
            out.extend_from_slice(detail.as_bytes());
        }
        out.extend_from_slice(b"\r\n");
        out.extend_from_slice(warning);

        if profile.x_cache || profile.x_cache_detail {
            self.write_as_httpd(out, profile);
        }
    }

    /// The words are httpd's, because log filters and monitors match on them.
    fn write_as_httpd(self, out: &mut Vec<u8>, profile: &Profile) {
        let mut lines = |status: &str, reason: std::fmt::Arguments<'_>| {
            let name = profile.server_name.as_ref().map_or_else(|| &*MACHINE, |name| &name.host);
            if profile.x_cache {
                write::display(out, format_args!("X-Cache: {status} from {name}\r\n"));
            }
            if profile.x_cache_detail {
                write::display(out, format_args!("X-Cache-Detail: \"{reason}\" from {name}\r\n"));
            }
        };
        match self {
            Self::Partial => lines("MISS", format_args!("{}", httpd_miss_reason(Ok(())))),
            Self::Hit | Self::DiskHit | Self::Stale(_) | Self::Collapsed(_) => {
                lines("HIT", format_args!("cache hit"))
            }
            Self::StaleOnError { status, .. } => {
                lines("HIT", format_args!("cache hit: {status} status; stale content returned"));
            }
            Self::Revalidated(Trip { stored: Ok(()), .. }) => {
                lines("REVALIDATE", format_args!("conditional cache hit: entity refreshed"));
            }
            Self::Revalidated(_) => {
                lines("REVALIDATE", format_args!("conditional cache hit: entity refresh failed"))
            }
            // A method is a token, so it cannot end the quotes.
            Self::Invalidated(_, method) => {
                lines("INVALIDATE", format_args!("cache invalidated by {}", String::from_utf8_lossy(method)));
            }
            Self::Kept | Self::Fetched(Trip { forward: Forward::Bypass | Forward::Method, .. }) => {}
            Self::Fetched(Trip { stored: Err(Refusal::Status(status)), .. }) if status != 304 => {
                lines("MISS", format_args!("Response status {status}"));
            }
            Self::Fetched(trip) => lines("MISS", format_args!("{}", httpd_miss_reason(trip.stored))),
        }
    }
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
