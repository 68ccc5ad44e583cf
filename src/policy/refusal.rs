//! Every reason for which a response is not stored.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    // Known from the request alone.
    Disabled,
    Protected,
    NoCacheVariable,
    Method,
    RequestBody,
    Upgrade,
    Precondition,
    RequestNoStore,
    BypassCookie,
    BypassParameter,
    BypassField,
    Untrimmed,

    // Known from the response.
    Head,
    Status(u16),
    NoStore,
    Private,
    Authorization,
    VaryStar,
    SetCookie,
    OtherVariant,
    EventStream,
    RedirectLoop,
    Query,
    NoValidator,
    Cookie,
    Personal,
    Expired,
    TooSmall,
    TooLarge,
    UnconfirmedEnd,

    // Known only to the store.
    Cold,
    MemoryFull,
    DiskFailed,
    Superseded,
}

/// Each with its token, its cause, and what would change it. A remedy must be safe on a site with logins:
/// the tests follow whatever stands between backticks.
#[rustfmt::skip]
pub const REASONS: [(Refusal, &str, &str, &str); 34] = [
    (Refusal::Disabled, "disabled", "the path is outside the cache", "CacheEnable or --enable adds it, unless CacheDisable or --disable names it"),
    (Refusal::Protected, "protected", "the path has access rules", "`--quick-handler off` caches it, and checks the rules on every request"),
    (Refusal::NoCacheVariable, "no-cache-variable", "the no-cache variable was set", "see SetEnv and SetEnvIf"),
    (Refusal::Method, "method", "the request was not a GET", ""),
    (Refusal::RequestBody, "request-body", "the request had a body", ""),
    (Refusal::Upgrade, "upgrade", "the request was for a WebSocket or another protocol", ""),
    (Refusal::Precondition, "precondition", "only the origin may judge If-Match and If-Unmodified-Since", ""),
    (Refusal::RequestNoStore, "request-no-store", "the request had no-store", "`--ignore-cache-control` disregards that"),
    (Refusal::BypassCookie, "bypass-cookie", "the request had a cookie that CacheBypassCookies names, as a login's", ""),
    (Refusal::BypassParameter, "bypass-parameter", "the query had a parameter that CacheBypassParams names", ""),
    (Refusal::BypassField, "bypass-header", "the request had a header that CacheBypassHeaders names", ""),
    (Refusal::Untrimmed, "asked-again", "the origin refused or redirected the request without its ignored cookies or parameters, so it was sent again with them", ""),
    (Refusal::Head, "head", "it was asked for with HEAD, which brings no body", "a GET would store it"),
    (Refusal::Status(0), "status", "its status is not stored, or only with an explicit lifetime", "if it is the same for everyone, have the origin send max-age"),
    (Refusal::NoStore, "no-store", "the response had Cache-Control: no-store", "if it is the same for everyone, have the origin send max-age instead"),
    (Refusal::Private, "private", "the response had Cache-Control: private", "if it is the same for everyone, have the origin send max-age instead"),
    (Refusal::Authorization, "authorization", "the request had Authorization", "if it is the same for everyone, have the origin send public and max-age"),
    (Refusal::VaryStar, "vary-star", "the response had Vary: *", "have the origin name the request fields that it depends on instead"),
    (Refusal::SetCookie, "set-cookie", "the response had Set-Cookie", "have the origin set its cookies only on pages that need them, such as the login"),
    (Refusal::OtherVariant, "other-variant", "the response changed a cookie or a header that selects it, so it was made for another variant", ""),
    (Refusal::EventStream, "event-stream", "it is an event stream", ""),
    (Refusal::RedirectLoop, "redirect-loop", "it is a redirect to its own URL", "the origin expects another host or scheme. `--preserve-host` passes on the client's host. Behind a proxy that ends TLS, give that proxy's address to --trusted-proxy"),
    (Refusal::Query, "query-without-lifetime", "the URL has a query, and the response had no explicit lifetime", "if it is the same for everyone, have the origin send max-age. For a style sheet, `--expires-active on --expires-by-type \"text/css A3600\"` keeps it for an hour"),
    (Refusal::NoValidator, "no-lifetime-or-validator", "the response had no lifetime, Last-Modified or ETag", "if it is the same for everyone, have the origin send max-age. Or `--ignore-no-last-mod --default-expire 60` lets every such page be a minute old for visitors without a login"),
    (Refusal::Cookie, "cookie-without-lifetime", "the request had a cookie, and the response no explicit lifetime", "none is needed where visitors without cookies ask for it too. Otherwise, if it is the same for everyone, have the origin send max-age"),
    (Refusal::Personal, "personal", "the request had a credential, and the origin did not say that others may have the response", "none is needed where visitors without a login ask for it too. Otherwise, if it is the same for everyone, have the origin send max-age"),
    (Refusal::Expired, "expired", "the response had no lifetime left, and no validator", "if it is the same for everyone, have the origin send max-age"),
    (Refusal::TooSmall, "too-small", "the body is too small", "see --min-file-size"),
    (Refusal::TooLarge, "too-large", "the body is too large", "see --max-file-size, --memory and --cache-dir"),
    (Refusal::UnconfirmedEnd, "unconfirmed-end", "the origin ended the body by a close that TLS did not announce", "have the origin send Content-Length, or chunks"),
    (Refusal::Cold, "cold", "a local file is read into memory only when it is asked for whole, or again", ""),
    (Refusal::MemoryFull, "memory-full", "other bodies that were arriving or being read held the memory", "raise --memory"),
    (Refusal::DiskFailed, "disk-failed", "it does not fit in memory, and the disk did not take it", "the error log says why"),
    (Refusal::Superseded, "superseded", "a purge or a later fetch overtook it", ""),
];

const _: () = assert!(REASONS.len() <= crate::telemetry::counters::REASON_LIMIT);

impl Refusal {
    /// Its row in [`REASONS`].
    pub fn number(self) -> usize {
        let kind = std::mem::discriminant(&self);
        REASONS.iter().position(|(known, ..)| std::mem::discriminant(known) == kind).unwrap_or(0)
    }

    /// The `detail` of `Cache-Status`.
    pub fn token(self) -> &'static str {
        REASONS[self.number()].1
    }

    /// Whether the next request for the same URL is likely to meet it too.
    pub fn is_about_the_resource(self) -> bool {
        !matches!(self, Self::Head | Self::Superseded | Self::NoCacheVariable | Self::OtherVariant)
            && !matches!(self, Self::Status(206 | 304 | 400 | 412 | 414 | 416 | 431))
    }

    /// Whether it shows that a version stored earlier is no longer what the origin would send.
    pub fn outdates_stored(self) -> bool {
        let is_about_the_client =
            matches!(self, Self::Authorization | Self::Cookie | Self::Personal | Self::OtherVariant);
        !is_about_the_client
            && !matches!(self, Self::Superseded | Self::Head | Self::NoCacheVariable)
            && !matches!(self, Self::Status(304 | 400 | 408 | 412 | 414 | 416 | 429 | 431 | 500..))
    }
}
