//! The cache directives that are more than a setting.

use super::Context::{Anywhere, Host, Path};
use super::{Directive, Outcome, directive};
use crate::config::applications::Preset;
use crate::config::builder::Builder;
use crate::config::setting::within;
use crate::config::socache::Provider;
use crate::config::syntax::include;
use crate::config::table::{BODY_SIZE, LIFETIME};
use crate::config::{KeptFile, values};
use crate::http::uri::Scheme;
use crate::route::forwarding::SitePattern;
use crate::route::profile::{Overrides, Providers};
use crate::route::{Matcher, Prefix, Stage};

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "CacheApplication",
        "NAME",
        Host,
        "The [preset](applications.md) for this host, as `--app`. It caches every path, unless there is a `CacheEnable`",
        |builder, words| {
            builder.pending.applications.insert(builder.host, Preset::named(&words[0])?);
            Ok(())
        },
    ),
    directive(
        "CacheEnable",
        "mem|disk|socache [PREFIX]",
        Anywhere(Overrides::CACHE),
        "Cache the paths that start with the prefix, or in a section all that it covers. A prefix such as `http://.example.com/` is for a forward proxy. `disk` is memory plus disk, and `fd` is `mem`",
        enable,
    ),
    directive(
        "CacheDisable",
        "[PREFIX|on|off]",
        Anywhere(Overrides::CACHE),
        "Never cache the paths that start with the prefix, or those of a section. It beats `CacheEnable`. In a section, `off` undoes an earlier section's or a preset's",
        disable,
    ),
    directive(
        "CacheSocache",
        "PROVIDER",
        Host,
        "What `socache` stands for: `shmcb` is memory, `dbm` adds the disk, and `memcache:` or `redis:` a shared tier",
        socache,
    ),
    directive("CacheSocacheMaxSize", "SIZE", Path, "The largest body for `socache`", |builder, words| {
        let bytes = within(["1024", "1024T"], values::size, &words[0])?;
        builder.change(move |profile| profile.storage.socache_max_bytes = Some(bytes))
    }),
    directive("CacheSocacheMaxTime", "TIME", Path, "The longest lifetime for `socache`", |builder, words| {
        let time = within(LIFETIME, values::time, &words[0])?;
        builder.change(move |profile| profile.storage.socache_max_time = Some(time))
    }),
    directive(
        "CacheSocacheMinTime",
        "TIME",
        Path,
        "How long past its lifetime `socache` may serve a response",
        |builder, words| {
            let time = within(LIFETIME, values::time, &words[0])?;
            builder.change(move |profile| profile.storage.socache_grace = Some(time))
        },
    ),
    directive(
        "MCacheSize",
        "KIBIBYTES",
        Host,
        "`--memory`. A number with a unit is a size",
        |builder, words| {
            let size = if words[0].ends_with(|letter: char| letter.is_ascii_digit()) {
                format!("{}K", words[0])
            } else {
                words[0].clone()
            };
            builder.config.memory_bytes = within(["64K", "1024T"], values::size, &size)?;
            Ok(())
        },
    ),
    directive("MCacheMinObjectSize", "SIZE", Path, "The smallest body for `mem`", |builder, words| {
        let bytes = within(BODY_SIZE, values::size, &words[0])?;
        builder.change(move |profile| profile.storage.memory_min_bytes = Some(bytes))
    }),
    directive("MCacheMaxObjectSize", "SIZE", Path, "The largest body for `mem`", |builder, words| {
        let bytes = within(BODY_SIZE, values::size, &words[0])?;
        builder.change(move |profile| profile.storage.memory_max_bytes = Some(bytes))
    }),
    directive(
        "CacheFile",
        "PATH...",
        Host,
        "Open these files at start-up, and keep them open. Wildcards are allowed",
        |builder, words| keep(builder, words, false),
    ),
    directive("MMapFile", "PATH...", Host, "The same, and map them into memory", |builder, words| {
        keep(builder, words, true)
    }),
];

fn prefix(text: &str) -> Result<Prefix, String> {
    let Some((scheme, rest)) = text.split_once("://").filter(|_| !text.starts_with('/')) else {
        return Ok(Prefix::new(None, &values::path_prefix(text)?));
    };
    let scheme = Scheme::parse(scheme.as_bytes()).ok_or("only http:// and https:// URLs are proxied")?;
    SitePattern::parse(scheme, rest).map(|(site, path)| Prefix::new(Some(site), path))
}

pub(super) fn note_use(builder: &mut Builder, providers: Providers) {
    if builder.pending.providers.iter().all(|(known, _)| *known != providers) {
        builder.pending.providers.push((providers, builder.line.place.clone()));
    }
}

fn enable(builder: &mut Builder, words: &[String]) -> Outcome {
    let providers = Providers::named(words[0].as_bytes())
        .ok_or_else(|| format!("{:?} is not a type of cache: expected mem, disk or socache", words[0]))?;
    note_use(builder, providers);
    builder.pending.enabling_hosts.insert(builder.host);
    let Some(section) = &builder.layer.section else {
        let prefix = prefix(words.get(1).ok_or("outside a section it needs a prefix, such as /")?)?;
        builder.host().scope.enabled.push((prefix, providers));
        return Ok(());
    };
    if let (Some(url), Stage::Location, Matcher::Prefix(path)) =
        (words.get(1), section.stage, &section.matcher)
        && !url.starts_with(path)
    {
        return Err(format!("inside <Location {path}>, a prefix must start with that path"));
    }
    builder.change(move |profile| profile.storage.providers = profile.storage.providers.and(providers))
}

fn disable(builder: &mut Builder, words: &[String]) -> Outcome {
    match (words.first().filter(|word| !word.eq_ignore_ascii_case("on")), builder.layer.section.is_some()) {
        (None, true) => builder.change(|profile| profile.storage.is_disabled = true),
        (None, false) => prefix("/").map(|prefix| builder.host().scope.disabled.push(prefix)),
        (Some(word), true) if word.eq_ignore_ascii_case("off") => {
            builder.change(|profile| profile.storage.is_disabled = false)
        }
        (Some(_), true) if builder.overrides.is_some() => Err("in .htaccess it takes no prefix".into()),
        (Some(text), _) => prefix(text).map(|prefix| builder.host().scope.disabled.push(prefix)),
    }
}

fn socache(builder: &mut Builder, words: &[String]) -> Outcome {
    let provider = Provider::parse(&words[0], "")?;
    let (is_on_disk, is_shared) = (matches!(provider, Provider::File(_)), provider.is_remote());
    if is_shared && *builder.config.shared_cache.get_or_insert(provider.clone()) != provider {
        return Err("one process has one list of servers for responses".into());
    }
    builder.pending.has_socache = true;
    builder.pending.has_socache_on_disk |= is_on_disk;
    builder.change(move |profile| {
        (profile.storage.is_socache_on_disk, profile.storage.is_socache_shared) = (is_on_disk, is_shared)
    })
}

fn keep(builder: &mut Builder, words: &[String], is_mapped: bool) -> Outcome {
    for word in words {
        let mut paths = include::expand(builder.path(word)?.as_ref())?;
        paths.retain(|path| path.is_file());
        if paths.is_empty() {
            builder.notice(format!("{} names {word}, but there is no such file", builder.line.name));
        }
        builder
            .config
            .kept_files
            .extend(paths.iter().map(|path| KeptFile { path: values::plain_path(path), is_mapped }));
    }
    Ok(())
}
