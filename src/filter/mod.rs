//! What the configuration changes in messages on their way through.

pub mod compress;
mod edits;
mod expires;
pub mod include;
pub mod reversal;

use crate::http::{Name, OwnedFields, ResponseHead, media_type, split_once};
use crate::policy::{authorship, steering, tags};
use crate::route::Route;
use crate::route::facts::Facts;
use crate::route::filters::Chain;

pub use edits::{edit_request, edit_request_early, rehearse};

#[derive(Clone, Copy)]
pub enum Maker<'a> {
    Origin,
    /// The head is a stored one that these fields have just freshened. The rest were edited before.
    Validation(&'a OwnedFields),
    /// With the time at which it was modified.
    File(i64),
    /// A redirect or an error of quickhit's own.
    Server,
}

/// Applies `AddDefaultCharset`, mod_expires and `Header`, in httpd's order, to a head that may then be stored.
pub fn edit_response(head: &mut ResponseHead, maker: Maker<'_>, route: &Route, facts: Facts<'_>, now: i64) {
    let profile = &*route.profile;
    let edits_sharing = profile.expiry.is_active
        || profile
            .response_edits
            .iter()
            .any(|edit| authorship::bears_on_sharing(Name::of(edit.name.as_bytes())));
    head.unedited = match maker {
        Maker::Origin if edits_sharing => Some(head.fields.clone().into()),
        Maker::Validation(update) if edits_sharing => Some(update.clone().into()),
        _ => None,
    };
    if let Some(charset) = &profile.files.types.default_charset {
        add_charset(&mut head.fields, charset);
    }
    if profile.expiry.is_active && (200..400).contains(&head.status) {
        expires::apply(&mut head.fields, maker, &profile.expiry, now);
    }
    if !profile.response_edits.is_empty() {
        // The first slice stands for the whole.
        let status = if head.status == 206 && profile.slices { 200 } else { head.status };
        tags::keeping(head, |head| {
            edits::edit_response(&mut head.fields.edit(), status, maker, &profile.response_edits, facts)
        });
    }
    let is_filtered = !matches!(maker, Maker::Server) && profile.filters.may_apply(route.name());
    // An origin that compresses may not say so in `Vary`.
    let is_coded = || head.fields.view().has(Name::ContentEncoding);
    if is_filtered && (is_coded() || compress::may_apply(head, chain_for(head, route))) {
        add_to_vary(&mut head.fields, Name::AcceptEncoding.text());
    }
}

/// Whether [`edit_response`] could do anything, as its arguments take some work.
pub fn may_edit_response(route: &Route) -> bool {
    let profile = &*route.profile;
    profile.expiry.is_active
        || !profile.response_edits.is_empty()
        || profile.files.types.default_charset.is_some()
        || profile.filters.may_apply(route.name())
}

pub fn chain_for(head: &ResponseHead, route: &Route) -> Chain {
    let content_type = head.fields.view().first(Name::ContentType).unwrap_or_default();
    let asks_for_esi = || steering::asks_for_esi(steering::record_in(head.fields.view()));
    route.profile.filters.chain(route.name(), media_type(content_type), asks_for_esi)
}

/// In one line, because some caches read no more.
pub fn add_to_vary(fields: &mut OwnedFields, name: &[u8]) {
    if !fields.view().lists(Name::Vary, name) {
        let names = fields.view().members(Name::Vary).chain([name]).collect::<Vec<_>>().join(&b',');
        fields.set(Name::Vary, &names);
    }
}

fn add_charset(fields: &mut OwnedFields, charset: &str) {
    let Some(stated) = fields.view().only(Name::ContentType).map(<[u8]>::to_ascii_lowercase) else { return };
    let (media_type, parameters) = split_once(&stated, b';');
    if matches!(media_type.trim_ascii(), b"text/html" | b"text/plain") && parameters.is_none() {
        fields.set(Name::ContentType, &[media_type, b"; charset=", charset.as_bytes()].concat());
    }
}
