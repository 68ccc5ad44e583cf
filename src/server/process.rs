//! The process's own affairs: its limits, its user, and its pid file.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::process::{Resource, getrlimit, setrlimit};

use super::ServerError;
use crate::config::Config;
use crate::runtime::identity::Identity;
use crate::runtime::inherited;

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
    Identity::named(&user, config.group.as_deref()).map(Some).map_err(ServerError::Setup)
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
pub(super) struct PidFile(PathBuf, File);

fn own_id() -> String {
    format!("{}\n", std::process::id())
}

impl PidFile {
    const NAME: &str = "pid file";

    pub(super) fn open(path: &Path) -> Result<Self, ServerError> {
        // Root must not write through a link that someone has left there.
        let file =
            File::options().write(true).create(true).mode(0o644).custom_flags(libc::O_NOFOLLOW).open(path);
        let file = file.or_else(|error| inherited::take(Self::NAME).pop().map(File::from).ok_or(error));
        file.map(|file| Self(path.into(), file)).map_err(|error| ServerError::Unwritable(path.into(), error))
    }

    pub(super) fn write(&self) -> Result<(), ServerError> {
        let id = own_id();
        let written = self.1.write_all_at(id.as_bytes(), 0).and_then(|()| self.1.set_len(id.len() as u64));
        written.map_err(|error| ServerError::Unwritable(self.0.clone(), error))
    }

    /// Leaves the file to a new process.
    pub(super) fn descriptor(&self) -> io::Result<(String, OwnedFd)> {
        Ok((Self::NAME.into(), self.1.try_clone()?.into()))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        if std::fs::read_to_string(&self.0).is_ok_and(|id| id.is_empty() || id == own_id()) {
            let _ = std::fs::remove_file(&self.0);
        }
    }
}
