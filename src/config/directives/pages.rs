//! Error documents, `FallbackResource`, mod_autoindex and mod_negotiation.

use std::sync::Arc;

use super::Context::{Anywhere, Path};
use super::{Context, Directive, Outcome, directive};
use crate::config::builder::Builder;
use crate::config::values;
use crate::http::uri;
use crate::route::pages::{ErrorDocument, ListingOption};
use crate::route::pattern::Pattern;
use crate::route::profile::Overrides;

const FILE_INFO: Context = Anywhere(Overrides::FILE_INFO);
const INDEXES: Context = Anywhere(Overrides::INDEXES);

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "ErrorDocument",
        "STATUS TEXT|PATH|URL|default",
        FILE_INFO,
        "What is sent in place of quickhit's own page for this status",
        error_document,
    ),
    directive(
        "ProxyErrorOverride",
        "Off|On [STATUS]...",
        Path,
        "An origin's errors, or those that are listed, get the same pages as quickhit's own",
        error_override,
    ),
    directive(
        "FallbackResource",
        "PATH|disabled",
        INDEXES,
        "What answers for a local file that does not exist",
        |builder, words| {
            let target = (!words[0].eq_ignore_ascii_case("disabled")).then(|| escaped(&words[0]));
            builder.change(move |profile| profile.files.fallback.clone_from(&target))
        },
    ),
    directive("IndexIgnore", "PATTERN...", INDEXES, "Names that listings leave out", |builder, words| {
        let read = |word: &String| Pattern::glob(word.rsplit('/').next().unwrap_or(word)).map(Arc::new);
        let patterns = words.iter().map(read).collect::<Result<Vec<_>, _>>()?;
        builder.change(move |profile| profile.files.listing.ignored.extend_from_slice(&patterns))
    }),
    directive("IndexIgnoreReset", "On|Off", INDEXES, "Forget the patterns so far", |builder, words| {
        let on = values::switch(&words[0])?;
        builder.change(move |profile| profile.files.listing.ignored.retain(|_| !on))
    }),
    directive(
        "IndexOptions",
        "[+|-]OPTION [OPTION]...",
        INDEXES,
        "`FancyIndexing`, `HTMLTable`, `FoldersFirst`, `IgnoreCase`, `VersionSort`, `SuppressSize` and `SuppressLastModified` count",
        index_options,
    ),
    directive(
        "LanguagePriority",
        "LANGUAGE...",
        FILE_INFO,
        "For `MultiViews`, the order of languages that the client likes equally",
        |builder, words| {
            let languages: Vec<_> = words.iter().map(|word| word.to_ascii_lowercase()).collect();
            let replaces = builder.is_first("LanguagePriority");
            builder.change(move |profile| {
                let priority = &mut profile.files.negotiation.language_priority;
                priority.retain(|_| !replaces);
                priority.extend_from_slice(&languages);
            })
        },
    ),
    directive(
        "ForceLanguagePriority",
        "None|Prefer|Fallback [Prefer|Fallback]",
        FILE_INFO,
        "Whether that order settles ties, as by default, and whether it stands in for a 406",
        |builder, words| {
            let choices = [("None", (false, false)), ("Prefer", (true, false)), ("Fallback", (false, true))];
            let chosen =
                words.iter().map(|word| values::one_of(word, &choices)).collect::<Result<Vec<_>, _>>()?;
            let (prefers, falls_back) = (chosen.contains(&(true, false)), chosen.contains(&(false, true)));
            builder.change(move |profile| {
                let negotiation = &mut profile.files.negotiation;
                (negotiation.leaves_ties, negotiation.falls_back) = (!prefers, falls_back);
            })
        },
    ),
    directive(
        "MultiviewsMatch",
        "KIND...",
        FILE_INFO,
        "With `Any`, a variant may have extensions that mean nothing. `NegotiatedOnly`, `Handlers` and `Filters` undo that",
        |builder, words| {
            let choices = [("Any", true), ("NegotiatedOnly", false), ("Handlers", false), ("Filters", false)];
            let chosen =
                words.iter().map(|word| values::one_of(word, &choices)).collect::<Result<Vec<_>, _>>()?;
            builder
                .change(move |profile| profile.files.negotiation.takes_any_extension = chosen.contains(&true))
        },
    ),
];

fn escaped(text: &str) -> Vec<u8> {
    let mut out = Vec::new();
    uri::encode_unsafe(text.as_bytes(), &mut out);
    out
}

fn error_document(builder: &mut Builder, words: &[String]) -> Outcome {
    let (status, text) = (values::status(&words[0])?, &words[1]);
    let is_scheme = |scheme: &str| {
        !scheme.is_empty()
            && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte))
    };
    let is_url = text.split_once(':').is_some_and(|(scheme, _)| is_scheme(scheme));
    if text.contains("%{") {
        builder.notice("ErrorDocument evaluates no expression, so %{...} is taken as it is written");
    }
    let document = Arc::new(match text {
        _ if text.eq_ignore_ascii_case("default") => ErrorDocument::BuiltIn,
        _ if text.contains(' ') => ErrorDocument::Text(text.clone()),
        _ if text.starts_with('/') => ErrorDocument::Local(escaped(text)),
        _ if is_url && status == 401 => {
            builder.notice("ErrorDocument 401 with a URL is skipped: a redirect cannot ask for a password");
            return Ok(());
        }
        _ if is_url => ErrorDocument::Url(escaped(text)),
        _ => ErrorDocument::Text(text.clone()),
    });
    builder.change(move |profile| profile.errors.documents.push((status, Arc::clone(&document))))
}

fn error_override(builder: &mut Builder, words: &[String]) -> Outcome {
    let on = values::switch(&words[0])?;
    let listed = words[1..].iter().take_while(|word| !word.starts_with('#'));
    let statuses = listed.map(|word| values::status(word)).collect::<Result<Vec<_>, _>>()?;
    if let Some(status) = statuses.iter().find(|status| **status < 400 || !on) {
        return Err(format!("{status} cannot be listed: only statuses from 400 can, and only after On"));
    }
    let replaces = builder.is_first("ProxyErrorOverride");
    builder.change(move |profile| {
        let earlier = profile.errors.overridden.take().filter(|_| !replaces).unwrap_or_default();
        profile.errors.overridden = on.then(|| [&earlier[..], &statuses].concat());
    })
}

fn index_options(builder: &mut Builder, words: &[String]) -> Outcome {
    let choices = [
        ("FancyIndexing", ListingOption::Table),
        ("HTMLTable", ListingOption::Table),
        ("FoldersFirst", ListingOption::FoldersFirst),
        ("IgnoreCase", ListingOption::IgnoreCase),
        ("VersionSort", ListingOption::VersionSort),
        ("SuppressSize", ListingOption::SuppressSize),
        ("SuppressLastModified", ListingOption::SuppressLastModified),
    ];
    let (mut changes, mut skipped) = (Vec::new(), Vec::new());
    for word in words {
        match values::one_of(word.trim_start_matches(['+', '-']), &choices) {
            Ok(option) => changes.push((option, !word.starts_with('-'))),
            Err(_) if word.eq_ignore_ascii_case("None") => {}
            Err(_) => skipped.push(word.as_str()),
        }
    }
    if !skipped.is_empty() {
        builder
            .notice(format!("IndexOptions {} is skipped: listings have one plain design", skipped.join(" ")));
    }
    let replaces = words.iter().any(|word| !word.starts_with(['+', '-'])) && builder.is_first("IndexOptions");
    builder.change(move |profile| {
        let options = &mut profile.files.listing.options;
        options.retain(|_| !replaces);
        for &(option, on) in &changes {
            options.retain(|own| *own != option);
            options.extend(on.then_some(option));
        }
    })
}
