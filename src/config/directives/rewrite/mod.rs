//! mod_rewrite's directives.

mod condition;
mod rule;

use std::collections::HashMap;
use std::sync::Arc;

use super::Context::{Anywhere, Host, Section};
use super::{Context, Directive, Outcome, directive};
use crate::config::builder::Builder;
use crate::config::syntax::{include, lenient_text};
use crate::config::{setting, values};
use crate::route::Matcher;
use crate::route::profile::Overrides;
use crate::route::rewriting::{CONDITION_GROUPS, Condition, Map, Options, Rewrites};
use crate::route::template::{Lookup, Part, Template, fact_hole, group_hole};

const FILE_INFO: Context = Anywhere(Overrides::FILE_INFO);
/// For maps in the keys of maps.
const NESTING_LIMIT: usize = 8;

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "RewriteEngine",
        "On|Off",
        FILE_INFO,
        "Hosts and sections inherit it, but not the rules",
        |builder, words| values::switch(&words[0]).map(|on| draft(builder).is_on = Some(on)),
    ),
    directive(
        "RewriteCond",
        "TEXT [!]TEST [FLAGS]...",
        FILE_INFO,
        "A condition for the next rule: a regular expression, a comparison such as `=TEXT` or `-gt5`, or `-f`, `-d`, `-s`, `-l` or `-x`. After `expr` comes an [expression](expressions.md)",
        condition::read,
    ),
    directive(
        "RewriteRule",
        "REGEX TARGET|- [FLAGS]...",
        FILE_INFO,
        "A host's rules come before `ProxyPass`, and a section's after its access rules. See [rewriting.md](rewriting.md)",
        rule::read,
    ),
    directive(
        "RewriteBase",
        "PATH",
        Section(Overrides::FILE_INFO),
        "The URL path that relative targets start at",
        |builder, words| {
            super::sections::url_prefix(&words[0]).map(|path| draft(builder).base = Some(with_slash(&path)))
        },
    ),
    directive(
        "RewriteOptions",
        "OPTION...",
        FILE_INFO,
        "`Inherit`, `InheritBefore`, `InheritDown`, `InheritDownBefore`, `IgnoreInherit`, `AllowNoSlash` or `MergeBase`",
        options,
    ),
    directive(
        "RewriteMap",
        "NAME txt:FILE|rnd:FILE|int:FUNCTION",
        Host,
        "A table for `${NAME:KEY|DEFAULT}`, read at load. The functions are `tolower`, `toupper`, `escape` and `unescape`",
        map,
    ),
    directive(
        "LimitInternalRecursion",
        "N [N]",
        Host,
        "How many internal redirects may follow each other. By default 10",
        |builder, words| {
            let limit = setting::within(["1", "1000"], values::count, &words[0])?;
            // Each one nests a call.
            if limit > 32 {
                builder.notice("at most 32 internal redirects follow each other");
            }
            builder.change(move |profile| profile.redirect_limit = Some(limit.min(32) as u8))
        },
    ),
];

/// What a host or a section has said so far.
#[derive(Default)]
pub(in crate::config) struct Draft {
    rewrites: Option<Rewrites>,
    /// Those that have been read since the last rule.
    conditions: Vec<Condition>,
}

fn draft(builder: &mut Builder) -> &mut Rewrites {
    builder.layer.rewriting.rewrites.get_or_insert_default()
}

fn with_slash(path: &str) -> Arc<str> {
    format!("{}/", path.trim_end_matches('/')).into()
}

pub(in crate::config) fn close(builder: &mut Builder) {
    let Some(mut own) = builder.layer.rewriting.rewrites.take() else { return };
    let Some(section) = &builder.layer.section else { return builder.host().rewrites = own };
    if let Matcher::Prefix(path) = &section.matcher {
        own.prefix = Some(with_slash(path));
    }
    let _ = builder.change(move |profile| profile.rewrites = own.within(&profile.rewrites));
}

pub(in crate::config) fn check_maps(builder: &mut Builder) {
    for (name, place) in std::mem::take(&mut builder.pending.used_maps) {
        if !builder.config.hosts.all.iter().any(|host| host.maps.contains_key(&name)) {
            builder
                .findings
                .notice(&place, format!("no RewriteMap is called {name:?}, so it gives only its default"));
        }
    }
}

fn options(builder: &mut Builder, words: &[String]) -> Outcome {
    let mut options: Options = draft(builder).options.unwrap_or_default();
    for word in words {
        match word.to_ascii_lowercase().split('=').next().unwrap_or_default() {
            "inherit" => options.inherits = Some(false),
            "inheritbefore" => options.inherits = Some(true),
            "inheritdown" => options.hands_down = Some(false),
            "inheritdownbefore" => options.hands_down = Some(true),
            "ignoreinherit" => options.refuses_inheritance = true,
            "allownoslash" => options.allows_no_slash = true,
            "mergebase" => options.merges_base = true,
            "maxredirects"
            | "allowanyuri"
            | "ignorecontextinfo"
            | "legacyprefixdocroot"
            | "longurloptimization" => builder.notice(format!("RewriteOptions {word} has no effect")),
            _ => return Err(format!("{word:?} is not an option, such as Inherit")),
        }
    }
    draft(builder).options = Some(options);
    Ok(())
}

fn map(builder: &mut Builder, words: &[String]) -> Outcome {
    let (kind, source) = words[1].split_once(':').unwrap_or(("txt", &words[1]));
    let map = match (&*kind.to_ascii_lowercase(), source) {
        ("int", "tolower") => Map::Lower,
        ("int", "toupper") => Map::Upper,
        ("int", "escape") => Map::Escape,
        ("int", "unescape") => Map::Unescape,
        ("int", _) => return Err(format!("{source:?} is not one of tolower, toupper, escape and unescape")),
        (kind @ ("txt" | "rnd"), _) => {
            let path = builder.path(source)?;
            let bytes =
                include::read(path.as_ref()).map_err(|error| format!("cannot read {path}: {error}"))?;
            Map::Table(table(&lenient_text(&bytes)?, kind == "rnd"))
        }
        ("prg", _) => return Err("quickhit runs no programs. A txt: map can hold the same answers".into()),
        _ => return Err(format!("{kind}: maps are not supported. Give the keys and values in a txt: map")),
    };
    builder.host().maps.insert(words[0].clone(), map.into());
    Ok(())
}

/// Of lines with the same key, the first counts.
fn table(text: &str, has_choices: bool) -> HashMap<Vec<u8>, Vec<String>> {
    let mut table = HashMap::new();
    for mut words in text.split(['\n', '\r']).filter(|line| !line.starts_with('#')).map(str::split_whitespace)
    {
        if let Some((key, value)) = words.next().zip(words.next()) {
            let values = value.split(|letter| has_choices && letter == '|').map(String::from);
            table.entry(key.into()).or_insert_with(|| values.collect());
        }
    }
    table
}

/// Each flag with its value. As in httpd, what follows them is a remark.
fn flags(words: &[String]) -> Result<Vec<(String, String)>, String> {
    let flags = words.get(2).filter(|word| !word.starts_with('#')).map_or("[]", String::as_str);
    let inner = flags.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let inner =
        inner.ok_or_else(|| format!("{flags:?} is not a list of flags such as [L,NC], without spaces"))?;
    let flags = inner.split(',').map(str::trim).filter(|flag| !flag.is_empty());
    let flags = flags.map(|flag| flag.split_once('=').unwrap_or((flag, "")));
    Ok(flags.map(|(name, value)| (name.to_ascii_uppercase(), value.into())).collect())
}

fn negation(text: &str) -> (&str, bool) {
    text.strip_prefix('!').map_or((text, false), |rest| (rest, true))
}

fn template(builder: &mut Builder, text: &str) -> Result<Template, String> {
    let template = parse(text, 0)?;
    note_maps(builder, &template);
    Ok(template)
}

fn note_maps(builder: &mut Builder, template: &Template) {
    for part in &template.0 {
        if let Part::Lookup(lookup) = part {
            builder.pending.used_maps.push((lookup.map.clone(), builder.line.place.clone()));
            [&lookup.key, &lookup.default].into_iter().for_each(|inner| note_maps(builder, inner));
        }
    }
}

fn parse(text: &str, depth: usize) -> Result<Template, String> {
    Template::parse(text, |text| match text.as_bytes() {
        [b'$', b'{', ..] => lookup(&text[2..], depth),
        [b'%', digit @ b'0'..=b'9', ..] => {
            Ok(Some((Part::Group(CONDITION_GROUPS + usize::from(digit - b'0')), &text[2..])))
        }
        [b'\\', 0..128, ..] => Ok(Some((Part::Text(text[1..2].into()), &text[2..]))),
        _ => Ok(fact_hole(text)?.or_else(|| group_hole(text))),
    })
}

/// `text` follows a `${`. Without a key it is only text.
fn lookup(text: &str, depth: usize) -> Result<Option<(Part, &str)>, String> {
    let Some((inner, rest)) = split_outside_braces(text, '}') else { return Ok(None) };
    let Some((map, key)) = split_outside_braces(inner, ':') else { return Ok(None) };
    if depth == NESTING_LIMIT {
        return Err(format!("maps are nested more than {NESTING_LIMIT} deep"));
    }
    let (key, default) = split_outside_braces(key, '|').unwrap_or((key, ""));
    let lookup = Lookup { map: map.into(), key: parse(key, depth + 1)?, default: parse(default, depth + 1)? };
    Ok(Some((Part::Lookup(lookup.into()), rest)))
}

fn split_outside_braces(text: &str, separator: char) -> Option<(&str, &str)> {
    let mut depth = 0;
    text.split_once(|letter| {
        let is_it = letter == separator && depth == 0;
        depth += i32::from(letter == '{') - i32::from(letter == '}');
        is_it
    })
}
