//! What a host says about TLS, towards clients and towards origins.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;

/// One host's.
#[derive(Clone, Default)]
pub struct TlsSettings {
    pub(crate) is_on: bool,
    pub(crate) certificate_files: Vec<PathBuf>,
    pub(crate) key_files: Vec<PathBuf>,
    pub(crate) chain_file: Option<PathBuf>,
    pub(crate) ticket_key_file: Option<PathBuf>,
    /// Whether TLS 1.2 and 1.3 are spoken.
    pub versions: [bool; 2],
    pub offers_http2: bool,
    pub speaks_cleartext_http2: bool,
    pub session_lifetime: Duration,
    pub issues_tickets: bool,
    pub staples: bool,
    pub stapling: Stapling,
}

#[derive(Clone, Default)]
pub struct Stapling {
    pub responder: Option<String>,
    pub timeout: Duration,
    pub refresh_interval: Duration,
    pub retry_interval: Duration,
    pub max_age: Option<Duration>,
    pub skew: Duration,
    /// Also an answer that says `revoked` or `unknown`.
    pub shows_bad_status: bool,
}

/// How an origin's certificate is verified.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Trust {
    /// In place of the system's.
    pub authorities: Option<Arc<[CertificateDer<'static>]>>,
    pub skips_verification: bool,
    pub skips_name: bool,
}
