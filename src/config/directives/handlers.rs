//! The directives that name handlers. Those for programs load, and their paths answer 501.

use std::sync::Arc;

use super::Context::{Anywhere, Path};
use super::sections::url_prefix;
use super::{Context, Directive, Outcome, directive};
use crate::config::builder::Builder;
use crate::config::syntax::Line;
use crate::route::handlers::{Handler, Scripts};
use crate::route::pattern::Pattern;
use crate::route::profile::Overrides;
use crate::route::template::{Part, Template};
use crate::route::{Alias, Change, Matcher, Profile, Stage};

const FILE_INFO: Context = Anywhere(Overrides::FILE_INFO);

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "SetHandler",
        "HANDLER|None",
        FILE_INFO,
        "`server-status`, `default-handler`, or in a `<Location>` `proxy:URL`. With any other, local files get 501",
        set,
    ),
    directive("AddHandler", "HANDLER EXTENSION...", FILE_INFO, "The same, by extension", add),
    directive(
        "RemoveHandler",
        "EXTENSION...",
        FILE_INFO,
        "These extensions name no handler",
        |builder, words| assign(builder, words, None),
    ),
    directive(
        "Action",
        "TYPE|HANDLER PATH [virtual]",
        FILE_INFO,
        "Local files of this type get 501",
        |builder, words| {
            let media_type = words[0].clone();
            note_program(builder, &format!("the files for {media_type}"));
            if !media_type.contains('/') {
                return Ok(());
            }
            builder.change(move |profile| profile.files.handlers.action_types.push(media_type.clone()))
        },
    ),
    directive(
        "ScriptAlias",
        "[PATH] FILE",
        Path,
        "The path gets 501, and so does any other that leads to these files",
        script_alias,
    ),
    directive(
        "ScriptAliasMatch",
        "REGEX FILE",
        Context::Host,
        "The same, with `$1` to `$9`",
        script_alias_match,
    ),
];

pub(super) fn note_program(builder: &mut Builder, files: &str) {
    builder.notice(format!(
        "quickhit runs no programs, so {files} get 501. To serve them, send them with ProxyPass to a server that runs them"
    ));
}

/// `None` for one that changes nothing.
fn named(builder: &mut Builder, name: &str) -> Option<Handler> {
    match name.to_ascii_lowercase().as_str() {
        "none" => None,
        "default-handler" => Some(Handler::File),
        "server-status" => Some(Handler::Status),
        "type-map" => {
            builder.notice(format!(
                "{} type-map is skipped: such files are served as they are",
                builder.line.name
            ));
            None
        }
        _ => {
            note_program(
                builder,
                &format!("the paths of the handler {}", name.split(':').next().unwrap_or(name)),
            );
            Some(Handler::Program)
        }
    }
}

fn set(builder: &mut Builder, words: &[String]) -> Outcome {
    let speaks_http = |url: &&str| {
        let scheme = url.rsplit('|').next().and_then(|url| url.split_once("://")).map(|(scheme, _)| scheme);
        matches!(scheme, Some("http" | "https")) && !url.contains("%{")
    };
    let is_in_location =
        builder.layer.section.as_ref().is_some_and(|section| section.stage == Stage::Location);
    let handler = match words[0].strip_prefix("proxy:").filter(speaks_http) {
        Some(url) if is_in_location => {
            pass_whole_path(builder, url)?;
            Some(Handler::Program)
        }
        _ => named(builder, &words[0]),
    };
    force(builder, handler, None)
}

/// `aliased` is where the section's URLs lead, if the directive says so.
fn force(builder: &mut Builder, handler: Option<Handler>, aliased: Option<String>) -> Outcome {
    let location = builder.layer.section.as_ref().filter(|section| section.stage == Stage::Location);
    if let (Some(section), Some(Handler::Program)) = (location, handler) {
        let (host, line, urls) = (builder.host, Arc::clone(&builder.line), section.matcher.clone());
        builder.pending.program_locations.push(ProgramLocation { host, line, urls, aliased });
    }
    builder.change(move |profile| {
        let handlers = &mut profile.files.handlers;
        handlers.forced = handler;
        handlers.scripts.retain(|scripts| !matches!(**scripts, Scripts::Located { .. }));
    })
}

pub(in crate::config) struct ProgramLocation {
    host: usize,
    line: Arc<Line>,
    urls: Matcher,
    aliased: Option<String>,
}

/// Hides the files of such a `<Location>` from the rest of its host, once all aliases are known.
pub(in crate::config) fn resolve(builder: &mut Builder) {
    for ProgramLocation { host, line, urls, aliased } in
        std::mem::take(&mut builder.pending.program_locations)
    {
        let hosts = &mut builder.config.hosts.all;
        let through = |alias: &Alias| match (&urls, &alias.matcher) {
            (Matcher::Prefix(own), Matcher::Prefix(prefix)) => {
                let rest = own.trim_end_matches('/').strip_prefix(prefix.trim_end_matches('/'))?;
                (rest.is_empty() || rest.starts_with('/')).then(|| format!("{}{rest}", alias.root()))
            }
            _ => None,
        };
        let aliased =
            aliased.or_else(|| [host, 0].iter().flat_map(|&at| &hosts[at].file_aliases).find_map(through));
        let scripts = Arc::new(Scripts::Located { urls, aliased });
        let apply =
            Arc::new(move |profile: &mut Profile| profile.files.handlers.scripts.push(Arc::clone(&scripts)));
        hosts[host].changes.push(Change { line: line.citation().into(), apply });
    }
}

/// A `ProxyPass` that takes nothing off the path.
fn pass_whole_path(builder: &mut Builder, url: &str) -> Outcome {
    let swap = |builder: &mut Builder, matcher: &mut Matcher| {
        builder.layer.section.iter_mut().for_each(|section| std::mem::swap(&mut section.matcher, matcher));
    };
    let (own, mut matcher) = (Arc::clone(&builder.line), Matcher::Prefix(url_prefix("/")?));
    swap(builder, &mut matcher);
    let url = format!("{}/", url.trim_end_matches('/'));
    let outcome = builder.read_line(Line::new("ProxyPass", vec![url], own.place.clone()));
    swap(builder, &mut matcher);
    builder.line = own;
    outcome
}

fn add(builder: &mut Builder, words: &[String]) -> Outcome {
    let handler = named(builder, &words[0]);
    assign(builder, &words[1..], handler)
}

pub(super) fn bare_extensions(words: &[String]) -> Vec<String> {
    words.iter().map(|word| word.trim_start_matches('.').to_lowercase()).collect()
}

fn assign(builder: &mut Builder, extensions: &[String], handler: Option<Handler>) -> Outcome {
    let extensions = bare_extensions(extensions);
    builder.change(move |profile| {
        let assigned = &mut profile.files.handlers.by_extension;
        assigned.retain(|(extension, _)| !extensions.contains(extension));
        assigned.extend(extensions.iter().filter_map(|extension| Some((extension.clone(), handler?))));
    })
}

fn script_alias(builder: &mut Builder, words: &[String]) -> Outcome {
    match (words, builder.layer.section.is_some()) {
        ([url, file], false) => {
            let path = builder.path(file)?;
            let alias = Alias { matcher: Matcher::Prefix(url_prefix(url)?), path: Template::literal(&path) };
            builder.host().file_aliases.push(alias);
            hide(builder, url, Scripts::Below(path))
        }
        ([file], true) => {
            note_program(builder, "the paths of this section");
            let path = builder.path(file)?;
            force(builder, Some(Handler::Program), Some(path))
        }
        _ => Err("expected a path and a file, or in a <Location> only the file".into()),
    }
}

fn script_alias_match(builder: &mut Builder, words: &[String]) -> Outcome {
    let path = Template::with_groups(&builder.path(&words[1])?);
    let mut files = String::from("(?s)^");
    for part in &path.0 {
        match part {
            Part::Text(text) => {
                for letter in text.chars() {
                    files.extend(letter.is_ascii_punctuation().then_some('\\').into_iter().chain([letter]));
                }
            }
            _ => files.push_str(".*"),
        }
    }
    let is_open = path.has_groups() && path.0.iter().skip(1).all(|part| matches!(part, Part::Group(_)));
    let scripts = Scripts::Matching {
        urls: Pattern::new(&words[0], false)?,
        files: Pattern::new(&(files + "(?:/|$)"), false)?,
        open_root: is_open.then(|| path.start().to_owned()),
    };
    let matcher = Matcher::Pattern(Pattern::new(&words[0], false)?);
    builder.host().file_aliases.push(Alias { matcher, path });
    hide(builder, &words[0], scripts)
}

fn hide(builder: &mut Builder, paths: &str, scripts: Scripts) -> Outcome {
    note_program(builder, &format!("the scripts of {paths}"));
    let scripts = Arc::new(scripts);
    builder.change(move |profile| profile.files.handlers.scripts.push(Arc::clone(&scripts)))
}
