//! Who gave a response its lifetime. Only the origin knows whether a page is the same for everyone,
//! so a lifetime from anywhere else counts for less where a request is personal.

use super::directives::{Directive, Directives};
use super::freshness::explicit_lifetime;
use super::personal::names_credential;
use super::{Presented, Rules};
use crate::http::{Fields, Name, ResponseHead, media_type, split_once};
use crate::runtime::Moment;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Author {
    Origin,
    /// The configuration has set it, or has lifted a limit that the origin put on it.
    Operator,
    Guess,
}

impl Author {
    /// `directives` are those of the response as it is now.
    pub(super) fn of(
        response: &ResponseHead,
        directives: &Directives,
        presented: &Presented<'_>,
        received: Moment,
    ) -> Self {
        let fields = response.fields.view();
        let Some(lifetime) = stated_lifetime(fields, directives, received) else { return Self::Guess };
        let Some(unedited) = response.unedited.as_deref().map(|fields| fields.view()) else {
            return Self::Origin;
        };
        let original = Directives::of(unedited);
        let is_lifetime_kept = stated_lifetime(unedited, &original, received) == Some(lifetime)
            && directives.stale_while_revalidate <= original.stale_while_revalidate
            && (lifetime > 0 || directives.stale_if_error <= original.stale_if_error);
        let lifts_ban = (original.private && !directives.private)
            || (original.no_store && !directives.no_store)
            || (original.has_lifted_ban && !directives.has_lifted_ban)
            || original.withheld.iter().any(|name| !directives.withheld.contains(name))
            || (presented.is_authorized() && !original.allow_authorization());
        let tells_users_apart = |name: &&[u8]| *name == b"*" || names_credential(name);
        let joins_users = unedited
            .members(Name::Vary)
            .filter(tells_users_apart)
            .any(|name| !fields.lists(Name::Vary, name));
        if is_lifetime_kept && !lifts_ban && !joins_users { Self::Origin } else { Self::Operator }
    }
}

fn stated_lifetime(fields: Fields<'_>, directives: &Directives, received: Moment) -> Option<u32> {
    if directives.no_cache { Some(0) } else { explicit_lifetime(fields, directives, received) }
}

/// Whether an edit of this field can change who is the author.
pub fn bears_on_sharing(name: Name) -> bool {
    matches!(name, Name::CacheControl | Name::CdnCacheControl | Name::Expires | Name::Vary)
}

/// Whether the origin called it `private` or `no-store`, and the operator has not said to share such responses.
pub(super) fn is_marked_by_origin(response: &ResponseHead, rules: &Rules) -> bool {
    let fields = response.unedited.as_deref().unwrap_or(&response.fields).view();
    let directives = Directives::of(fields);
    // A field for caches like this one outranks the others only for the lifetime that it gives.
    let says =
        |name| Directive::all(fields).any(|directive| directive.is(name) && directive.argument.is_none());
    ((directives.private || says("private")) && !rules.store_private)
        || ((directives.no_store || says("no-store")) && !rules.store_no_store)
}

/// A style sheet, a script, a font, an image, audio or video.
pub fn is_asset(response: Fields<'_>) -> bool {
    response.only(Name::ContentType).is_some_and(|stated| is_asset_type(media_type(stated)))
}

/// Allocates nothing.
pub fn is_asset_type(media_type: &[u8]) -> bool {
    let mut buffer = [0; 32];
    let length =
        buffer.iter_mut().zip(media_type).map(|(slot, byte)| *slot = byte.to_ascii_lowercase()).count();
    match split_once(&buffer[..length], b'/') {
        (b"image" | b"audio" | b"video" | b"font", Some(_)) => true,
        (b"text", Some(subtype)) => matches!(subtype, b"css" | b"javascript" | b"ecmascript"),
        (b"application", Some(subtype)) => {
            let subtype = subtype.strip_prefix(b"x-").unwrap_or(subtype);
            subtype.starts_with(b"font-")
                || matches!(subtype, b"javascript" | b"ecmascript" | b"wasm" | b"ogg" | b"vnd.ms-fontobject")
        }
        _ => false,
    }
}
