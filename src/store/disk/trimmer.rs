//! Cutting a cache down to htcacheclean's limits, in its order: entries from the future, then
//! expired ones, then the oldest.

use std::cmp::Reverse;
use std::io;

use futures_lite::future::block_on;

use super::Disk;
use super::body_files::ObjectId;
use super::cleaner::Cleaner;
use super::inventory::Candidate;
use super::summary::{SUMMARY_BYTES, Summary};
use crate::runtime::Tick;

/// The segments' directory, the journal and the format.
const FIXED_INODES: u64 = 3;

pub(super) struct Trimmer {
    disk: &'static Disk,
    /// A limit of 0 is none.
    limit: Size,
    /// Each file counts as a multiple of this.
    rounding_bytes: u64,
    /// Of the objects that have not been deleted.
    left: Usage,
    /// By [`Class`].
    deleted: [usize; 3],
}

#[derive(Clone, Copy)]
pub(super) struct Size {
    pub(super) bytes: u64,
    pub(super) inodes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    Future,
    Expired,
    Fresh,
}

struct Object {
    id: ObjectId,
    class: Class,
    stored_milliseconds: i64,
    share: Usage,
}

#[derive(Clone, Copy, Default)]
struct Usage {
    record_bytes: u64,
    file_bytes: u64,
    /// A large file and its directories.
    file_inodes: u64,
}

impl Trimmer {
    pub(super) fn new(disk: &'static Disk, limit: Size, rounding_bytes: u64) -> Self {
        Self { disk, limit, rounding_bytes: rounding_bytes.max(1), left: Usage::default(), deleted: [0; 3] }
    }

    pub(super) fn run(mut self, cleaner: &mut Cleaner<'_>) -> io::Result<()> {
        let mut objects = Vec::new();
        cleaner.each_object(|_, summary, candidate| {
            let object = self.survey(&summary, &candidate);
            self.left = self.left.combine(object.share, u64::saturating_add);
            objects.push(object);
            Ok(())
        })?;
        let before = self.size_on_disk();
        let after = if self.is_over(before) { self.cut(&mut objects, cleaner) } else { before };
        if cleaner.job.is_verbose {
            self.report(cleaner, before, after, objects.len())?;
        }
        Ok(())
    }

    fn survey(&self, summary: &Summary, candidate: &Candidate) -> Object {
        let record = block_on(candidate.read()).ok();
        let class = match &record {
            Some(record) if record.is_from_the_future() => Class::Future,
            Some(record) if Tick::now() < record.freshness.stale_at() => Class::Fresh,
            _ => Class::Expired,
        };
        let file = candidate.file.as_deref();
        let share = Usage {
            record_bytes: u64::from(summary.length) + SUMMARY_BYTES as u64,
            file_bytes: file.map_or(0, |file| {
                self.round(file.state.lock().charge.amount().saturating_sub(file.overhead_bytes()))
            }),
            file_inodes: file.map_or(0, |file| 1 + u64::from(file.name.layout.levels)),
        };
        let stored_milliseconds = record.map_or(0, |record| record.stored_milliseconds);
        Object { id: summary.object(), class, stored_milliseconds, share }
    }

    /// Returns the size that is left, or would be.
    fn cut(&mut self, objects: &mut [Object], cleaner: &mut Cleaner<'_>) -> Size {
        objects.sort_unstable_by_key(|object| {
            (object.class, object.stored_milliseconds, object.id.sequence, object.id.hash)
        });
        for object in objects {
            if !self.is_over(self.size_if_compacted()) {
                break;
            }
            self.left = self.left.combine(object.share, u64::saturating_sub);
            self.deleted[object.class as usize] += 1;
            if !cleaner.job.is_dry_run {
                self.disk.inventory.remove(object.id);
            }
        }
        if cleaner.job.is_dry_run {
            return self.size_if_compacted();
        }
        self.compact(cleaner);
        self.size_on_disk()
    }

    /// Rewrites segments, the emptiest first, for as long as the cache is over a limit.
    fn compact(&self, cleaner: &mut Cleaner<'_>) {
        let turn = self.disk.reclaimer.take_turn();
        let mut segments = self.disk.inventory.segments.close_all();
        segments.sort_by_cached_key(|segment| Reverse((segment.state.lock().waste(0) * 1e9) as u64));
        for (done, segment) in segments.iter().enumerate().take_while(|_| self.is_over(self.size_on_disk())) {
            cleaner.console.progress(done as u64, segments.len() as u64);
            self.disk.reclaimer.retire(&turn, segment, &mut |_, _| true);
            cleaner.be_nice();
        }
    }

    fn round(&self, bytes: u64) -> u64 {
        bytes.next_multiple_of(self.rounding_bytes)
    }

    fn size_on_disk(&self) -> Size {
        let mut size = Size { bytes: self.left.file_bytes, inodes: self.left.file_inodes + FIXED_INODES };
        for segment in self.disk.inventory.segments.all() {
            let state = segment.state.lock();
            size.bytes += self.round(state.written_bytes) + self.round(state.summary_bytes);
            size.inodes += 2;
        }
        size
    }

    fn size_if_compacted(&self) -> Size {
        let Usage { record_bytes, file_bytes, file_inodes } = self.left;
        let segment_files = 2 * record_bytes.div_ceil(self.disk.volume.space.segment_bytes);
        Size {
            bytes: record_bytes + segment_files * (self.rounding_bytes - 1) + file_bytes,
            inodes: segment_files + file_inodes + FIXED_INODES,
        }
    }

    fn is_over(&self, size: Size) -> bool {
        let exceeds = |amount: u64, limit: u64| limit > 0 && amount > limit;
        exceeds(size.bytes, self.limit.bytes) || exceeds(size.inodes, self.limit.inodes)
    }

    fn report(&self, cleaner: &mut Cleaner<'_>, before: Size, after: Size, entries: usize) -> io::Result<()> {
        let [future, expired, fresh] = self.deleted;
        let total = future + expired + fresh;
        let is_estimate = cleaner.job.is_dry_run && cleaner.job.prunes_directories;
        let estimated = if is_estimate { "estimated " } else { "" };
        let (shift, unit) = unit_for(self.limit.bytes);
        let findings = &cleaner.findings;
        let lines = [
            Some(format!("Cleaned {}. Statistics:", self.disk.volume.directory.path.display())),
            (findings.orphans > 0).then(|| format!("unsolicited size {}", show(findings.orphan_bytes))),
            Some(format!("size limit {}.0{unit}", self.limit.bytes >> shift)),
            Some(format!("inodes limit {}", self.limit.inodes)),
            Some(format!("total size was {}, total size now {}", show(before.bytes), show(after.bytes))),
            Some(format!("total inodes was {}, total {estimated}inodes now {}", before.inodes, after.inodes)),
            Some(format!("total entries was {entries}, total entries now {}", entries - total)),
            Some(format!("{total} entries deleted ({future} from future, {expired} expired, {fresh} fresh)")),
        ];
        lines.iter().flatten().try_for_each(|line| cleaner.console.report(line))
    }
}

impl Usage {
    fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            record_bytes: operation(self.record_bytes, other.record_bytes),
            file_bytes: operation(self.file_bytes, other.file_bytes),
            file_inodes: operation(self.file_inodes, other.file_inodes),
        }
    }
}

/// Its power of two, and its letter.
fn unit_for(bytes: u64) -> (u32, char) {
    if bytes >= 1 << 20 { (20, 'M') } else { (10, 'K') }
}

fn show(bytes: u64) -> String {
    let (shift, unit) = unit_for(bytes);
    format!("{}.{}{unit}", bytes >> shift, ((bytes * 10) >> shift) % 10)
}
