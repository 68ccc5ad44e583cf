//! Fetching what an include names, as a request of its own: routed, guarded and cached like any other.

use std::cell::Cell;
use std::collections::VecDeque;
use std::rc::Rc;

use bytes::Bytes;

use crate::filter::include::ReferenceKind;
use crate::http::uri::{self, Scheme, Site, Target};
use crate::http::{Fields, Name};
use crate::policy::{Credentials, cookies, storability, vary};
use crate::route::filters::Syntaxes;
use crate::route::{Audience, Destination, NamedFile, Reads, Route};
use crate::serve::exchange::{Inclusion, RequestBody};
use crate::serve::response::{Body, Data, Frame, Response};
use crate::serve::{Exchange, respond_to_subrequest};
use crate::store::Workspace;

const LIMIT_BYTES: usize = 8 << 20;

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Address {
    target: Vec<u8>,
    file: Option<NamedFile>,
}

/// It is whole before any of it is shown, so one that breaks is a failure and not a shorter one.
pub(super) struct Fragment {
    pub(super) exchange: Rc<Exchange>,
    pub(super) body: VecDeque<Bytes>,
    /// Pays for the pieces that are not the cache's own.
    pub(super) workspace: Workspace,
    pub(super) syntaxes: Syntaxes,
    pub(super) audience: Audience,
    pub(super) tags: Vec<u8>,
    /// The cache would not have answered the next request with it.
    pub(super) is_volatile: bool,
}

/// What `text` names within the document's own site.
pub(super) fn resolve(
    document: &Exchange,
    kind: ReferenceKind,
    text: &[u8],
) -> Result<Address, &'static str> {
    let mut base = Vec::new();
    let mut reference = Vec::new();
    uri::encode_path(&document.route().path, &mut base);
    if kind != ReferenceKind::File {
        uri::encode_unsafe(text, &mut reference);
    } else if text.starts_with(b"/") || text.split(|&byte| byte == b'/').any(|segment| segment == b"..") {
        return Err("a file must be in the page's directory or below it");
    } else {
        reference.extend_from_slice(b"./");
        uri::encode_path(text, &mut reference);
    }
    let site = document.sent().site;
    let site = plain_twin(site, &reference).filter(|_| kind == ReferenceKind::Esi).unwrap_or(site);
    let target = uri::resolve_within(site, Target { path: &base, query: None }, &reference);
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

/// The site of an `http://` URL that stands for the HTTPS site `own`, as caches that know no TLS need it written.
fn plain_twin<'a>(own: Site<'_>, url: &'a [u8]) -> Option<Site<'a>> {
    Site::split(url).map(|(named, _)| named).filter(|named| {
        (own.scheme, named.scheme) == (Scheme::Https, Scheme::Http)
            && named.authority.host.eq_ignore_ascii_case(own.authority.host)
            && [Scheme::Http.default_port(), own.port()].contains(&named.port())
    })
}

pub(super) async fn fetch(
    page: Rc<Exchange>,
    address: Address,
    page_is_stuck: Rc<Cell<bool>>,
) -> Result<Fragment, String> {
    let Address { target, file } = address;
    let asked = page.for_fragment(Target::parse(&target), Inclusion { file }, page_is_stuck);
    let response = Box::pin(respond_to_subrequest(asked, &mut RequestBody::default())).await;
    let tags = response.tags();
    let Response { exchange, head, mut body, audience, report, own_fields, .. } = response;
    let mut head = head.parsed().into_owned();
    crate::http::FieldLines(&own_fields)
        .iter()
        .for_each(|field| head.fields.push(field.spelling, field.value));
    let fields = head.fields.view();
    match head.status {
        status @ (206 | 300..) => return Err(format!("status {status}")),
        _ if !fields.has(Name::ContentEncoding) => {}
        _ if super::is_gzip(&head) && crate::filter::chain_for(&head, exchange.route()).may_inflate => {
            body = super::inflation::Inflation::of(body);
        }
        _ => return Err("it is compressed".into()),
    }
    let mut workspace = exchange.service.shared.store.workspace();
    let body = read_whole(body, &mut workspace).await?;
    let is_refused = report.trip().is_some_and(|trip| trip.stored.is_err());
    let is_volatile = !exchange.is_for_file() && (is_refused || storability::needs_validation(fields));
    narrow_by_response(&audience, &exchange, fields, is_volatile);
    let syntaxes = crate::filter::chain_for(&head, exchange.route()).syntaxes;
    Ok(Fragment { exchange, body, workspace, syntaxes, audience, tags, is_volatile })
}

async fn read_whole(mut body: Body, workspace: &mut Workspace) -> Result<VecDeque<Bytes>, String> {
    let is_resident = body.is_resident();
    let mut pieces = VecDeque::new();
    let mut length = 0;
    while let Frame::Data(data) = body.next().await.map_err(|_| "it broke off")? {
        length += data.bytes().len();
        if length > LIMIT_BYTES || !(is_resident || workspace.grow_or_wait(length as u64).await) {
            return Err(format!("it is larger than {} MiB, or does not fit in memory", LIMIT_BYTES >> 20));
        }
        // A copy, as what waits in transit would keep other fragments from being read.
        pieces.push_back(match data {
            Data::Shared(piece) if is_resident => piece,
            data => Bytes::copy_from_slice(data.bytes()),
        });
    }
    Ok(pieces)
}

/// The origin reads the request too, and says in its response what came of that.
fn narrow_by_response(audience: &Audience, exchange: &Exchange, fields: Fields<'_>, is_volatile: bool) {
    let is_for_one = storability::is_private(fields)
        || fields.has(Name::SetCookie)
        || (is_volatile && exchange.presented().is_personal());
    if is_for_one {
        audience.narrow(Reads::UNRECORDED);
    }
    if vary::names(fields, &exchange.profile().rules).any(|name| Name::of(name) != Name::AcceptEncoding)
        || cookies::named_by(fields).next().is_some()
    {
        audience.narrow(Reads::CLIENT);
    }
    if is_volatile {
        audience.bar(Credentials::ALL);
    } else if !exchange.is_for_file() {
        audience.bar(storability::barred_by(fields));
    }
}
