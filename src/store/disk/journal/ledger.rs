//! What the journal's file must say, and how to bring the file up to that. No I/O.

use std::collections::HashMap;

use super::format::{REMOVAL_BYTES, Removal};
use crate::store::purge::{Ban, Selector};

/// The file is rewritten when it has twice the removals that it needs, and this many more.
const SPARE_REMOVALS: usize = 256;

/// It holds no removal that another one implies, so repeating a purge does not make it grow.
#[derive(Default)]
pub(super) struct Ledger {
    /// By the segment's id.
    segments: HashMap<u64, Dead>,
    /// How many removals `segments` stands for.
    segment_removals: usize,
    /// By the key's hash, the sequence below which its records are dead.
    keys: HashMap<u64, u64>,
    bans: HashMap<Subject, Ban>,
    /// The removals in the file, needed or not.
    in_file: usize,
    /// What to append to the file. `None` if it must be rewritten instead.
    unwritten: Option<Vec<Removal>>,
}

enum Dead {
    /// By their offsets.
    Records(Vec<u32>),
    Whole,
}

/// Of two bans with the same subject, the later covers all that the earlier does.
#[derive(PartialEq, Eq, Hash)]
struct Subject {
    selector: Selector,
    hash: u64,
    length: u16,
    is_soft: bool,
}

pub(super) enum Update {
    /// `after` is the number of removals that the file has.
    Append {
        after: usize,
        removals: Vec<Removal>,
    },
    Rewrite(Vec<Removal>),
}

impl Dead {
    fn removals(&self) -> usize {
        match self {
            Self::Records(offsets) => offsets.len(),
            Self::Whole => 1,
        }
    }
}

impl Ledger {
    /// `removals` are those of the file, if it is good.
    pub(super) fn new(removals: Option<&[Removal]>) -> Self {
        let mut ledger = Self::default();
        if let Some(removals) = removals {
            removals.iter().for_each(|&removal| ledger.enter(removal));
            ledger.in_file = removals.len();
            ledger.unwritten = Some(Vec::new());
            ledger.rewrite_if_bloated();
        }
        ledger
    }

    pub(super) fn add(&mut self, removal: Removal) {
        self.enter(removal);
        if let Some(unwritten) = &mut self.unwritten {
            unwritten.push(removal);
        }
        self.rewrite_if_bloated();
    }

    fn enter(&mut self, removal: Removal) {
        match removal {
            Removal::Record { segment, offset } => {
                let dead = self.segments.entry(segment).or_insert(Dead::Records(Vec::new()));
                if let Dead::Records(offsets) = dead {
                    offsets.push(offset);
                    self.segment_removals += 1;
                }
            }
            Removal::Segment(id) => {
                self.segment_removals += 1;
                self.segment_removals -=
                    self.segments.insert(id, Dead::Whole).map_or(0, |dead| dead.removals());
            }
            Removal::Key { hash, sequence } => {
                let below = self.keys.entry(hash).or_default();
                *below = sequence.max(*below);
            }
            Removal::Ban(ban) => {
                let Ban { selector, hash, length, is_soft, sequence } = ban;
                let latest = self.bans.entry(Subject { selector, hash, length, is_soft }).or_insert(ban);
                latest.sequence = sequence.max(latest.sequence);
            }
        }
    }

    pub(super) fn forget_segment(&mut self, id: u64) {
        self.segment_removals -= self.segments.remove(&id).map_or(0, |dead| dead.removals());
        self.rewrite_if_bloated();
    }

    pub(super) fn forget_keys(&mut self) {
        if !std::mem::take(&mut self.keys).is_empty() {
            self.rewrite_soon();
        }
    }

    pub(super) fn forget_bans(&mut self, up_to_sequence: u64) {
        self.bans.retain(|_, ban| ban.sequence > up_to_sequence);
        self.bans.shrink_to_fit();
        self.rewrite_soon();
    }

    pub(super) fn bans(&self) -> impl ExactSizeIterator<Item = Ban> {
        self.bans.values().copied()
    }

    pub(super) fn rewrite_soon(&mut self) {
        self.unwritten = None;
    }

    /// The file has been emptied or deleted.
    pub(super) fn lose_file(&mut self) {
        self.in_file = 0;
        self.rewrite_soon();
    }

    fn rewrite_if_bloated(&mut self) {
        if self.in_file_after_appending() > 2 * self.needed() + SPARE_REMOVALS {
            self.rewrite_soon();
        }
    }

    fn needed(&self) -> usize {
        self.segment_removals + self.keys.len() + self.bans.len()
    }

    fn in_file_after_appending(&self) -> usize {
        self.in_file + self.unwritten.as_ref().map_or(0, Vec::len)
    }

    /// The disk space for the next update and for a rewrite after it, which has two files for a moment.
    pub(super) fn peak_bytes(&self) -> u64 {
        let file = self.in_file_after_appending().max(self.needed());
        ((file + self.needed()) * REMOVAL_BYTES) as u64
    }

    pub(super) fn has_update(&self) -> bool {
        self.unwritten.as_ref().is_none_or(|unwritten| !unwritten.is_empty())
    }

    /// If it cannot be carried out, call [`Ledger::lose_file`].
    pub(super) fn take_update(&mut self) -> Update {
        let Some(removals) = self.unwritten.replace(Vec::new()) else {
            self.in_file = self.needed();
            return Update::Rewrite(self.all());
        };
        let after = self.in_file;
        self.in_file += removals.len();
        Update::Append { after, removals }
    }

    fn all(&self) -> Vec<Removal> {
        let mut all = Vec::with_capacity(self.needed());
        for (&segment, dead) in &self.segments {
            match dead {
                Dead::Records(offsets) => {
                    all.extend(offsets.iter().map(|&offset| Removal::Record { segment, offset }))
                }
                Dead::Whole => all.push(Removal::Segment(segment)),
            }
        }
        all.extend(self.keys.iter().map(|(&hash, &sequence)| Removal::Key { hash, sequence }));
        all.extend(self.bans().map(Removal::Ban));
        all
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn implies(held: Removal, wanted: Removal) -> bool {
        match (held, wanted) {
            (Removal::Segment(id), Removal::Record { segment, .. }) => id == segment,
            (Removal::Key { hash, sequence }, Removal::Key { hash: other, sequence: least }) => {
                hash == other && sequence >= least
            }
            (Removal::Ban(held), Removal::Ban(wanted)) => {
                held.sequence >= wanted.sequence && Ban { sequence: wanted.sequence, ..held } == wanted
            }
            _ => held == wanted,
        }
    }

    proptest! {
        #[test]
        fn the_file_implies_all_that_is_not_forgotten_and_keeps_to_its_peak(
            steps in prop::collection::vec((0..200_u8, 0..4_u64, 1..1000_u64), 0..1000),
        ) {
            let mut ledger = Ledger::new(None);
            let mut file = Vec::new();
            let mut wanted: Vec<Removal> = Vec::new();
            for (kind, subject, sequence) in steps {
                let is_soft = kind % 2 == 0;
                let added = match kind {
                    0 => {
                        ledger.forget_bans(sequence);
                        wanted.retain(|old| !matches!(old, Removal::Ban(ban) if ban.sequence <= sequence));
                        None
                    }
                    1..4 => {
                        ledger.forget_segment(subject);
                        wanted.retain(|old| !implies(Removal::Segment(subject), *old));
                        None
                    }
                    4..8 => Some(Removal::Segment(subject)),
                    8..30 => Some(Removal::Record { segment: subject, offset: sequence as u32 }),
                    30..60 => Some(Removal::Key { hash: subject, sequence }),
                    _ => Some(Removal::Ban(Ban { selector: Selector::Tag, hash: subject, length: 0, is_soft, sequence })),
                };
                added.into_iter().for_each(|removal| ledger.add(removal));
                wanted.extend(added);
                if sequence % 16 != 0 {
                    continue;
                }
                let peak = ledger.peak_bytes() as usize / REMOVAL_BYTES;
                match ledger.take_update() {
                    Update::Append { after, removals } => {
                        prop_assert_eq!(after, file.len());
                        file.extend(removals);
                    }
                    Update::Rewrite(removals) => {
                        prop_assert!(file.len() + removals.len() <= peak);
                        file = removals;
                    }
                }
                prop_assert!(file.len() <= peak.min(2 * ledger.needed() + SPARE_REMOVALS));
                prop_assert!(wanted.iter().all(|&removal| file.iter().any(|&held| implies(held, removal))));
            }
        }
    }
}
