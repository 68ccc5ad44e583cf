//! Where each object is on disk, in 24 bytes.
//!
//! The catalog is many short sorted rows, each behind its own lock. Unlike a hash table it is always
//! nearly full, and never doubles. It holds only hashes: the record has the key, and is the judge.

use parking_lot::{Mutex, MutexGuard};

/// Records start and end on multiples of this.
pub(super) const ALIGNMENT: usize = 8;
const TAG_BITS: u32 = 24;
/// The highest count of uses. It stands for an object that is being used from memory.
pub(super) const IN_USE: u8 = 3;

/// Which variant of its key an object is: a hash of the selecting names, and one of their values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct VariantTag(pub(super) u32);

impl VariantTag {
    pub(super) fn new(names: u8, values: u16) -> Self {
        Self(u32::from(names) << 16 | u32::from(values))
    }

    /// Whether a newer object with this tag makes one with the other obsolete.
    pub(super) fn displaces(self, other: Self) -> bool {
        self == other || self.0 >> 16 != other.0 >> 16
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Location {
    /// The segment's number in this run.
    pub(super) segment: u32,
    pub(super) offset: u32,
    pub(super) length: u32,
}

#[derive(Clone, Copy)]
pub(super) struct Slot {
    /// 40 bits of the key's hash, which the row's number extends; then the tag.
    identity: u64,
    pub(super) sequence: u64,
    /// From the top: segment 20 bits, offset 24, length 17, has a file 1, uses 2.
    packed: u64,
}

impl Slot {
    pub(super) fn new(hash: u64, tag: VariantTag, sequence: u64, location: Location, has_file: bool) -> Self {
        let units = |bytes: u32| u64::from(bytes) / ALIGNMENT as u64;
        let place =
            u64::from(location.segment) << 44 | units(location.offset) << 20 | units(location.length) << 3;
        Self {
            identity: hash << TAG_BITS | u64::from(tag.0),
            sequence,
            packed: place | u64::from(has_file) << 2,
        }
    }

    pub(super) fn can_hold(offset: u32, length: u32) -> bool {
        let fits = |bytes: u32, bits: u32| {
            bytes.is_multiple_of(ALIGNMENT as u32) && bytes / (ALIGNMENT as u32) < 1 << bits
        };
        fits(offset, 24) && fits(length, 17)
    }

    pub(super) fn tag(self) -> VariantTag {
        VariantTag(self.identity as u32 & ((1 << TAG_BITS) - 1))
    }

    pub(super) fn location(self) -> Location {
        let bytes =
            |shift: u32, bits: u32| ((self.packed >> shift) as u32 & ((1 << bits) - 1)) * ALIGNMENT as u32;
        Location { segment: (self.packed >> 44) as u32, offset: bytes(20, 24), length: bytes(3, 17) }
    }

    pub(super) fn has_file(self) -> bool {
        self.packed & 4 != 0
    }

    pub(super) fn uses(self) -> u8 {
        self.packed as u8 & IN_USE
    }

    pub(super) fn set_uses(&mut self, uses: u8) {
        self.packed = self.packed & !u64::from(IN_USE) | u64::from(uses);
    }

    /// Spends one use on being kept. Returns false if there was none to spend.
    pub(super) fn spend_use(&mut self) -> bool {
        let uses = self.uses();
        self.set_uses(if uses == IN_USE { uses } else { uses.saturating_sub(1) });
        uses > 0
    }
}

pub(super) struct Catalog {
    rows: Box<[Mutex<Vec<Slot>>]>,
}

impl Catalog {
    /// A disk full of 1 KiB objects makes rows of about 1,500 slots.
    pub(super) fn new(disk_bytes: u64) -> Self {
        let rows = (disk_bytes >> 21).clamp(64, 1 << 20) as usize;
        Self { rows: std::iter::repeat_with(Mutex::default).take(rows).collect() }
    }

    /// Makes room for about this many objects at once. Growing every row step by step would leave
    /// the allocator with half-used pages of each size on the way.
    pub(super) fn reserve(&self, objects: usize) {
        let mean = objects / self.rows.len();
        self.rows.iter().for_each(|row| row.lock().reserve_exact(mean + mean.isqrt()));
    }

    pub(super) fn lock(&self, hash: u64) -> Variants<'_> {
        let row = self.rows[(((hash >> 40) * self.rows.len() as u64) >> 24) as usize].lock();
        let start = row.partition_point(|slot| slot.identity < hash << TAG_BITS);
        let is_variant = |slot: &&Slot| slot.identity >> TAG_BITS == hash << TAG_BITS >> TAG_BITS;
        Variants { end: start + row[start..].iter().take_while(is_variant).count(), row, start, hash }
    }

    pub(super) fn count(&self) -> u64 {
        self.rows.iter().map(|row| row.lock().len() as u64).sum()
    }

    /// Looks at every slot. Only for a segment whose summary cannot say which are its own.
    pub(super) fn purge_segment(&self, segment: u32) {
        self.rows.iter().for_each(|row| row.lock().retain(|slot| slot.location().segment != segment));
    }
}

/// The slots of one key, locked.
pub(super) struct Variants<'a> {
    row: MutexGuard<'a, Vec<Slot>>,
    start: usize,
    end: usize,
    pub(super) hash: u64,
}

impl Variants<'_> {
    pub(super) fn slots(&self) -> &[Slot] {
        &self.row[self.start..self.end]
    }

    pub(super) fn find(&mut self, condition: impl Fn(&Slot) -> bool) -> Option<&mut Slot> {
        self.row[self.start..self.end].iter_mut().find(|slot| condition(slot))
    }

    pub(super) fn add(&mut self, slot: Slot) {
        let length = self.row.len();
        if length == self.row.capacity() {
            self.row.reserve_exact(1 + length / 8);
        }
        self.row.insert(self.end, slot);
        self.end += 1;
    }

    pub(super) fn take(&mut self, condition: impl Fn(&Slot) -> bool) -> Option<Slot> {
        let position = self.start + self.slots().iter().position(condition)?;
        self.end -= 1;
        Some(self.row.remove(position))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_slot_gives_back_what_it_was_given(
            hash: u64, names: u8, values: u16, has_file: bool, uses in 0..=IN_USE,
            segment in 0..1_u32 << 20, offset in 0..1_u32 << 24, length in 0..1_u32 << 17,
        ) {
            let tag = VariantTag::new(names, values);
            let location = Location { segment, offset: offset * 8, length: length * 8 };
            prop_assert!(Slot::can_hold(location.offset, location.length));
            let mut slot = Slot::new(hash, tag, 7, location, has_file);
            slot.set_uses(uses);
            prop_assert_eq!((slot.tag(), slot.location(), slot.has_file(), slot.uses()), (tag, location, has_file, uses));
        }
    }
}
