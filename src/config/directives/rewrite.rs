//! The part of mod_rewrite that proxies use. Any other form is an error.

use super::Context::Host;
use super::{Directive, Outcome, directive, proxy};
use crate::config::builder::Builder;
use crate::config::values;
use crate::route::facts::Fact;
use crate::route::partition::rule_identity;
use crate::route::pattern::Pattern;
use crate::route::rewriting::{CONDITION_GROUPS, Condition, Effect, Rule, Substitution};
use crate::route::template::{Part, Template, fact_hole, group_hole};

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "RewriteEngine",
        "On|Off",
        Host,
        "As in httpd, each host has its own rules, and its own switch",
        |builder, words| values::switch(&words[0]).map(|on| builder.host().rewrites.is_on = on),
    ),
    directive(
        "RewriteCond",
        "TEXT [!]REGEX|[!]=TEXT [FLAGS]",
        Host,
        "A condition for the next rule. The flags are `NC` and `OR`",
        condition,
    ),
    directive(
        "RewriteRule",
        "REGEX TARGET|- [FLAGS]",
        Host,
        "Rules come before `ProxyPass`. The flags are `L`, `R`, `F`, `P`, `PT`, `NC`, `QSA` and `E`",
        rule,
    ),
];

/// Each flag with its value.
fn flags(words: &[String]) -> Result<Vec<(String, String)>, String> {
    let flags = words.get(2).map_or("[]", String::as_str);
    let inner = flags.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let inner = inner.ok_or_else(|| format!("{flags:?} is not a list of flags such as [L,NC]"))?;
    let flags = inner.split(',').map(str::trim).filter(|flag| !flag.is_empty());
    let flags = flags.map(|flag| flag.split_once('=').unwrap_or((flag, "")));
    Ok(flags.map(|(name, value)| (name.to_ascii_uppercase(), value.into())).collect())
}

fn template(text: &str) -> Result<Template, String> {
    let template = Template::parse(text, |text| match text.as_bytes() {
        [b'$', b'{', ..] => Err("maps are not supported".into()),
        [b'%', digit @ b'0'..=b'9', ..] => {
            Ok(Some((Part::Group(CONDITION_GROUPS + usize::from(digit - b'0')), &text[2..])))
        }
        [b'\\', 0..128, ..] => Ok(Some((Part::Text(text[1..2].into()), &text[2..]))),
        _ => Ok(fact_hole(text)?.or_else(|| group_hole(text))),
    })?;
    if template.facts().any(|fact| matches!(fact, Fact::Variable(..) | Fact::User)) {
        return Err("variables and the user are not known yet when rules run".into());
    }
    Ok(template)
}

fn negation(text: &str) -> (&str, bool) {
    text.strip_prefix('!').map_or((text, false), |rest| (rest, true))
}

fn condition(builder: &mut Builder, words: &[String]) -> Outcome {
    let (subject, test, flags) = (&words[0], &words[1], flags(words)?);
    let (mut ignores_case, mut is_alternative) = (false, false);
    for (name, _) in flags {
        match name.as_str() {
            "NC" | "NOCASE" => ignores_case = true,
            "OR" | "ORNEXT" => is_alternative = true,
            _ => return Err(format!("the flag {name} is not supported: expected NC or OR")),
        }
    }
    let (test, is_negated) = negation(test);
    let is_file_test = matches!(
        test.as_bytes(),
        [b'-', b'd' | b'f' | b'F' | b'h' | b'H' | b'l' | b'L' | b's' | b'U' | b'x']
    );
    let is_ordering =
        ["<", ">", "-eq", "-ne", "-lt", "-le", "-gt", "-ge"].iter().any(|start| test.starts_with(start));
    if is_file_test || is_ordering || subject.eq_ignore_ascii_case("expr") {
        return Err("only a regular expression or =TEXT is supported as the test".into());
    }
    let compared = test.strip_prefix('=').filter(|text| !text.is_empty());
    let exact = compared.map(|text| format!("^{}$", pcre2::escape(if text == "\"\"" { "" } else { text })));
    let condition = Condition {
        text: words.join(" "),
        subject: template(subject)?,
        pattern: Pattern::new(exact.as_deref().unwrap_or(test), ignores_case)?,
        is_comparison: compared.is_some(),
        is_negated,
        is_alternative,
    };
    builder.host().rewrites.pending.push(condition);
    Ok(())
}

fn rule(builder: &mut Builder, words: &[String]) -> Outcome {
    let conditions = std::mem::take(&mut builder.host().rewrites.pending);
    if conditions.last().is_some_and(|last| last.is_alternative) {
        return Err("its last RewriteCond has OR, which in httpd makes all of them pass".into());
    }
    let (pattern, target, flags) = (&words[0], &words[1], flags(words)?);
    let (mut effects, mut assignments) = (Vec::new(), Vec::new());
    let (mut is_last, mut ignores_case, mut appends_query) = (false, false, false);
    let mut path = target.as_str();
    for (name, value) in &flags {
        match name.as_str() {
            "L" | "LAST" => is_last = true,
            "NC" | "NOCASE" => ignores_case = true,
            "QSA" | "QSAPPEND" => appends_query = true,
            "F" | "FORBIDDEN" => effects.push(Effect::Status(403)),
            "R" | "REDIRECT" => effects.push(redirection(value)?),
            "PT" | "PASSTHROUGH" => effects.push(Effect::PassThrough),
            "P" | "PROXY" => {
                let (site, rest) = fixed_site(target)?;
                let (upstream, is_websocket) = (proxy::upstream(builder, site, &[])?, site.starts_with("ws"));
                effects.push(Effect::Proxy { upstream, is_websocket });
                path = rest;
            }
            "E" | "ENV" => assignments.push(match (negation(value), value.split_once(':')) {
                (("", _), _) => return Err("E needs a variable's name".into()),
                ((name, true), _) => (name.into(), None),
                (_, pair) => {
                    (pair.map_or(&**value, |pair| pair.0).into(), Some(template(pair.unwrap_or_default().1)?))
                }
            }),
            _ => {
                return Err(format!(
                    "the flag {name} is not supported: expected L, R, F, P, PT, NC, QSA or E"
                ));
            }
        }
    }

    let substitution = (target != "-").then(|| substitution(path, appends_query)).transpose()?;
    let effect = match (&effects[..], &substitution) {
        ([_, _, ..], _) => return Err("R, F, P and PT exclude each other".into()),
        ([Effect::Redirect(_)], None) => return Err("a redirect needs a target".into()),
        ([Effect::Redirect(_)], Some(Substitution { is_url: false, path, .. }))
            if matches!(
                path.0.first(),
                Some(Part::Group(CONDITION_GROUPS..) | Part::Fact(Fact::Field(_) | Fact::Query))
            ) =>
        {
            return Err("a client could choose any site. Start the target with / or with a scheme".into());
        }
        ([Effect::PassThrough], Some(Substitution { is_url: true, .. })) => {
            return Err("PT needs a path".into());
        }
        ([effect], _) => *effect,
        ([], None) => Effect::Nothing,
        ([], Some(Substitution { is_url: true, .. })) => Effect::Redirect(302),
        ([], Some(substitution)) => check_not_on_disk(&substitution.path).map(|()| Effect::File)?,
    };
    let identity = rule_identity(conditions.iter().map(|condition| &condition.text).chain(words));
    let (pattern, is_negated) = negation(pattern);
    builder.host().rewrites.rules.push(Rule {
        identity,
        pattern: Pattern::new(pattern, ignores_case)?,
        is_negated,
        conditions,
        substitution,
        is_last: is_last || matches!(effect, Effect::PassThrough | Effect::Proxy { .. } | Effect::Status(_)),
        effect,
        assignments,
    });
    Ok(())
}

fn redirection(value: &str) -> Result<Effect, String> {
    let named = values::one_of(value, &[("", 302), ("temp", 302), ("permanent", 301), ("seeother", 303)]);
    let status = named.or_else(|_| values::status(value))?;
    Ok(if (300..400).contains(&status) { Effect::Redirect(status) } else { Effect::Status(status) })
}

fn fixed_site(target: &str) -> Result<(&str, &str), String> {
    let (site, _) = proxy::split_url(target);
    let site = site.strip_suffix("%{REQUEST_URI}").unwrap_or(site);
    let rest = &target[site.len()..];
    if !site.contains("://")
        || site.contains('%')
        || (rest.starts_with('$') && site.ends_with(['/', '.', '-', ':']))
    {
        return Err("with P, the target must be a URL whose host and port are fixed".into());
    }
    Ok((site, rest))
}

fn substitution(text: &str, appends_query: bool) -> Result<Substitution, String> {
    let (path, query) = text.split_once('?').map_or((text, None), |(path, query)| (path, Some(query)));
    Ok(Substitution {
        is_url: path.split_once("://").is_some_and(|(scheme, _)| !scheme.contains(['/', '$']))
            || ["mailto:", "news:"].iter().any(|scheme| path.starts_with(scheme)),
        path: template(path)?,
        query: query.map(template).transpose()?,
        appends_query,
    })
}

/// httpd takes a target for a file's own path if its first segment exists in `/`.
fn check_not_on_disk(path: &Template) -> Outcome {
    match path.start().strip_prefix('/').and_then(|rest| rest.split_once('/')) {
        Some((first, _)) if !first.is_empty() && std::path::Path::new("/").join(first).exists() => {
            Err(format!(
                "/{first} exists, so httpd would read the target as a file's own path. Use AliasMatch for that, or add PT"
            ))
        }
        _ => Ok(()),
    }
}
