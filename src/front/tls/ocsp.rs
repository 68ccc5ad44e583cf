//! OCSP messages (RFC 6960): the question about one certificate, and whether an answer can be believed.

use rustls::pki_types::CertificateDer;
use sha1::{Digest, Sha1};
use x509_cert::Certificate;
use x509_cert::der::asn1::{Null, ObjectIdentifier, OctetString};
use x509_cert::der::{self, Decode, Encode};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{AuthorityInfoAccessSyntax, ExtendedKeyUsage};
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_ocsp::{BasicOcspResponse, CertId, CertStatus, OcspRequest, OcspResponse, Request, TbsRequest};

use crate::config::tls::PROVIDER;
use crate::route::tls::Stapling;

const SHA1: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.14.3.2.26");
const RESPONDER: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.48.1");
const MAY_SIGN_RESPONSES: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.9");
/// How long an answer that does not say is taken to hold.
const UNSTATED_LIFETIME_SECONDS: i64 = 86_400;

#[derive(Debug, thiserror::Error)]
pub(super) enum OcspError {
    #[error("{0}")]
    Unusable(&'static str),
    #[error("it is malformed: {0}")]
    Malformed(#[from] der::Error),
}

pub(super) struct Question {
    issuer: Certificate,
    id: CertId,
    pub(super) responder: Option<String>,
    pub(super) request: Vec<u8>,
}

pub(super) struct Answer {
    pub(super) is_good: bool,
    /// In seconds since 1970.
    pub(super) valid_until: i64,
}

impl Question {
    pub(super) fn about(chain: &[CertificateDer<'_>]) -> Result<Self, OcspError> {
        let mut chain = chain.iter().map(|certificate| Certificate::from_der(certificate));
        let own = chain.next().ok_or(OcspError::Unusable("there is no certificate"))??.tbs_certificate;
        let issuer = chain.flatten().find(|other| other.tbs_certificate.subject == own.issuer);
        let issuer = issuer.ok_or(OcspError::Unusable("its issuer is not in its chain"))?;
        let hash = |bytes: &[u8]| OctetString::new(&Sha1::digest(bytes)[..]);
        let id = CertId {
            hash_algorithm: AlgorithmIdentifierOwned { oid: SHA1, parameters: Some(Null.into()) },
            issuer_name_hash: hash(&own.issuer.to_der()?)?,
            issuer_key_hash: hash(
                issuer.tbs_certificate.subject_public_key_info.subject_public_key.raw_bytes(),
            )?,
            serial_number: own.serial_number.clone(),
        };
        let mut ways = own.get::<AuthorityInfoAccessSyntax>()?.into_iter().flat_map(|(_, ways)| ways.0);
        let responder = ways.find_map(|way| match way.access_location {
            GeneralName::UniformResourceIdentifier(url) if way.access_method == RESPONDER => {
                Some(url.to_string())
            }
            _ => None,
        });
        let request_list = vec![Request { req_cert: id.clone(), single_request_extensions: None }];
        let tbs_request = TbsRequest { request_list, ..TbsRequest::default() };
        Ok(Self {
            issuer,
            id,
            responder,
            request: OcspRequest { tbs_request, optional_signature: None }.to_der()?,
        })
    }

    pub(super) fn judge(&self, response: &[u8], terms: &Stapling, now: i64) -> Result<Answer, OcspError> {
        let bytes = OcspResponse::from_der(response)?
            .response_bytes
            .ok_or(OcspError::Unusable("the responder refused"))?;
        let response = BasicOcspResponse::from_der(bytes.response.as_bytes())?;
        let signed = response.tbs_response_data.to_der()?;
        let delegates = response.certs.iter().flatten().filter(|delegate| self.may_answer(delegate, now));
        let has_signed = |signer| {
            is_signed_by(signer, &signed, &response.signature_algorithm, response.signature.raw_bytes())
        };
        if !std::iter::once(&self.issuer).chain(delegates).any(has_signed) {
            return Err(OcspError::Unusable("the issuer has not signed the response"));
        }
        let is_ours = |id: &CertId| {
            (&id.serial_number, &id.issuer_key_hash) == (&self.id.serial_number, &self.id.issuer_key_hash)
        };
        let single = response.tbs_response_data.responses.iter().find(|single| is_ours(&single.cert_id));
        let single = single.ok_or(OcspError::Unusable("the response is about another certificate"))?;

        let seconds = |time: &x509_ocsp::OcspGeneralizedTime| time.0.to_unix_duration().as_secs() as i64;
        let made = seconds(&single.this_update);
        let stated = single.next_update.as_ref().map_or(made + UNSTATED_LIFETIME_SECONDS, seconds);
        let valid_until =
            terms.max_age.map_or(stated, |age| stated.min(made.saturating_add_unsigned(age.as_secs())));
        if made > now.saturating_add_unsigned(terms.skew.as_secs()) || valid_until <= now {
            return Err(OcspError::Unusable("the response is too old, or from the future"));
        }
        Ok(Answer { is_good: matches!(single.cert_status, CertStatus::Good(_)), valid_until })
    }

    fn may_answer(&self, delegate: &Certificate, now: i64) -> bool {
        let own = &delegate.tbs_certificate;
        let is_issued = |signed: Vec<u8>| {
            is_signed_by(&self.issuer, &signed, &delegate.signature_algorithm, delegate.signature.raw_bytes())
        };
        own.get::<ExtendedKeyUsage>()
            .is_ok_and(|usage| usage.is_some_and(|(_, usage)| usage.0.contains(&MAY_SIGN_RESPONSES)))
            && now <= own.validity.not_after.to_unix_duration().as_secs() as i64
            && own.to_der().is_ok_and(is_issued)
    }
}

fn is_signed_by(
    signer: &Certificate,
    message: &[u8],
    algorithm: &AlgorithmIdentifierOwned,
    signature: &[u8],
) -> bool {
    // rustls names an algorithm by the contents of its sequence.
    let contents = |id: &AlgorithmIdentifierOwned| Some(der::Any::encode_from(id).ok()?.value().to_vec());
    let key = &signer.tbs_certificate.subject_public_key_info;
    let (key_kind, signature_kind) = (contents(&key.algorithm), contents(algorithm));
    PROVIDER.signature_verification_algorithms.all.iter().any(|known| {
        key_kind.as_deref() == Some(&known.public_key_alg_id())
            && signature_kind.as_deref() == Some(&known.signature_alg_id())
            && known.verify_signature(key.subject_public_key.raw_bytes(), message, signature).is_ok()
    })
}
