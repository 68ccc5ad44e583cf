//! Fetching what an include names, as a request of its own: routed, guarded and cached like any other.

use std::rc::Rc;
use std::sync::Arc;

use super::client::NoBody;
use super::tap::{Opening, Tap};
use super::{OwnedRequest, Service};
use crate::config::filters::Syntaxes;
use crate::filter::include::{Dependence, ReferenceKind};
use crate::http::uri::{self, Target};
use crate::http::{Name, split_once};
use crate::policy::Refusal;
use crate::store::Blocks;

const LIMIT_BYTES: u64 = 8 << 20;

/// It is whole before any of it is shown, so one that breaks is a failure and not a shorter one.
pub(super) struct Fragment {
    pub(super) request: Rc<OwnedRequest>,
    pub(super) body: Arc<Blocks>,
    pub(super) syntaxes: Syntaxes,
    pub(super) dependence: Dependence,
}

/// The target that `text` names within the document's own site.
pub(super) fn resolve(
    document: &OwnedRequest,
    kind: ReferenceKind,
    text: &[u8],
) -> Result<Vec<u8>, &'static str> {
    let (mut base, mut reference) = (Vec::new(), Vec::new());
    uri::encode_path(&document.route().path, &mut base);
    if kind != ReferenceKind::File {
        uri::encode_unsafe(text, &mut reference);
    } else if text.starts_with(b"/") || text.split(|&byte| byte == b'/').any(|segment| segment == b"..") {
        return Err("a file must be in the page's directory or below it");
    } else {
        reference.extend_from_slice(b"./");
        uri::encode_path(text, &mut reference);
    }
    uri::resolve_within(document.sent().site, Target { path: &base, query: None }, &reference)
        .ok_or("it is on another site")
}

pub(super) async fn fetch(
    service: Rc<Service>,
    page: Rc<OwnedRequest>,
    target: Vec<u8>,
) -> Result<Fragment, String> {
    let mut copy = page.copy();
    copy.become_get();
    copy.set_target(Target::parse(&target));
    copy.fields_mut().retain(|field| {
        use Name::*;
        !matches!(
            field.name,
            Range
                | IfRange
                | IfMatch
                | IfNoneMatch
                | IfModifiedSince
                | IfUnmodifiedSince
                | ContentLength
                | ContentType
                | ContentEncoding
                | AcceptEncoding
        )
    });
    let mut request = service.adopt(copy, &page.peer, None, true);
    let mut is_guarded = false;
    loop {
        service.check_access(&mut request).await.map_err(|page| format!("status {}", page.status))?;
        is_guarded |= request.profile().outcome.is_protected;
        let asked = Rc::clone(&request);
        let mut tap = Tap::new(async |pipe| service.produce(&asked, &mut NoBody, pipe).await);
        let Some(opening) = tap.opening(drop).await else {
            request = tap.finish().await.ok().flatten().ok_or("it broke off")?;
            continue;
        };
        match opening.head.status {
            status @ (206 | 300..) => return Err(format!("status {status}")),
            _ if opening.head.fields.view().has(Name::ContentEncoding) => {
                return Err("it is compressed".into());
            }
            _ => {}
        }
        let mut body = service.shared.store.gather(LIMIT_BYTES);
        let body = tap.gather(&mut body).await.and_then(|()| body.finish());
        return Ok(Fragment {
            body: body.ok_or("it broke off, is larger than 8 MiB, or does not fit in memory")?,
            syntaxes: crate::filter::chain_for(&opening.head, request.route()).syntaxes,
            dependence: if is_guarded { Dependence::User } else { dependence(&request, &opening) },
            request,
        });
    }
}

fn dependence(request: &OwnedRequest, opening: &Opening) -> Dependence {
    let (fields, presented, profile) = (opening.head.fields.view(), request.presented(), request.profile());
    let refusal = opening.report.and_then(|report| report.trip()?.stored.err());
    let is_private = fields
        .members(Name::CacheControl)
        .any(|member| split_once(member, b'=').0.eq_ignore_ascii_case(b"private"));
    let varies = crate::policy::vary::names(fields, &profile.rules)
        .any(|name| Name::of(name) != Name::AcceptEncoding)
        || presented.realm != profile.outcome.realm.as_bytes();
    if is_private || fields.has(Name::SetCookie) || refusal == Some(Refusal::Protected) {
        Dependence::User
    } else if !varies && (refusal.is_none() || request.is_for_file()) {
        Dependence::None
    } else if presented.has_credentials() {
        Dependence::User
    } else {
        Dependence::Request
    }
}
