//! The sections that depend on an expression.

use std::sync::Arc;

use super::Context::Anywhere;
use super::{Context, Directive, Outcome, access, section};
use crate::config::builder::Builder;
use crate::config::syntax::Line;
use crate::route::branches::Branch;
use crate::route::expression::Expression;
use crate::route::partition::rule_identity;
use crate::route::pattern::Pattern;
use crate::route::profile::Overrides;
use crate::route::{Citation, Matcher, Stage};

const ANYWHERE: Context = Anywhere(Overrides::ALL);

pub(super) const DIRECTIVES: &[Directive] = &[
    section(
        "<If",
        "\"CONDITION\"",
        ANYWHERE,
        "The requests for which an [expression](expressions.md) holds. It merges after all other sections",
        |builder, words, children| branch(builder, words.first(), false, children),
    ),
    section(
        "<ElseIf",
        "\"CONDITION\"",
        ANYWHERE,
        "The same, unless the `<If>` or an `<ElseIf>` before it holds",
        |builder, words, children| branch(builder, words.first(), true, children),
    ),
    section("<Else", "", ANYWHERE, "The requests that those leave", |builder, _, children| {
        branch(builder, None, true, children)
    }),
];

/// For a place where there is no response yet.
pub(super) fn about_request(builder: &mut Builder, text: &str) -> Result<Expression, String> {
    let expression = Expression::parse(text)?;
    if expression.reads_response() {
        builder.notice(
            "this is judged before there is a response, so the status is 200, and the type and fields are empty. \
             The condition of a Header can see them",
        );
    }
    Ok(expression)
}

/// One whose own heading is wrong is still read, so that its other faults are reported too.
fn branch(
    builder: &mut Builder,
    text: Option<&String>,
    is_alternative: bool,
    children: Vec<Line>,
) -> Outcome {
    let line = Arc::clone(&builder.line);
    let condition = text.map(|text| about_request(builder, text)).transpose();
    if condition.iter().flatten().any(Expression::reads_user) {
        builder.notice("this is judged before any login, so REMOTE_USER is empty. Require expr can see it");
    }
    let earlier = if is_alternative { open_chain(builder) } else { Ok(Vec::new()) };
    if children
        .iter()
        .any(|child| ["Require", "Allow"].iter().any(|name| child.name.eq_ignore_ascii_case(name)))
    {
        access::note_rule(builder);
    }
    // It has no path of its own, so its rewrite rules see all of a file's.
    let rank =
        builder.read_section(Stage::Condition, 0, Matcher::Pattern(Pattern::new("", false)?), children);
    builder.line = line;
    let own = text.cloned().unwrap_or_default();
    let identity = rule_identity(earlier.iter().flatten().chain([&own]));
    let branch =
        Arc::new(Branch { condition: condition.clone().unwrap_or(None), is_alternative, rank, identity });
    builder.change(move |profile| profile.branches.push(Arc::clone(&branch)))?;
    if builder.layer.access.is_limited() {
        return Err("it cannot stand inside <Limit> or <LimitExcept>. Put those inside it".into());
    }
    condition.and(earlier).map(drop)
}

/// The conditions of the last `<If>` of this host or section, and of each `<ElseIf>` since.
fn open_chain(builder: &Builder) -> Result<Vec<String>, String> {
    let mut conditions = Vec::new();
    for Citation { name, words, .. } in builder.layer.changes.iter().rev().map(|change| &*change.line) {
        match &*name.to_ascii_lowercase() {
            "<if" => return Ok([words.clone(), conditions].concat()),
            "<elseif" => conditions.extend_from_slice(words),
            "<else" => break,
            _ => {}
        }
    }
    Err("it must follow an <If> or an <ElseIf> in the same section".into())
}
