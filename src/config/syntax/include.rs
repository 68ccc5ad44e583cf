//! The files that an `Include` or a `CacheFile` names.

use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::route::pattern::{Pattern, has_wildcards};

const FILE_LIMIT_BYTES: u64 = 64 << 20;

/// What exists and matches, in alphabetical order. A wildcard does not match a leading dot.
pub fn expand(pattern: &Path) -> Result<Vec<PathBuf>, String> {
    if pattern.exists() {
        return Ok(vec![pattern.into()]);
    }
    let mut found = vec![PathBuf::new()];
    for part in pattern.components() {
        let Some(text) = part.as_os_str().to_str().filter(|text| has_wildcards(text)) else {
            found.iter_mut().for_each(|path| path.push(part));
            continue;
        };
        let glob = Pattern::glob(text)?;
        let matches = |path: &PathBuf| {
            let name = path.file_name().unwrap_or_default().as_bytes();
            glob.matches(name) == Ok(true) && (text.starts_with('.') || !name.starts_with(b"."))
        };
        let listings = found.iter().map(|directory| match list(directory) {
            Err(error) if is_absence(&error) => Ok(Vec::new()),
            listing => listing.map_err(|error| format!("cannot list {}: {error}", directory.display())),
        });
        found = listings.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().filter(matches).collect();
    }
    // One that cannot be looked at stays, so that reading it says why.
    found.retain(|path| !path.metadata().is_err_and(|error| is_absence(&error)));
    Ok(found)
}

fn is_absence(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

pub fn list(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths =
        std::fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}

pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(FILE_LIMIT_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > FILE_LIMIT_BYTES {
        Err(io::Error::other("it is larger than 64 MiB"))
    } else {
        Ok(bytes)
    }
}
