//! Local files as an origin.

mod directory;
mod walk;

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::sync::Arc;

use rustix::fs::FileType;

use crate::config::{Config, KeptFile};
use crate::runtime::helpers::offload;
use crate::runtime::local_file::{FileVersion, LocalFile};
use crate::runtime::{Flights, Lead};
use crate::store::{Blocks, INLINE_LIMIT_BYTES, Room, Store};

pub use directory::Member;
pub use walk::{FileError, Wanted};

/// A file that was opened at start-up, and is served whatever becomes of its name.
enum Kept {
    Descriptor(Arc<File>),
    Mapped(FileVersion, Arc<Blocks>),
}

#[derive(Default)]
pub struct Files {
    kept: HashMap<Box<[u8]>, Kept>,
    mapped_bytes: u64,
    _room: Option<Room>,
    /// The paths that are being read into memory.
    loading: Flights<Box<[u8]>, ()>,
}

pub struct Opened {
    pub version: FileVersion,
    pub bytes: OpenedBytes,
}

pub enum OpenedBytes {
    Small(Vec<u8>),
    Mapped(Arc<Blocks>),
    Unread(Arc<LocalFile>),
}

impl Files {
    /// Blocks. Like httpd, it warns of a file that cannot be opened, and goes on.
    pub fn keep(config: &Config) -> Self {
        let mut files = Self::default();
        for KeptFile { path, is_mapped } in &config.kept_files {
            if files.is_kept(path.as_bytes()) {
                continue;
            }
            let mut keep = || {
                let file = LocalFile::new(File::open(path)?.into())?;
                if *is_mapped && files.mapped_bytes + file.version.length <= config.memory_bytes / 2 {
                    files.mapped_bytes += file.version.length;
                    return Ok(Kept::Mapped(file.version, Room::uncounted().load(&file, true)?.into()));
                } else if *is_mapped {
                    tracing::warn!(
                        "{path} is kept open but not mapped: mapped files may take half of --memory"
                    );
                }
                io::Result::Ok(Kept::Descriptor(file.file))
            };
            let kept = keep().inspect_err(|error| tracing::warn!("cannot keep {path}: {error}"));
            files.kept.extend(kept.map(|kept| (path.as_bytes().into(), kept)));
        }
        files
    }

    /// Counts the mapped files in the store's memory, for as long as they are kept.
    pub fn charged_to(self, store: &'static Store) -> Self {
        Self { _room: Some(store.reserve_regardless(self.mapped_bytes)), ..self }
    }

    pub fn is_kept(&self, path: &[u8]) -> bool {
        self.kept.contains_key(path)
    }

    /// What the kernel knows of the file without waiting, if anything.
    pub fn glance(&self, wanted: &Wanted) -> Option<Result<FileVersion, FileError>> {
        match self.kept.get(&wanted.path[..]) {
            Some(Kept::Mapped(version, _)) => Some(Ok(*version)),
            Some(Kept::Descriptor(file)) => FileVersion::at_hand(file).ok().map(Ok),
            None => wanted.glance(),
        }
    }

    /// A small file is read too, which saves a second trip to a helper.
    pub async fn open(&self, wanted: Wanted) -> Result<Opened, FileError> {
        let kept = match self.kept.get(&wanted.path[..]) {
            Some(Kept::Mapped(version, blocks)) => {
                return Ok(Opened { version: *version, bytes: OpenedBytes::Mapped(Arc::clone(blocks)) });
            }
            Some(Kept::Descriptor(file)) => Some(Arc::clone(file)),
            None => None,
        };
        let open = move || {
            let file = LocalFile::new(kept.map_or_else(|| wanted.open().map(Arc::new), Ok)?)?;
            let version = file.version;
            let is_small =
                version.kind == FileType::RegularFile && version.length <= INLINE_LIMIT_BYTES as u64;
            let bytes = if is_small {
                OpenedBytes::Small(file.read_whole()?)
            } else {
                OpenedBytes::Unread(file.into())
            };
            Ok(Opened { version, bytes })
        };
        Ok(offload(open).await?)
    }

    /// `None` while another request loads the file.
    pub fn claim(&self, path: &[u8]) -> Option<Lead<Box<[u8]>, ()>> {
        self.loading.lead(path.into())
    }
}
