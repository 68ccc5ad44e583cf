//! The cache directory: its lock, its format, and the names that are ours. No other name is touched.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Access, DiskError, checksum, control, device};

pub(super) const FORMAT: u32 = 2;
const FORMAT_PREFIX: &str = "quickhit cache format ";
const SEGMENTS: &str = "quickhit.segments";
/// httpd's alphabet.
const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_@";
const HASH_LETTERS: usize = 16;
const NAME_LETTERS: usize = 22;
/// How long to wait for a `quickhit clean` that holds the lock.
const LOCK_WAIT: Duration = Duration::from_secs(30);

/// `CacheDirLevels` and `CacheDirLength`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Layout {
    pub(super) levels: u8,
    pub(super) length: u8,
}

pub(super) struct Directory {
    pub(super) path: PathBuf,
    /// The lock is on the directory itself.
    handle: Mutex<File>,
}

impl Directory {
    pub(super) fn open(path: &Path, access: Access) -> Result<Self, DiskError> {
        let path = std::path::absolute(path).map_err(|error| DiskError::Unusable(path.into(), error))?;
        Ok(Self { handle: Mutex::new(prepare(&path, access, LOCK_WAIT)?), path })
    }

    /// Makes the directory again after it has vanished.
    pub(super) fn reopen(&self) -> Result<(), DiskError> {
        let mut handle = self.handle.lock();
        // The directory may be the same one, emptied.
        let _ = handle.unlock();
        *handle = prepare(&self.path, Access::Serve, Duration::ZERO)?;
        Ok(())
    }

    pub(super) fn unlock(&self) {
        let _ = self.handle.lock().unlock();
    }

    pub(super) fn has_vanished(&self) -> bool {
        let identity = |metadata: io::Result<fs::Metadata>| metadata.map(|found| (found.dev(), found.ino()));
        let is_gone = |error: &io::Error| error.kind() == ErrorKind::NotFound;
        match (identity(fs::metadata(&self.path)), identity(self.handle.lock().metadata())) {
            (Ok(named), Ok(held)) if named != held => true,
            _ => fs::metadata(self.segments_path()).as_ref().is_err_and(is_gone),
        }
    }

    pub(super) fn is_cache(path: &Path) -> bool {
        format_path(path).exists()
    }

    pub(super) fn journal_path(&self) -> PathBuf {
        self.path.join("quickhit.journal")
    }

    pub(super) fn segments_path(&self) -> PathBuf {
        self.path.join(SEGMENTS)
    }

    /// The records, and the summary.
    pub(super) fn segment_paths(&self, id: u64) -> [PathBuf; 2] {
        ["records", "summary"].map(|kind| self.segments_path().join(format!("{id:016x}.{kind}")))
    }

    /// Oldest first.
    pub(super) fn list_segments(&self) -> io::Result<Vec<u64>> {
        let entries = match fs::read_dir(self.segments_path()) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let id_of = |path: PathBuf| {
            let id = u64::from_str_radix(path.file_stem()?.to_str()?, 16).ok()?;
            (id < 1 << 63 && self.segment_paths(id).contains(&path)).then_some(id)
        };
        let mut ids: Vec<_> = entries.filter_map(|entry| id_of(entry.ok()?.path())).collect();
        ids.sort_unstable();
        ids.dedup();
        Ok(ids)
    }

    /// The last letters of the name are a checksum of the rest, by which we know it for ours.
    pub(super) fn body_path(&self, hashes: [u64; 2], layout: Layout) -> PathBuf {
        let bits = u128::from(hashes[0]) << 64 | u128::from(hashes[1]);
        let name = complete_name(&letters(bits, HASH_LETTERS));
        let parts = name.as_bytes().chunks(layout.length.max(1).into()).take(layout.levels.into());
        let mut path = self.path.clone();
        path.extend(parts.map(|part| String::from_utf8_lossy(part).into_owned()));
        path.join(name)
    }

    /// Calls `visit` with each body file, under any layout. Also removes empty levels if asked to.
    pub(super) fn walk_bodies(&self, prunes: bool, visit: &mut dyn FnMut(&Path, &fs::Metadata)) {
        walk(&self.path, "", prunes, visit);
    }

    /// Removes the levels above `body` that are empty.
    pub(super) fn prune_above(&self, body: &Path) {
        let _ = body.ancestors().skip(1).take_while(|level| *level != self.path).try_for_each(fs::remove_dir);
    }
}

fn letters(bits: u128, count: usize) -> String {
    (0..count).map(|position| char::from(LETTERS[(bits >> (6 * position)) as usize % 64])).collect()
}

fn complete_name(hash: &str) -> String {
    format!("{hash}{}", letters(checksum(1, hash.as_bytes()).into(), NAME_LETTERS - HASH_LETTERS))
}

/// `prefix` is the names of the levels above it, joined.
fn is_body_name(name: &str, prefix: &str) -> bool {
    let is_in_its_level = !prefix.is_empty() && name.starts_with(prefix);
    is_in_its_level && name.len() == NAME_LETTERS && name == complete_name(&name[..HASH_LETTERS])
}

fn walk(level: &Path, prefix: &str, prunes: bool, visit: &mut dyn FnMut(&Path, &fs::Metadata)) {
    for entry in fs::read_dir(level).into_iter().flatten().flatten() {
        let Ok(name) = entry.file_name().into_string() else { continue };
        let Ok(metadata) = entry.metadata() else { continue };
        if !name.bytes().all(|letter| LETTERS.contains(&letter)) {
            continue;
        }
        if metadata.is_dir() && prefix.len() + name.len() < NAME_LETTERS {
            walk(&entry.path(), &format!("{prefix}{name}"), prunes, visit);
            let _ = prunes.then(|| fs::remove_dir(entry.path()));
        } else if metadata.is_file() && is_body_name(&name, prefix) {
            visit(&entry.path(), &metadata);
        }
    }
}

fn format_path(directory: &Path) -> PathBuf {
    directory.join("quickhit.format")
}

pub(super) fn make_private(path: &Path) -> io::Result<()> {
    match DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        result => result,
    }
}

fn prepare(path: &Path, access: Access, lock_wait: Duration) -> Result<File, DiskError> {
    let unusable = |error| DiskError::Unusable(path.into(), error);
    if access == Access::Serve {
        path.parent()
            .map_or(Ok(()), fs::create_dir_all)
            .and_then(|()| make_private(path))
            .map_err(unusable)?;
    }
    let handle = File::open(path).map_err(unusable)?;
    let metadata = handle.metadata().map_err(unusable)?;
    if !metadata.is_dir() {
        return Err(unusable(ErrorKind::NotADirectory.into()));
    }
    if metadata.mode() & libc::S_ISVTX != 0 {
        return Err(unusable(io::Error::other("it is shared by all users; name a directory inside it")));
    }
    let deadline = Instant::now() + lock_wait;
    while let Err(error) = handle.try_lock() {
        match error {
            TryLockError::Error(error) => return Err(unusable(error)),
            _ if control::connect(path).is_ok() || Instant::now() >= deadline => {
                return Err(DiskError::InUse(path.into()));
            }
            _ => std::thread::sleep(Duration::from_millis(20)),
        }
    }

    let stated = fs::read_to_string(format_path(path)).ok();
    let format =
        stated.and_then(|text| text.lines().next()?.strip_prefix(FORMAT_PREFIX)?.trim().parse().ok());
    if let Some(newer) = format.filter(|&format| format > FORMAT) {
        return Err(DiskError::NewerFormat(path.into(), newer));
    }
    if access != Access::Inspect {
        if metadata.mode() & 0o077 != 0 {
            handle.set_permissions(Permissions::from_mode(metadata.mode() & 0o700)).map_err(unusable)?;
        }
        if format != Some(FORMAT) {
            device::replace(&format_path(path), format!("{FORMAT_PREFIX}{FORMAT}\n").as_bytes())
                .map_err(unusable)?;
        }
        make_private(&path.join(SEGMENTS)).map_err(unusable)?;
    }
    Ok(handle)
}

/// Whether a server could use it, once any other has let go of it.
pub fn check_directory(path: &Path) -> Result<(), DiskError> {
    match prepare(path, Access::Serve, Duration::ZERO) {
        Ok(_) | Err(DiskError::InUse(_)) => Ok(()),
        Err(error) => Err(error),
    }
}
