//! mod_headers.

use std::sync::Arc;

use super::Maker;
use crate::http::{Field, Fields, FieldsMut, HEAD_LIMIT_BYTES, Name, list};
use crate::policy::{is_forwarding_claim, steering};
use crate::route::Profile;
use crate::route::expression::{Clause, Inputs};
use crate::route::facts::{Fact, Facts};
use crate::route::pattern::{Pattern, TooComplex};
use crate::route::profile::{EditAction, FieldEdit};
use crate::route::template::{Captured, Template};
use crate::route::{Audience, Reads};

/// Allocates nothing once `scratch` has grown. Afterwards, a field that names the site is the operator's.
pub fn edit_request(
    fields: &mut FieldsMut<'_>,
    is_trusted: bool,
    profile: &Profile,
    facts: Facts<'_>,
    scratch: &mut Vec<u8>,
) {
    let facts = rehearsed(facts);
    fields.retain(|field| !names_site(field.name) && (is_trusted || !is_forwarding_claim(&field)));
    if profile.early_edits.is_empty() {
        drop_capabilities(fields, profile);
    }
    for edit in profile.request_edits.iter().filter(|edit| applies(edit, facts)) {
        apply(edit, fields, facts, None, scratch);
    }
}

/// The edits that come before variables and access rules.
pub fn edit_request_early(
    fields: &mut FieldsMut<'_>,
    profile: &Profile,
    facts: Facts<'_>,
    selectors: &mut Vec<u8>,
    scratch: &mut Vec<u8>,
) {
    for edit in profile.early_edits.iter().filter(|edit| is_identifying(edit)) {
        read_all(edit, facts, scratch);
    }
    rehearse_request(&profile.early_edits, facts, selectors, scratch);
    drop_capabilities(fields, profile);
    profile.early_edits.iter().for_each(|edit| apply(edit, fields, rehearsed(facts), None, scratch));
}

/// A client's own would make the origin send markup that nobody expands, and others would get it from the cache.
fn drop_capabilities(fields: &mut FieldsMut<'_>, profile: &Profile) {
    if profile.rules.steering.surrogate && fields.view().iter().any(|field| steering::is_capability(&field)) {
        fields.retain(|field| !steering::is_capability(&field));
    }
}

fn names_site(name: Name) -> bool {
    matches!(name, Name::Host | Name::XForwardedHost | Name::XForwardedProto)
}

pub(super) fn edit_response(
    fields: &mut FieldsMut<'_>,
    status: u16,
    maker: Maker<'_>,
    edits: &[Arc<FieldEdit>],
    facts: Facts<'_>,
) {
    let facts = rehearsed(facts);
    let mut scratch = Vec::new();
    let mut replaced = Vec::<&str>::new();
    for edit in edits {
        // A condition sees what the edits before it have done.
        let holds =
            |clause: &Clause| with_inputs(facts, Some(status), fields.view(), |inputs| clause.holds(inputs));
        if !edit.condition.as_ref().is_none_or(holds) {
            continue;
        }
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
                apply(&merge, fields, facts, Some(status), &mut scratch);
            }
            EditAction::Unset | EditAction::Replace { .. } if must_spare(edit, fields.view(), maker) => {}
            _ => apply(edit, fields, facts, Some(status), &mut scratch),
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

/// Reads all that the edits will read, because the partition must be known before there is a response to edit.
pub fn rehearse(profile: &Profile, facts: Facts<'_>, selectors: &mut Vec<u8>, scratch: &mut Vec<u8>) {
    let identifying = profile.request_edits.iter().filter(|edit| is_identifying(edit));
    let all =
        profile.response_edits.iter().map(|edit| (edit, true)).chain(identifying.map(|edit| (edit, false)));
    for (edit, is_for_response) in all.filter(|(edit, _)| edit.depends_on_request()) {
        let outcome = match &edit.condition {
            Some(Clause::Expression(expression)) if is_for_response => expression.rehearse(facts),
            _ => Some(applies(edit, facts.for_decision())),
        };
        facts.share(outcome.map_or(b"?", |applies| if applies { b"+" } else { b"-" }));
        if outcome != Some(false) {
            read_value(edit, facts, scratch);
        }
    }
    rehearse_request(&profile.request_edits, facts, selectors, scratch);
}

/// An origin seldom names in `Vary` a field that only the operator sets. So one that is made from the client is
/// added to `selectors`, and selects a variant all the same.
fn rehearse_request(
    edits: &[Arc<FieldEdit>],
    facts: Facts<'_>,
    selectors: &mut Vec<u8>,
    scratch: &mut Vec<u8>,
) {
    let counts = |edit: &&Arc<FieldEdit>| edit.depends_on_request() && !only_forwards_address(edit);
    for edit in edits.iter().filter(counts) {
        let own = Audience::default();
        read_all(edit, facts.narrowing(&own).for_decision(), scratch);
        facts.include(&own);
        // Without a field, the origin gets only what a client could have sent.
        let adds = !matches!(edit.action, EditAction::Unset);
        if adds && own.reads().has(Reads::CLIENT) && !is_identifying(edit) {
            selectors.extend(edit.name.bytes().chain([b',']));
        }
    }
}

fn read_all(edit: &FieldEdit, facts: Facts<'_>, scratch: &mut Vec<u8>) {
    if applies(edit, facts.for_decision()) {
        read_value(edit, facts, scratch);
    }
}

fn read_value(edit: &FieldEdit, facts: Facts<'_>, scratch: &mut Vec<u8>) {
    scratch.clear();
    for fact in holes(edit) {
        match fact {
            Fact::Computed(expression) => expression.rehearse(facts),
            fact => fact.write(facts, scratch),
        }
    }
}

/// With a `status`, the fields are those of the response.
fn with_inputs<T>(
    facts: Facts<'_>,
    status: Option<u16>,
    fields: Fields<'_>,
    act: impl FnOnce(Inputs<'_>) -> T,
) -> T {
    let field = |name: &[u8], out: &mut Vec<u8>| {
        fields.iter().filter(|field| field.is(name)).fold(false, |after_first, field| {
            out.extend_from_slice(if after_first { b", " } else { b"" });
            out.extend_from_slice(field.value);
            true
        })
    };
    act(Inputs { response: status.map(|status| (status, &field as _)), ..facts.into() })
}

/// For the edits themselves, whose readings are recorded already.
fn rehearsed(facts: Facts<'_>) -> Facts<'_> {
    facts.unrecorded()
}

fn holes(edit: &FieldEdit) -> impl Iterator<Item = &Fact> {
    edit.template().into_iter().flat_map(Template::facts)
}

/// Whether it tells the origin the site or the user.
fn is_identifying(edit: &FieldEdit) -> bool {
    names_site(Name::of(edit.name.as_bytes()))
        || holes(edit).any(|fact| match fact {
            Fact::Computed(expression) => expression.reads_user(),
            fact => *fact == Fact::User,
        })
}

/// `X-Forwarded-For` tells every origin as much, and an entry for each address would be no cache.
fn only_forwards_address(edit: &FieldEdit) -> bool {
    let spelling = edit.name.as_bytes();
    let describes_connection = |fact: &Fact| match fact {
        Fact::Field(name) => name.eq_ignore_ascii_case("host"),
        other => !matches!(other, Fact::Variable(..) | Fact::User | Fact::Computed(_)),
    };
    is_forwarding_claim(&Field { name: Name::of(spelling), spelling, value: b"" })
        && edit.condition.is_none()
        && holes(edit).all(describes_connection)
}

fn applies(edit: &FieldEdit, facts: Facts<'_>) -> bool {
    edit.condition.as_ref().is_none_or(|condition| condition.holds(facts.into()))
}

/// A decoded path can hold a line end.
fn make_printable(value: &mut [u8]) {
    value.iter_mut().filter(|byte| byte.is_ascii_control() && **byte != b'\t').for_each(|byte| *byte = b' ');
}

fn apply(
    edit: &FieldEdit,
    fields: &mut FieldsMut<'_>,
    facts: Facts<'_>,
    status: Option<u16>,
    value: &mut Vec<u8>,
) {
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
                let replace =
                    |inputs: Inputs<'_>| substitute(field.value, pattern, by, *is_repeated, inputs, value);
                if with_inputs(facts, status, fields.view(), replace).is_err() {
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
        (
            EditAction::Set(template)
            | EditAction::Add(template)
            | EditAction::SetIfEmpty(template)
            | EditAction::Append(template)
            | EditAction::Merge(template),
            _,
        ) => template,
    };
    let start = value.len();
    with_inputs(facts, status, fields.view(), |inputs| template.expand(inputs, Captured::default(), value));
    if let EditAction::Set(_) = edit.action {
        fields.retain(|field| !field.is(name));
    }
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
    inputs: Inputs<'_>,
    out: &mut Vec<u8>,
) -> Result<(), TooComplex> {
    let mut done = 0;
    while let Some(groups) = pattern.find_from(text, done)? {
        let whole = groups.range(0);
        out.extend_from_slice(&text[done..whole.start.max(done)]);
        by.expand(inputs, Captured::of(text, &groups), out);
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
