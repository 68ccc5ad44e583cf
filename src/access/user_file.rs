//! Reading a file that `htpasswd` keeps: `user:hash` on each line.

use std::io;
use std::path::Path;

use crate::config::{read_limited, to_utf8};
use crate::http::split_once;

/// Blocks. As in httpd, the first line for a user counts.
pub(super) fn hash_of(user: &[u8], path: &Path) -> io::Result<Option<String>> {
    let text = to_utf8(&read_limited(path)?).map_err(io::Error::other)?;
    let lines = text.split(|byte| b"\r\n".contains(byte)).map(|mut line| {
        while let Some(rest) = line.trim_ascii().strip_prefix("\u{feff}".as_bytes()) {
            line = rest;
        }
        line.trim_ascii()
    });
    let mut pairs = lines.filter(|line| !line.starts_with(b"#")).map(|line| split_once(line, b':'));
    let rest = pairs.find_map(|(name, rest)| rest.filter(|_| name == user));
    // No hash holds a colon or a space, so a remark may follow either.
    let hash = rest.and_then(|rest| rest.trim_ascii().split(|byte| b": \t\x1a".contains(byte)).next());
    Ok(hash.map(|hash| String::from_utf8_lossy(hash).into_owned()))
}
