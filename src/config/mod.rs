//! The settings table and the directive file, which together yield an immutable [`Config`] and its routes.

pub mod applications;
mod builder;
mod cautions;
pub mod describe;
mod directives;
mod dropped;
mod findings;
mod htaccess;
pub mod limits;
mod load;
#[cfg(test)]
mod reference;
mod setting;
pub mod socache;
mod syntax;
mod table;
pub mod tls;
pub mod upstream;
pub mod values;
mod visitors;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use crate::route::{self, Profile, log_format};
use crate::runtime::IoChoice;
use crate::telemetry::output::Target;

pub use directives::{DirectiveFlag, directive_flags};
pub use findings::{Finding, Findings};
pub use load::Flags;
pub use setting::{Form, Setting};
pub use syntax::include::read as read_limited;
pub use syntax::to_utf8;
pub use table::{GROUPS, settings};
pub use upstream::Upstream;

#[derive(Default)]
pub struct Config {
    // What flags alone can say. Loading turns these into `hosts`.
    pub origins: Vec<upstream::Member>,
    tuning: upstream::Tuning,
    access_log: Option<Target>,
    access_log_format: Option<Arc<log_format::LogFormat>>,
    root: Option<PathBuf>,
    application: Option<&'static applications::Preset>,
    file: Option<PathBuf>,
    extra_lines: Vec<String>,
    defined: Vec<String>,
    enabled: Vec<String>,
    disabled: Vec<String>,

    pub listen: Vec<SocketAddr>,
    pub tls_listen: Vec<SocketAddr>,
    pub tls: tls::Tls,
    pub workers: Option<usize>,
    pub io: IoChoice,
    pub trusted_proxies: Vec<IpNet>,
    /// Those of them that `RemoteIPProxiesHeader` leaves out.
    internal_proxies: Vec<IpNet>,
    /// By the host's number. Empty if no host has one.
    visitor_fields: Vec<Option<visitors::VisitorField>>,
    pub user: Option<String>,
    pub group: Option<String>,
    pub pid_file: Option<PathBuf>,
    pub error_log: Option<Target>,
    pub log_targets: Vec<Target>,
    pub admin: Option<SocketAddr>,
    admin_token_file: Option<PathBuf>,
    pub admin_token: Option<String>,
    pub purgers: Vec<IpNet>,
    pub limits: limits::Limits,
    pub expects_proxy_protocol: bool,
    proxy_protocol_exceptions: Vec<IpNet>,
    pub log_level: Option<tracing::Level>,

    pub header_timeout: Duration,
    pub tunnel_timeout: Duration,
    pub drain_timeout: Duration,

    pub memory_bytes: u64,
    pub max_objects: Option<u64>,
    pub max_variants: usize,

    pub cache_directory: Option<PathBuf>,
    pub disk_bytes: u64,
    pub directory_levels: u8,
    pub directory_length: u8,

    pub shared_cache: Option<socache::Provider>,
    pub login_cache: Option<socache::Provider>,
    redis_password_file: Option<PathBuf>,
    pub redis_authorities: Option<Vec<rustls::pki_types::CertificateDer<'static>>>,
    pub shared_timeout: Duration,
    pub shared_idle_limit: Duration,

    pub hosts: route::Hosts,
    pub upstreams: Vec<Upstream>,
    pub kept_files: Vec<KeptFile>,
    pub warnings: Vec<Finding>,
    pub notices: Vec<Finding>,
}

impl Config {
    /// Each with whether it is declared to speak TLS.
    pub fn ports(&self) -> impl Iterator<Item = (SocketAddr, bool)> {
        self.listen
            .iter()
            .map(|address| (*address, false))
            .chain(self.tls_listen.iter().map(|address| (*address, true)))
    }

    pub fn expects_proxy_header_from(&self, peer: std::net::IpAddr) -> bool {
        self.expects_proxy_protocol
            && self.trusts(peer)
            && !self.proxy_protocol_exceptions.iter().any(|network| network.contains(&peer))
    }

    pub fn trusts(&self, proxy: std::net::IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&proxy))
    }
}

/// A file that `CacheFile` or `MMapFile` names.
pub struct KeptFile {
    pub path: String,
    pub is_mapped: bool,
}
