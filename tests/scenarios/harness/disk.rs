//! Scenarios with a cache directory, restarts, and an origin that answers by itself.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::Mutex;

use rustix::process::Signal;

use super::{Cache, Exchange, Message, Origin, command, eventually, on_both_drivers, pattern};

/// Serves `/NAME/LENGTH`, with ranges. A name that starts with `brief` is fresh for a second, and
/// one that starts with `plain` has no validator. PUT makes a new version.
#[derive(Default)]
pub struct Site {
    versions: Mutex<HashMap<String, u32>>,
    /// Each request's path and `Range`.
    requests: Mutex<Vec<String>>,
}

impl Site {
    pub fn change(&self, path: &str) {
        *self.versions.lock().unwrap().entry(path.into()).or_default() += 1;
    }

    pub fn version(&self, path: &str) -> u32 {
        self.versions.lock().unwrap().get(path).copied().unwrap_or(0)
    }

    pub fn body(&self, path: &str) -> Vec<u8> {
        Self::body_of(path, self.version(path))
    }

    pub fn body_of(path: &str, version: u32) -> Vec<u8> {
        let mut hasher = DefaultHasher::new();
        (path, version).hash(&mut hasher);
        pattern(hasher.finish() as u32, path.rsplit('/').next().unwrap().parse().unwrap())
    }

    /// The requests since the last call.
    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.requests.lock().unwrap())
    }

    fn respond(&self, exchange: Exchange) {
        let path = exchange.request.line.split(' ').nth(1).unwrap().to_owned();
        if exchange.request.line.starts_with("PUT") {
            self.change(&path);
            return exchange.reply("204", "");
        }
        let range = exchange.request.field("Range");
        self.requests.lock().unwrap().push(format!("{path} {}", range.as_deref().unwrap_or("whole")));
        let version = self.version(&path);
        let (body, tag) = (Self::body_of(&path, version), format!("\"{version}\""));
        let validator = if path.starts_with("/plain") { String::new() } else { format!("ETag: {tag}") };
        let lifetime = if path.starts_with("/brief") { 1 } else { 600 };
        let fields = format!("Cache-Control: max-age={lifetime}\nX-Version: {version}\n{validator}");
        let bounds = range.as_deref().and_then(|range| range.strip_prefix("bytes=")?.split_once('-'));
        let part = match bounds.map(|(first, last)| (first.parse::<usize>().ok(), last.parse::<usize>().ok()))
        {
            _ if exchange.request.field("If-None-Match") == Some(tag) => {
                return exchange.reply(&format!("304\n{fields}"), "");
            }
            Some((Some(first), last)) => first..last.map_or(body.len(), |last| body.len().min(last + 1)),
            Some((None, Some(length))) => body.len() - length..body.len(),
            _ => return exchange.reply(&format!("200\n{fields}"), body),
        };
        exchange.reply(
            &format!("206\n{fields}\nContent-Range: bytes {}-{}/{}", part.start, part.end - 1, body.len()),
            &body[part],
        );
    }
}

pub struct DiskScene<'a> {
    pub cache: Cache,
    pub site: &'a Site,
    pub directory: PathBuf,
    /// What the server is started with.
    pub flags: String,
}

pub fn disk_scenario(flags: &str, script: impl Fn(&mut DiskScene<'_>) + Sync) {
    on_both_drivers(|driver| {
        let (origin, site, parent) =
            (Origin::start("127.0.0.1:0"), Site::default(), tempfile::tempdir().unwrap());
        let directory = parent.path().join("cache");
        let flags = format!("--origin {} --cache-dir {} {driver} {flags}", origin.url(), directory.display());
        let play = || script(&mut DiskScene { cache: Cache::start(&flags), site: &site, directory, flags });
        origin.answering(|exchange| site.respond(exchange), play);
    });
}

/// Every file below `directory`, largest first.
pub fn files_in(directory: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> =
        entries.flat_map(|path| if path.is_file() { vec![path] } else { files_in(&path) }).collect();
    files.sort_by_cached_key(|path| std::cmp::Reverse(path.metadata().map_or(0, |found| found.len())));
    files
}

pub fn flip_byte(path: &Path, share: f64) {
    use std::os::unix::fs::FileExt;
    let file = std::fs::File::options().read(true).write(true).open(path).unwrap();
    let (offset, mut byte) = ((file.metadata().unwrap().len() as f64 * share) as u64, [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 0x10], offset).unwrap();
}

pub fn truncate(path: &Path, share: f64) {
    let file = std::fs::File::options().write(true).open(path).unwrap();
    file.set_len((file.metadata().unwrap().len() as f64 * share) as u64).unwrap();
}

impl DiskScene<'_> {
    /// Asserts that the body is the origin's current one.
    #[track_caller]
    pub fn get(&self, path: &str) -> Message {
        let response = self.cache.connect().send(&format!("GET {path}")).response();
        response.is(200, self.site.body(path));
        response
    }

    #[track_caller]
    pub fn get_range(&self, path: &str, range: std::ops::Range<usize>) -> Message {
        let response = self
            .cache
            .connect()
            .send(&format!("GET {path}\nRange: bytes={}-{}", range.start, range.end - 1))
            .response();
        response.is(206, &self.site.body(path)[range]);
        response
    }

    /// Fresh or stale, without asking the origin.
    pub fn has(&self, path: &str) -> bool {
        self.cache
            .connect()
            .send(&format!("HEAD {path}\nCache-Control: only-if-cached, max-stale"))
            .response()
            .status()
            == 200
    }

    pub fn stop(&self, signal: Signal) {
        self.cache.signal(signal);
        assert_eq!(self.cache.wait().success(), signal != Signal::KILL);
    }

    /// Starts the server again, and returns once it has recovered its index.
    pub fn start_with(&mut self, flags: &str, adjust: impl FnOnce(&mut Command)) {
        self.cache = Cache::start_with(&format!("{} {flags}", self.flags), adjust);
        self.settle();
    }

    pub fn restart(&mut self, signal: Signal, flags: &str) {
        self.stop(signal);
        self.start_with(flags, |_| {});
    }

    pub fn clean(&self, flags: &str) -> Output {
        command(&format!("clean -p {} {flags}", self.directory.display())).output().unwrap()
    }

    /// A barrier: listing waits for recovery, and for what is queued to be written.
    pub fn settle(&self) {
        assert!(self.clean("-a").status.success());
    }

    pub fn files(&self, ending: &str) -> Vec<PathBuf> {
        files_in(&self.directory)
            .into_iter()
            .filter(|path| path.to_string_lossy().ends_with(ending))
            .collect()
    }

    pub fn body_files(&self) -> Vec<PathBuf> {
        files_in(&self.directory).into_iter().filter(|path| path.extension().is_none()).collect()
    }

    pub fn used_bytes(&self) -> u64 {
        files_in(&self.directory)
            .iter()
            .map(|path| path.metadata().map_or(0, |found| found.blocks() * 512))
            .sum()
    }

    #[track_caller]
    pub fn logs_once(&self, text: &str) {
        eventually(&format!("the log said {text:?}"), || self.cache.log().contains(text));
        assert_eq!(self.cache.log().matches(text).count(), 1, "{}", self.cache.log());
    }
}
