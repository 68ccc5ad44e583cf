//! Reading `RewriteRule`.

use super::super::chosen::{self, Captures};
use super::{Outcome, draft, flags, negation, template};
use crate::config::builder::Builder;
use crate::config::values;
use crate::route::facts::Fact;
use crate::route::partition::rule_identity;
use crate::route::pattern::Pattern;
use crate::route::rewriting::{Effect, Rule, Sequel, Substitution};
use crate::route::template::{Part, Template};

/// httpd allows 10,000, which would hold a worker for too long.
const ROUND_LIMIT: usize = 1000;

/// The flags that bear on each other.
#[derive(Default)]
struct Choices {
    status: Option<u16>,
    is_proxied: bool,
    passes_through: bool,
    keeps_marks: bool,
    splits_at_last_mark: bool,
    spells_space: bool,
    escapes_punctuation: bool,
}

pub(super) fn read(builder: &mut Builder, words: &[String]) -> Outcome {
    let conditions = std::mem::take(&mut builder.layer.rewriting.conditions);
    if conditions.last().is_some_and(|last| last.is_alternative) {
        builder.notice("the rule's last RewriteCond has OR, so as in httpd it applies even if that fails");
    }
    let flags = flags(words)?;
    let (pattern, is_negated) = negation(&words[0]);
    let ignores_case = flags.iter().any(|(name, _)| matches!(&**name, "NC" | "NOCASE"));
    let mut rule = Rule {
        identity: rule_identity(conditions.iter().map(|condition| &condition.text).chain(words)),
        pattern: Pattern::new(pattern, ignores_case)?,
        is_negated,
        conditions,
        substitution: None,
        effect: Effect::Nothing,
        sequel: Sequel::Skip(0),
        is_chained: false,
        skips_subrequests: false,
        assignments: Vec::new(),
        cookies: Vec::new(),
        media_type: None,
    };
    let (mut substitution, mut choices) = (Substitution::default(), Choices::default());
    for (name, value) in &flags {
        read_flag(builder, name, value, &mut rule, &mut substitution, &mut choices)?;
    }
    match (&*words[1], choices.status) {
        (_, Some(status)) if !(300..400).contains(&status) => rule.effect = Effect::Status(status),
        ("-", _) if choices.is_proxied => return Err("P needs a target".into()),
        ("-", Some(_)) => builder.notice("as in httpd, R without a target does not redirect"),
        ("-", None) if choices.passes_through => rule.effect = Effect::PassThrough,
        ("-", None) => {}
        (target, _) => {
            rule.effect =
                read_target(builder, target, Captures::of_rule(&rule), &choices, &mut substitution)?;
            rule.substitution = Some(substitution);
        }
    }
    let is_final = choices.passes_through || choices.is_proxied || matches!(rule.effect, Effect::Status(_));
    if is_final && rule.sequel != Sequel::End {
        rule.sequel = Sequel::Last;
    }
    for (name, value) in &rule.assignments {
        value
            .iter()
            .for_each(|value| chosen::note_assignment(builder, name, value, Captures::of_rule(&rule)));
    }
    draft(builder).rules.push(rule.into());
    Ok(())
}

fn read_flag(
    builder: &mut Builder,
    name: &str,
    value: &str,
    rule: &mut Rule,
    substitution: &mut Substitution,
    choices: &mut Choices,
) -> Outcome {
    let number =
        || values::count(value).map(|count| count as usize).map_err(|cause| format!("{name}: {cause}"));
    let stops = matches!(rule.sequel, Sequel::Last | Sequel::End);
    match name {
        "END" => rule.sequel = Sequel::End,
        "L" | "LAST" | "N" | "NEXT" | "S" | "SKIP" if stops => {}
        "L" | "LAST" => rule.sequel = Sequel::Last,
        "N" | "NEXT" => {
            rule.sequel =
                Sequel::Again(if value.is_empty() { ROUND_LIMIT } else { number()?.min(ROUND_LIMIT) })
        }
        "S" | "SKIP" => rule.sequel = Sequel::Skip(number()?),
        "C" | "CHAIN" => rule.is_chained = true,
        "NS" | "NOSUBREQ" => rule.skips_subrequests = true,
        "F" | "FORBIDDEN" => choices.status = Some(403),
        "G" | "GONE" => choices.status = Some(410),
        "R" | "REDIRECT" => {
            let named =
                values::one_of(value, &[("", 302), ("temp", 302), ("permanent", 301), ("seeother", 303)]);
            let status = named.or_else(|_| values::status(value))?;
            choices.status = choices.status.filter(|earlier| *earlier >= 400).or(Some(status));
        }
        "P" | "PROXY" => choices.is_proxied = true,
        "PT" | "PASSTHROUGH" => choices.passes_through = true,
        "QSA" | "QSAPPEND" => substitution.appends_query = true,
        "QSD" | "QSDISCARD" => substitution.discards_query = true,
        "QSL" | "QSLAST" => choices.splits_at_last_mark = true,
        "NE" | "NOESCAPE" => choices.keeps_marks = true,
        "B" => choices.escapes_punctuation = value.is_empty(),
        "BNP" | "BACKREFNOPLUS" => choices.spells_space = true,
        // What is captured is always escaped for its place, and a file has no path after its name.
        "NC" | "NOCASE" | "BCTLS" | "BNE" | "UNSAFEALLOW3F" | "UNSAFEPREFIXSTAT" | "DPI" | "DISCARDPATH"
        | "UNC" => {}
        "T" | "TYPE" if !value.contains("x-httpd-") => rule.media_type = Some(template(builder, value)?),
        "T" | "TYPE" | "H" | "HANDLER" => {
            builder.notice("quickhit runs no programs, so the paths of this rule get 501");
            choices.status = Some(501);
        }
        "CO" | "COOKIE" => rule.cookies.push(cookie(builder, value)?),
        "E" | "ENV" => rule.assignments.push(match (negation(value), value.split_once(':')) {
            (("", _), _) => return Err("E needs a variable's name".into()),
            ((name, true), _) => (name.into(), None),
            (_, pair) => (
                pair.map_or(value, |pair| pair.0).into(),
                Some(template(builder, pair.unwrap_or_default().1)?),
            ),
        }),
        _ => return Err(format!("{name} is not a flag of a rule")),
    }
    Ok(())
}

/// `NAME:VALUE:DOMAIN[:MINUTES[:PATH[:SECURE[:HTTPONLY[:SAMESITE]]]]]`, or the same after and with semicolons.
fn cookie(builder: &mut Builder, text: &str) -> Result<(Template, Option<i64>), String> {
    let (mut rest, separator) = text.strip_prefix(';').map_or((text, ':'), |rest| (rest, ';'));
    let mut fields = Vec::new();
    while let Some((field, after)) = super::split_outside_braces(rest, separator) {
        fields.push(field);
        rest = after;
    }
    fields.push(rest);
    let field = |position: usize| fields.get(position).copied().filter(|field| !field.is_empty());
    let [name, value, domain, ..] = fields[..] else { return Err("CO needs NAME:VALUE:DOMAIN".into()) };
    let is_on = |position, own: &str| {
        field(position).is_some_and(|word| ["true", "1", own].contains(&&*word.to_ascii_lowercase()))
    };
    let mut line = format!("{name}={value}; path={}; domain={domain}", field(4).unwrap_or("/"));
    line += if is_on(5, "secure") { "; secure" } else { "" };
    line += if is_on(6, "httponly") { "; HttpOnly" } else { "" };
    if let Some(same_site) = field(7).filter(|word| !["0", "false"].contains(word)) {
        line += &format!("; SameSite={same_site}");
    }
    let minutes = field(3)
        .map(|text| text.parse::<i32>().map_err(|_| format!("CO: {text:?} is not a number of minutes")));
    Ok((
        template(builder, &line)?,
        minutes.transpose()?.filter(|minutes| *minutes != 0).map(|minutes| i64::from(minutes) * 60),
    ))
}

fn read_target(
    builder: &mut Builder,
    target: &str,
    captures: Captures,
    choices: &Choices,
    substitution: &mut Substitution,
) -> Result<Effect, String> {
    let target = match target.rsplit_once('?').filter(|_| choices.splits_at_last_mark) {
        Some((path, query)) => format!("{}?{query}", path.replace('?', "\\%3F")),
        None => target.to_owned(),
    };
    substitution.escaped_space =
        choices.escapes_punctuation.then_some(if choices.spells_space { "%20" } else { "+" });
    if choices.is_proxied {
        let url = template(builder, &target)?;
        return read_origin(builder, url, captures, substitution);
    }
    let text = target.strip_prefix("%{DOCUMENT_ROOT}").unwrap_or(&target);
    substitution.text = template(builder, text)?;
    let unescaped = text.replace('\\', "");
    substitution.is_url =
        unescaped.split_once("://").is_some_and(|(scheme, _)| !scheme.contains(['/', '$', '?']))
            || ["mailto:", "news:"].iter().any(|scheme| text.starts_with(scheme));
    let effect = match choices.status {
        Some(status) => Effect::Redirect(status),
        _ if substitution.is_url => Effect::Redirect(302),
        _ if choices.passes_through => Effect::PassThrough,
        _ if builder.layer.section.is_some() || text.len() < target.len() => Effect::File,
        _ => own_path(builder, &substitution.text).map_or(Effect::File, Effect::OwnPath),
    };
    if let Effect::Redirect(_) = effect {
        substitution.may_have_fragment = choices.keeps_marks;
        if let (false, Some(Part::Fact(Fact::Field(_) | Fact::Query))) =
            (substitution.is_url, substitution.text.0.first())
        {
            builder
                .notice("what a client sends cannot choose the site of a redirect, so this target is a path");
        }
    }
    Ok(effect)
}

fn read_origin(
    builder: &mut Builder,
    url: Template,
    captures: Captures,
    substitution: &mut Substitution,
) -> Result<Effect, String> {
    let (site, path) = chosen::split(&url, &captures);
    let has_scheme = site.0.iter().any(|part| matches!(part, Part::Text(text) if text.contains("://")));
    if !has_scheme && !matches!(site.0.first(), Some(Part::Lookup(_) | Part::Fact(Fact::Variable(..)))) {
        // httpd would ask itself for the path.
        substitution.text = url;
        return Ok(Effect::PassThrough);
    }
    let upstream = chosen::upstream(builder, &site, captures, &[])?;
    let is_websocket = site.start().starts_with("ws");
    if builder.config.upstreams[upstream].chosen.is_some() {
        (substitution.is_url, substitution.site_parts) = (true, site.0.len());
        substitution.text = Template([site.0, path.0].concat());
    } else {
        substitution.text = path;
    }
    Ok(Effect::Proxy { upstream, is_websocket })
}

/// httpd takes a target for a file's own path if its first segment exists in `/`. Returns the length of its fixed directory.
fn own_path(builder: &mut Builder, target: &Template) -> Option<usize> {
    let start = target.start().split('?').next()?;
    let (first, _) = start.strip_prefix('/')?.split_once('/')?;
    if first.is_empty() || !std::path::Path::new("/").join(first).exists() {
        return None;
    }
    builder.notice(format!(
        "/{first} exists, so as in httpd the target is a file's own path. With PT it is a URL's"
    ));
    start.rfind('/')
}
