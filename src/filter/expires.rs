//! mod_expires: a lifetime for responses that have no `Expires`.

use super::Maker;
use crate::http::{Name, OwnedFields, date, split_once};
use crate::route::profile::{Expiry, Lifetime};

pub(super) fn apply(fields: &mut OwnedFields, maker: Maker<'_>, expiry: &Expiry, now: i64) {
    let new = if let Maker::Validation(update) = maker { update.view() } else { fields.view() };
    // Files are written for httpd, whose own redirects have an HTML body.
    let content_type = match maker {
        Maker::Server => b"text/html",
        _ => fields.view().first(Name::ContentType).unwrap_or_default(),
    };
    let Some(lifetime) = lifetime(content_type, expiry).filter(|_| !new.has(Name::Expires)) else { return };
    let start = match maker {
        _ if !lifetime.is_from_modification => now,
        Maker::File(modified) => modified,
        _ => return,
    };
    let expires = start.saturating_add(lifetime.seconds.into()).clamp(now, now + i64::from(i32::MAX));
    // A stored line that the origin did not repeat has had its max-age added already.
    let has_age = |member: &[u8]| member.starts_with(b"max-age=");
    if new.has(Name::CacheControl) || !fields.view().members(Name::CacheControl).any(has_age) {
        let ours = format!("max-age={}", expires - now);
        let all = fields
            .view()
            .all(Name::CacheControl)
            .chain([ours.as_bytes()])
            .collect::<Vec<_>>()
            .join(&b", "[..]);
        fields.set(Name::CacheControl, &all);
    }
    fields.set(Name::Expires, &date::format(expires));
}

fn lifetime(content_type: &[u8], expiry: &Expiry) -> Option<Lifetime> {
    let stated = split_once(content_type, b';').0.trim_ascii();
    let media_type = String::from_utf8_lossy(stated).to_ascii_lowercase();
    let family = || expiry.by_type.get(&format!("{}/*", media_type.split_once('/')?.0));
    expiry.by_type.get(&media_type).or_else(family).copied().or(expiry.default)
}
