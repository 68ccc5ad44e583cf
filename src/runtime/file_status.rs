//! What the file system says of a path, for rules that test files.

use std::io;

use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, ResolveFlags, Statx, StatxFlags, openat2, statx};
use rustix::io::Errno;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileStatus {
    /// Of what any link leads to. `None` if there is nothing, or it may not be looked at.
    pub kind: Option<FileType>,
    pub is_link: bool,
    pub is_executable: bool,
    pub length: u64,
    pub modified_seconds: i64,
}

impl FileStatus {
    /// Blocks.
    pub fn of(path: &[u8]) -> Self {
        let look = |flags| Ok(statx(CWD, path, flags, StatxFlags::BASIC_STATS).ok());
        Self::by(|follows| look(if follows { AtFlags::empty() } else { AtFlags::SYMLINK_NOFOLLOW }))
            .unwrap_or_default()
    }

    /// Never blocks: the kernel gives up unless the whole path is in its cache.
    pub fn at_hand(path: &[u8]) -> Option<Self> {
        let look = |follows| {
            let flags =
                OFlags::PATH | OFlags::CLOEXEC | if follows { OFlags::empty() } else { OFlags::NOFOLLOW };
            match openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED) {
                Ok(place) => {
                    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
                    Ok(Some(statx(place, c"", flags, StatxFlags::BASIC_STATS)?))
                }
                Err(Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG) => Ok(None),
                Err(error) => Err(error.into()),
            }
        };
        Self::by(look).ok()
    }

    /// `look` is told whether to follow a last link.
    fn by(look: impl Fn(bool) -> io::Result<Option<Statx>>) -> io::Result<Self> {
        let kind = |found: &Statx| FileType::from_raw_mode(found.stx_mode.into());
        let own = look(false)?;
        let is_link = own.as_ref().map(kind) == Some(FileType::Symlink);
        let Some(found) = (if is_link { look(true)? } else { own }) else {
            return Ok(Self { is_link, ..Self::default() });
        };
        Ok(Self {
            kind: Some(kind(&found)),
            is_link,
            is_executable: found.stx_mode & 0o111 != 0,
            length: found.stx_size,
            modified_seconds: found.stx_mtime.tv_sec,
        })
    }
}
