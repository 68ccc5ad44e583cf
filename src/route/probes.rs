//! Tests of files, such as `-f`. Routing cannot wait, so each worker remembers what it has seen for as long as it
//! trusts a local file. A request that needs more than the kernel has at hand is routed again once a helper has looked.

use std::cell::RefCell;
use std::io;
use std::time::Duration;

use ahash::HashMap;
use rustix::fs::FileType;

use crate::runtime::file_status::FileStatus;
use crate::runtime::helpers::offload;
use crate::runtime::{Driver, Tick};

const LIFETIME: Duration = Duration::from_millis(900);
/// For each worker. Beyond this it starts afresh.
const LIMIT_BYTES: usize = 512 * 1024;
/// A path's share of the table.
const OVERHEAD_BYTES: usize = 96;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileTest {
    Exists,
    File,
    Directory,
    NotEmpty,
    Link,
    Executable,
}

impl FileTest {
    /// By the letter in `-f` and its like.
    pub fn named(letter: char) -> Option<Self> {
        Some(match letter {
            'e' => Self::Exists,
            'f' => Self::File,
            'd' => Self::Directory,
            's' => Self::NotEmpty,
            'l' | 'L' | 'h' => Self::Link,
            'x' => Self::Executable,
            _ => return None,
        })
    }

    pub fn passes(self, status: FileStatus) -> bool {
        match self {
            Self::Exists => status.kind.is_some(),
            Self::File => status.kind == Some(FileType::RegularFile),
            Self::Directory => status.kind == Some(FileType::Directory),
            Self::NotEmpty => status.kind == Some(FileType::RegularFile) && status.length > 0,
            Self::Link => status.is_link,
            Self::Executable => status.is_executable,
        }
    }
}

#[derive(Default)]
struct Seen {
    /// Each with when it lapses.
    by_path: HashMap<Box<[u8]>, (FileStatus, Tick)>,
    bytes: usize,
}

thread_local! {
    static SEEN: RefCell<Seen> = RefCell::default();
}

impl Seen {
    fn remember(&mut self, path: &[u8], status: FileStatus) {
        let seen = (status, Tick::after(LIFETIME));
        if let Some(earlier) = self.by_path.get_mut(path) {
            return *earlier = seen;
        }
        if self.bytes > LIMIT_BYTES {
            self.by_path.clear();
            self.bytes = 0;
        }
        self.bytes += path.len() + OVERHEAD_BYTES;
        self.by_path.insert(path.into(), seen);
    }
}

/// The error is the best guess, for a path that a helper must look at.
pub(super) fn status(path: &[u8]) -> Result<FileStatus, FileStatus> {
    // A relative path would depend on where the server was started.
    if !path.starts_with(b"/") || path.len() >= libc::PATH_MAX as usize || path.contains(&0) {
        return Ok(FileStatus::default());
    }
    if Driver::of_this_thread().is_none() {
        return Ok(FileStatus::of(path));
    }
    SEEN.with_borrow_mut(|seen| {
        let earlier = match seen.by_path.get(path) {
            Some((status, lapses_at)) if Tick::now() < *lapses_at => return Ok(*status),
            earlier => earlier.map(|(status, _)| *status).unwrap_or_default(),
        };
        FileStatus::at_hand(path).inspect(|status| seen.remember(path, *status)).ok_or(earlier)
    })
}

pub async fn look_at(path: Vec<u8>) -> io::Result<()> {
    let (status, path) = offload(move || Ok((FileStatus::of(&path), path))).await?;
    SEEN.with_borrow_mut(|seen| seen.remember(&path, status));
    Ok(())
}
