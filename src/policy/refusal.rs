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

    // Known from the response.
    Head,
    Status(u16),
    NoStore,
    Private,
    Authorization,
    VaryStar,
    SetCookie,
    EventStream,
    Query,
    NoValidator,
    Cookie,
    Expired,
    TooSmall,
    TooLarge,

    // Known only to the store.
    Cold,
    MemoryFull,
    DiskFailed,
    Superseded,
}

impl Refusal {
    /// The `detail` of `Cache-Status`.
    pub fn token(self) -> &'static str {
        match self {
            Self::Disabled => "disabled",
            Self::Protected => "protected",
            Self::NoCacheVariable => "no-cache-variable",
            Self::Method => "method",
            Self::RequestBody => "request-body",
            Self::Upgrade => "upgrade",
            Self::Precondition => "precondition",
            Self::RequestNoStore => "request-no-store",
            Self::Head => "head",
            Self::Status(_) => "status",
            Self::NoStore => "no-store",
            Self::Private => "private",
            Self::Authorization => "authorization",
            Self::VaryStar => "vary-star",
            Self::SetCookie => "set-cookie",
            Self::EventStream => "event-stream",
            Self::Query => "query-without-lifetime",
            Self::NoValidator => "no-lifetime-or-validator",
            Self::Cookie => "cookie-without-lifetime",
            Self::Expired => "expired",
            Self::TooSmall => "too-small",
            Self::TooLarge => "too-large",
            Self::Cold => "cold",
            Self::MemoryFull => "memory-full",
            Self::DiskFailed => "disk-failed",
            Self::Superseded => "superseded",
        }
    }

    /// Whether the next request for the same URL is likely to meet it too.
    pub fn is_about_the_resource(self) -> bool {
        !matches!(self, Self::Head | Self::Superseded | Self::NoCacheVariable)
            && !matches!(self, Self::Status(206 | 304 | 400 | 412 | 414 | 416 | 431))
    }

    /// Whether it shows that a version stored earlier is no longer what the origin would send.
    pub fn outdates_stored(self) -> bool {
        !matches!(
            self,
            Self::Authorization | Self::Cookie | Self::Superseded | Self::Head | Self::NoCacheVariable
        ) && !matches!(self, Self::Status(304 | 400 | 408 | 412 | 414 | 416 | 429 | 431 | 500..))
    }
}
