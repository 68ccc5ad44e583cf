//! mod_proxy.

use std::sync::Arc;

use super::Context::{Host, Path};
use super::chosen::{self, Captures};
use super::sections::url_prefix;
use super::{Directive, Outcome, balancers, directive};
use crate::config::builder::{Builder, OpenSection};
use crate::config::upstream::Member;
use crate::config::{Upstream, values};
use crate::route::facts::Fact;
use crate::route::pattern::Pattern;
use crate::route::profile::{Reversal, Via};
use crate::route::template::{Part, Template, group_hole};
use crate::route::{Matcher, ProxyRule, ProxyTarget, Stage};

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "ProxyPass",
        "[PATH] URL|! [PARAMETER]...",
        Path,
        "Send a path and all below it to an origin, or with `!` do not. The first that matches wins. In a `<Location>` the path is left out",
        |builder, words| pass(builder, words, |path| url_prefix(path).map(Matcher::Prefix)),
    ),
    directive(
        "ProxyPassMatch",
        "[REGEX] URL|! [PARAMETER]...",
        Path,
        "The same, with `$1` to `$9` in the URL. Without any, the whole path is appended",
        |builder, words| pass(builder, words, |regex| Pattern::new(regex, false).map(Matcher::Pattern)),
    ),
    directive(
        "ProxyPassReverse",
        "[PATH] URL [interpolate]...",
        Path,
        "Rewrite the origin's URL in `Location`, `Content-Location` and `URI`",
        reverse,
    ),
    directive(
        "ProxyPassReverseCookiePath",
        "INTERNAL PUBLIC [interpolate]",
        Path,
        "Rewrite `Path` in `Set-Cookie`",
        |builder, words| {
            let reversal = Reversal::CookiePath { internal: words[0].clone(), public: words[1].clone() };
            add_reversal(builder, reversal, &words[2..])
        },
    ),
    directive(
        "ProxyPassReverseCookieDomain",
        "INTERNAL PUBLIC [interpolate]",
        Path,
        "Rewrite `Domain` in `Set-Cookie`",
        |builder, words| {
            let reversal = Reversal::CookieDomain { internal: words[0].clone(), public: words[1].clone() };
            add_reversal(builder, reversal, &words[2..])
        },
    ),
    directive(
        "ProxyPassInterpolateEnv",
        "On|Off",
        Path,
        "Fill in `${VARIABLE}` in the lines that end in `interpolate`. It holds for the whole host",
        |builder, words| {
            let on = values::switch(&words[0])?;
            if on || builder.layer.section.is_none() {
                let forwarding = &mut builder.host().forwarding;
                forwarding.interpolates = Some(on);
                forwarding.reads_variables |= on;
            }
            Ok(())
        },
    ),
    directive(
        "ProxyPassInherit",
        "On|Off",
        Host,
        "With Off, a virtual host does not have the main server's `ProxyPass` lines",
        |builder, words| {
            values::switch(&words[0]).map(|on| builder.host().forwarding.inherits_rules = Some(on))
        },
    ),
    directive(
        "ProxyAddHeaders",
        "On|Off",
        Path,
        "With Off, the origin gets no `X-Forwarded-*` of ours",
        |builder, words| {
            let on = values::switch(&words[0])?;
            builder.change(move |profile| profile.omits_forwarding_fields = !on)
        },
    ),
    directive(
        "ProxyVia",
        "On|Off|Full|Block",
        Path,
        "With Off or Block, quickhit adds no `Via`, and finds loops by `CDN-Loop`. Block also removes a request's own",
        |builder, words| {
            let choices =
                [("On", Via::Added), ("Full", Via::Added), ("Off", Via::Passed), ("Block", Via::Removed)];
            let via = values::one_of(&words[0], &choices)?;
            builder.change(move |profile| profile.via = via)
        },
    ),
];

fn pass(builder: &mut Builder, words: &[String], read: fn(&str) -> Result<Matcher, String>) -> Outcome {
    let (matcher, words, section) = match (&builder.layer.section, words) {
        (None, [tilde, regex, rest @ ..]) if tilde == "~" => {
            (Matcher::Pattern(Pattern::new(regex, false)?), rest, None)
        }
        (None, _) => (read(&words[0])?, &words[1..], None),
        (Some(_), [path, ..]) if path.starts_with('/') => {
            return Err("inside <Location> it takes no path".into());
        }
        (Some(OpenSection { stage: Stage::Location, matcher, rank, .. }), _) => {
            (matcher.clone(), words, Some(*rank))
        }
        _ => return Err("the only sections that it may stand in are <Location> and <VirtualHost>".into()),
    };
    let (url, parameters) = words.split_first().ok_or("expected a path, and then a URL or !")?;
    let target = if url == "!" { None } else { Some(target(builder, url, parameters, &matcher)?) };
    let rule = ProxyRule { matcher, target };
    match section {
        Some(rank) => builder.config.hosts.sections[rank.index()].proxy = Some(rule),
        None => builder.host().proxies.push(rule),
    }
    Ok(())
}

fn target(
    builder: &mut Builder,
    url: &str,
    parameters: &[String],
    matcher: &Matcher,
) -> Result<ProxyTarget, String> {
    let mut parameters = parameters.to_vec();
    let mut has =
        |keyword: &str| parameters.extract_if(.., |word| word.eq_ignore_ascii_case(keyword)).count() > 0;
    // `noquery` is about FastCGI's variables.
    let [keeps_spelling, interpolates, _] = ["nocanon", "interpolate", "noquery"].map(&mut has);
    let pattern = match matcher {
        Matcher::Pattern(pattern) => Some(pattern),
        Matcher::Prefix(path) if interpolates && path.contains("${") => {
            return Err("a variable can stand only in the URL. RewriteRule with P can match by one".into());
        }
        Matcher::Prefix(_) => None,
    };
    let template = Template::parse(url, |text| {
        let variable = text.strip_prefix("${").and_then(|rest| rest.split_once('}')).filter(|_| interpolates);
        let variable = variable.map(|(name, rest)| (Part::Fact(Fact::Variable(name.into(), "")), rest));
        Ok(variable.or_else(|| pattern.and(group_hole(text))))
    })?;
    let captures = Captures::of(pattern);
    let (site, path) = chosen::split(&template, &captures);
    let upstream = chosen::upstream(builder, &site, captures, &parameters)?;
    let is_chosen = builder.config.upstreams[upstream].chosen.is_some();
    let site = if is_chosen { Some(site) } else { interpolates.then(Template::default) };
    Ok(ProxyTarget { upstream, path, site, keeps_spelling, is_websocket: url.starts_with("ws") })
}

/// Whether the URL is that of an application server which does not speak HTTP.
pub(super) fn is_for_program(url: &str) -> bool {
    let url = url.strip_prefix("unix:").and_then(|rest| rest.split_once('|')).map_or(url, |(_, url)| url);
    let scheme = url.split_once("://").unwrap_or_default().0;
    ["fcgi", "ajp", "uwsgi", "scgi", "ftp"].iter().any(|known| scheme.eq_ignore_ascii_case(known))
}

pub(super) fn upstream(builder: &mut Builder, site: &str, parameters: &[String]) -> Result<usize, String> {
    if is_for_program(site) {
        balancers::tune(builder, &mut Default::default(), parameters)?;
        builder.notice("quickhit speaks only HTTP to origins, so these paths get 501");
        return Ok(builder.upstream(Upstream { name: site.into(), ..Upstream::default() }));
    }
    if let Some(name) = balancers::name_in(site) {
        balancers::set(builder, name.clone(), parameters)?;
        return Ok(balancers::refer_to(builder, name));
    }
    let mut member = Member::at(site, builder.default_tuning.clone(), builder.host)
        .map_err(|cause| format!("{site:?}: {cause}"))?;
    balancers::tune(builder, &mut member.tuning, parameters)?;
    Ok(builder.upstream(Upstream::of(member)))
}

/// Into where the origin is, and the path.
pub(super) fn split_url(url: &str) -> (&str, &str) {
    let Some(after_scheme) = url
        .find('|')
        .filter(|_| url.starts_with("unix:"))
        .map_or(url.find("://"), |bar| Some(bar + url[bar..].find("://")?))
        .map(|at| at + 3)
    else {
        return (url, "");
    };
    url.split_at(url[after_scheme..].find(['/', '?', '$']).map_or(url.len(), |at| after_scheme + at))
}

fn reverse(builder: &mut Builder, words: &[String]) -> Outcome {
    let is_keyword =
        |word: &String| !word.contains('/') && (word.contains('=') || !word.contains([':', '$']));
    let (public, internal, rest) = match (words, &builder.layer.section) {
        ([public, internal, rest @ ..], _) if !is_keyword(internal) => (public.clone(), internal, rest),
        (
            [internal, rest @ ..],
            Some(OpenSection { stage: Stage::Location, matcher: Matcher::Prefix(path), .. }),
        ) => (path.clone(), internal, rest),
        ([internal, rest @ ..], Some(OpenSection { stage, rank, .. })) => {
            let words = &builder.config.hosts.sections[rank.index()].line.words;
            let path =
                fixed_start(words.last().filter(|_| *stage == Stage::Location).map_or("", String::as_str));
            builder.notice(format!("this section is not one path, so {internal} becomes {path}"));
            (path, internal, rest)
        }
        _ => return Err("it needs a path as well as a URL, except in a section".into()),
    };
    let internal = match (
        balancers::name_in(internal),
        internal.split_once('|').filter(|_| internal.starts_with("unix:")),
    ) {
        (Some(name), _) => format!("{name}{}", &internal[name.len()..]),
        (_, Some((_, url))) => url.into(),
        _ => internal.strip_prefix("ws").map_or(internal.clone(), |rest| format!("http{rest}")),
    };
    add_reversal(builder, Reversal::Url { internal, public }, rest)
}

/// The path that all matches of a section's pattern begin with.
fn fixed_start(pattern: &str) -> String {
    let pattern = pattern.trim_start_matches(['^', '(']).replace("\\/", "/");
    let end = pattern.find(['\\', '.', '*', '+', '?', '(', ')', '[', '{', '|', '$']).unwrap_or(pattern.len());
    if pattern.starts_with('/') { pattern[..end].into() } else { "/".into() }
}

/// As in httpd, a last word other than `interpolate` means nothing.
fn add_reversal(builder: &mut Builder, mut reversal: Reversal, rest: &[String]) -> Outcome {
    let (keywords, others): (Vec<_>, Vec<_>) =
        rest.iter().partition(|word| word.eq_ignore_ascii_case("interpolate"));
    others.iter().for_each(|word| builder.notice(format!("as in httpd, {word:?} has no effect here")));
    if !keywords.is_empty() {
        reversal = Reversal::Interpolated(reversal.into());
    }
    let reversal = Arc::new(reversal);
    builder.change(move |profile| profile.reversals.push(Arc::clone(&reversal)))
}
