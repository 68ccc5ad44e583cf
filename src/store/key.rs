//! A cache key with its hash. The hash finds candidates; only the whole text decides.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key<'a> {
    pub(super) hash: u64,
    pub text: &'a [u8],
}

impl Key<'_> {
    /// For an entry that is never looked up.
    pub const NONE: Key<'static> = Key { hash: 0, text: &[] };

    pub fn hash(self) -> u64 {
        self.hash
    }

    pub(super) fn tag(self) -> Tag {
        Tag(self.hash as u32)
    }

    /// Chosen by the half of the hash that the tag leaves out.
    pub(super) fn home(self, shards: usize) -> usize {
        (((self.hash >> 32) * shards as u64) >> 32) as usize
    }
}

#[derive(Clone, Debug)]
pub struct OwnedKey {
    hash: u64,
    text: Box<[u8]>,
}

impl OwnedKey {
    pub fn view(&self) -> Key<'_> {
        Key { hash: self.hash, text: &self.text }
    }
}

impl From<Key<'_>> for OwnedKey {
    fn from(key: Key<'_>) -> Self {
        Self { hash: key.hash, text: key.text.into() }
    }
}

/// Half of a hash: enough for tables within one shard, in half the memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Tag(u32);

impl Tag {
    /// A hash for hashbrown, which reads both the lowest and the highest bits.
    pub(super) fn spread(self) -> u64 {
        u64::from(self.0) << 32 | u64::from(self.0)
    }

    pub(super) fn slot(self, slots: usize) -> usize {
        self.0 as usize % slots
    }
}
