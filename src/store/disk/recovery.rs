//! Filling the catalog from the summaries, while requests are already being served.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Instant;

use parking_lot::Mutex;

use super::body_file::{BodyFile, file_bytes};
use super::journal::Removal;
use super::segment::Segment;
use super::space::FILE_OVERHEAD_BYTES;
use super::summary::{SUMMARY_BYTES, Summary};
use super::trouble::Trouble;
use super::{Access, Disk, device};
use crate::store::budget::Charge;

pub(super) struct Recovery {
    is_done: AtomicBool,
    pub(super) has_lost_journal: bool,
    /// Stands in for the files that have not been counted yet.
    pub(super) held_back: Mutex<Option<Charge>>,
    work: Mutex<Work>,
}

#[derive(Default)]
struct Work {
    segments: Vec<u64>,
    dead_segments: HashSet<u64>,
    dead_records: HashSet<(u64, u32)>,
}

/// What recovery found.
#[derive(Default)]
pub(super) struct Findings {
    pub(super) damaged_summaries: u64,
    /// Of our own files that no object uses.
    pub(super) orphan_bytes: u64,
    pub(super) orphans: u64,
}

impl Recovery {
    /// Without the journal's `removals`, no segment can be believed.
    pub(super) fn new(segments: Vec<u64>, removals: Option<&[Removal]>) -> Self {
        let mut work = Work { segments, ..Work::default() };
        if removals.is_none() {
            work.dead_segments.extend(&work.segments);
        }
        for removal in removals.unwrap_or_default() {
            match *removal {
                Removal::Record { segment, offset } => _ = work.dead_records.insert((segment, offset)),
                Removal::Segment(id) => _ = work.dead_segments.insert(id),
                Removal::Key { .. } | Removal::Ban(_) => {}
            }
        }
        Self {
            has_lost_journal: !work.dead_segments.is_empty() && removals.is_none(),

            held_back: Mutex::default(),

            is_done: false.into(),

            work: Mutex::new(work),
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.is_done.load(SeqCst)
    }

    /// Blocks.
    pub(super) fn wait_until_done(&self) {
        while !self.is_done() {
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    }
}

impl Disk {
    /// `progress` gets the segments done and their number. Blocks.
    pub(super) fn recover(&'static self, progress: &mut dyn FnMut(u64, u64)) -> Findings {
        let (began, work) = (Instant::now(), std::mem::take(&mut *self.recovery.work.lock()));
        let (mut findings, mut objects) = (Findings::default(), 0);
        let summary_bytes = |id: &u64| {
            self.volume.directory.segment_paths(*id)[1].metadata().map_or(0, |found| found.len().min(1 << 25))
        };
        let listed_bytes: u64 =
            work.segments.iter().filter(|id| !work.dead_segments.contains(id)).map(summary_bytes).sum();
        self.inventory
            .catalog
            .reserve((listed_bytes as usize / SUMMARY_BYTES).saturating_sub(work.dead_records.len()));
        // Newest first: those are the likeliest to be asked for.
        for (done, &id) in work.segments.iter().rev().enumerate() {
            progress(done as u64, work.segments.len() as u64);
            let segment = self.inventory.segments.adopt(id);
            let records_bytes = self.measure(&segment);
            if !work.dead_segments.contains(&id) {
                objects += self.recover_segment(&segment, records_bytes, &work.dead_records, &mut findings);
            }
        }
        self.inventory.dead_keys.forget_all();
        let named =
            work.dead_segments.iter().copied().chain(work.dead_records.iter().map(|(segment, _)| *segment));
        named
            .filter(|id| work.segments.binary_search(id).is_err())
            .for_each(|id| self.journal.forget_segment(id));
        if objects > 0 && self.volume.access == Access::Serve {
            tracing::info!(
                "recovered {objects} objects from the disk cache in {} ms",
                began.elapsed().as_millis()
            );
        }

        self.find_orphans(&mut findings);
        self.inventory.files.stop_listing_new();
        *self.recovery.held_back.lock() = None;
        self.recovery.is_done.store(true, SeqCst);
        findings
    }

    fn charge_found(&'static self, bytes: u64) -> Charge {
        let charge = self.volume.space.budget.charge_regardless(bytes);
        if let Some(held_back) = &mut *self.recovery.held_back.lock() {
            held_back.shrink_to(held_back.amount().saturating_sub(bytes));
        }
        charge
    }

    /// Opens and charges a segment, and returns the length of its records.
    fn measure(&'static self, segment: &Segment) -> u64 {
        let paths = segment.paths();
        let [records_bytes, summary_bytes] =
            paths.each_ref().map(|path| path.metadata().map_or(0, |found| found.len()));
        if let Ok(file) = device::open(&paths[0], false) {
            segment.records.get_or_init(|| Arc::new(file));
        }
        let mut state = segment.state.lock();
        (state.written_bytes, state.summary_bytes) = (records_bytes, summary_bytes);
        state.charge = self.charge_found(records_bytes + summary_bytes + 2 * FILE_OVERHEAD_BYTES);
        records_bytes
    }

    fn recover_segment(
        &'static self,
        segment: &Segment,
        records_bytes: u64,
        dead: &HashSet<(u64, u32)>,
        findings: &mut Findings,
    ) -> u64 {
        let (now, mut objects, mut damaged, mut end) = (self.volume.clock.now(), 0, 0, 0);
        for summary in segment.summaries() {
            let Some(summary) = summary else {
                damaged += 1;
                continue;
            };
            end = u64::from(summary.offset + summary.length);
            if dead.contains(&(segment.id, summary.offset)) {
                continue;
            }
            let mut variants = self.inventory.catalog.lock(summary.hash);
            let is_invalidated = self.inventory.dead_keys.covers(summary.object());
            damaged += u64::from(end > records_bytes);
            if is_invalidated
                || end > records_bytes
                || self.inventory.displace(&mut variants, &summary, None).is_err()
            {
                self.journal.add(Removal::Record { segment: segment.id, offset: summary.offset });
                continue;
            }
            variants.add(summary.slot(segment.number));
            segment.state.lock().count(&summary, now);
            if let Some(name) = summary.file {
                self.adopt_file(
                    BodyFile::new(self.volume, summary.hash, name, summary.body_bytes),
                    &summary,
                    segment.id,
                );
            }
            objects += 1;
        }
        if damaged > 0 {
            let [records, summary] = segment.paths();
            let path = if end > records_bytes { records } else { summary };
            self.volume
                .troubles
                .report(Trouble::Damage, format_args!("{} has lost {damaged} records", path.display()));
            findings.damaged_summaries += damaged;
        }
        // What could not be read now might be read at the next start, and by then be invalidated
        // without our knowing that it was here. So the rest moves to a new segment.
        let is_suspect = damaged > 0 || end != records_bytes;
        if is_suspect && objects == 0 {
            self.journal.add(Removal::Segment(segment.id));
        }
        segment.state.lock().is_suspect = is_suspect;
        objects
    }

    fn adopt_file(&'static self, file: Arc<BodyFile>, summary: &Summary, segment_id: u64) {
        let allocated = || file.path().metadata().map_or(0, |found| found.blocks() * 512);
        let bytes = if file.name.is_sliced { allocated() } else { file_bytes(summary.body_bytes) };
        file.state.lock().charge = self.charge_found(bytes + file.overhead_bytes());
        file.expires.store(summary.expires, Relaxed);
        file.age.store(segment_id, Relaxed);
        self.inventory.files.insert(summary.object(), file);
    }

    /// Finds the files of fills that a crash cut short, and of objects that are dead.
    fn find_orphans(&'static self, findings: &mut Findings) {
        let files: Vec<_> = self.inventory.files.all();
        let known: HashSet<_> = files.iter().map(|file| file.path()).collect();
        // A record that was found before the refresh that replaced it has given up their common file.
        for (path, charge) in
            self.volume.space.take_unwanted_files().into_iter().filter(|(path, _)| !known.contains(path))
        {
            self.volume.space.delete_later(path, charge);
        }
        drop(files);
        self.volume.directory.walk_bodies(false, &mut |path, metadata| {
            if !known.contains(path) && !self.inventory.files.is_new(path) {
                findings.orphan_bytes += metadata.len();
                findings.orphans += 1;
                self.volume.space.delete_later(path.into(), self.charge_found(metadata.blocks() * 512));
            }
        });
    }
}
