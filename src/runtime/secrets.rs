//! Files that perhaps only root can read, such as keys. What was read at start-up stays known after
//! root is given up, and passes to the next process.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};

use super::inherited;

const LIMIT_BYTES: u64 = 16 << 20;

static KNOWN: Mutex<BTreeMap<PathBuf, Vec<u8>>> = Mutex::new(BTreeMap::new());

fn name(path: &Path) -> String {
    format!("secret {}", path.display())
}

fn read_all(file: File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.take(LIMIT_BYTES).read_to_end(&mut bytes).map(|_| bytes)
}

/// Blocks.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut known = KNOWN.lock();
    let bytes = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            let left = inherited::take(&name(path)).pop().map(|copy| read_all(copy.into())).transpose()?;
            let earlier = left.or(known.get(path).cloned()).ok_or(error)?;
            tracing::warn!("only root can read {}, so a change to it needs a restart", path.display());
            earlier
        }
        file => read_all(file?)?,
    };
    known.insert(path.into(), bytes.clone());
    Ok(bytes)
}

pub fn descriptors() -> io::Result<Vec<(String, OwnedFd)>> {
    let copy = |(path, bytes): (&PathBuf, &Vec<u8>)| {
        let mut file = File::from(memfd_create("secret", MemfdFlags::CLOEXEC)?);
        file.write_all(bytes).and_then(|()| file.rewind())?;
        Ok((name(path), file.into()))
    };
    KNOWN.lock().iter().map(copy).collect()
}
