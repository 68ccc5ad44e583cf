//! `MultiViews`: the files that add extensions to a missing name, and the one that answers for it.
//!
//! The choice is made for each request. The file is stored under its own URL, and nothing under the name.

use std::rc::Rc;

use super::locate::{Located, wanted};
use super::preference::{self, Preferences};
use crate::http::uri::{self, Target};
use crate::http::write;
use crate::origin::files::FileError;
use crate::route::media::Media;
use crate::route::{Destination, Reads, Rejection};
use crate::serve::exchange::{await_files, check_access, needs_login};
use crate::serve::source::html;
use crate::serve::{Exchange, Page};

const VARIANT_LIMIT: usize = 256;

struct Variant {
    exchange: Rc<Exchange>,
    link: String,
    media: Media,
    length: u64,
}

/// `None` if the name has no variants. What is read of the client narrows the audience of `missing`.
pub(super) async fn choose(missing: &Exchange) -> Result<Option<Located>, FileError> {
    let settings = &missing.profile().files.negotiation;
    if !settings.is_on {
        return Ok(None);
    }
    let (mut variants, refusal) = find(missing).await?;
    if variants.is_empty() {
        return Ok(refusal.map(Located::Page));
    }
    missing.audience().narrow(Reads::CLIENT);
    let preferences = Preferences { fields: missing.request().fields(), settings };
    let merits = variants.iter().map(|variant| preferences.merit(&variant.media, variant.length));
    // Of equals, the first by name.
    let best = merits.enumerate().filter_map(|(at, merit)| Some((merit?, std::cmp::Reverse(at)))).max();
    let vary = preference::vary(&variants.iter().map(|variant| &variant.media).collect::<Vec<_>>());
    let Some((_, std::cmp::Reverse(best))) = best else {
        let links: Vec<_> = variants.iter().map(|variant| variant.link.as_str()).collect();
        let page = Page::new(406, "not-acceptable", "")
            .saying(format!("the request accepts none of these: {}", links.join(", ")));
        return Ok(Some(Located::Page(if vary.is_empty() { page } else { page.with("Vary", vary) })));
    };
    let chosen = variants.swap_remove(best);
    let mut fields = Vec::new();
    write::field(&mut fields, b"Content-Location", chosen.link.as_bytes());
    if !vary.is_empty() {
        write::field(&mut fields, b"Vary", vary.as_bytes());
    }
    Ok(Some(Located::Elsewhere(chosen.exchange, fields)))
}

/// Those that this client may have, and the refusal of one that it may not.
async fn find(missing: &Exchange) -> Result<(Vec<Variant>, Option<Page>), FileError> {
    let (route, mut directory) = (missing.route(), wanted(missing));
    let after_slash = |path: &[u8]| memchr::memrchr(b'/', path).map_or(0, |at| at + 1);
    let name = directory.path.split_off(after_slash(&directory.path));
    let (base, asked_name) = route.path.split_at(after_slash(&route.path));
    // Otherwise an alias or a rewrite has changed the name, and the variants have no URLs beside this one.
    if name.is_empty() || name != asked_name || directory.root_length > directory.path.len() {
        return Ok((Vec::new(), None));
    }
    let mut members = match directory.members([&name[..], b"."].concat(), VARIANT_LIMIT).await {
        Ok(members) => members.found,
        Err(FileError::NotFound | FileError::Forbidden) => Vec::new(),
        Err(error) => return Err(error),
    };
    members.sort_unstable_by(|left, right| left.name.cmp(&right.name));

    let (mut variants, mut refusal) = (Vec::new(), None::<Page>);
    for member in members.iter().filter(|member| !member.is_directory) {
        let (mut path, link) = (Vec::new(), html::link(&member.name));
        uri::encode_path(base, &mut path);
        path.extend_from_slice(link.as_bytes());
        let mut exchange = missing.for_target(Target { path: &path, ..missing.request().target() });
        let waited = await_files(&mut exchange).await;
        missing.audience().include(exchange.audience());
        let files = &exchange.profile().files;
        let media = files.types.describe(&member.name);
        let mut extensions = member.name[name.len() + 1..].split(|&byte| byte == b'.');
        let is_variant = match exchange.route().destination {
            Destination::Rejected(Rejection::Program | Rejection::Withheld) => true,
            Destination::File(_) => {
                files.negotiation.takes_any_extension
                    || extensions.all(|extension| files.types.knows(extension))
            }
            _ => false,
        };
        if waited.is_err() || !is_variant {
            continue;
        }
        // One wrong password is not hashed again for each variant.
        if refusal.as_ref().is_some_and(|page| page.status == 401) && needs_login(&exchange) {
            continue;
        }
        let access = check_access(&mut exchange).await;
        missing.audience().include(exchange.audience());
        match access {
            Ok(()) => variants.push(Variant { exchange, link, media, length: member.length }),
            Err(page) if refusal.is_none() || page.status == 401 => refusal = Some(page),
            Err(_) => {}
        }
    }
    Ok((variants, refusal))
}
