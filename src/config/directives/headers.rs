//! mod_headers, mod_env and mod_setenvif.

use std::sync::Arc;

use super::Context::Anywhere;
use super::{Context, Directive, Outcome, caching, chosen, conditions, directive};
use crate::config::builder::Builder;
use crate::http::{Field, Name, is_token};
use crate::policy::is_forwarding_claim;
use crate::route::ENABLING_VARIABLE;
use crate::route::expression::Clause;
use crate::route::facts::Fact;
use crate::route::pattern::Pattern;
use crate::route::profile::{EditAction, FieldEdit, Overrides, Providers};
use crate::route::template::Template;
use crate::route::variables::{Setter, Subject, Trigger};

const FILE_INFO: Context = Anywhere(Overrides::FILE_INFO);
/// Variables by which httpd works around old software.
const IDLE_VARIABLES: &str = "nokeepalive downgrade-1.0 force-response-1.0 force-no-vary redirect-carefully \
    force-proxy-request-1.0 proxy-nokeepalive proxy-initial-not-pooled proxy-sendchunked proxy-sendcl";

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "Header",
        "[always] ACTION NAME [VALUE]... [env=[!]VARIABLE|expr=CONDITION]",
        FILE_INFO,
        "Edit a response before it is stored: `set`, `setifempty`, `add`, `append`, `merge`, `unset`, `echo`, `edit` or `edit*`. With `always`, quickhit's own too",
        |builder, words| {
            let Some(edit) = edit(builder, words)? else { return Ok(()) };
            builder.change(move |profile| profile.response_edits.push(Arc::clone(&edit)))
        },
    ),
    directive(
        "RequestHeader",
        "ACTION NAME [VALUE]... [early|env=[!]VARIABLE|expr=CONDITION]",
        FILE_INFO,
        "The same for a request, before the cache and the origin see it. With `early`, before it is routed",
        |builder, words| {
            let Some(edit) = edit(builder, words)? else { return Ok(()) };
            // A stranger's forwarding fields are dropped later, so those are edited after that.
            let field =
                Field { name: Name::of(edit.name.as_bytes()), spelling: edit.name.as_bytes(), value: b"" };
            let says_early = words.last().is_some_and(|word| word.eq_ignore_ascii_case("early"))
                && words.len() > 2 + usize::from(edit.template().is_some());
            let is_early = says_early && !is_forwarding_claim(&field) && field.name != Name::Host;
            builder.change(move |profile| {
                (if is_early { &mut profile.early_edits } else { &mut profile.request_edits })
                    .push(Arc::clone(&edit))
            })
        },
    ),
    directive(
        "SetEnv",
        "NAME [VALUE]",
        FILE_INFO,
        "Set a variable. `no-cache` prevents storing but not hits. `cache-enable`, as `mem`, `disk` or `none`, outranks `CacheEnable` and `CacheDisable`",
        |builder, words| {
            let value = Template::literal(words.get(1).map_or("", String::as_str));
            add_setter(builder, Setter { test: None, assignments: vec![(words[0].clone(), Some(value))] })
        },
    ),
    directive(
        "UnsetEnv",
        "NAME...",
        FILE_INFO,
        "Unset variables. For `cache-enable` that means `none`",
        |builder, words| {
            add_setter(
                builder,
                Setter { test: None, assignments: words.iter().map(|name| (name.clone(), None)).collect() },
            )
        },
    ),
    directive(
        "SetEnvIf",
        "SUBJECT REGEX NAME[=VALUE]...",
        FILE_INFO,
        "Set variables, or with `!NAME` unset them, by a header, a variable, `Request_URI`, `Request_Method`, `Request_Protocol`, `Remote_Addr` or `Server_Addr`",
        |builder, words| set_if(builder, &words[0], &words[1..], false),
    ),
    directive(
        "SetEnvIfNoCase",
        "SUBJECT REGEX NAME[=VALUE]...",
        FILE_INFO,
        "The same in any letter case",
        |builder, words| set_if(builder, &words[0], &words[1..], true),
    ),
    directive(
        "SetEnvIfExpr",
        "\"CONDITION\" NAME[=VALUE]...",
        FILE_INFO,
        "The same by an [expression](expressions.md)",
        |builder, words| {
            let expression = conditions::about_request(builder, &words[0])?;
            set_on(builder, Trigger::Expression(expression), &words[1..])
        },
    ),
    directive(
        "BrowserMatch",
        "REGEX NAME[=VALUE]...",
        FILE_INFO,
        "`SetEnvIf User-Agent`",
        |builder, words| set_if(builder, "User-Agent", words, false),
    ),
    directive(
        "BrowserMatchNoCase",
        "REGEX NAME[=VALUE]...",
        FILE_INFO,
        "`SetEnvIfNoCase User-Agent`",
        |builder, words| set_if(builder, "User-Agent", words, true),
    ),
];

/// `None` if the edit is skipped, or is no edit.
fn edit(builder: &mut Builder, words: &[String]) -> Result<Option<Arc<FieldEdit>>, String> {
    let always = words[0].eq_ignore_ascii_case("always");
    let words = &words[usize::from(always || words[0].eq_ignore_ascii_case("onsuccess"))..];
    let [action, name, rest @ ..] = words else {
        return Err("expected an action and a header's name".into());
    };
    let (action, name) = (action.to_ascii_lowercase(), name.strip_suffix(':').unwrap_or(name));
    let (action, rest) = match (action.as_str(), rest) {
        ("unset", rest) => (EditAction::Unset, rest),
        ("echo", [] | [_]) if builder.line.name.eq_ignore_ascii_case("Header") => {
            return echo(builder, name, rest.first()).map(|()| None);
        }
        ("echo", _) => return Err("expected Header echo REGEX, and at most a condition".into()),
        ("set", [value, rest @ ..]) => (EditAction::Set(Template::field_value(value)?), rest),
        ("setifempty", [value, rest @ ..]) => (EditAction::SetIfEmpty(Template::field_value(value)?), rest),
        ("add", [value, rest @ ..]) => (EditAction::Add(Template::field_value(value)?), rest),
        ("append", [value, rest @ ..]) => (EditAction::Append(Template::field_value(value)?), rest),
        ("merge", [value, rest @ ..]) => (EditAction::Merge(Template::field_value(value)?), rest),
        ("edit" | "edit*", [regex, by, rest @ ..]) => {
            let (pattern, by) = (Pattern::new(regex, false)?, Template::field_value(by)?.and_groups());
            (EditAction::Replace { pattern, by, is_repeated: action == "edit*" }, rest)
        }
        ("set" | "setifempty" | "add" | "append" | "merge" | "edit" | "edit*", _) => {
            return Err(format!("{action} needs a value"));
        }
        _ => {
            return Err(format!(
                "{action:?} is not one of set, setifempty, add, append, merge, unset, echo, edit and edit*"
            ));
        }
    };
    let condition = match rest {
        [] => None,
        [word] if word.eq_ignore_ascii_case("early") => None,
        [word] => Some(Clause::parse(word)?),
        _ => return Err("there are too many words. A value with spaces needs quotes".into()),
    };
    if !is_token(name.as_bytes()) {
        return Err(format!("{name:?} is not a header name"));
    }
    let known = Name::of(name.as_bytes());
    if known.is_hop_by_hop() || matches!(known, Name::ContentLength | Name::ContentRange | Name::Expect) {
        builder.notice(format!(
            "edits of {name} are skipped: it belongs to the connection, or frames the message"
        ));
        return Ok(None);
    }
    Ok(Some(Arc::new(FieldEdit { name: name.into(), action, always, condition })))
}

fn echo(builder: &mut Builder, regex: &str, condition: Option<&String>) -> Outcome {
    let (pattern, clause) =
        (Pattern::new(regex, true)?, condition.map(|word| Clause::parse(word)).transpose()?);
    if clause.iter().filter_map(Clause::expression).any(|expression| expression.reads_response()) {
        return Err("the condition of echo can read only the request".into());
    }
    builder.change(move |profile| profile.echoes.push((pattern.clone(), clause.clone())))
}

fn set_if(builder: &mut Builder, subject: &str, words: &[String], ignores_case: bool) -> Outcome {
    let is_name = subject.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let subject = match subject.to_ascii_lowercase().as_str() {
        "remote_addr" | "remote_host" | "server_addr" | "request_method" | "request_protocol"
        | "request_uri" => Subject::Fact(Fact::named(subject)?),
        _ if is_name => Subject::Named(subject.into()),
        _ => Subject::Matching(Pattern::new(subject, ignores_case)?),
    };
    set_on(builder, Trigger::Match(subject, Pattern::new(&words[0], ignores_case)?), &words[1..])
}

fn set_on(builder: &mut Builder, trigger: Trigger, words: &[String]) -> Outcome {
    let assignment = |word: &String| match (word.strip_prefix('!'), word.split_once('=')) {
        (Some(name), _) => (name.into(), None),
        (_, Some((name, value))) => (name.into(), Some(Template::with_groups(value))),
        _ => (word.clone(), Some(Template::literal("1"))),
    };
    add_setter(builder, Setter { test: Some(trigger), assignments: words.iter().map(assignment).collect() })
}

fn add_setter(builder: &mut Builder, setter: Setter) -> Outcome {
    for (name, value) in &setter.assignments {
        if let Some(value) = value {
            let pattern = match &setter.test {
                Some(Trigger::Match(_, pattern)) => Some(pattern),
                _ => None,
            };
            chosen::note_assignment(builder, name, value, chosen::Captures::of(pattern));
        }
        if IDLE_VARIABLES.split_whitespace().any(|idle| idle == name) {
            builder.harmless_notice(
                "variables that make httpd work around old software, such as nokeepalive, have no effect",
            );
        }
        if let Some(value) =
            value.as_ref().filter(|_| name.eq_ignore_ascii_case(ENABLING_VARIABLE)).map(Template::start)
        {
            match Providers::named(value.as_bytes()) {
                Some(providers) => caching::note_use(builder, providers),
                None if value.eq_ignore_ascii_case("none") => {}
                None => return Err(format!("{ENABLING_VARIABLE} must be mem, disk or none, not {value:?}")),
            }
        }
    }
    let setter = Arc::new(setter);
    builder.change(move |profile| profile.setters.push(Arc::clone(&setter)))
}
