//! TLS as it is configured, and the certificates and keys that it names.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::builder::Builder;
use super::findings::Place;
use super::socache::Provider;
use crate::http::uri::Scheme;
use crate::route::tls::TlsSettings;
use crate::runtime::secrets;

pub static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| aws_lc_rs::default_provider().into());

/// A host that has certificates.
pub struct TlsHost {
    pub settings: TlsSettings,
    pub keys: Vec<Arc<CertifiedKey>>,
    pub ticket_key: Option<Vec<u8>>,
}

#[derive(Default)]
pub struct Tls {
    /// By the host's number.
    pub hosts: Vec<Option<TlsHost>>,
    pub session_cache: Option<Provider>,
    pub staple_cache: Option<Provider>,
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    secrets::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))
}

fn read_pem(path: &Path) -> Result<String, String> {
    let text =
        super::syntax::lenient_text(&read(path)?).map_err(|cause| format!("{}: {cause}", path.display()))?;
    Ok(text.lines().map(str::trim).filter(|line| !line.is_empty()).flat_map(|line| [line, "\n"]).collect())
}

pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => {
            Err(format!("{} holds no certificate in PEM format", path.display()))
        }
        result => result.map_err(|error| format!("{}: {error}", path.display())),
    }
}

fn certified_key(
    certificate_file: &Path,
    key_file: &Path,
    chain_file: Option<&Path>,
) -> Result<CertifiedKey, String> {
    let (mut chain, text, name) = (certificates(certificate_file)?, read_pem(key_file)?, key_file.display());
    chain.extend(chain_file.map(certificates).transpose()?.into_iter().flatten());
    chain.dedup();
    let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| match error {
        _ if text.contains("ENCRYPTED") => {
            format!("the key in {name} is encrypted. `openssl pkey` removes the passphrase")
        }
        pem::Error::NoItemsFound => format!("{name} holds no private key in PEM format"),
        error => format!("{name}: {error}"),
    })?;
    CertifiedKey::from_der(chain, key, &PROVIDER).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => {
            format!("the key in {name} does not match the certificate in {}", certificate_file.display())
        }
        error if error.to_string().contains("UnsupportedCertVersion") => format!(
            "{} is an X.509 version 1 certificate. `openssl req -x509` makes one of version 3",
            certificate_file.display()
        ),
        error => format!("cannot use {} with the key in {name}: {error}", certificate_file.display()),
    })
}

/// `known` saves reading the same files for each of many hosts.
fn load_host(settings: &TlsSettings, known: Option<&TlsHost>) -> Result<TlsHost, String> {
    let TlsSettings { certificate_files, key_files, chain_file, .. } = settings;
    if key_files.len() > certificate_files.len() {
        return Err("there are more keys than certificates".into());
    }
    let is_alike = |other: &&TlsHost| {
        let other = &other.settings;
        (&other.certificate_files, &other.key_files, &other.chain_file)
            == (certificate_files, key_files, chain_file)
    };
    let load = |(position, file): (usize, &PathBuf)| {
        certified_key(file, key_files.get(position).unwrap_or(file), chain_file.as_deref()).map(Arc::new)
    };
    let keys = match known.filter(is_alike) {
        Some(known) => known.keys.clone(),
        None => certificate_files.iter().enumerate().map(load).collect::<Result<_, _>>()?,
    };
    let ticket_key = settings.ticket_key_file.as_deref().map(read).transpose()?;
    if ticket_key.as_ref().is_some_and(|key| key.len() < 48) {
        return Err("a ticket key file needs 48 random bytes, as from `openssl rand 48`".into());
    }
    Ok(TlsHost { settings: settings.clone(), keys, ticket_key })
}

/// Once hosts have their profiles.
pub(super) fn settle(Builder { config, findings, .. }: &mut Builder) {
    let mut has_failed = false;
    for host in &config.hosts.all {
        let (settings, place) =
            (&host.profile.tls, host.line.as_ref().map_or(Place::of("TLS"), |line| line.place.clone()));
        let loaded = match settings.certificate_files.is_empty() {
            true if settings.is_on => Err("SSLEngine on needs an SSLCertificateFile".into()),
            true => Ok(None),
            false => load_host(settings, config.tls.hosts.iter().rev().flatten().next()).map(Some),
        };
        config.tls.hosts.push(loaded.unwrap_or_else(|cause| {
            has_failed = true;
            findings.error(&place, cause);
            None
        }));
    }
    if !has_failed && !config.tls_listen.is_empty() && config.tls.hosts.iter().all(Option::is_none) {
        findings.bad_flag("an HTTPS port needs --tls-cert and --tls-key, or an SSLCertificateFile".into());
    }
    let members = config.upstreams.iter_mut().flat_map(|upstream| &mut upstream.members);
    for member in members.filter(|member| member.site.scheme == Scheme::Https) {
        member.trust = config.hosts.all[member.host].profile.trust.clone();
    }
}
