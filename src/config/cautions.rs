//! Notices about lines that load, but would make the site differ from what their author expects.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::Config;
use super::builder::Builder;
use super::findings::Place;
use crate::http::{Field, Name};
use crate::policy::is_forwarding_claim;
use crate::route::guard::{Guard, Requirement, Test};
use crate::route::profile::Providers;
use crate::route::{Host, Matcher, Profile, Rank, Stage};
use crate::runtime::identity::Identity;
use crate::telemetry::output::Target;

/// What is noted while reading, and can be judged only once all is read.
#[derive(Default)]
pub(super) struct Evidence {
    /// Conditions on a field that only a proxy may send.
    forwarded: Vec<(String, Place)>,
    /// Each `CacheEnable` in a section, with its host.
    enabling: Vec<(usize, Place)>,
    /// Edits of `Cache-Status` with a value or a condition.
    status_edits: Vec<Place>,
    sections: Vec<Section>,
    logs: Vec<(String, Place)>,
}

struct Section {
    host: usize,
    rank: Rank,
    stage: Stage,
    /// Unless it has a pattern.
    prefix: Option<String>,
}

/// For the directive at hand.
pub(super) fn note_line(Builder { line, layer, pending, host, is_in_preset, .. }: &mut Builder) {
    if *is_in_preset {
        return;
    }
    let evidence = &mut pending.cautions;
    let is_expression = |word: &String| word == "expr" || word.starts_with("expr=");
    let tested = match (line.name.to_ascii_lowercase().as_str(), &line.words[..]) {
        ("cacheenable", _) if layer.section.is_some() => {
            return evidence.enabling.push((*host, line.place.clone()));
        }
        ("customlog" | "transferlog" | "errorlog", [file, ..]) => {
            return evidence.logs.push((file.clone(), line.place.clone()));
        }
        ("header", [.., name, _]) if name.eq_ignore_ascii_case("Cache-Status") => {
            return evidence.status_edits.push(line.place.clone());
        }
        ("<if" | "<elseif" | "setenvifexpr", words) => words,
        (_, words) if words.iter().any(is_expression) => {
            &words[words.iter().position(is_expression).unwrap_or(0)..]
        }
        ("rewritecond" | "setenvif" | "setenvifnocase", [subject, ..]) => std::slice::from_ref(subject),
        _ => return,
    };
    let is_separator = |letter: char| !letter.is_ascii_alphanumeric() && letter != '-';
    let mut names = tested.iter().flat_map(|word| word.split(is_separator));
    let is_claim = |name: &&str| {
        is_forwarding_claim(&Field { name: Name::of(name.as_bytes()), spelling: name.as_bytes(), value: b"" })
    };
    evidence.forwarded.extend(names.find(is_claim).map(|name| (name.into(), line.place.clone())));
}

pub(super) fn note_section(builder: &mut Builder, stage: Stage, matcher: &Matcher, rank: Rank) {
    let prefix = if let Matcher::Prefix(prefix) = matcher { Some(prefix.clone()) } else { None };
    if !builder.is_in_preset {
        builder.pending.cautions.sections.push(Section { host: builder.host, rank, stage, prefix });
    }
}

pub(super) fn give(Builder { config, findings, pending, server_root, .. }: &mut Builder) {
    let Evidence { forwarded, enabling, status_edits, sections, logs } =
        std::mem::take(&mut pending.cautions);
    for (name, place) in forwarded.iter().filter(|_| config.trusted_proxies.is_empty()) {
        let text = format!(
            "{name} is seen only in requests from a --trusted-proxy, and none is named, so this condition never \
             sees it. Name your proxies with RemoteIPInternalProxy"
        );
        findings.notice(place, text);
    }
    for (_, place) in enabling.iter().filter(|(host, _)| config.hosts.all[*host].profile.quick_handler) {
        findings.notice(
            place,
            "CacheEnable in a section counts here, but httpd ignores it unless CacheQuickHandler is off. So \
             quickhit may cache what httpd did not",
        );
    }
    for place in &status_edits {
        findings
            .notice(place, "quickhit's own Cache-Status is changed only by Header unset without a condition");
    }
    for section in sections.iter().filter(|section| keeps_out_of_cache(config, section)) {
        let line = &config.hosts.sections[section.rank.index()].line;
        let text = format!(
            "the access rules of {line} keep its paths out of the cache. With CacheQuickHandler off they are \
             cached, and checked at each request"
        );
        findings.notice(&line.place, text);
    }
    if let Some((path, obstacle)) =
        config.cache_directory.as_deref().and_then(|path| Some((path, obstacle(config, path)?)))
    {
        let given = pending.server_values.get("CacheRoot").filter(|(text, _)| path.ends_with(text));
        let place = given.map_or(Place::of("--cache-dir"), |(_, place)| place.clone());
        findings.notice(&place, format!("the CacheRoot {} cannot be used: {obstacle}", path.display()));
    }
    let is_opened = |path: &Path| {
        let mut targets = config.log_targets.iter().chain(&config.error_log);
        targets.any(|target| matches!(target, Target::File(own) if own == path))
    };
    for (file, place) in &logs {
        let path = server_root.join(file);
        if let Some(directory) = path.parent().filter(|directory| is_opened(&path) && !directory.exists()) {
            let text =
                format!("there is no directory {} for logs. Make it before the start", directory.display());
            findings.notice(place, text);
        }
    }
}

/// Whether it has rules that admit some readers but not all, for paths that would be cached.
fn keeps_out_of_cache(config: &Config, section: &Section) -> bool {
    let (hosts, mut own) = (&config.hosts, Profile::default());
    hosts.sections[section.rank.index()].changes.iter().for_each(|change| (change.apply)(&mut own));
    if own.guard.admits_every_reader() || admits_nobody(&own.guard) {
        return false;
    }
    let is_cached_in = |(number, host): (usize, &Host)| {
        let (mut ranks, mut path) = (vec![section.rank], "");
        match (section.stage, &section.prefix) {
            (Stage::Location, Some(prefix)) => {
                path = prefix;
                for owner in [0, number] {
                    let _ = hosts.all[owner].sections.locations.find(prefix.as_bytes(), &mut ranks);
                }
            }
            (Stage::Directory, Some(prefix)) if !serves(host, Path::new(prefix)) => return false,
            _ => {}
        }
        ranks.sort_unstable();
        ranks.dedup();
        let profile = hosts.apply_sections(number, &ranks);
        profile.quick_handler
            && !profile.storage.is_disabled
            && !profile.guard.admits_every_reader()
            && host.scope.reaches(path.as_bytes(), profile.storage.providers != Providers::default())
    };
    hosts.all.iter().enumerate().filter(|(number, _)| [0, *number].contains(&section.host)).any(is_cached_in)
}

fn serves(host: &Host, directory: &Path) -> bool {
    let aliased = host.file_aliases.iter().map(|alias| alias.root());
    let mut roots = host.document_root.as_deref().into_iter().chain(aliased).map(Path::new);
    roots.any(|root| root.starts_with(directory) || directory.starts_with(root))
}

fn admits_nobody(guard: &Guard) -> bool {
    fn is_never_met(requirement: &Requirement) -> bool {
        match requirement {
            Requirement::One(_, test) => matches!(test, Test::Nobody),
            Requirement::AnyOf(members) => members.iter().all(is_never_met),
            _ => false,
        }
    }
    let is_everyone = |test: &Test| matches!(test, Test::Everyone);
    guard.requirement.as_deref().is_some_and(is_never_met)
        || guard.lists.as_ref().is_some_and(|lists| !lists.admit(b"GET", |_| true, is_everyone))
}

/// Why the server's user could not make this directory its own.
fn obstacle(config: &Config, path: &Path) -> Option<String> {
    let own = rustix::process::geteuid();
    let user = match config.user.as_deref() {
        Some(name) => Identity::named(name, None).ok()?.user(),
        None => own.as_raw(),
    };
    let name = config.user.as_deref().unwrap_or("this user");
    match path.metadata() {
        Ok(found) if !found.is_dir() => Some("it is not a directory".into()),
        Ok(found) if found.mode() & libc::S_ISVTX != 0 => {
            Some("it is shared by all users. Name a directory inside it".into())
        }
        // Whoever is not root stays who they are.
        Ok(found) if user != 0 && found.uid() != user && (own.is_root() || found.uid() != own.as_raw()) => {
            Some(format!("it does not belong to {name}. Change its owner, or name a new directory"))
        }
        Ok(_) => None,
        Err(_) => {
            let above = std::path::absolute(path).ok()?.ancestors().find(|above| above.exists())?.to_owned();
            // A configuration with a user is one that root starts.
            let may_write =
                config.user.is_some() || rustix::fs::access(&above, rustix::fs::Access::WRITE_OK).is_ok();
            (!above.is_dir() || !may_write).then(|| format!("{name} cannot make it in {}", above.display()))
        }
    }
}
