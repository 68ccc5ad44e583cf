//! The filter chain, and the settings of mod_deflate, mod_brotli, mod_include and mod_substitute.

use std::sync::Arc;

use super::Context::{Anywhere, Path};
use super::{Context, Directive, Outcome, directive};
use crate::config::builder::Builder;
use crate::config::setting::within;
use crate::config::values;
use crate::http::Coding;
use crate::route::filters::{Filter, Wording};
use crate::route::profile::Overrides;
use crate::route::substitutions::{Substitution, Substitutions};

const FILE_INFO: Context = Anywhere(Overrides::FILE_INFO);

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "SetOutputFilter",
        "FILTER[;FILTER]",
        FILE_INFO,
        "`INFLATE`, `INCLUDES`, `ESI`, `SUBSTITUTE`, `DEFLATE`, `BROTLI_COMPRESS` or `ZSTD_COMPRESS` for every response. Those after `CACHE` run for each client",
        |builder, words| {
            let filters =
                values::unless_none(&words[0]).map_or(Ok(Vec::new()), |names| filters(builder, names))?;
            builder.change(move |profile| profile.filters.for_all.clone_from(&filters))
        },
    ),
    directive(
        "AddOutputFilterByType",
        "FILTER[;FILTER] TYPE...",
        FILE_INFO,
        "Add filters for these media types",
        |builder, words| {
            if let Some(word) =
                words[1..].iter().find(|word| !word.contains('/') || word.contains(['*', ';']))
            {
                builder.notice(format!(
                    "{word:?} is not a media type such as text/css, so as in httpd it matches nothing"
                ));
            }
            let added = pairs(builder, &words[0], &words[1..])?;
            builder.change(move |profile| profile.filters.by_type.extend_from_slice(&added))
        },
    ),
    directive(
        "AddOutputFilter",
        "FILTER[;FILTER] EXTENSION...",
        FILE_INFO,
        "The filters for names with these extensions",
        |builder, words| by_extension(builder, &words[0], &words[1..]),
    ),
    directive(
        "RemoveOutputFilter",
        "EXTENSION...",
        FILE_INFO,
        "These extensions have none",
        |builder, words| by_extension(builder, "", words),
    ),
    directive(
        "SetInputFilter",
        "FILTER[;FILTER]",
        FILE_INFO,
        "`DEFLATE` gets a notice: a request's body reaches the origin as it was sent",
        input_filters,
    ),
    directive("AddInputFilter", "FILTER[;FILTER] EXTENSION...", FILE_INFO, "The same", input_filters),
    directive(
        "Substitute",
        "s/PATTERN/TEXT/[infq]",
        FILE_INFO,
        "What the `SUBSTITUTE` filter [replaces](filters.md#substitute) in each line",
        |builder, words| {
            let rule = Arc::new(Substitution::parse(&words[0])?);
            substitutions(builder, move |rules| rules.own.push(Arc::clone(&rule)))
        },
    ),
    directive(
        "SubstituteInheritBefore",
        "On|Off",
        FILE_INFO,
        "Apply the rules of outer sections first",
        |builder, words| {
            let on = values::switch(&words[0])?;
            substitutions(builder, move |rules| rules.inherits_before = on)
        },
    ),
    directive(
        "SubstituteMaxLineLength",
        "SIZE",
        FILE_INFO,
        "A longer line is taken in parts. By default 1M",
        |builder, words| {
            let bytes = within(["1", "1G"], values::size, &words[0])? as usize;
            builder.change(move |profile| profile.filters.substitutions.line_bytes = Some(bytes))
        },
    ),
    directive("DeflateCompressionLevel", "N", Path, "From 1 to 9. By default 6", |builder, words| {
        level(builder, Coding::Gzip, ["1", "9"], &words[0])
    }),
    directive("BrotliCompressionQuality", "N", Path, "From 0 to 11. By default 5", |builder, words| {
        level(builder, Coding::Brotli, ["0", "11"], &words[0])
    }),
    directive("ZstdCompressionLevel", "N", Path, "From 1 to 19. By default 6", |builder, words| {
        level(builder, Coding::Zstd, ["1", "19"], &words[0])
    }),
    directive("SSIErrorMsg", "TEXT", FILE_INFO, "What stands for an element that fails", |builder, words| {
        word(builder, &words[0], |wording| &mut wording.error)
    }),
    directive(
        "SSIUndefinedEcho",
        "TEXT",
        FILE_INFO,
        "What stands for a variable that is not set",
        |builder, words| word(builder, &words[0], |wording| &mut wording.unset),
    ),
    directive(
        "SSITimeFormat",
        "FORMAT",
        FILE_INFO,
        "How dates are echoed, as for strftime",
        |builder, words| word(builder, &words[0], |wording| &mut wording.time_format),
    ),
];

/// httpd's filters without which a page is still whole, and shows no more.
const IDLE_FILTERS: [&str; 4] = ["BUFFER", "RATE_LIMIT", "proxy-html", "xml2enc"];

fn input_filters(builder: &mut Builder, words: &[String]) -> Outcome {
    for name in values::unless_none(&words[0]).into_iter().flat_map(|names| names.split(';')) {
        values::one_of(name, &[("DEFLATE", ()), ("INFLATE", ()), ("BUFFER", ())])?;
        builder.notice(format!(
            "the input filter {name} is skipped: the origin gets a request's body as it was sent, with its \
             Content-Encoding"
        ));
    }
    Ok(())
}

fn substitutions(
    builder: &mut Builder,
    apply: impl Fn(&mut Substitutions) + Send + Sync + 'static,
) -> Outcome {
    let is_first = builder.is_first("Substitute");
    builder.change(move |profile| {
        if is_first {
            profile.filters.substitutions.begin_section();
        }
        apply(&mut profile.filters.substitutions);
    })
}

fn filters(builder: &mut Builder, text: &str) -> Result<Vec<Filter>, String> {
    let choices = [
        ("CACHE", Filter::Cache),
        ("INCLUDES", Filter::Includes),
        ("ESI", Filter::Esi),
        ("INFLATE", Filter::Inflate),
        ("SUBSTITUTE", Filter::Substitute),
        ("DEFLATE", Filter::Compress(Coding::Gzip)),
        ("BROTLI_COMPRESS", Filter::Compress(Coding::Brotli)),
        ("ZSTD_COMPRESS", Filter::Compress(Coding::Zstd)),
    ];
    let names = text.split(';').map(str::trim).filter(|name| !name.is_empty());
    let (idle, names): (Vec<_>, Vec<_>) =
        names.partition(|name| IDLE_FILTERS.iter().any(|idle| idle.eq_ignore_ascii_case(name)));
    idle.iter().for_each(|name| builder.notice(format!("the filter {name} is skipped: quickhit lacks it")));
    let read = |name| values::one_of(name, &choices).map_err(|cause| format!("the filter {name:?}: {cause}"));
    names.into_iter().map(read).collect()
}

fn pairs(builder: &mut Builder, names: &str, keys: &[String]) -> Result<Vec<(String, Vec<Filter>)>, String> {
    let filters = filters(builder, names)?;
    Ok(keys.iter().map(|key| (key.trim_start_matches('.').to_ascii_lowercase(), filters.clone())).collect())
}

fn by_extension(builder: &mut Builder, names: &str, extensions: &[String]) -> Outcome {
    let added = pairs(builder, names, extensions)?;
    builder.change(move |profile| {
        let all = &mut profile.filters.by_extension;
        all.retain(|(old, _)| added.iter().all(|(new, _)| new != old));
        all.extend_from_slice(&added);
    })
}

fn level(builder: &mut Builder, coding: Coding, bounds: [&str; 2], text: &str) -> Outcome {
    let level = within(bounds, values::count, text)? as u8;
    builder.change(move |profile| profile.filters.levels[coding as usize] = Some(level))
}

fn word(builder: &mut Builder, text: &str, place: fn(&mut Wording) -> &mut Option<Vec<u8>>) -> Outcome {
    let text = text.as_bytes().to_vec();
    builder.change(move |profile| *place(&mut profile.filters.wording) = Some(text.clone()))
}
