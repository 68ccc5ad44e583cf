//! TLS to origins, and how their certificates are verified.

use std::io;
use std::sync::{Arc, LazyLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, DnsName, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, ClientConnection, DigitallySignedStruct, RootCertStore, SignatureScheme};
use x509_cert::der::Decode;

use super::Host;
use crate::config::tls::PROVIDER;
use crate::config::upstream::Member;
use crate::http::uri::Authority;
use crate::route::tls::Trust;
use crate::runtime::Socket;

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let roots = store_of(&rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        tracing::warn!("the system has no root certificates. Install ca-certificates, or use --origin-ca");
    }
    roots
});

/// Blocks, so that no worker has to.
pub fn load_system_roots() {
    LazyLock::force(&SYSTEM_ROOTS);
}

fn store_of(certificates: &[CertificateDer<'static>]) -> Arc<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates.iter().cloned());
    store.into()
}

pub(super) struct Connector {
    config: Arc<ClientConfig>,
    name: ServerName<'static>,
}

impl Connector {
    pub(super) fn new(member: &Member) -> io::Result<Self> {
        let trust = member.trust.clone();
        let roots = trust.authorities.as_deref().map_or_else(|| Arc::clone(&SYSTEM_ROOTS), store_of);
        let builder =
            ClientConfig::builder_with_provider(Arc::clone(&PROVIDER)).with_safe_default_protocol_versions();
        let name = ServerName::try_from(member.site.host.trim_matches(['[', ']']).to_owned());
        let name = name.map_err(|error| io::Error::other(format!("{member}: {error}")))?;
        let mut config = (builder.map_err(io::Error::other)?.dangerous())
            .with_custom_certificate_verifier(Arc::new(Verifier { trust, roots, name: name.clone() }))
            .with_no_client_auth();
        config.alpn_protocols = vec![b"http/1.1".into()];
        Ok(Self { config: config.into(), name })
    }

    /// The name for SNI that a request's `Host` calls for. `None` stands for the server's own.
    pub(super) fn name_for(&self, host: Host<'_>) -> Option<DnsName<'static>> {
        let host = match host {
            Host::Server => return None,
            Host::Site(site) => site.authority.host,
            Host::Text(text) => Authority::parse(text)?.host,
        };
        let name = DnsName::try_from(host).ok()?.to_lowercase_owned();
        (!matches!(&self.name, ServerName::DnsName(own) if *own == name)).then_some(name)
    }

    pub(super) async fn secure(
        &self,
        socket: &mut Socket,
        name: Option<&DnsName<'static>>,
    ) -> io::Result<()> {
        let name = name.cloned().map_or_else(|| self.name.clone(), ServerName::DnsName);
        let connection = ClientConnection::new(Arc::clone(&self.config), name);
        socket.connect_tls(connection.map_err(io::Error::other)?).await
    }
}

#[derive(Debug)]
struct Verifier {
    trust: Trust,
    roots: Arc<RootCertStore>,
    /// That of the server's URL, whatever SNI said, as a client chooses that.
    name: ServerName<'static>,
}

impl Verifier {
    /// A self-signed certificate usually calls itself an authority, which no chain may end in.
    fn is_pinned(&self, certificate: &CertificateDer<'_>, now: UnixTime) -> bool {
        let is_current = |parsed: x509_cert::Certificate| {
            let validity = parsed.tbs_certificate.validity;
            let [start, end] =
                [validity.not_before, validity.not_after].map(|time| time.to_unix_duration().as_secs());
            (start..=end).contains(&now.as_secs())
        };
        self.trust.authorities.as_ref().is_some_and(|given| given.contains(certificate))
            && x509_cert::Certificate::from_der(certificate).is_ok_and(is_current)
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _indicated: &ServerName<'_>,
        _staple: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if !self.trust.skips_verification {
            let (parsed, algorithms) =
                (ParsedCertificate::try_from(certificate)?, PROVIDER.signature_verification_algorithms.all);
            if !self.is_pinned(certificate, now) {
                verify_server_cert_signed_by_trust_anchor(
                    &parsed,
                    &self.roots,
                    intermediates,
                    now,
                    algorithms,
                )?;
            }
            if !self.trust.skips_name {
                verify_server_name(&parsed, &self.name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        // Checking would mean reading the certificate, which may be of a kind that cannot be read.
        if self.trust.skips_verification {
            return Ok(HandshakeSignatureValid::assertion());
        }
        verify_tls12_signature(message, certificate, signature, &PROVIDER.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        if self.trust.skips_verification {
            return Ok(HandshakeSignatureValid::assertion());
        }
        verify_tls13_signature(message, certificate, signature, &PROVIDER.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}
