//! Cutting a cache down to htcacheclean's limits, in its order: entries from the future, then
//! expired ones, then the oldest.

use std::io;

use futures_lite::future::block_on;

use super::cleaner::Cleaner;
use super::summary::SUMMARY_BYTES;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    Future,
    Expired,
    Fresh,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Object {
    class: Class,
    stored_milliseconds: i64,
    sequence: u64,
    hash: u64,
    share: Usage,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Usage {
    record_bytes: u64,
    file_bytes: u64,
    /// A large file and its directories.
    file_inodes: u64,
}

/// The segments' directory, the journal and the format.
const FIXED_INODES: u64 = 3;

impl Cleaner<'_> {
    pub(super) fn trim(&mut self, byte_limit: u64, inode_limit: u64, rounding: u64) -> io::Result<()> {
        let (disk, round) = (self.disk, |bytes: u64| bytes.next_multiple_of(rounding.max(1)));
        let mut objects = self.survey(round)?;
        let mut left = Usage::default();
        objects.iter().for_each(|object| left = left.combine(object.share, u64::saturating_add));
        let on_disk = |files: Usage| {
            let sizes = disk.inventory.segments.all().into_iter().flat_map(|segment| {
                let state = segment.state.lock();
                [state.written_bytes, state.summary_bytes]
            });
            sizes.fold((files.file_bytes, files.file_inodes + FIXED_INODES), |sum, size| {
                (sum.0 + round(size), sum.1 + 1)
            })
        };
        let compacted = |usage: Usage| {
            let files = 2 * usage.record_bytes.div_ceil(disk.volume.space.segment_bytes);
            (
                usage.record_bytes + files * rounding.saturating_sub(1) + usage.file_bytes,
                files + usage.file_inodes + FIXED_INODES,
            )
        };
        let is_over = |(bytes, inodes): (u64, u64)| {
            (byte_limit > 0 && bytes > byte_limit) || (inode_limit > 0 && inodes > inode_limit)
        };

        let (before, mut deleted) = (on_disk(left), [0; 3]);
        let mut after = before;
        if is_over(before) {
            objects.sort_unstable();
            for object in &objects {
                if !is_over(compacted(left)) {
                    break;
                }
                left = left.combine(object.share, u64::saturating_sub);
                deleted[object.class as usize] += 1;
                if !self.job.is_dry_run {
                    disk.remove_version(object.hash, object.sequence);
                }
            }
            after = compacted(left);
            if !self.job.is_dry_run {
                self.compact(|| is_over(on_disk(left)));
                after = on_disk(left);
            }
        }
        if self.job.is_verbose {
            self.report_trim((byte_limit, inode_limit), before, after, objects.len(), deleted)?;
        }
        Ok(())
    }

    fn survey(&mut self, round: impl Fn(u64) -> u64) -> io::Result<Vec<Object>> {
        let mut objects = Vec::new();
        self.each_object(|_, summary, object| {
            let record = block_on(object.read()).ok();
            let class = match &record {
                Some(record) if record.is_from_the_future() => Class::Future,
                Some(record) if crate::runtime::Tick::now() < record.freshness.stale_at() => Class::Fresh,
                _ => Class::Expired,
            };
            let file = object.file.as_deref();
            let share = Usage {
                record_bytes: u64::from(summary.length) + SUMMARY_BYTES as u64,
                file_bytes: file.map_or(0, |file| {
                    round(file.state.lock().charge.amount().saturating_sub(file.overhead_bytes()))
                }),
                file_inodes: file.map_or(0, |file| 1 + u64::from(file.name.layout.levels)),
            };
            let stored_milliseconds = record.map_or(0, |record| record.stored_milliseconds);
            objects.push(Object {
                class,
                stored_milliseconds,
                sequence: summary.sequence,
                hash: summary.hash,
                share,
            });
            Ok(())
        })?;
        Ok(objects)
    }

    /// Rewrites segments, the emptiest first, for as long as the cache is over a limit.
    fn compact(&mut self, is_over: impl Fn() -> bool) {
        let disk = self.disk;
        let turn = disk.reclaimer.take_turn();
        let mut segments = disk.inventory.segments.close_all();
        segments
            .sort_by_cached_key(|segment| std::cmp::Reverse((segment.state.lock().waste(0) * 1e9) as u64));
        for (done, segment) in segments.iter().enumerate().take_while(|_| is_over()) {
            self.console.progress(done as u64, segments.len() as u64);
            disk.reclaimer.retire(&turn, segment, &mut |_, _| true);
            self.be_nice();
        }
    }

    fn report_trim(
        &mut self,
        limits: (u64, u64),
        before: (u64, u64),
        after: (u64, u64),
        entries: usize,
        deleted: [usize; 3],
    ) -> io::Result<()> {
        let ([future, expired, fresh], total) = (deleted, deleted.iter().sum::<usize>());
        let estimated = if self.job.is_dry_run && self.job.prunes_directories { "estimated " } else { "" };
        let (limit, unit) = if limits.0 >= 1 << 20 { (limits.0 >> 20, 'M') } else { (limits.0 >> 10, 'K') };
        let lines = [
            Some(format!("Cleaned {}. Statistics:", self.disk.volume.directory.path.display())),
            (self.findings.orphans > 0)
                .then(|| format!("unsolicited size {}", size(self.findings.orphan_bytes))),
            Some(format!("size limit {limit}.0{unit}")),
            Some(format!("inodes limit {}", limits.1)),
            Some(format!("total size was {}, total size now {}", size(before.0), size(after.0))),
            Some(format!("total inodes was {}, total {estimated}inodes now {}", before.1, after.1)),
            Some(format!("total entries was {entries}, total entries now {}", entries - total)),
            Some(format!("{total} entries deleted ({future} from future, {expired} expired, {fresh} fresh)")),
        ];
        lines.iter().flatten().try_for_each(|line| self.console.report(line))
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

fn size(bytes: u64) -> String {
    let (shift, unit) = if bytes >= 1 << 20 { (20, 'M') } else { (10, 'K') };
    format!("{}.{}{unit}", bytes >> shift, ((bytes * 10) >> shift) % 10)
}
