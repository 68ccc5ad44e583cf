//! Finding the file that a request stands for: the one it names, or its directory's index.

use std::rc::Rc;
use std::sync::Arc;

use rustix::fs::FileType;

use super::variants;
use crate::http::uri::{self, Target};
use crate::origin::files::{FileError, OpenedBytes, Wanted};
use crate::policy::Presented;
use crate::route::{Audience, Destination, Rejection};
use crate::runtime::local_file::FileVersion;
use crate::serve::exchange::{await_files, check_access};
use crate::serve::{Exchange, Page, Service};
use crate::store::{Entry, Key};

pub(super) enum Located {
    File(Found),
    Page(Page),
    /// An index that is proxied, redirected or has filters of its own, or a variant. With field lines to add.
    Elsewhere(Rc<Exchange>, Vec<u8>),
    Listing,
}

pub(super) struct Found {
    /// The request that names the file itself, and whose settings apply.
    pub(super) exchange: Rc<Exchange>,
    pub(super) version: FileVersion,
    /// `None` if it is the version that is known, and so was not opened.
    pub(super) bytes: Option<OpenedBytes>,
    pub(super) place: Place,
}

/// Where under the request's key the file's entry belongs.
#[derive(Clone)]
pub(super) struct Place {
    /// `None` for the request's own.
    pub(super) partition: Option<Vec<u8>>,
    /// What is there now.
    pub(super) previous: Option<Arc<Entry>>,
}

pub(super) struct Locator<'a> {
    pub(super) service: &'a Service,
    pub(super) key: Key<'a>,
    pub(super) own_place: Place,
}

pub(super) fn wanted(exchange: &Exchange) -> Wanted {
    let route = exchange.route();
    let root_length = if let Destination::File(length) = route.destination { length } else { 0 };
    Wanted { path: route.target.clone(), root_length, symlinks: route.profile.files.symlinks.clone() }
}

/// How many of a path's directories may turn out to be a program.
const PROGRAM_TRIES: usize = 4;

impl Locator<'_> {
    pub(super) async fn locate(&self, exchange: &Rc<Exchange>) -> Result<Located, FileError> {
        let route = exchange.route();
        let has_slash = route.path.ends_with(b"/");
        if has_slash && route.target.ends_with(b"/") {
            return self.index_of(exchange).await;
        }
        let found = match self.look(exchange, self.own_place.clone()).await {
            Err(FileError::NotFound) => return variants::choose(exchange).await?.ok_or(FileError::NotFound),
            found => found?,
        };
        match found.version.kind {
            FileType::RegularFile => Ok(Located::File(found)),
            FileType::Directory if has_slash => self.index_of(exchange).await,
            FileType::Directory if !route.profile.files.omits_slash_redirect => {
                let mut location = Vec::new();
                uri::encode_path(&route.path, &mut location);
                Target { path: b"/", ..exchange.request().target() }.write(&mut location);
                Ok(Located::Page(Page::redirect(301, &location, exchange)))
            }
            _ => Err(FileError::Forbidden),
        }
    }

    async fn look(&self, exchange: &Rc<Exchange>, place: Place) -> Result<Found, FileError> {
        let (files, wanted) = (&self.service.shared.files, wanted(exchange));
        let known = place.previous.as_deref().and_then(Entry::file).filter(|known| known.is_settled);
        let needs_no_reading = |version: &FileVersion| {
            version.kind != FileType::RegularFile || known.is_some_and(|known| known.version == *version)
        };
        let (version, bytes) = match files.glance(&wanted).transpose()?.filter(needs_no_reading) {
            Some(version) => (version, None),
            None => files.open(wanted).await.map(|opened| (opened.version, Some(opened.bytes)))?,
        };
        Ok(Found { exchange: Rc::clone(exchange), version, bytes, place })
    }

    /// Each name is routed as a request of its own, so that its sections and rules apply.
    async fn index_of(&self, exchange: &Rc<Exchange>) -> Result<Located, FileError> {
        let mut elsewhere = None;
        let mut refusal = None;
        // Of the search as a whole: another client may stop at a name that this one passes.
        let audience = Audience::default();
        for name in exchange.profile().files.indexes.iter().filter(|name| !name.ends_with('/')) {
            let mut path = Vec::new();
            uri::encode_path(if name.starts_with('/') { &[] } else { &exchange.route().path }, &mut path);
            uri::encode_path(name.as_bytes(), &mut path);
            let mut index = exchange.for_target(Target { path: &path, ..exchange.request().target() });
            if let Err(page) = await_files(&mut index).await {
                return Ok(Located::Page(page));
            }
            let access = match index.route().destination {
                Destination::File(_) => Some(check_access(&mut index).await),
                _ => None,
            };
            audience.include(index.audience());
            exchange.audience().include(&audience);
            let Some(access) = access else {
                match index.route().destination {
                    Destination::Rejected(Rejection::Program) if exists(&index).await => {}
                    // The directory was not meant to be listed.
                    Destination::Rejected(Rejection::Withheld) if exists(&index).await => {
                        refusal = refusal.or(Some(Page::rejected(Rejection::Forbidden)));
                        continue;
                    }
                    Destination::Rejected(_) => continue,
                    _ => {}
                }
                elsewhere = Some(Located::Elsewhere(index, Vec::new()));
                break;
            };
            let found = match self.look(&index, self.place_of(&index, exchange, &audience)).await {
                Ok(found) if found.version.kind == FileType::RegularFile => found,
                Err(FileError::NotFound) => {
                    elsewhere = variants::choose(&index).await?;
                    audience.include(index.audience());
                    exchange.audience().include(&audience);
                    if elsewhere.is_some() { break } else { continue }
                }
                Ok(_) | Err(FileError::Forbidden) => continue,
                Err(error) => return Err(error),
            };
            // Any URL that ends in a slash would find an index with an absolute path.
            if name.starts_with('/') {
                self.check_directory(exchange).await?;
            }
            if let Err(page) = access {
                refusal = Some(page);
                continue;
            }
            let (own, other) = (exchange.route(), index.route());
            if !own.profile.filters.treats_alike(own.name(), &other.profile.filters, other.name()) {
                return Ok(Located::Elsewhere(index, Vec::new()));
            }
            return Ok(Located::File(found));
        }
        self.check_directory(exchange).await?;
        let files = &exchange.profile().files;
        // As in httpd, a fallback comes before a listing.
        let (listing, failure) = match files.fallback {
            Some(_) => (None, FileError::NotFound),
            None => (files.listing.is_on.then_some(Located::Listing), FileError::Forbidden),
        };
        elsewhere.or(refusal.map(Located::Page)).or(listing).ok_or(failure)
    }

    /// A quick hit on the directory's URL skips the search. So an index that is not the same for everyone lies
    /// in a partition that only a search can name.
    fn place_of(&self, index: &Exchange, directory: &Exchange, audience: &Audience) -> Place {
        if audience.is_everyone(directory.profile()) {
            return self.own_place.clone();
        }
        let presented = directory.presented();
        let mut partition = [presented.partition, b"\r"].concat();
        uri::encode_path(&index.route().path, &mut partition);
        partition.extend(b"\r".iter().chain(index.presented().partition));
        let found =
            self.service.shared.store.find(self.key, &Presented { partition: &partition, ..presented });
        Place { partition: Some(partition), previous: found.entry }
    }

    async fn check_directory(&self, exchange: &Rc<Exchange>) -> Result<(), FileError> {
        let is_directory =
            self.look(exchange, self.own_place.clone()).await?.version.kind == FileType::Directory;
        if is_directory { Ok(()) } else { Err(FileError::NotFound) }
    }
}

/// Whether a request that is refused names a regular file.
async fn exists(refused: &Exchange) -> bool {
    let (files, path) = (&refused.service.shared.files, &refused.route().target);
    let wanted = Wanted { path: path.clone(), root_length: path.len(), symlinks: Vec::new() };
    let version = match files.glance(&wanted) {
        Some(version) => version,
        None => files.open(wanted).await.map(|opened| opened.version),
    };
    // A program need not be readable.
    version.map_or_else(
        |error| matches!(error, FileError::Forbidden),
        |version| version.kind == FileType::RegularFile,
    )
}

/// The request for the program that a path goes on from, as `/index.php/a/b` does.
pub(super) async fn program_above(exchange: &Exchange) -> Option<Rc<Exchange>> {
    let path = &exchange.route().path;
    let has_extension =
        |start: &&[u8]| start.rsplit(|&byte| byte == b'/').next().is_some_and(|name| name.contains(&b'.'));
    for start in
        memchr::memchr_iter(b'/', path).map(|at| &path[..at]).filter(has_extension).take(PROGRAM_TRIES)
    {
        let mut escaped = Vec::new();
        uri::encode_path(start, &mut escaped);
        let above = exchange.for_target(Target { path: &escaped, query: None });
        if above.route().destination == Destination::Rejected(Rejection::Program) && exists(&above).await {
            return Some(above);
        }
    }
    None
}
