//! mod_proxy.

use std::sync::Arc;

use super::Context::Path;
use super::sections::url_prefix;
use super::{Directive, Outcome, balancers, directive};
use crate::config::builder::{Builder, OpenSection};
use crate::config::upstream::Member;
use crate::config::{Upstream, values};
use crate::route::pattern::Pattern;
use crate::route::profile::{Reversal, Via};
use crate::route::template::{Part, Template};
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
        "The same, with `$1` to `$9` in the URL's path. Without any, the whole path is appended",
        |builder, words| pass(builder, words, |regex| Pattern::new(regex, false).map(Matcher::Pattern)),
    ),
    directive(
        "ProxyPassReverse",
        "[PATH] URL",
        Path,
        "Rewrite the origin's URL in `Location` and `Content-Location`",
        reverse,
    ),
    directive(
        "ProxyPassReverseCookiePath",
        "INTERNAL PUBLIC",
        Path,
        "Rewrite `Path` in `Set-Cookie`",
        |builder, words| {
            add_reversal(
                builder,
                Reversal::CookiePath { internal: words[0].clone(), public: words[1].clone() },
            )
        },
    ),
    directive(
        "ProxyPassReverseCookieDomain",
        "INTERNAL PUBLIC",
        Path,
        "Rewrite `Domain` in `Set-Cookie`",
        |builder, words| {
            add_reversal(
                builder,
                Reversal::CookieDomain { internal: words[0].clone(), public: words[1].clone() },
            )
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
    let (site, path) = split_url(url);
    let is_pattern = matches!(matcher, Matcher::Pattern(_));
    let template = if is_pattern { Template::with_groups(path) } else { Template::literal(path) };
    let is_all_groups = template.0.iter().all(|part| matches!(part, Part::Group(_)));
    if path.starts_with('$') && (!is_all_groups || site.ends_with(['/', '.', '-', ':'])) {
        return Err("the origin's host and port must be fixed: $1 can stand only in the path".into());
    }
    let (nocanon, parameters): (Vec<_>, Vec<_>) =
        parameters.iter().cloned().partition(|word| word.eq_ignore_ascii_case("nocanon"));
    Ok(ProxyTarget {
        upstream: upstream(builder, site, &parameters)?,
        path: template,
        keeps_spelling: !nocanon.is_empty(),
        is_websocket: url.starts_with("ws"),
    })
}

pub(super) fn upstream(builder: &mut Builder, site: &str, parameters: &[String]) -> Result<usize, String> {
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
    let (public, internal) = match (words, &builder.layer.section) {
        ([public, internal], _) => (public, internal),
        ([internal], Some(OpenSection { stage: Stage::Location, matcher: Matcher::Prefix(path), .. })) => {
            (path, internal)
        }
        _ => return Err("it needs a path as well as a URL, except in a plain <Location>".into()),
    };
    let internal = match (
        balancers::name_in(internal),
        internal.split_once('|').filter(|_| internal.starts_with("unix:")),
    ) {
        (Some(name), _) => format!("{name}{}", &internal[name.len()..]),
        (_, Some((_, url))) => url.into(),
        _ => internal.strip_prefix("ws").map_or(internal.clone(), |rest| format!("http{rest}")),
    };
    let reversal = Reversal::Url { internal, public: public.clone() };
    add_reversal(builder, reversal)
}

fn add_reversal(builder: &mut Builder, reversal: Reversal) -> Outcome {
    let reversal = Arc::new(reversal);
    builder.change(move |profile| profile.reversals.push(Arc::clone(&reversal)))
}
