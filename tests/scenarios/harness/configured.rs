//! Scenarios with a configuration file, a directory of files, or another program.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, SystemTime};

use super::{Cache, Origin, Scene, on_both_drivers};

/// A temporary directory that any user can read.
pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        std::fs::set_permissions(&directory, PermissionsExt::from_mode(0o755)).unwrap();
        Self(directory)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Makes any directories above it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    /// A file that was last modified at 1,500,000,000, in July 2017.
    pub fn write_old(&self, name: &str, content: impl AsRef<[u8]>) {
        let file = std::fs::File::options().write(true).open(self.write(name, content)).unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(1_500_000_000)).unwrap();
    }

    pub fn link(&self, name: &str, target: &str) {
        std::os::unix::fs::symlink(self.path(target), self.path(name)).unwrap();
    }
}

impl std::fmt::Display for Folder {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.path().display().fmt(formatter)
    }
}

/// Plays `script` on each driver. In `text`, `${ORIGIN}` is the origin's URL, and relative paths are
/// in the folder, which starts with `files`.
pub fn config_scenario(text: &str, files: &[(&str, &str)], script: impl Fn(&Scene, &Folder) + Sync) {
    on_both_drivers(|driver| {
        let (origin, folder) = (Origin::start("127.0.0.1:0"), Folder::new());
        files.iter().for_each(|(name, content)| folder.write_old(name, content));
        let path = folder.write("httpd.conf", text);
        let cache = Cache::start(&format!(
            "--config {} -D ORIGIN={} --admin 127.0.0.1:0 {driver}",
            path.display(),
            origin.url()
        ));
        script(&Scene { cache, origin }, &folder);
    });
}

/// For a server that cannot pick its own port. Each has an address of its own on the loopback
/// network, so that nothing can take the port meanwhile.
pub fn free_address() -> SocketAddr {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    let ip =
        Ipv4Addr::from_bits(Ipv4Addr::new(127, 77, 0, 0).to_bits() + NEXT.fetch_add(1, Ordering::Relaxed));
    TcpListener::bind((ip, 0)).unwrap().local_addr().unwrap()
}

/// Another program, which is killed when this is dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[track_caller]
pub fn output_of(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}
