//! The process's own affairs: its limits, its user, and its pid file.

use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::process::{Resource, getrlimit, setrlimit};

use super::ServerError;
use crate::config::Config;
use crate::runtime::identity::Identity;

/// The usual soft limit of 1,024 exists for `select`, which nothing here uses.
pub(super) fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    let _ = setrlimit(Resource::Nofile, limit);
}

pub(super) fn identity(config: &Config) -> Result<Option<Identity>, ServerError> {
    let user = match (&config.user, &config.group) {
        (None, None) => return Ok(None),
        (user, _) => user.clone().unwrap_or_else(|| format!("#{}", rustix::process::geteuid().as_raw())),
    };
    Identity::named(&user, config.group.as_deref()).map(Some).map_err(ServerError::Identity)
}

/// A cache directory that does not exist yet is made first, as the user may not be able to.
pub(super) fn give_up_root(identity: Option<Identity>, config: &Config) -> Result<(), ServerError> {
    let Some(identity) = identity else { return Ok(()) };
    if let Some(path) = config.cache_directory.as_deref().filter(|path| !path.exists()) {
        (path.parent().map_or(Ok(()), std::fs::create_dir_all))
            .and_then(|()| std::fs::DirBuilder::new().mode(0o700).create(path))
            .and_then(|()| identity.take_over(path))
            .map_err(|error| ServerError::Unwritable(path.into(), error))?;
    }
    Ok(identity.assume_if_root()?)
}

/// Removed when it is dropped, if it is still ours and the user may.
pub(super) struct PidFile(PathBuf);

fn own_id() -> String {
    format!("{}\n", std::process::id())
}

impl PidFile {
    pub(super) fn write(path: &Path) -> Result<Self, ServerError> {
        let write = || -> io::Result<()> {
            // Root must not write through a link that someone has left there.
            let mut options = std::fs::File::options();
            options.write(true).create(true).truncate(true).mode(0o644).custom_flags(libc::O_NOFOLLOW);
            options.open(path)?.write_all(own_id().as_bytes())
        };
        write().map(|()| Self(path.into())).map_err(|error| ServerError::Unwritable(path.into(), error))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        if std::fs::read_to_string(&self.0).is_ok_and(|id| id == own_id()) {
            let _ = std::fs::remove_file(&self.0);
        }
    }
}
