//! The sections that limit directives to a host, a URL or a file.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use super::Context::{Anywhere, Host, Server};
use super::{Directive, Outcome, section};
use crate::config::builder::{Builder, Layer, OpenSection};
use crate::config::syntax::Line;
use crate::http::uri::{Authority, Site};
use crate::route::facts::Fact;
use crate::route::pattern::{Pattern, has_wildcards};
use crate::route::profile::Overrides;
use crate::route::template::{Part, Template};
use crate::route::variables::{Setter, Subject, Trigger};
use crate::route::{self, Address, Change, Matcher, Stage};

pub(super) const DIRECTIVES: &[Directive] = &[
    section("<VirtualHost", "ADDRESS[:PORT]...", Server, "An IP address, `*` or `_default_`", virtual_host),
    section(
        "<Location",
        "[~] PATH",
        Host,
        "A URL path and all below it, or whole paths by wildcards",
        location,
    ),
    section("<LocationMatch", "REGEX", Host, "Named groups become `MATCH_NAME` variables", location),
    section("<Directory", "[~] DIR", Host, "A directory and all below it", directory),
    section("<DirectoryMatch", "REGEX", Host, "Matched against the file's whole path", directory),
    section("<Files", "[~] NAME", Anywhere(Overrides::ALL), "The last part of a file's path", files),
    section("<FilesMatch", "REGEX", Anywhere(Overrides::ALL), "The same by a regular expression", files),
    section(
        "<Proxy",
        "[~] URL [PARAMETER]...",
        Host,
        "The start of the origin's URL, or all of it by wildcards",
        proxy,
    ),
    section("<ProxyMatch", "REGEX", Host, "The same by a regular expression", proxy),
];

enum Argument<'a> {
    Regex(Pattern),
    Text(&'a str),
}

fn argument<'a>(builder: &Builder, words: &'a [String]) -> Result<Argument<'a>, String> {
    let is_match_form = builder.line.name.to_ascii_lowercase().ends_with("match");
    match words {
        [regex] if is_match_form => Pattern::new(regex, false).map(Argument::Regex),
        [tilde, regex] if tilde == "~" => Pattern::new(regex, false).map(Argument::Regex),
        [text] if text != "~" && !text.is_empty() => Ok(Argument::Text(text)),
        _ => Err("expected one argument. A path with spaces needs quotes".into()),
    }
}

/// Requests are matched with their slashes merged, so a prefix must be too.
pub(in crate::config) fn url_prefix(text: &str) -> Result<String, String> {
    if !text.starts_with('/') {
        return Err(format!("{text:?} is not a URL path: it must start with /"));
    }
    let mut letters: Vec<_> = text.chars().collect();
    letters.dedup_by(|next, kept| (*next, *kept) == ('/', '/'));
    Ok(letters.into_iter().collect())
}

/// A section whose own argument is wrong is still read, so that its other faults are reported too.
fn read(
    builder: &mut Builder,
    stage: Stage,
    parsed: Result<(Matcher, usize), String>,
    children: Vec<Line>,
) -> Result<(Matcher, route::Rank), String> {
    let (matcher, depth) = parsed.clone().unwrap_or((Matcher::Prefix("/".into()), 0));
    let rank = builder.read_section(stage, depth, matcher.clone(), children);
    parsed.map(|_| (matcher, rank))
}

fn location(builder: &mut Builder, words: &[String], children: Vec<Line>) -> Outcome {
    let line = Arc::clone(&builder.line);
    let matcher = argument(builder, words).and_then(|argument| match argument {
        Argument::Regex(pattern) => Ok(Matcher::Pattern(pattern)),
        Argument::Text(text) if has_wildcards(text) => Pattern::glob(text).map(Matcher::Pattern),
        Argument::Text(text) => url_prefix(text).map(Matcher::Prefix),
    });
    if words.iter().any(|word| word.contains('%')) {
        builder.notice("sections match the decoded path, so a % in one stands for itself");
    }
    let (matcher, rank) = read(builder, Stage::Location, matcher.map(|matcher| (matcher, 0)), children)?;
    if let Matcher::Pattern(pattern) = &matcher
        && !pattern.names().is_empty()
    {
        let assign =
            |(name, groups)| (format!("MATCH_{name}"), Some(Template(vec![Part::LastGroup(groups)])));
        let test = Some(Trigger::Match(Subject::Fact(Fact::Path), pattern.clone()));
        let setter =
            Arc::new(Setter { test, assignments: pattern.names().into_iter().map(assign).collect() });
        let change = Change {
            line: line.citation().into(),
            apply: Arc::new(move |profile| profile.setters.push(Arc::clone(&setter))),
        };
        builder.config.hosts.sections[rank.index()].changes.insert(0, change);
    }
    builder.host().sections.locations.add(matcher, rank);
    Ok(())
}

fn directory(builder: &mut Builder, words: &[String], children: Vec<Line>) -> Outcome {
    let argument = argument(builder, words);
    let stage = if let Ok(Argument::Regex(_)) = argument { Stage::DirectoryMatch } else { Stage::Directory };
    let parsed = argument.and_then(|argument| match argument {
        Argument::Regex(pattern) => Ok((Matcher::Pattern(pattern), 0)),
        Argument::Text(text) => {
            let path = builder.path(text)?;
            let depth = path.matches('/').count();
            let wildcards =
                has_wildcards(text).then(|| Pattern::wildcards(&path, "[^/]", "(?:/|$)")).transpose()?;
            Ok((wildcards.map_or(Matcher::Prefix(path), Matcher::Pattern), depth))
        }
    });
    let (matcher, rank) = read(builder, stage, parsed, children)?;
    builder.host().sections.directories.add(matcher, rank);
    Ok(())
}

fn files(builder: &mut Builder, words: &[String], children: Vec<Line>) -> Outcome {
    let (parent, depth) = match builder.layer.section {
        None => (None, 0),
        Some(OpenSection { stage: Stage::Directory, rank, depth, .. }) => (Some(rank), depth + 1),
        Some(OpenSection { stage: Stage::DirectoryMatch, rank, .. }) => (Some(rank), usize::MAX),
        Some(_) => {
            return Err("the only sections that it may stand in are <Directory> and <VirtualHost>".into());
        }
    };
    let pattern = argument(builder, words).and_then(|argument| match argument {
        Argument::Regex(pattern) => Ok(pattern),
        Argument::Text(text) => Pattern::glob(text),
    });
    let parsed = pattern.map(|pattern| (Matcher::Pattern(pattern), depth));
    match (read(builder, Stage::Files, parsed, children)?, parent) {
        ((Matcher::Pattern(pattern), rank), Some(parent)) => {
            builder.config.hosts.sections[parent.index()].files.push((pattern, rank));
        }
        ((matcher, rank), _) => builder.host().sections.files.add(matcher, rank),
    }
    Ok(())
}

fn proxy(builder: &mut Builder, words: &[String], mut children: Vec<Line>) -> Outcome {
    let (words, parameters) = words.split_at(if words[0] == "~" { words.len() } else { 1 });
    if !parameters.is_empty() {
        children.insert(0, Line::new("ProxySet", parameters.to_vec(), builder.line.place.clone()));
    }
    let pattern = argument(builder, words).and_then(|argument| {
        let text = match argument {
            Argument::Regex(pattern) => return Ok(pattern),
            Argument::Text(text) => text,
        };
        // In the spelling that it will be compared with.
        let text = match Site::split(text.as_bytes()) {
            Some((site, rest)) => {
                format!("{}{}", crate::http::uri::OwnedSite::from(site), String::from_utf8_lossy(rest))
            }
            None => text.into(),
        };
        Pattern::wildcards(&text, ".", if has_wildcards(&text) { "$" } else { "" })
    });
    let (matcher, rank) =
        read(builder, Stage::Proxy, pattern.map(|pattern| (Matcher::Pattern(pattern), 0)), children)?;
    builder.host().sections.proxies.add(matcher, rank);
    Ok(())
}

fn virtual_host(builder: &mut Builder, words: &[String], children: Vec<Line>) -> Outcome {
    let line = Some(builder.line.citation());
    builder.host = builder.config.hosts.all.len();
    builder.config.hosts.all.push(route::Host { line, ..route::Host::default() });
    builder.host().changes = builder.read_layer(Layer::default(), children);
    let addresses = words.iter().map(|word| address(word)).collect::<Result<_, _>>();
    let result = addresses.map(|addresses| builder.host().addresses = addresses);
    builder.host = 0;
    result
}

/// Turns one that is not understood, such as a name, into any address with its port.
pub(in crate::config) fn widen_unknown_address(text: &mut String) {
    if address(text).is_err() {
        let port = text.rsplit_once(':').and_then(|(_, port)| port.parse::<u16>().ok());
        *text = port.map_or("*".into(), |port| format!("*:{port}"));
    }
}

fn address(text: &str) -> Result<Address, String> {
    let named = text.strip_suffix(":*").unwrap_or(text).replacen('*', "_default_", 1);
    let invalid =
        || format!("{text:?} is not an IP address or *, with an optional port. Names go in ServerName");
    let authority = Authority::parse(named.as_bytes()).ok_or_else(invalid)?;
    let ip = match String::from_utf8_lossy(authority.host).to_ascii_lowercase().trim_matches(['[', ']']) {
        "_default_" => None,
        "localhost" => Some(Ipv4Addr::LOCALHOST.into()),
        host => Some(host.parse::<IpAddr>().map_err(|_| invalid())?).filter(|ip| !ip.is_unspecified()),
    };
    Ok((ip, authority.port))
}
