//! Filling the catalog from the summaries, while requests are already being served.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::body_file::{BodyFile, file_bytes};
use super::inventory::Inventory;
use super::journal::Removal;
use super::segment::Segment;
use super::space::FILE_OVERHEAD_BYTES;
use super::summary::{FileName, SUMMARY_BYTES, Summary};
use super::trouble::Trouble;
use super::volume::Volume;
use super::{Access, device};
use crate::store::budget::Charge;

pub(super) struct Recovery {
    volume: &'static Volume,
    inventory: &'static Inventory,
    is_done: AtomicBool,
    pub(super) has_lost_journal: bool,
    /// Stands in for the files that have not been counted yet.
    held_back: Mutex<Option<Charge>>,
    work: Mutex<Work>,
}

#[derive(Default)]
struct Work {
    /// Oldest first.
    segments: Vec<u64>,
    dead_segments: HashSet<u64>,
    dead_records: HashSet<(u64, u32)>,
}

/// What recovery found.
#[derive(Default)]
pub(super) struct Findings {
    objects: u64,
    pub(super) damaged_summaries: u64,
    /// Of our own files that no object uses.
    pub(super) orphan_bytes: u64,
    pub(super) orphans: u64,
}

impl Recovery {
    /// Without the journal's `removals`, no segment can be believed.
    pub(super) fn new(
        inventory: &'static Inventory,
        segments: Vec<u64>,
        removals: Option<&[Removal]>,
    ) -> Self {
        let has_lost_journal = removals.is_none() && !segments.is_empty();
        let mut work = Work { segments, ..Work::default() };
        if has_lost_journal {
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
            volume: inventory.volume,
            inventory,
            is_done: false.into(),
            has_lost_journal,
            held_back: Mutex::default(),
            work: Mutex::new(work),
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.is_done.load(SeqCst)
    }

    /// Blocks.
    pub(super) fn wait_until_done(&self) {
        while !self.is_done() {
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Keeps writers out of the space that the files which have not been counted may take.
    pub(super) fn hold_back_space(&self) {
        *self.held_back.lock() = Some(self.volume.space.hold_back());
    }

    pub(super) fn held_back_bytes(&self) -> u64 {
        self.held_back.lock().as_ref().map_or(0, Charge::amount)
    }

    /// `progress` gets the segments done and their number. Blocks.
    pub(super) fn run(&self, progress: &mut dyn FnMut(u64, u64)) -> Findings {
        let began = Instant::now();
        let work = std::mem::take(&mut *self.work.lock());
        let mut findings = Findings::default();
        self.inventory.catalog.reserve(self.estimate_objects(&work));
        // Newest first: those are the likeliest to be asked for.
        for (done, &id) in work.segments.iter().rev().enumerate() {
            progress(done as u64, work.segments.len() as u64);
            let segment = self.inventory.segments.adopt(id);
            self.measure(&segment);
            if !work.dead_segments.contains(&id) {
                self.recover_segment(&segment, &work.dead_records, &mut findings);
            }
        }
        self.inventory.dead_keys.forget_all();
        self.forget_deleted_segments(&work);
        if findings.objects > 0 && self.volume.access == Access::Serve {
            let milliseconds = began.elapsed().as_millis();
            tracing::info!("recovered {} objects from the disk cache in {milliseconds} ms", findings.objects);
        }

        self.find_orphans(&mut findings);
        *self.held_back.lock() = None;
        self.is_done.store(true, SeqCst);
        findings
    }

    fn estimate_objects(&self, work: &Work) -> usize {
        let summary_bytes = |id: &u64| {
            let [_, summary] = self.volume.directory.segment_paths(*id);
            summary.metadata().map_or(0, |found| found.len().min(1 << 25))
        };
        let listed_bytes: u64 =
            work.segments.iter().filter(|id| !work.dead_segments.contains(id)).map(summary_bytes).sum();
        (listed_bytes as usize / SUMMARY_BYTES).saturating_sub(work.dead_records.len())
    }

    fn forget_deleted_segments(&self, work: &Work) {
        let named = work.dead_segments.iter().chain(work.dead_records.iter().map(|(segment, _)| segment));
        for &id in named.filter(|id| work.segments.binary_search(id).is_err()) {
            self.inventory.journal.forget_segment(id);
        }
    }

    fn charge_found(&self, bytes: u64) -> Charge {
        let charge = self.volume.space.budget.charge_regardless(bytes);
        if let Some(held_back) = &mut *self.held_back.lock() {
            held_back.shrink_to(held_back.amount().saturating_sub(bytes));
        }
        charge
    }

    /// Opens and charges a segment.
    fn measure(&self, segment: &Segment) {
        let paths = segment.paths();
        let [records_bytes, summary_bytes] =
            paths.each_ref().map(|path| path.metadata().map_or(0, |found| found.len()));
        let storage = segment.storage();
        *storage.charge.lock() = self.charge_found(records_bytes + summary_bytes + 2 * FILE_OVERHEAD_BYTES);
        if let Ok(file) = device::open(&paths[0], false) {
            storage.records.get_or_init(|| Arc::new(file));
        }
        let mut state = segment.state.lock();
        state.written_bytes = records_bytes;
        state.summary_bytes = summary_bytes;
    }

    fn recover_segment(&self, segment: &Segment, dead: &HashSet<(u64, u32)>, findings: &mut Findings) {
        let inventory = self.inventory;
        let now = self.volume.clock.now();
        let records_bytes = segment.state.lock().written_bytes;
        let mut objects = 0;
        let mut damaged = 0;
        let mut end = 0;
        for summary in segment.summaries() {
            let Some(summary) = summary else {
                damaged += 1;
                continue;
            };
            end = u64::from(summary.offset + summary.length);
            if dead.contains(&(segment.id, summary.offset)) {
                continue;
            }
            let is_cut_off = end > records_bytes;
            damaged += u64::from(is_cut_off);
            let mut variants = inventory.catalog.lock(summary.hash);
            let is_dead = is_cut_off || inventory.dead_keys.covers(summary.object());
            if is_dead || inventory.displace(&mut variants, &summary, None).is_err() {
                inventory.journal.add(Removal::Record { segment: segment.id, offset: summary.offset });
                continue;
            }
            variants.add(summary.slot(segment.number));
            segment.state.lock().count(&summary, now);
            if let Some(name) = summary.file {
                self.adopt_file(name, &summary, segment.id);
            }
            objects += 1;
        }
        if damaged > 0 {
            let [records, summary] = segment.paths();
            let path = if end > records_bytes { records } else { summary };
            let detail = format_args!("{} has lost {damaged} records", path.display());
            self.volume.troubles.report(Trouble::Damage, detail);
        }
        // What could not be read now might be read at the next start, and by then be invalidated
        // without our knowing that it was here. So the rest moves to a new segment.
        let is_suspect = damaged > 0 || end != records_bytes;
        if is_suspect && objects == 0 {
            inventory.journal.add(Removal::Segment(segment.id));
        }
        segment.state.lock().is_suspect = is_suspect;
        findings.objects += objects;
        findings.damaged_summaries += damaged;
    }

    fn adopt_file(&self, name: FileName, summary: &Summary, segment_id: u64) {
        let file = BodyFile::new(self.volume, summary.hash, name, summary.body_bytes);
        let allocated = || file.path().metadata().map_or(0, |found| found.blocks() * 512);
        let bytes = if name.is_sliced { allocated() } else { file_bytes(summary.body_bytes) };
        file.state.lock().charge = self.charge_found(bytes + file.overhead_bytes());
        file.expires.store(summary.expires, Relaxed);
        file.age.store(segment_id, Relaxed);
        self.inventory.files.insert(summary.object(), file);
    }

    /// Finds the files of fills that a crash cut short, and of objects that are dead.
    fn find_orphans(&self, findings: &mut Findings) {
        let space = &self.volume.space;
        let files = self.inventory.files.all();
        let known: HashSet<_> = files.iter().map(|file| file.path()).collect();
        // A record that was found before the refresh that replaced it has given up their common file.
        for (path, charge) in
            space.take_unwanted_files().into_iter().filter(|(path, _)| !known.contains(path))
        {
            space.delete_later(path, charge);
        }
        drop(files);
        self.volume.directory.walk_bodies(false, &mut |path, metadata| {
            if !known.contains(path) && !self.inventory.files.is_new(path) {
                findings.orphan_bytes += metadata.len();
                findings.orphans += 1;
                space.delete_later(path.into(), self.charge_found(metadata.blocks() * 512));
            }
        });
        self.inventory.files.stop_listing_new();
    }
}
