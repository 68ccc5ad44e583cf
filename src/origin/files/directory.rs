//! Reading the names in a directory, under the same rules for links as a file.

use std::io;

use rustix::fs::{AtFlags, Dir, FileType, fstat, statat};

use super::{FileError, Wanted};
use crate::runtime::helpers::offload;

/// How many names are looked at, whether or not they are wanted.
const SEARCH_LIMIT: usize = 1_000_000;

/// A regular file or a directory, or a link to one that may be followed.
pub struct Member {
    pub name: Vec<u8>,
    pub is_directory: bool,
    pub length: u64,
    pub modified_seconds: i64,
}

#[derive(Default)]
pub struct Members {
    pub found: Vec<Member>,
    pub is_complete: bool,
}

impl Wanted {
    /// At most `limit` of the members whose names start with `prefix`, in no order.
    pub async fn members(self, prefix: Vec<u8>, limit: usize) -> Result<Members, FileError> {
        Ok(offload(move || self.read_members(&prefix, limit)).await?)
    }

    fn read_members(&self, prefix: &[u8], limit: usize) -> io::Result<Members> {
        let directory = self.open()?;
        let mut found = Vec::new();
        for (position, entry) in Dir::new(directory.try_clone()?)?.enumerate() {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            if matches!(name, b"." | b"..") {
                continue;
            }
            if found.len() == limit || position > SEARCH_LIMIT {
                return Ok(Members { found, is_complete: false });
            }
            if name.starts_with(prefix) {
                found.extend(self.member(&directory, name));
            }
        }
        Ok(Members { found, is_complete: true })
    }

    fn member(&self, directory: &std::fs::File, name: &[u8]) -> Option<Member> {
        let mut status = statat(directory, name, AtFlags::SYMLINK_NOFOLLOW).ok()?;
        if FileType::from_raw_mode(status.st_mode) == FileType::Symlink {
            let path = [self.path.strip_suffix(b"/").unwrap_or(&self.path), b"/", name].concat();
            let link = Self { path, root_length: self.root_length, symlinks: self.symlinks.clone() };
            status = fstat(link.open().ok()?).ok()?;
        }
        let kind = FileType::from_raw_mode(status.st_mode);
        matches!(kind, FileType::RegularFile | FileType::Directory).then(|| Member {
            name: name.into(),
            is_directory: kind == FileType::Directory,
            length: status.st_size as u64,
            modified_seconds: status.st_mtime,
        })
    }
}
