//! TLS to Redis.

use std::io;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use crate::config::tls::PROVIDER;
use crate::http::uri::OwnedSite;

#[derive(Clone)]
pub(super) struct Tls {
    config: Arc<ClientConfig>,
    /// A certificate may be for any of them.
    names: Vec<ServerName<'static>>,
}

impl Tls {
    /// Blocks. Without `authorities`, the system's are trusted.
    pub(super) fn new(authorities: Option<&[CertificateDer<'static>]>) -> io::Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(
            authorities.map_or_else(|| rustls_native_certs::load_native_certs().certs, <[_]>::to_vec),
        );
        if roots.is_empty() {
            tracing::warn!("no certificate can verify Redis. Install ca-certificates, or use --redis-ca");
        }
        let config = ClientConfig::builder_with_provider(Arc::clone(&PROVIDER))
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self { config: config.into(), names: Vec::new() })
    }

    /// Accepts a certificate for this host too.
    pub(super) fn accept(&mut self, site: &OwnedSite) -> io::Result<()> {
        let name = ServerName::try_from(site.host.trim_matches(['[', ']']).to_owned())
            .map_err(|error| io::Error::other(format!("{}: {error}", site.host)))?;
        if !self.names.contains(&name) {
            self.names.push(name);
        }
        Ok(())
    }

    /// One for each name, to be tried in turn.
    pub(super) fn sessions(&self) -> impl Iterator<Item = io::Result<ClientConnection>> {
        self.names.iter().map(|name| {
            ClientConnection::new(Arc::clone(&self.config), name.clone()).map_err(io::Error::other)
        })
    }
}
