//! The filter chain, and the settings of mod_deflate, mod_brotli and mod_include.

use super::Context::{Anywhere, Path};
use super::{Context, Directive, Outcome, directive};
use crate::config::builder::Builder;
use crate::config::setting::within;
use crate::config::values;
use crate::http::Coding;
use crate::route::filters::{Filter, Wording};
use crate::route::profile::Overrides;

const FILE_INFO: Context = Anywhere(Overrides::FILE_INFO);

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "SetOutputFilter",
        "FILTER[;FILTER]",
        FILE_INFO,
        "`INCLUDES`, `ESI`, `DEFLATE`, `BROTLI_COMPRESS` or `ZSTD_COMPRESS` for every response. Those after `CACHE` run for each client",
        |builder, words| {
            let filters = values::unless_none(&words[0]).map_or(Ok(Vec::new()), filters)?;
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
                return Err(format!("{word:?} is not a media type such as text/css"));
            }
            let added = pairs(&words[0], &words[1..])?;
            builder.change(move |profile| profile.filters.by_type.extend_from_slice(&added))
        },
    ),
    directive(
        "AddOutputFilter",
        "FILTER[;FILTER] EXTENSION...",
        FILE_INFO,
        "The filters for names with these extensions",
        |builder, words| by_extension(builder, pairs(&words[0], &words[1..])?),
    ),
    directive(
        "RemoveOutputFilter",
        "EXTENSION...",
        FILE_INFO,
        "These extensions have none",
        |builder, words| by_extension(builder, pairs("", words)?),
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

fn filters(text: &str) -> Result<Vec<Filter>, String> {
    let choices = [
        ("CACHE", Filter::Cache),
        ("INCLUDES", Filter::Includes),
        ("ESI", Filter::Esi),
        ("DEFLATE", Filter::Compress(Coding::Gzip)),
        ("BROTLI_COMPRESS", Filter::Compress(Coding::Brotli)),
        ("ZSTD_COMPRESS", Filter::Compress(Coding::Zstd)),
    ];
    let read = |name| values::one_of(name, &choices).map_err(|cause| format!("the filter {name:?}: {cause}"));
    text.split(';').filter(|name| !name.is_empty()).map(read).collect()
}

fn pairs(names: &str, keys: &[String]) -> Result<Vec<(String, Vec<Filter>)>, String> {
    let filters = filters(names)?;
    Ok(keys.iter().map(|key| (key.trim_start_matches('.').to_ascii_lowercase(), filters.clone())).collect())
}

fn by_extension(builder: &mut Builder, added: Vec<(String, Vec<Filter>)>) -> Outcome {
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
