//! An origin server, and how to use connections to it.

use std::time::Duration;

use crate::http::uri::OwnedSite;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Upstream {
    pub site: OwnedSite,
    /// These two outrank `ProxyTimeout`.
    pub timeout: Option<Duration>,
    pub connect_timeout: Option<Duration>,
    /// How long a connection is kept for another request.
    pub idle_limit: Duration,
}

impl Upstream {
    pub fn new(site: OwnedSite) -> Self {
        Self { site, timeout: None, connect_timeout: None, idle_limit: Duration::from_secs(30) }
    }
}
