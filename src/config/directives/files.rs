//! The directives of httpd's core, mod_alias, mod_dir and mod_mime that map URLs to files.

use std::sync::Arc;

use super::Context::{Anywhere, Host, Path};
use super::sections::url_prefix;
use super::{Context, Directive, Outcome, directive, handlers};
use crate::config::builder::{Builder, OpenSection};
use crate::config::syntax::include;
use crate::config::values;
use crate::route::media::{self, Trait};
use crate::route::pattern::Pattern;
use crate::route::profile::{EtagParts, Overrides};
use crate::route::template::Template;
use crate::route::{Alias, Matcher, Rank, Redirect, Stage};

const FILE_INFO: Context = Anywhere(Overrides::FILE_INFO);
const INDEXES: Context = Anywhere(Overrides::INDEXES);

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "DocumentRoot",
        "DIR",
        Host,
        "Where the paths lead that nothing else maps. Without one they get 404",
        document_root,
    ),
    directive(
        "Alias",
        "PATH FILE",
        Host,
        "Map a path and all below it to a file or a directory",
        |builder, words| {
            let alias = Alias {
                matcher: Matcher::Prefix(url_prefix(&words[0])?),
                path: Template::literal(&builder.path(&words[1])?),
            };
            builder.host().file_aliases.push(alias);
            Ok(())
        },
    ),
    directive("AliasMatch", "REGEX FILE", Host, "The same, with `$1` to `$9`", |builder, words| {
        let path = builder.path(&words[1])? + if words[1].ends_with('/') { "/" } else { "" };
        let alias = Alias {
            matcher: Matcher::Pattern(Pattern::new(&words[0], false)?),
            path: Template::with_groups(&path),
        };
        builder.host().file_aliases.push(alias);
        Ok(())
    }),
    directive(
        "Redirect",
        "[STATUS] PATH [URL]",
        FILE_INFO,
        "Redirect a path and all below it. The status is a number, `temp`, `permanent`, `seeother` or `gone`",
        |builder, words| redirect(builder, words, None, false),
    ),
    directive(
        "RedirectMatch",
        "[STATUS] REGEX [URL]",
        FILE_INFO,
        "The same, with `$1` to `$9`",
        |builder, words| redirect(builder, words, None, true),
    ),
    directive("RedirectPermanent", "PATH URL", FILE_INFO, "`Redirect 301`", |builder, words| {
        redirect(builder, words, Some(301), false)
    }),
    directive("RedirectTemp", "PATH URL", FILE_INFO, "`Redirect 302`", |builder, words| {
        redirect(builder, words, Some(302), false)
    }),
    directive(
        "DirectoryIndex",
        "NAME...",
        INDEXES,
        "What a directory is answered with, or `disabled`. By default `index.html`",
        index,
    ),
    directive(
        "DirectorySlash",
        "On|Off",
        INDEXES,
        "Redirect a directory's URL to the one with a final slash",
        |builder, words| {
            let on = values::switch(&words[0])?;
            builder.change(move |profile| profile.files.omits_slash_redirect = !on)
        },
    ),
    directive(
        "Options",
        "[+|-]OPTION [OPTION]...",
        Anywhere(Overrides::OPTIONS),
        "`FollowSymLinks`, `SymLinksIfOwnerMatch`, `Includes`, `Indexes` and `MultiViews` count. `ExecCGI` runs nothing",
        options,
    ),
    directive(
        "AllowOverride",
        "CLASS...",
        Path,
        "In a `<Directory>`, what `.htaccess` files may hold. By default `None`",
        allow_override,
    ),
    directive("AccessFileName", "NAME...", Host, "Other names for `.htaccess`", |builder, words| {
        let names = words.to_vec();
        builder.change(move |profile| profile.files.access_file_names.clone_from(&names))
    }),
    directive(
        "FileETag",
        "[+|-]PART [PART]...",
        FILE_INFO,
        "What an `ETag` is made of: `INode`, `MTime`, `Size`, `All` or `None`",
        etag,
    ),
    directive(
        "TypesConfig",
        "FILE",
        Host,
        "A `mime.types` file to use in place of the built-in table",
        types_config,
    ),
    directive(
        "AddType",
        "TYPE EXTENSION...",
        FILE_INFO,
        "The media type of files with these extensions",
        |builder, words| add_type(builder, &media_type(&words[0])?, &words[1..]),
    ),
    directive(
        "AddCharset",
        "CHARSET EXTENSION...",
        FILE_INFO,
        "Likewise their character set",
        |builder, words| add(builder, Trait::Charset, &words[0], &words[1..]),
    ),
    directive(
        "AddEncoding",
        "CODING EXTENSION...",
        FILE_INFO,
        "Likewise their `Content-Encoding`",
        |builder, words| add(builder, Trait::Encoding, &words[0], &words[1..]),
    ),
    directive(
        "AddLanguage",
        "LANGUAGE EXTENSION...",
        FILE_INFO,
        "Likewise their `Content-Language`",
        |builder, words| add(builder, Trait::Language, &words[0], &words[1..]),
    ),
    directive("RemoveType", "EXTENSION...", FILE_INFO, "These extensions name no type", |builder, words| {
        add_type(builder, "", words)
    }),
    directive("ForceType", "TYPE|None", FILE_INFO, "The type of every file", |builder, words| {
        let forced = values::unless_none(&words[0]).map(media_type).transpose()?;
        let is_run = forced.as_deref().is_some_and(names_program);
        if is_run {
            handlers::note_program(builder, "the files of this type");
        }
        builder.change(move |profile| {
            profile.files.types.forced.clone_from(&forced);
            profile.files.handlers.is_forced_type_run = is_run;
        })
    }),
    directive(
        "AddDefaultCharset",
        "CHARSET|On|Off",
        FILE_INFO,
        "For `text/html` and `text/plain` without one",
        |builder, words| {
            let charset = values::switch(&words[0])
                .map_or(Some(words[0].clone()), |on| on.then(|| "iso-8859-1".into()));
            builder.change(move |profile| profile.files.types.default_charset.clone_from(&charset))
        },
    ),
];

fn document_root(builder: &mut Builder, words: &[String]) -> Outcome {
    let root = builder.path(&words[0])?;
    if !std::path::Path::new(&format!("{root}/")).is_dir() {
        builder.notice(format!("the DocumentRoot {root} is not a directory"));
    }
    builder.host().document_root = Some(root);
    Ok(())
}

fn redirect(builder: &mut Builder, words: &[String], status: Option<u16>, is_regex: bool) -> Outcome {
    let named =
        values::one_of(&words[0], &[("temp", 302), ("permanent", 301), ("seeother", 303), ("gone", 410)]);
    let stated = match named {
        Err(_) if words[0].starts_with(|letter: char| letter.is_ascii_digit()) => {
            Some(values::status(&words[0])?)
        }
        named => named.ok(),
    };
    let (status, words) = (status.or(stated).unwrap_or(302), &words[usize::from(stated.is_some())..]);
    let is_in_section = builder.layer.section.is_some();
    let (path, url) = match (words, (300..400).contains(&status)) {
        ([path, url], true) => (Some(path), Some(url)),
        ([url], true) if is_in_section && !is_regex => (None, Some(url)),
        ([path], false) => (Some(path), None),
        ([], false) if is_in_section => (None, None),
        (_, true) => return Err("expected a path and a URL, after a status or alone".into()),
        (_, false) => return Err(format!("status {status} takes a path and no URL")),
    };
    let is_url = |url: &&String| {
        url.starts_with(['/', '$']) || (path.is_none() && url.starts_with("%{")) || url.contains(':')
    };
    if let Some(url) = url.filter(|url| !is_url(url)) {
        return Err(format!("{url:?} must be a URL, or a path that starts with /"));
    }
    let read_path = |path: &String| {
        if is_regex {
            Pattern::new(path, false).map(Matcher::Pattern)
        } else {
            url_prefix(path).map(Matcher::Prefix)
        }
    };
    let read_url = |url: &String| match path {
        None if url.contains("%{") => crate::route::expression::StringExpression::template(url),
        _ => Ok(if is_regex { Template::with_groups(url) } else { Template::literal(url) }),
    };
    let redirect = Arc::new(Redirect {
        matcher: path.map(read_path).transpose()?,
        status,
        url: url.map(read_url).transpose()?.unwrap_or_default(),
    });
    if !is_in_section {
        builder.host().redirects.push(redirect);
        return Ok(());
    }
    let position = builder.layer.redirects;
    builder.layer.redirects += 1;
    builder.change(move |profile| profile.redirects.insert(position, Arc::clone(&redirect)))
}

fn index(builder: &mut Builder, words: &[String]) -> Outcome {
    let is_disabled = matches!(words, [word] if word.eq_ignore_ascii_case("disabled"));
    let (names, replaces) = (
        if is_disabled { Vec::new() } else { words.to_vec() },
        builder.is_first("DirectoryIndex") || is_disabled,
    );
    builder.change(move |profile| {
        profile.files.indexes.retain(|_| !replaces);
        profile.files.indexes.extend_from_slice(&names);
    })
}

/// Words with `+` or `-` change what was inherited. Without, they replace it.
fn signed<T: Copy>(words: &[String], choices: &[(&str, T)]) -> Result<(bool, Vec<(T, bool)>), String> {
    let read = |word: &String| {
        Ok((values::one_of(word.trim_start_matches(['+', '-']), choices)?, !word.starts_with('-')))
    };
    Ok((
        words.iter().any(|word| !word.starts_with(['+', '-'])),
        words.iter().map(read).collect::<Result<_, String>>()?,
    ))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Feature {
    All,
    Links,
    OwnedLinks,
    Indexes,
    MultiViews,
    Includes,
    Programs,
    Nothing,
}

fn options(builder: &mut Builder, words: &[String]) -> Outcome {
    let choices = [
        ("All", Feature::All),
        ("None", Feature::Nothing),
        ("FollowSymLinks", Feature::Links),
        ("SymLinksIfOwnerMatch", Feature::OwnedLinks),
        ("Indexes", Feature::Indexes),
        ("MultiViews", Feature::MultiViews),
        ("ExecCGI", Feature::Programs),
        ("Includes", Feature::Includes),
        ("IncludesNOEXEC", Feature::Includes),
    ];
    let (replaces, features) = signed(words, &choices)?;
    let may_list = !builder.lacks_autoindex;
    if !may_list && (features.contains(&(Feature::Indexes, true)) || features.contains(&(Feature::All, true)))
    {
        builder.notice("Options Indexes lists nothing, as no LoadModule line names autoindex_module");
    }
    if features.contains(&(Feature::Programs, true)) {
        builder.notice("Options ExecCGI runs nothing: the files that have a program's handler get 501");
    }
    builder.change(move |profile| {
        let files = &mut profile.files;
        if replaces {
            (files.follows_links, files.follows_owned_links) = (Some(false), false);
            (files.listing.is_on, files.negotiation.is_on) = (false, false);
            profile.filters.forbids_includes = true;
        }
        for &(feature, on) in &features {
            if matches!(feature, Feature::All | Feature::Includes) {
                profile.filters.forbids_includes = !on;
            }
            if matches!(feature, Feature::All | Feature::Indexes) {
                files.listing.is_on = on && may_list;
            }
            match feature {
                Feature::MultiViews => files.negotiation.is_on = on,
                Feature::All | Feature::Links => files.follows_links = Some(on),
                Feature::OwnedLinks => files.follows_owned_links = on,
                _ => {}
            }
        }
    })
}

fn allow_override(builder: &mut Builder, words: &[String]) -> Outcome {
    let mut overrides = Overrides::default();
    let mut options = None;
    for word in words.iter().filter(|word| !word.eq_ignore_ascii_case("None")) {
        match word.split_once('=') {
            Some((class, _)) if class.eq_ignore_ascii_case("Nonfatal") => {
                builder.notice("Nonfatal is skipped: a fault in a .htaccess file is always an error");
            }
            Some((class, names)) if class.eq_ignore_ascii_case("Options") => {
                overrides.0 |= Overrides::OPTIONS.0;
                options = Some(Arc::<str>::from(names));
            }
            _ => overrides.0 |= values::one_of(word, &Overrides::NAMED)?.0,
        }
    }
    let Some(OpenSection { stage: Stage::Directory, rank, .. }) = builder.layer.section else {
        builder.notice("AllowOverride counts only in a <Directory> without a regular expression");
        return Ok(());
    };
    if overrides != Overrides::default() {
        let starts = directories_of(builder, rank)?;
        builder.pending.overridable.extend(starts.into_iter().map(|start| (builder.host, start)));
    }
    builder.change(move |profile| {
        (profile.files.overrides, profile.files.overridable_options) = (overrides, options.clone())
    })
}

/// Where to search for the `.htaccess` files of a `<Directory>`.
pub(in crate::config) fn directories_of(builder: &Builder, rank: Rank) -> Result<Vec<String>, String> {
    let path = builder.path(&builder.config.hosts.sections[rank.index()].line.words[0])?;
    let fixed = path.find(['*', '?', '[']).map_or(&*path, |at| &path[..path[..at].rfind('/').unwrap_or(0)]);
    // A search from the fixed part would not get through a home directory that cannot be listed.
    let matching = include::expand(path.as_ref()).unwrap_or_default().into_iter().filter(|_| fixed != path);
    Ok(matching.map(|found| values::plain_path(&found)).chain([fixed.into()]).collect())
}

fn etag(builder: &mut Builder, words: &[String]) -> Outcome {
    let parts = |inode, size, time| EtagParts { inode, size, time };
    let choices = [
        ("All", parts(true, true, true)),
        ("None", parts(false, false, false)),
        ("INode", parts(true, false, false)),
        ("Size", parts(false, true, false)),
        ("MTime", parts(false, false, true)),
    ];
    let (replaces, changes) = signed(words, &choices)?;
    builder.change(move |profile| {
        let inherited = if replaces { parts(false, false, false) } else { profile.files.etag };
        profile.files.etag = changes.iter().fold(inherited, |old, &(named, on)| {
            let pick = |is_named, old| if is_named { on } else { old };
            parts(pick(named.inode, old.inode), pick(named.size, old.size), pick(named.time, old.time))
        });
    })
}

fn types_config(builder: &mut Builder, words: &[String]) -> Outcome {
    let path = builder.path(&words[0])?;
    let text = include::read(path.as_ref()).map_err(|error| format!("cannot read {path}: {error}"))?;
    let lines = crate::config::syntax::lenient_text(&text).map_err(|cause| format!("{path}: {cause}"))?;
    let table = Arc::new(media::parse_table(&lines));
    builder.change(move |profile| profile.files.types.table = Some(Arc::clone(&table)))
}

/// httpd takes a file's type for its handler, if it has no other.
fn names_program(lower: &str) -> bool {
    let is_bare_handler = !lower.contains('/') && ["php", "cgi"].iter().any(|part| lower.contains(part));
    is_bare_handler
        || lower.starts_with("application/x-httpd-")
        || lower.starts_with("text/x-server-parsed-html")
}

fn add_type(builder: &mut Builder, media_type: &str, extensions: &[String]) -> Outcome {
    let (is_run, named) = (names_program(media_type), handlers::bare_extensions(extensions));
    if is_run {
        handlers::note_program(builder, &format!("the files of type {media_type}"));
    }
    let media_type = media_type.to_owned();
    builder.change(move |profile| {
        let files = &mut profile.files;
        files.handlers.run_by_type.retain(|extension| !named.contains(extension));
        files.handlers.run_by_type.extend(named.iter().filter(|_| is_run).cloned());
        let pairs = named.iter().map(|extension| (extension.clone(), media_type.clone()));
        Arc::make_mut(&mut files.types.added[Trait::Type as usize]).extend(pairs);
    })
}

fn media_type(text: &str) -> Result<String, String> {
    let lower = text.to_ascii_lowercase();
    if text.contains('/') || names_program(&lower) {
        Ok(lower)
    } else {
        Err(format!("{text:?} is not a media type such as text/css"))
    }
}

fn add(builder: &mut Builder, kind: Trait, value: &str, extensions: &[String]) -> Outcome {
    let pair =
        |extension: &String| (extension.trim_start_matches('.').to_lowercase(), value.to_ascii_lowercase());
    let pairs: Vec<_> = extensions.iter().map(pair).collect();
    builder.change(move |profile| {
        Arc::make_mut(&mut profile.files.types.added[kind as usize]).extend(pairs.iter().cloned())
    })
}
