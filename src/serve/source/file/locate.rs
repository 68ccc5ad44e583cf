//! Finding the file that a request stands for: the one it names, or its directory's index.

use std::rc::Rc;
use std::sync::Arc;

use rustix::fs::FileType;

use crate::http::uri::{self, Target};
use crate::origin::files::{FileError, OpenedBytes, Wanted};
use crate::policy::Presented;
use crate::route::{Audience, Destination};
use crate::runtime::local_file::FileVersion;
use crate::serve::exchange::{await_files, check_access};
use crate::serve::{Exchange, Page, Service};
use crate::store::{Entry, Key};

pub(super) enum Located {
    File(Found),
    Page(Page),
    /// The index is proxied, redirected, or has filters of its own.
    Elsewhere(Rc<Exchange>),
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

impl Locator<'_> {
    pub(super) async fn locate(&self, exchange: &Rc<Exchange>) -> Result<Located, FileError> {
        let route = exchange.route();
        let has_slash = route.path.ends_with(b"/");
        if has_slash && route.target.ends_with(b"/") {
            return self.index_of(exchange).await;
        }
        let found = self.look(exchange, self.own_place.clone()).await?;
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
                if let Destination::Rejected(_) = index.route().destination {
                    continue;
                }
                elsewhere = Some(index);
                break;
            };
            let found = match self.look(&index, self.place_of(&index, exchange, &audience)).await {
                Ok(found) if found.version.kind == FileType::RegularFile => found,
                Ok(_) | Err(FileError::NotFound | FileError::Forbidden) => continue,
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
                return Ok(Located::Elsewhere(index));
            }
            return Ok(Located::File(found));
        }
        self.check_directory(exchange).await?;
        elsewhere.map(Located::Elsewhere).or(refusal.map(Located::Page)).ok_or(FileError::Forbidden)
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
