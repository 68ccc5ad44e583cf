//! Fetching what an include names, as a request of its own: routed, guarded and cached like any other.

use std::collections::VecDeque;
use std::rc::Rc;

use bytes::Bytes;

use super::client::NoBody;
use super::routed::Inclusion;
use super::tap::{Opening, Tap};
use super::{OwnedRequest, Service};
use crate::filter::include::ReferenceKind;
use crate::http::Name;
use crate::http::uri::{self, Target};
use crate::policy::{Credentials, storability, vary};
use crate::route::filters::Syntaxes;
use crate::route::{Audience, Destination, NamedFile, Reads, Route};
use crate::store::Workspace;

const LIMIT_BYTES: usize = 8 << 20;

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Address {
    target: Vec<u8>,
    file: Option<NamedFile>,
}

/// It is whole before any of it is shown, so one that breaks is a failure and not a shorter one.
pub(super) struct Fragment {
    pub(super) request: Rc<OwnedRequest>,
    pub(super) body: VecDeque<Bytes>,
    /// Pays for the pieces that are not the cache's own.
    pub(super) workspace: Workspace,
    pub(super) syntaxes: Syntaxes,
    pub(super) audience: Audience,
    /// The cache would not have answered the next request with it.
    pub(super) is_volatile: bool,
}

/// What `text` names within the document's own site.
pub(super) fn resolve(
    document: &OwnedRequest,
    kind: ReferenceKind,
    text: &[u8],
) -> Result<Address, &'static str> {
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
    let target = uri::resolve_within(document.sent().site, Target { path: &base, query: None }, &reference);
    let file = match (kind, document.route()) {
        (ReferenceKind::File, &Route { destination: Destination::File(root_length), ref target, .. }) => {
            let directory = &target[..memchr::memrchr(b'/', target).unwrap_or(0)];
            let mut path = directory.to_vec();
            let segments = text.split(|&byte| byte == b'/').filter(|segment| !matches!(*segment, b"" | b"."));
            segments.for_each(|segment| path.extend(b"/".iter().chain(segment)));
            Some(NamedFile { path, root_length: root_length.min(directory.len()) })
        }
        _ => None,
    };
    Ok(Address { target: target.ok_or("it is on another site")?, file })
}

pub(super) async fn fetch(
    service: Rc<Service>,
    page: Rc<OwnedRequest>,
    address: Address,
) -> Result<Fragment, String> {
    let Address { target, file } = address;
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
    let mut request = service.route_copy(copy, &page.peer, None, Some(Inclusion { file }));
    let audience = Audience::default();
    loop {
        service.check_access(&mut request).await.map_err(|page| format!("status {}", page.status))?;
        let asked = Rc::clone(&request);
        let mut tap = Tap::new(async |pipe| service.produce(&asked, &mut NoBody, pipe).await);
        let opening = tap.opening(drop).await;
        audience.include(request.audience());
        let Some(opening) = opening else {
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
        let (mut body, mut length, mut workspace) = (VecDeque::new(), 0, service.shared.store.workspace());
        loop {
            let (pieces, is_last) = tap.next().await.map_err(|_| "it broke off")?;
            length += pieces.iter().map(Bytes::len).sum::<usize>();
            body.extend(pieces);
            if length > LIMIT_BYTES || !workspace.grow_to(tap.own_bytes()) {
                return Err(format!(
                    "it is larger than {} MiB, or does not fit in memory",
                    LIMIT_BYTES >> 20
                ));
            }
            if is_last {
                break;
            }
        }
        let refusal = opening.report.and_then(|report| report.trip()?.stored.err());
        let is_volatile = !request.is_for_file()
            && (refusal.is_some() || storability::needs_validation(opening.head.fields.view()));
        narrow_by_response(&audience, &request, &opening, is_volatile);
        return Ok(Fragment {
            body,
            workspace,
            syntaxes: crate::filter::chain_for(&opening.head, request.route()).syntaxes,
            audience,
            is_volatile,
            request,
        });
    }
}

/// The origin reads the request too, and says in its response what came of that.
fn narrow_by_response(audience: &Audience, request: &OwnedRequest, opening: &Opening, is_volatile: bool) {
    let fields = opening.head.fields.view();
    let is_for_one = storability::is_private(fields)
        || fields.has(Name::SetCookie)
        || (is_volatile && request.presented().is_personal());
    if is_for_one {
        audience.narrow(Reads::UNRECORDED);
    }
    if vary::names(fields, &request.profile().rules).any(|name| Name::of(name) != Name::AcceptEncoding) {
        audience.narrow(Reads::CLIENT);
    }
    if is_volatile {
        audience.bar(Credentials::ALL);
    } else if !request.is_for_file() {
        audience.bar(storability::barred_by(fields));
    }
}
