//! Finding the `.htaccess` files under the served directories, and making a section of each.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::builder::Builder;
use super::findings::{Findings, Place};
use super::syntax::{Line, Reader, Standing, include};
use crate::route::profile::Overrides;
use crate::route::{Matcher, Matchers, Rank, Stage};

#[derive(Clone, PartialEq, Eq, Hash)]
enum Sighting {
    File(String),
    /// There may be files below that cannot be found, for this reason.
    Opaque(String),
}

/// What `AllowOverride` says of a directory.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Permission {
    classes: Overrides,
    /// The only ones that `Options` may name, with commas between.
    options: Option<Arc<str>>,
}

/// By directory.
type Sightings = BTreeMap<PathBuf, Sighting>;

/// How many paths to one directory are followed. Links can make their number grow exponentially.
const VISIT_LIMIT: u8 = 16;
/// What stands in for a file that is not known.
const CLOSED: &[u8] = b"Require all denied\nDeny from all";

pub(super) fn read_all(builder: &mut Builder, reader: &mut Reader) {
    // Hosts often share their directories.
    let mut searches = HashMap::<(String, Vec<String>), Sightings>::new();
    let mut sections = HashMap::<(PathBuf, Sighting, Permission), Rank>::new();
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
            let permission = allowed_in(builder, host, &directory);
            let is_allowed = permission.classes != Overrides::default();
            let block = builder.pending.dropped.block_allowing(host, &directory).filter(|_| !is_allowed);
            if is_allowed || block.is_some() {
                let rank = *(sections.entry((directory.clone(), sighting.clone(), permission.clone())))
                    .or_insert_with(|| read_one(builder, reader, &directory, &sighting, permission, block));
                index.add_prefix(prefix_of(&directory), rank);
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

/// The form in which sections name it: the root is empty.
fn prefix_of(directory: &Path) -> &[u8] {
    directory.as_os_str().as_bytes().strip_suffix(b"/").unwrap_or(directory.as_os_str().as_bytes())
}

#[derive(Default)]
struct Search<'a> {
    names: &'a [String],
    /// By device and inode.
    visits: HashMap<(u64, u64), u8>,
    above: Vec<(u64, u64)>,
    sightings: Sightings,
}

fn search(start: &str, names: &[String]) -> Sightings {
    let (start, mut search) = (Path::new("/").join(start), Search { names, ..Search::default() });
    start.ancestors().for_each(|directory| search.look_in(directory));
    search.descend(&start);
    search.sightings
}

impl Search<'_> {
    fn look_in(&mut self, directory: &Path) {
        let found = self.names.iter().find(|name| directory.join(name).symlink_metadata().is_ok());
        self.sightings.extend(found.map(|name| (directory.into(), Sighting::File(name.clone()))));
    }

    /// Follows links, as requests do.
    fn descend(&mut self, directory: &Path) {
        let Some(found) = directory.metadata().ok().filter(|found| found.is_dir()) else { return };
        let identity = (found.dev(), found.ino());
        let visits = self.visits.entry(identity).or_default();
        *visits = visits.saturating_add(1);
        let entries = match std::fs::read_dir(directory) {
            Ok(_) if self.above.contains(&identity) => Err("it is a link to a directory above it".into()),
            Ok(_) if *visits > VISIT_LIMIT => Err(format!("more than {VISIT_LIMIT} paths lead to it")),
            listing => listing.map_err(|error| format!("it cannot be listed: {error}")),
        };
        let entries = match entries {
            Ok(entries) => entries,
            Err(cause) => return drop(self.sightings.insert(directory.into(), Sighting::Opaque(cause))),
        };
        self.look_in(directory);
        // The real directories first, so that it is links that run into the limit.
        let kinds = entries.flatten().filter_map(|entry| Some((entry.file_type().ok()?, entry.path())));
        let mut below: Vec<_> = kinds
            .filter(|(kind, _)| kind.is_dir() || kind.is_symlink())
            .map(|(kind, path)| (kind.is_symlink(), path))
            .collect();
        below.sort_unstable();
        self.above.push(identity);
        below.iter().for_each(|(_, path)| self.descend(path));
        self.above.pop();
    }
}

fn allowed_in(builder: &Builder, host: usize, directory: &Path) -> Permission {
    let (hosts, mut ranks) = (&builder.config.hosts, Vec::new());
    for owner in [0, host] {
        let _ = hosts.all[owner].sections.directories.find(prefix_of(directory), &mut ranks);
    }
    ranks.retain(|rank| rank.directory_depth().is_some());
    ranks.sort_unstable();
    let files = hosts.apply_sections(host, &ranks).files;
    Permission { classes: files.overrides, options: files.overridable_options }
}

fn check_options(lines: &[Line], allowed: &str, findings: &mut Findings) {
    let is_named = |name: &str| allowed.split(',').any(|own| own.eq_ignore_ascii_case(name));
    // As in httpd, `All` leaves out these two.
    let is_in_all =
        |name: &str| !["MultiViews", "SymLinksIfOwnerMatch"].iter().any(|own| own.eq_ignore_ascii_case(name));
    let is_allowed = |name: &&str| {
        name.eq_ignore_ascii_case("None") || is_named(name) || (is_named("All") && is_in_all(name))
    };
    for line in lines.iter().filter(|line| line.standing != Standing::Doubtful) {
        let mut names = line.words.iter().map(|word| word.trim_start_matches(['+', '-']));
        if line.name.eq_ignore_ascii_case("Options")
            && let Some(name) = names.find(|name| !is_allowed(name))
        {
            findings.error(
                &line.place,
                format!("Options: AllowOverride Options={allowed} does not allow {name}"),
            );
        }
        check_options(&line.children, allowed, findings);
    }
}

/// With a dropped `block` that would have allowed it, the file only closes paths.
fn read_one(
    builder: &mut Builder,
    reader: &mut Reader,
    directory: &Path,
    sighting: &Sighting,
    Permission { classes: allowed, options }: Permission,
    block: Option<Arc<Line>>,
) -> Rank {
    let (place, text, allowed) = match sighting {
        Sighting::File(name) => {
            let path = directory.join(name);
            // Opening a pipe would wait for ever.
            let text = if path.is_file() {
                include::read(path.as_ref())
            } else {
                Err(std::io::Error::other("it is not a file"))
            };
            let place = Place::of(path.display());
            let text = text.unwrap_or_else(|error| {
                if block.is_some() {
                    return CLOSED.to_vec();
                }
                builder.findings.error(&place, format!("cannot read it: {error}"));
                Vec::new()
            });
            (place, text, allowed)
        }
        Sighting::Opaque(cause) => {
            let place = Place::of(directory.display());
            builder
                .findings
                .notice(&place, format!("{place} is not served, as it could hide a .htaccess file: {cause}"));
            (place, CLOSED.to_vec(), Overrides::ALL)
        }
    };
    let (lines, allowed) = match block {
        Some(block) => (vec![reader.read_in_doubt(&text, place.clone(), &block)], Overrides::ALL),
        None => (reader.read_text(&text, place.clone(), &mut builder.findings), allowed),
    };
    if let Some(options) = options {
        check_options(&lines, &options, &mut builder.findings);
    }
    builder.line = Line::new("<Directory", vec![directory.display().to_string()], place).into();
    builder.overrides = Some(allowed);
    let rank = builder.read_section(
        Stage::Directory,
        directory.components().count() - 1,
        Matcher::Prefix(directory.display().to_string()),
        lines,
    );
    builder.overrides = None;
    rank
}
