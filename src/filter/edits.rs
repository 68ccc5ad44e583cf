//! mod_headers.

use std::sync::Arc;

use super::Maker;
use crate::config::Profile;
use crate::config::pattern::{Pattern, TooComplex};
use crate::config::profile::{EditAction, FieldEdit};
use crate::config::template::{Captured, Fact, Facts, Template};
use crate::http::{Fields, FieldsMut, HEAD_LIMIT_BYTES, Name, list};
use crate::policy::is_forwarding_claim;

/// Allocates nothing once `scratch` has grown. Afterwards, a field that names the site is the operator's.
pub fn edit_request(fields: &mut FieldsMut<'_>, profile: &Profile, facts: Facts<'_>, scratch: &mut Vec<u8>) {
    fields
        .retain(|field| !names_site(field.name) && (facts.presented.trusted || !is_forwarding_claim(&field)));
    profile
        .request_edits
        .iter()
        .filter(|edit| applies(edit, facts))
        .for_each(|edit| apply(edit, fields, facts, scratch));
}

/// The edits that come before variables and access rules.
pub fn edit_request_early(
    fields: &mut FieldsMut<'_>,
    profile: &Profile,
    facts: Facts<'_>,
    scratch: &mut Vec<u8>,
) {
    profile.early_edits.iter().for_each(|edit| apply(edit, fields, facts, scratch));
}

fn names_site(name: Name) -> bool {
    matches!(name, Name::Host | Name::XForwardedHost | Name::XForwardedProto)
}

pub(super) fn edit_response(
    fields: &mut FieldsMut<'_>,
    maker: Maker<'_>,
    edits: &[Arc<FieldEdit>],
    facts: Facts<'_>,
) {
    let (mut scratch, mut replaced) = (Vec::new(), Vec::<&str>::new());
    for edit in edits.iter().filter(|edit| applies(edit, facts)) {
        let is_due = match maker {
            Maker::Origin | Maker::File(_) => true,
            Maker::Server => edit.always,
            Maker::Validation(update) => {
                if matches!(edit.action, EditAction::Set(_) | EditAction::Unset) {
                    replaced.push(&edit.name);
                }
                // Appending to a line that was stored would append twice.
                matches!(edit.action, EditAction::SetIfEmpty(_) | EditAction::Merge(_))
                    || replaced.iter().any(|name| name.eq_ignore_ascii_case(&edit.name))
                    || update.view().spelt(edit.name.as_bytes()).next().is_some()
            }
        };
        match &edit.action {
            _ if !is_due => {}
            EditAction::Set(value) if must_spare(edit, fields.view(), maker) => {
                let merge = FieldEdit {
                    name: edit.name.clone(),
                    action: EditAction::Merge(value.clone()),
                    condition: None,
                    ..**edit
                };
                apply(&merge, fields, facts, &mut scratch);
            }
            EditAction::Unset | EditAction::Replace { .. } if must_spare(edit, fields.view(), maker) => {}
            _ => apply(edit, fields, facts, &mut scratch),
        }
    }
}

/// In httpd, `always` cannot touch an origin's lines. Where those keep users' pages apart, it cannot here.
fn must_spare(edit: &FieldEdit, fields: Fields<'_>, maker: Maker<'_>) -> bool {
    let is_personal = |member: &[u8]| {
        [&b"private"[..], b"no-store", b"no-cache"]
            .iter()
            .any(|word| member.to_ascii_lowercase().starts_with(word))
    };
    edit.always
        && matches!(maker, Maker::Origin | Maker::Validation(_))
        && match Name::of(edit.name.as_bytes()) {
            Name::Vary => true,
            name @ (Name::CacheControl | Name::CdnCacheControl) => fields.members(name).any(is_personal),
            _ => false,
        }
}

/// Appends all that edits take from the request and that no `Vary` will name, so that what was made
/// for one client is not served to another.
pub fn write_partition(profile: &Profile, facts: Facts<'_>, out: &mut Vec<u8>) {
    let identifying = profile.request_edits.iter().filter(|edit| {
        let mut used = edit.template().into_iter().flat_map(Template::facts);
        names_site(Name::of(edit.name.as_bytes())) || used.any(|fact| *fact == Fact::User)
    });
    for edit in profile.response_edits.iter().chain(identifying).filter(|edit| edit.depends_on_request()) {
        let applies = applies(edit, facts);
        out.extend_from_slice(if applies { b"\r+" } else { b"\r-" });
        let used = edit.template().filter(|_| applies).into_iter().flat_map(Template::facts);
        for fact in used.filter(|fact| **fact != Fact::Time) {
            out.push(b'\r');
            let start = out.len();
            fact.write(facts, out);
            make_printable(&mut out[start..]);
        }
    }
}

fn applies(edit: &FieldEdit, facts: Facts<'_>) -> bool {
    edit.condition.as_ref().is_none_or(|condition| condition.holds(facts.variables))
}

/// A decoded path can hold a line end.
fn make_printable(value: &mut [u8]) {
    value.iter_mut().filter(|byte| byte.is_ascii_control() && **byte != b'\t').for_each(|byte| *byte = b' ');
}

fn apply(edit: &FieldEdit, fields: &mut FieldsMut<'_>, facts: Facts<'_>, value: &mut Vec<u8>) {
    let name = edit.name.as_bytes();
    let first = fields.view().iter().position(|field| field.is(name));
    value.clear();
    let template = match (&edit.action, first) {
        (EditAction::Unset, _) => return fields.retain(|field| !field.is(name)),
        (EditAction::SetIfEmpty(_), Some(_)) => return,
        (EditAction::Replace { pattern, by, is_repeated }, _) => {
            for position in 0..fields.view().iter().count() {
                let Some(field) = fields.view().iter().nth(position).filter(|field| field.is(name)) else {
                    continue;
                };
                value.clear();
                // The edit may be what makes the field safe to send.
                if substitute(field.value, pattern, by, *is_repeated, facts, value).is_err() {
                    return fields.retain(|field| !field.is(name));
                }
                make_printable(value);
                fields.replace(position, value.trim_ascii());
            }
            return;
        }
        (EditAction::Append(template) | EditAction::Merge(template), Some(_)) => {
            value.extend(fields.view().spelt(name).take(1).flatten().chain(b", "));
            template
        }
        (EditAction::Set(template), _) => {
            fields.retain(|field| !field.is(name));
            template
        }
        (
            EditAction::Add(template)
            | EditAction::SetIfEmpty(template)
            | EditAction::Append(template)
            | EditAction::Merge(template),
            _,
        ) => template,
    };
    let start = value.len();
    template.expand(facts, Captured::default(), value);
    make_printable(value);
    let is_there =
        || fields.view().spelt(name).flat_map(list::members).any(|member| member == &value[start..]);
    match (&edit.action, first) {
        (EditAction::Merge(_), Some(_)) if is_there() => {}
        (EditAction::Append(_) | EditAction::Merge(_), Some(position)) => {
            fields.replace(position, value.trim_ascii())
        }
        _ => fields.push(name, value.trim_ascii()),
    }
}

fn substitute(
    text: &[u8],
    pattern: &Pattern,
    by: &Template,
    is_repeated: bool,
    facts: Facts<'_>,
    out: &mut Vec<u8>,
) -> Result<(), TooComplex> {
    let mut done = 0;
    while let Some(groups) = pattern.find_from(text, done)? {
        let whole = groups.range(0);
        out.extend_from_slice(&text[done..whole.start.max(done)]);
        by.expand(facts, Captured::of(text, &groups), out);
        if out.len() > HEAD_LIMIT_BYTES {
            return Err(TooComplex);
        }
        let has_advanced = whole.end > done;
        done = whole.end.max(done);
        if !is_repeated || !has_advanced || done == text.len() {
            break;
        }
    }
    out.extend_from_slice(&text[done..]);
    Ok(())
}
