//! htcacheclean's jobs, on a cache that is running or not: trim, list, delete and verify.

use std::collections::HashSet;
use std::io;
use std::path::Path;
use std::time::Duration;

use futures_lite::future::block_on;

use super::directory::Directory;
use super::inventory::Candidate;
use super::record::Record;
use super::recovery::Findings;
use super::summary::Summary;
use super::trimmer::{Size, Trimmer};
use super::{Access, Disk, DiskError, device};
use crate::config::Config;
use crate::http::uri::{Site, Target};
use crate::http::{Name, date};
use crate::policy::Rules;
use crate::policy::key::KeyBuilder;
use crate::runtime::Tick;
use crate::store::{Key, Section, Store};

const NICE_PAUSE: Duration = Duration::from_millis(10);
const FINISH_WAIT: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Job {
    pub task: Task,
    pub is_dry_run: bool,
    pub is_verbose: bool,
    pub is_nice: bool,
    pub prunes_directories: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Task {
    /// A limit of 0 is none.
    Trim {
        bytes: u64,
        inodes: u64,
        rounding: u64,
    },
    List {
        with_attributes: bool,
    },
    Delete(Vec<String>),
    #[default]
    Verify,
}

/// Where a job's results go.
pub trait Console {
    fn print(&mut self, line: &str) -> io::Result<()>;
    /// For standard error, where htcacheclean puts its reports.
    fn report(&mut self, line: &str) -> io::Result<()>;
    fn progress(&mut self, done: u64, total: u64);
}

/// htcacheclean's exit codes.
pub const FAILED: u8 = 1;
const NOT_CACHED: u8 = 2;

/// Runs a job on a cache that no server has open. Returns the exit code.
pub fn run_offline(path: &Path, job: &Job, console: &mut dyn Console) -> Result<u8, DiskError> {
    let unusable = |error| DiskError::Unusable(path.into(), error);
    let is_reading = job.is_dry_run || matches!(job.task, Task::List { .. }) || !Directory::is_cache(path);
    let mut config = Config::with_defaults();
    config.max_variants = usize::MAX;
    if let Task::Trim { bytes: limit @ 1.., .. } = job.task {
        // It sets the size of new segments.
        config.disk_bytes = limit.clamp(1 << 20, config.disk_bytes);
    }
    let disk = Disk::open(path, &config, 0, if is_reading { Access::Inspect } else { Access::Clean })?;
    if !is_reading {
        disk.start_journal().map_err(unusable)?;
    }
    let findings = disk.recovery.run(&mut |done, total| console.progress(done, total));
    if !is_reading {
        disk.reclaimer.retire_useless();
    }
    let job = &Job {
        is_dry_run: is_reading,
        prunes_directories: job.prunes_directories && Directory::is_cache(path),
        ..job.clone()
    };
    let code = Cleaner { store: Store::new(&config, 1, Some(disk), None), disk, job, console, findings }
        .run(&config.hosts.main().rules);
    if !is_reading {
        disk.finish(FINISH_WAIT);
        disk.volume.device.sync().map_err(unusable)?;
    }
    code.map_err(unusable)
}

pub(super) struct Cleaner<'a> {
    pub(super) store: &'static Store,
    pub(super) disk: &'static Disk,
    pub(super) job: &'a Job,
    pub(super) console: &'a mut dyn Console,
    pub(super) findings: Findings,
}

impl Cleaner<'_> {
    pub(super) fn run(mut self, rules: &Rules) -> io::Result<u8> {
        let code = match &self.job.task {
            &Task::Trim { bytes, inodes, rounding } => {
                Trimmer::new(self.disk, Size { bytes, inodes }, rounding).run(&mut self).map(|()| 0)
            }
            &Task::List { with_attributes } => self.list(with_attributes).map(|()| 0),
            Task::Delete(urls) => self.delete(urls, rules),
            Task::Verify => self.verify(),
        };
        if !self.job.is_dry_run {
            self.disk.journal.wait_blocking(std::time::Instant::now() + FINISH_WAIT);
            self.disk.volume.delete_unwanted_files();
            if self.job.prunes_directories {
                self.disk.volume.directory.walk_bodies(true, &mut |_, _| {});
            }
        }
        code
    }

    /// Calls `visit` with every object, a segment at a time.
    pub(super) fn each_object(
        &mut self,
        mut visit: impl FnMut(&mut Self, Summary, Candidate) -> io::Result<()>,
    ) -> io::Result<()> {
        let disk = self.disk;
        disk.volume.backlog.wait_until_written(Duration::from_secs(2));
        let segments = disk.inventory.segments.all();
        for (done, segment) in segments.iter().enumerate() {
            self.console.progress(done as u64, segments.len() as u64);
            for summary in segment.summaries() {
                let Some(summary) = summary else {
                    // Recovery has counted those of a stopped cache.
                    self.findings.damaged_summaries += u64::from(disk.volume.access == Access::Serve);
                    continue;
                };
                if let Some(object) = disk
                    .inventory
                    .candidate(summary.hash, |slot| slot.location() == summary.location(segment.number))
                {
                    visit(self, summary, object)?;
                }
            }
            self.be_nice();
        }
        Ok(())
    }

    pub(super) fn be_nice(&self) {
        if self.job.is_nice {
            std::thread::sleep(NICE_PAUSE);
        }
    }

    fn list(&mut self, with_attributes: bool) -> io::Result<()> {
        self.each_object(|cleaner, _, object| {
            let Ok(record) = block_on(object.read()) else { return Ok(()) };
            if cleaner.store.is_banned(&record.clone().into_entry(Key::NONE)) {
                return Ok(());
            }
            let url = httpd_form(record.key());
            let line = if with_attributes { format!("{url} {}", cleaner.attributes(record)) } else { url };
            cleaner.console.print(&line)
        })
    }

    /// The columns of `htcacheclean -A` after the URL. Its times are microseconds.
    fn attributes(&self, record: Record) -> String {
        // The disk's clock is off by any steps that the wall clock has made.
        let steps = (Tick::epoch_milliseconds() - self.disk.volume.clock.epoch_milliseconds) / 1000 * 1000;
        let stored = record.stored_milliseconds.saturating_add(steps);
        let body_bytes = record.body_bytes;
        let entry = record.into_entry(Key::NONE);
        let expires = entry.freshness.stale_at().0 + self.disk.volume.clock.epoch_milliseconds + steps;
        let head = entry.head();
        let head_bytes = entry.between(Section::StatusLine, Section::Body).len();
        let dated = head.fields.view().first(Name::Date).and_then(|text| date::parse(text, stored / 1000));
        let [dated, expires, stored] = [dated.map_or(stored, |seconds| seconds * 1000), expires, stored]
            .map(|time| time.saturating_mul(1000));
        format!(
            "{head_bytes} {body_bytes} {} 0 {dated} {expires} {stored} {stored} {} 0",
            head.status,
            u8::from(body_bytes > 0)
        )
    }

    fn delete(&mut self, urls: &[String], rules: &Rules) -> io::Result<u8> {
        let mut code = NOT_CACHED;
        for url in urls {
            let mut is_cached = false;
            for text in keys_of(url, rules) {
                let key = self.store.key(&text);
                is_cached |=
                    if self.job.is_dry_run { self.disk.newest(key) > 0 } else { self.store.invalidate(key) };
            }
            code = if is_cached { 0 } else { code };
            if self.job.is_verbose {
                self.console
                    .report(&format!("{}: {url}", if is_cached { "Removed" } else { "Not cached" }))?;
            }
        }
        Ok(code)
    }

    fn verify(&mut self) -> io::Result<u8> {
        let mut checked = 0;
        let mut damaged = 0;
        self.each_object(|cleaner, _, object| {
            checked += 1;
            let Err(error) = check(&object) else { return Ok(()) };
            damaged += 1;
            if !cleaner.job.is_dry_run {
                cleaner.disk.remove_version(object.hash, object.slot.sequence);
            }
            cleaner.console.report(&format!("Damaged: {error}"))
        })?;
        let lost = self.findings.damaged_summaries;
        let outcome = if self.job.is_dry_run { "" } else { " and removed" };
        let is_void = self.disk.recovery.has_lost_journal;
        if is_void {
            self.console.report("Damaged: the journal, without which no entry can be used")?;
        }
        self.console.report(&format!(
            "{} entries checked, {} damaged{outcome}",
            checked + lost,
            damaged + lost
        ))?;
        Ok(if damaged + lost > 0 || is_void { FAILED } else { 0 })
    }
}

fn check(object: &Candidate) -> io::Result<()> {
    block_on(object.read())?;
    let Some(file) = object.file.as_ref().filter(|file| file.state.lock().unwritten.is_none()) else {
        return Ok(());
    };
    let opened = device::open(&file.path(), false)
        .map_err(|error| file.damage(&format!("cannot be opened: {error}")))?;
    file.read_all(&opened, |_| {})
}

/// httpd always writes the port and the `?`.
fn httpd_form(key: &[u8]) -> String {
    let Some((site, rest)) = Site::split(key) else { return key.escape_ascii().to_string() };
    let scheme = site.scheme.text().escape_ascii();
    let host = site.authority.host.escape_ascii();
    let shown = |&byte: &u8| {
        if byte.is_ascii_graphic() { char::from(byte).to_string() } else { format!("%{byte:02X}") }
    };
    let rest: String = rest.iter().map(shown).collect();
    format!("{scheme}://{host}:{}{rest}{}", site.port(), if rest.contains('?') { "" } else { "?" })
}

/// The keys that a URL may stand for, in httpd's form or as a browser shows it.
fn keys_of(url: &str, rules: &Rules) -> HashSet<Vec<u8>> {
    let Some((site, rest)) = Site::split(url.as_bytes()) else { return HashSet::new() };
    let target = Target::parse(rest);
    let mut keys = KeyBuilder::default();
    let verbatim = Rules::default();
    let without_empty_query = Target { query: target.query.filter(|query| !query.is_empty()), ..target };
    let spellings =
        [target, without_empty_query].into_iter().flat_map(|target| [(target, rules), (target, &verbatim)]);
    spellings.map(|(target, rules)| keys.build(site, target, rules).to_vec()).collect()
}
