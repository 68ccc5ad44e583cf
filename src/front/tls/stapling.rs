//! Keeping a certificate's OCSP response fresh. No handshake ever waits for one.

use std::error::Error;
use std::fmt;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::RwLock;
use rustls::sign::CertifiedKey;

use super::ocsp::{Answer, Question};
use crate::config::upstream::Member;
use crate::config::values;
use crate::http::Method;
use crate::origin::{Backend, Client, FieldList, Pool, Progress, Request, RequestBody};
use crate::route::tls::Stapling;
use crate::runtime::helpers::offload;
use crate::runtime::{Moment, Tick, sleep, until};
use crate::store::shared::Socache;

/// httpd's limit too.
const RESPONSE_LIMIT_BYTES: usize = 10_240;
const LEAST_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Certificate {
    plain: Arc<CertifiedKey>,
    stapling: Option<Stapling>,
    /// With the second at which its response lapses.
    stapled: RwLock<Option<(Arc<CertifiedKey>, i64)>>,
}

impl Certificate {
    pub(super) fn new(key: &Arc<CertifiedKey>, stapling: Option<&Stapling>, earlier: Option<&Self>) -> Self {
        let stapled = earlier.and_then(|earlier| earlier.stapled.read().clone());
        Self { plain: Arc::clone(key), stapling: stapling.cloned(), stapled: stapled.into() }
    }

    pub(super) fn is(&self, key: &CertifiedKey, staples: bool) -> bool {
        self.plain.cert == key.cert && self.stapling.is_some() == staples
    }

    pub(super) fn current(&self) -> Arc<CertifiedKey> {
        let stapled = self.stapling.as_ref().and_then(|_| self.stapled.read().clone());
        stapled
            .filter(|(_, until)| Moment::now().unix_seconds < *until)
            .map_or_else(|| Arc::clone(&self.plain), |(key, _)| key)
    }
}

impl fmt::Debug for Certificate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parsed = self
            .plain
            .cert
            .first()
            .and_then(|own| <x509_cert::Certificate as x509_cert::der::Decode>::from_der(own).ok());
        write!(
            formatter,
            "{:?}",
            parsed.map(|parsed| parsed.tbs_certificate.subject.to_string()).unwrap_or_default()
        )
    }
}

/// Runs for as long as the certificate is in use.
pub(super) async fn keep_fresh(certificate: Weak<Certificate>, cache: Arc<Socache>) {
    let mut retry_pause = LEAST_PAUSE;
    while let Some(certificate) = certificate.upgrade() {
        let Some(terms) = &certificate.stapling else { return };
        let question = match Question::about(&certificate.plain.cert) {
            Ok(question) if question.responder.is_some() || terms.responder.is_some() => question,
            Ok(_) => return tracing::warn!("cannot staple for {certificate:?}: it names no OCSP responder"),
            Err(error) => return tracing::warn!("cannot staple for {certificate:?}: {error}"),
        };
        let pause = match obtain(&question, terms, &cache).await {
            Ok((response, answer, pause)) => {
                if !answer.is_good {
                    tracing::error!("the OCSP responder says that {certificate:?} is revoked or unknown");
                }
                let key = CertifiedKey { ocsp: Some(response), ..(*certificate.plain).clone() };
                *certificate.stapled.write() =
                    (answer.is_good || terms.shows_bad_status).then(|| (key.into(), answer.valid_until));
                retry_pause = LEAST_PAUSE;
                pause
            }
            Err(error) => {
                tracing::warn!("cannot renew the OCSP response for {certificate:?}: {error}");
                let pause = retry_pause;
                retry_pause = terms.retry_interval.min(pause * 2);
                pause
            }
        };

        drop(certificate);
        sleep(pause).await;
    }
}

/// From the cache, which holds it until it is due for renewal, or else from the responder. With when to look again.
async fn obtain(
    question: &Question,
    terms: &Stapling,
    cache: &Socache,
) -> Result<(Vec<u8>, Answer, Duration), Box<dyn Error>> {
    let (name, now) = ([b"staple\n", &question.request[..]].concat(), Moment::now().unix_seconds);
    let cached = cache
        .get(&name)
        .await
        .and_then(|response| Some((question.judge(&response, terms, now).ok()?, response)));
    let is_new = cached.is_none();
    let (answer, response) = match cached {
        Some(cached) => cached,
        None => {
            let url = terms.responder.as_ref().or(question.responder.as_ref()).map_or("", String::as_str);
            let response =
                until(Tick::after(terms.timeout), ask(url, &question.request, terms.timeout)).await;
            let response = response.map_err(|_| "the responder took too long")??;
            (question.judge(&response, terms, Moment::now().unix_seconds)?, response)
        }
    };
    let pause = Duration::from_secs((answer.valid_until - now) as u64 / 2)
        .min(terms.refresh_interval)
        .max(LEAST_PAUSE);
    if is_new {
        cache.put(&name, &response, pause - pause / 10).await;
    }
    Ok((response, answer, pause))
}

async fn ask(url: &str, request: &[u8], timeout: Duration) -> Result<Vec<u8>, Box<dyn Error>> {
    let (site, path) = values::url(url)?;
    let target = values::target(&format!("/{}", String::from_utf8_lossy(path).trim_start_matches('/')))?;
    let backend = offload(|| Backend::of(&Member::of(site))).await?;
    let progress = Progress::default();
    let fields = |list: &mut FieldList<'_>| {
        list.add(b"Content-Type", b"application/ocsp-request");
        list.add(b"Connection", b"close");
    };
    let own = Request::own(Method::Post, target.as_bytes(), timeout, &progress);
    let request = Request { fields: &fields, body: RequestBody::Whole(request), ..own };
    let mut response = Client::new(url.into(), [Rc::new(Pool::new(backend))]).request(&request, drop).await?;
    let mut body = Vec::new();
    while response.head.status == 200 && body.len() <= RESPONSE_LIMIT_BYTES {
        body.extend_from_slice(response.body.data());
        if response.body.is_last() {
            return Ok(body);
        }
        response.body.consume();
        response.body.fill().await?;
    }
    Err(format!("the responder answered with status {}, or with more than 10 KiB", response.head.status)
        .into())
}
