//! Finding the `.htaccess` files under the served directories, and making a section of each.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use super::builder::Builder;
use super::findings::Place;
use super::profile::Overrides;
use super::routes::{Matcher, Matchers, Rank, Stage};
use super::syntax::{Line, Reader, include};

#[derive(Clone, PartialEq, Eq, Hash)]
enum Sighting {
    File(String),
    /// There may be files below that cannot be found, for this reason.
    Opaque(String),
}

/// By directory.
type Sightings = BTreeMap<String, Sighting>;

pub(super) fn read_all(builder: &mut Builder, reader: &mut Reader) {
    // Hosts often share their directories.
    let mut searches = HashMap::<(String, Vec<String>), Sightings>::new();
    let mut sections = HashMap::<(String, Sighting, Overrides), Rank>::new();
    let mut indexes = HashMap::<Vec<Rank>, Arc<Matchers>>::new();
    for host in 0..builder.config.hosts.all.len() {
        let mut names = builder.config.hosts.all[host].profile.files.access_file_names.clone();
        names.extend(names.is_empty().then(|| ".htaccess".into()));
        let mut sightings = Sightings::new();
        for start in starts(builder, host) {
            let found =
                searches.entry((start, names.clone())).or_insert_with_key(|(start, _)| search(start, &names));
            sightings.extend(found.clone());
        }
        let (mut index, mut ranks) = (Matchers::default(), Vec::new());
        for (directory, sighting) in sightings {
            let overrides = allowed_in(builder, host, &directory);
            if overrides != Overrides::default() {
                let rank = *(sections.entry((directory.clone(), sighting.clone(), overrides)))
                    .or_insert_with(|| read_one(builder, reader, &directory, &sighting, overrides));
                index.add(Matcher::Prefix(directory), rank);
                ranks.push(rank);
            }
        }
        builder.config.hosts.all[host].access_files =
            Arc::clone(indexes.entry(ranks).or_insert(index.into()));
    }
}

/// The directories that are both served and open to overrides.
fn starts(builder: &Builder, number: usize) -> BTreeSet<String> {
    let host = &builder.config.hosts.all[number];
    let roots =
        host.document_root.as_deref().into_iter().chain(host.file_aliases.iter().map(|alias| alias.root()));
    let overridable = || builder.pending.overridable.iter().filter(|(owner, _)| [0, number].contains(owner));
    let is_within = |inner: &str, outer: &str| {
        inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    };
    let deeper = |root: &str, open: &str| {
        [(root, open), (open, root)]
            .into_iter()
            .find(|(inner, outer)| is_within(inner, outer))
            .map(|(inner, _)| inner.to_owned())
    };
    roots.flat_map(|root| overridable().filter_map(move |(_, open)| deeper(root, open))).collect()
}

fn search(start: &str, names: &[String]) -> Sightings {
    let mut sightings = Sightings::new();
    start.match_indices('/').for_each(|(at, _)| look_in(&start[..at], names, &mut sightings));
    descend(start, names, &mut Vec::new(), &mut sightings);
    sightings
}

fn look_in(directory: &str, names: &[String], sightings: &mut Sightings) {
    let exists = |name: &&String| Path::new(&format!("{directory}/{name}")).symlink_metadata().is_ok();
    sightings.extend(names.iter().find(exists).map(|name| (directory.into(), Sighting::File(name.clone()))));
}

/// Follows links, as requests do. `above` identifies the directories on the way here.
fn descend(directory: &str, names: &[String], above: &mut Vec<(u64, u64)>, sightings: &mut Sightings) {
    let path = format!("{directory}/");
    let Ok(identity) = Path::new(&path).metadata().map(|found| (found.dev(), found.ino())) else { return };
    let entries = match std::fs::read_dir(&path) {
        Ok(_) if above.contains(&identity) => Err("it is a link to a directory above it".into()),
        listing => listing.map_err(|error| format!("it cannot be listed: {error}")),
    };
    let entries = match entries {
        Ok(entries) => entries,
        Err(cause) => return drop(sightings.insert(directory.into(), Sighting::Opaque(cause))),
    };
    look_in(directory, names, sightings);
    above.push(identity);
    let may_be_directory =
        |entry: &std::fs::DirEntry| entry.file_type().is_ok_and(|kind| kind.is_dir() || kind.is_symlink());
    // Collected, so that a deep tree holds one descriptor.
    for name in entries.flatten().filter(may_be_directory).map(|entry| entry.file_name()).collect::<Vec<_>>()
    {
        match name.to_str() {
            Some(name) => descend(&format!("{path}{name}"), names, above, sightings),
            None if Path::new(&path).join(&name).is_dir() => {
                sightings.insert(
                    directory.into(),
                    Sighting::Opaque(format!("the name {name:?} in it is not UTF-8")),
                );
            }
            None => {}
        }
    }
    above.pop();
}

fn allowed_in(builder: &Builder, host: usize, directory: &str) -> Overrides {
    let (hosts, mut ranks) = (&builder.config.hosts, Vec::new());
    for owner in [0, host] {
        let _ = hosts.all[owner].sections.directories.find(format!("{directory}/").as_bytes(), &mut ranks);
    }
    ranks.retain(|rank| rank.directory_depth().is_some());
    ranks.sort_unstable();
    hosts.apply_sections(host, &ranks).files.overrides
}

fn read_one(
    builder: &mut Builder,
    reader: &mut Reader,
    directory: &str,
    sighting: &Sighting,
    allowed: Overrides,
) -> Rank {
    let (place, text, allowed) = match sighting {
        Sighting::File(name) => {
            let path = format!("{directory}/{name}");
            // Opening a pipe would wait for ever.
            let text = if Path::new(&path).is_file() {
                include::read(path.as_ref())
            } else {
                Err(std::io::Error::other("it is not a file"))
            };
            let place = Place::of(path);
            let text =
                text.inspect_err(|error| builder.findings.error(&place, format!("cannot read it: {error}")));
            (place, text.unwrap_or_default(), allowed)
        }
        Sighting::Opaque(cause) => {
            let place = Place::of(directory);
            builder.findings.notice(
                &place,
                format!("{directory} is not served, as it could hide a .htaccess file: {cause}"),
            );
            (place, b"Require all denied\nDeny from all".to_vec(), Overrides::ALL)
        }
    };
    let lines = reader.read_text(&text, place.clone(), &mut builder.findings);
    builder.line =
        Line { name: "<Directory".into(), words: vec![directory.into()], place, children: Vec::new() }.into();
    builder.overrides = Some(allowed);
    let rank = builder.read_section(
        Stage::Directory,
        directory.matches('/').count(),
        Matcher::Prefix(directory.into()),
        lines,
    );
    builder.overrides = None;
    rank
}
