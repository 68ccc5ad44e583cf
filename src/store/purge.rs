//! Purging many entries at once, in a time that does not depend on how many there are.
//!
//! Such a purge leaves a ban: whatever matches and was fetched before it is dead, or stale. Lookups
//! and fetches heed the bans, and `sweeper` later removes the entries so that the bans can go.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use siphasher::sip::SipHasher13;

use super::shard::Shard;
use super::{Entry, Progress, Store};
use crate::runtime::Tick;

/// Beyond this, purges are refused until the sweeper has caught up.
pub(super) const BAN_LIMIT: usize = 65_536;
/// The journal has 16 bits for it.
const PREFIX_LIMIT_BYTES: usize = 8192;

type ShardGuard<'a> = parking_lot::MutexGuard<'a, Shard>;

/// What a purge compares its text with. The numbers are in the journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Selector {
    All = 0,
    Tag = 1,
    Key = 2,
    KeyPrefix = 3,
    /// The path and the query, on any site.
    Target = 4,
    TargetPrefix = 5,
}

impl Selector {
    pub(super) fn numbered(number: u8) -> Option<Self> {
        [Self::All, Self::Tag, Self::Key, Self::KeyPrefix, Self::Target, Self::TargetPrefix]
            .get(usize::from(number))
            .copied()
    }

    fn is_prefix(self) -> bool {
        matches!(self, Self::KeyPrefix | Self::TargetPrefix)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Purge {
    pub selector: Selector,
    pub text: Vec<u8>,
    /// Make it stale rather than remove it.
    pub is_soft: bool,
}

impl Purge {
    pub const ALL: Self = Self { selector: Selector::All, text: Vec::new(), is_soft: false };

    /// As a tag, it stands for every entry that has one. No real tag holds a comma.
    pub const ANY_TAG: &[u8] = b",";

    /// Limits a purge by tag to the host of a key. Its text becomes the host, a space and the tag. No real tag holds
    /// a space, so the journal and the shared log need no other selector.
    pub fn within_host_of(&self, key: &[u8]) -> Self {
        Self { text: [host_of(key), b" ", &self.text].concat(), ..*self }
    }

    fn covers_tags_of(&self, entry: &Entry) -> bool {
        let on_host =
            self.text.strip_prefix(host_of(entry.key().text)).and_then(|rest| rest.strip_prefix(b" "));
        tags_of(entry).any(|tag| tag == on_host.unwrap_or(&self.text))
    }

    /// Otherwise it is carried out at once.
    pub(super) fn leaves_ban(&self) -> bool {
        self.selector != Selector::Key || self.is_soft
    }

    pub(super) fn of_key(key: super::Key<'_>) -> Self {
        Self { selector: Selector::Key, text: key.text.into(), is_soft: false }
    }

    /// For another process.
    pub fn encode(&self) -> Vec<u8> {
        [&[self.selector as u8, self.is_soft.into()], &self.text[..]].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let [selector, is_soft, text @ ..] = bytes else { return None };
        Some(Self { selector: Selector::numbered(*selector)?, text: text.into(), is_soft: *is_soft != 0 })
    }

    fn covers_key(&self, key: &[u8]) -> bool {
        match self.selector {
            Selector::All => true,
            Selector::Tag => false,
            Selector::Key => key == self.text,
            Selector::KeyPrefix => key.starts_with(&self.text),
            Selector::Target => target_of(key) == self.text,
            Selector::TargetPrefix => target_of(key).starts_with(&self.text),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PurgeError {
    #[error("too many purges are still being applied. Try again shortly")]
    Backlog,
    #[error("a prefix may have at most {PREFIX_LIMIT_BYTES} bytes")]
    LongPrefix,
    #[error("it is purged from memory, but the disk or the new process has not confirmed it. Try again")]
    Unconfirmed,
}

impl PurgeError {
    pub fn status(self) -> u16 {
        if self == Self::LongPrefix { 400 } else { 503 }
    }
}

/// A purge with a hash in place of its text. Texts that collide can only purge too much.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Ban {
    pub(super) selector: Selector,
    pub(super) hash: u64,
    /// Of a prefix.
    pub(super) length: u16,
    pub(super) is_soft: bool,
    /// It covers the entries below this.
    pub(super) sequence: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Verdict {
    Clear,
    /// For this long.
    Stale(Duration),
    Dead,
}

/// The latest bans of each kind on one text.
#[derive(Clone, Copy, Default)]
struct Marks {
    hard: u64,
    soft: u64,
    softened_at: Tick,
}

pub(super) struct Bans {
    hasher: SipHasher13,
    marks: HashMap<(Selector, u64), Marks>,
    prefix_lengths: BTreeSet<(Selector, u16)>,
    /// A bit for each selector that is in use.
    selectors: u8,
}

pub(super) fn target_of(key: &[u8]) -> &[u8] {
    memchr::memchr_iter(b'/', key).nth(2).map_or(&[], |at| &key[at..])
}

/// With its port, unless that is the scheme's own.
fn host_of(key: &[u8]) -> &[u8] {
    key.split(|&byte| byte == b'/').nth(2).unwrap_or_default()
}

fn tags_of(entry: &Entry) -> impl Iterator<Item = &[u8]> {
    entry.tags().chain(entry.tags().take(1).map(|_| Purge::ANY_TAG))
}

impl Bans {
    pub(super) fn new(secret: &[u8; 16]) -> Self {
        Self {
            hasher: SipHasher13::new_with_key(secret),
            marks: HashMap::new(),
            prefix_lengths: BTreeSet::new(),
            selectors: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.marks.len()
    }

    /// It covers the entries below `sequence`.
    pub(super) fn add_purge(&mut self, purge: &Purge, sequence: u64) -> Ban {
        let &Purge { selector, ref text, is_soft } = purge;
        let length = if selector.is_prefix() { text.len() as u16 } else { 0 };
        let ban = Ban { selector, hash: self.hasher.hash(text), length, is_soft, sequence };
        self.add(ban);
        ban
    }

    pub(super) fn add(&mut self, ban: Ban) {
        let marks = self.marks.entry((ban.selector, ban.hash)).or_default();
        if ban.is_soft {
            (marks.soft, marks.softened_at) = (marks.soft.max(ban.sequence), Tick::now());
        } else {
            marks.hard = marks.hard.max(ban.sequence);
        }
        self.prefix_lengths.extend(ban.selector.is_prefix().then_some((ban.selector, ban.length)));
        self.selectors |= 1 << ban.selector as u8;
    }

    /// Every entry below this is dead.
    pub(super) fn all_below(&self) -> u64 {
        self.marks.get(&(Selector::All, self.hasher.hash(&[]))).map_or(0, |marks| marks.hard)
    }

    pub(super) fn forget_up_to(&mut self, sequence: u64) {
        self.marks.retain(|_, marks| marks.hard.max(marks.soft) > sequence);
        self.marks.shrink_to_fit();
        if self.marks.is_empty() {
            (self.prefix_lengths, self.selectors) = Default::default();
        }
    }

    /// On a response with the key and the tags of `entry`, fetched at `sequence`. Allocates nothing.
    pub(super) fn verdict(&self, entry: &Entry, sequence: u64) -> Verdict {
        let (key, uses) = (entry.key().text, |selector: Selector| self.selectors & 1 << selector as u8 != 0);
        let wholes = [(Selector::All, &[][..]), (Selector::Key, key), (Selector::Target, target_of(key))];
        let prefixes = self.prefix_lengths.iter().filter_map(|&(selector, length)| {
            Some((
                selector,
                if selector == Selector::KeyPrefix { key } else { target_of(key) }.get(..length.into())?,
            ))
        });
        let hash_on_host = |tag| {
            let mut hasher = self.hasher;
            [host_of(key), b" ", tag].iter().for_each(|part| hasher.write(part));
            hasher.finish()
        };
        let tags = uses(Selector::Tag).then(|| tags_of(entry)).into_iter().flatten();
        let tags =
            tags.flat_map(|tag| [self.hasher.hash(tag), hash_on_host(tag)].map(|hash| (Selector::Tag, hash)));
        let texts = wholes.into_iter().filter(|(selector, _)| uses(*selector)).chain(prefixes);
        let hashes = texts.map(|(selector, text)| (selector, self.hasher.hash(text))).chain(tags);
        let judge = |subject| match self.marks.get(&subject) {
            Some(marks) if sequence < marks.hard => Verdict::Dead,
            Some(marks) if sequence < marks.soft => Verdict::Stale(Tick::now().since(marks.softened_at)),
            _ => Verdict::Clear,
        };
        hashes.map(judge).max().unwrap_or(Verdict::Clear)
    }
}

impl Store {
    /// From now on no worker serves what it covers as fresh, and no fetch that has begun can store
    /// it. See also [`Store::settle`].
    pub fn purge(&self, purge: &Purge) -> Result<(), PurgeError> {
        if purge.selector.is_prefix() && purge.text.len() > PREFIX_LIMIT_BYTES {
            return Err(PurgeError::LongPrefix);
        }
        let others = self.equivalent_purges(purge.selector, &purge.text, purge.is_soft);
        others.iter().chain([purge]).try_for_each(|purge| {
            self.shared.iter().for_each(|tier| tier.announce(purge));
            self.purge_here(purge)
        })
    }

    /// Another node has acknowledged it, so it cannot be refused.
    pub(super) fn purge_for_others(&self, purge: &Purge) {
        for purge in self.equivalent_purges(purge.selector, &purge.text, purge.is_soft).iter().chain([purge])
        {
            let _ = self.purge_here(purge).or_else(|_| self.purge_here(&Purge::ALL));
        }
    }

    fn purge_here(&self, purge: &Purge) -> Result<(), PurgeError> {
        if !purge.leaves_ban() {
            self.invalidate_here(self.key(&purge.text));
            return Ok(());
        }
        if self.pending_bans() >= BAN_LIMIT && purge.selector != Selector::All {
            return Err(PurgeError::Backlog);
        }
        self.at_one_sequence(|sequence, shards| self.impose(purge, sequence, shards));
        self.upgrade.pass_on(|| purge.clone());
        self.sweeper.wake();
        Ok(())
    }

    pub(super) fn impose(&self, purge: &Purge, sequence: u64, shards: &mut [ShardGuard<'_>]) {
        let mut bans = self.bans.write();
        let ban = bans.add_purge(purge, sequence);
        self.ban_count.fetch_add(1, SeqCst);
        self.disk.iter().for_each(|disk| disk.note_ban(ban));
        // Later requests must not join these. A fetch whose tags are not known yet is judged when they are.
        for shard in shards {
            shard.unlist_where(|fill| match fill.progress() {
                Progress::Answered(entry) if purge.selector == Selector::Tag => purge.covers_tags_of(&entry),
                _ => purge.covers_key(fill.key().text),
            });
        }
    }

    /// Runs `act` with every shard locked, and with a sequence that lies above that of every fetch so
    /// far and below that of every later one.
    pub(super) fn at_one_sequence<T>(&self, act: impl FnOnce(u64, &mut [ShardGuard<'_>]) -> T) -> T {
        let mut shards: Vec<_> = self.shards.iter().map(|shard| shard.lock()).collect();
        let sequence = shards.iter_mut().map(|shard| shard.next_sequence()).max().unwrap_or(0);
        shards.iter_mut().for_each(|shard| shard.skip_to(sequence));
        act(sequence, &mut shards)
    }

    /// Whether no ban has come since the entry was last found clear. It costs a hit two reads.
    pub(super) fn is_vetted(&self, entry: &Entry) -> bool {
        entry.vetted_at.load(SeqCst) == self.ban_count.load(SeqCst)
    }

    pub(super) fn verdict(&self, entry: &Entry) -> Verdict {
        if self.is_vetted(entry) {
            return Verdict::Clear;
        }
        let count = self.ban_count.load(SeqCst);
        let verdict = self.bans.read().verdict(entry, entry.sequence);
        if verdict == Verdict::Clear {
            entry.vetted_at.store(count, SeqCst);
        }
        verdict
    }

    /// The entry as the bans leave it: itself, a stale copy that is never listed, or nothing.
    pub(super) fn vet(&self, entry: Arc<Entry>) -> Option<Arc<Entry>> {
        match self.verdict(&entry) {
            Verdict::Clear => Some(entry),
            Verdict::Dead => None,
            Verdict::Stale(duration) => {
                let mut copy = entry.with_content(entry.content());
                let age = entry.freshness.age_seconds(Tick(Tick::now().0 - duration.as_millis() as i64));
                copy.freshness.lifetime_seconds = copy.freshness.lifetime_seconds.min(age);
                Some(copy.into())
            }
        }
    }

    pub(super) fn is_banned(&self, entry: &Entry) -> bool {
        self.verdict(entry) == Verdict::Dead
    }

    /// Whether a fetch that began at `sequence` may store a response with this key and these tags.
    pub(super) fn is_past_all_bans(&self, entry: &Entry, sequence: u64) -> bool {
        self.ban_count.load(SeqCst) == 0 || self.bans.read().verdict(entry, sequence) == Verdict::Clear
    }

    /// It changes with every ban.
    pub fn ban_count(&self) -> u32 {
        self.ban_count.load(SeqCst)
    }

    pub fn is_short_of_bans(&self) -> bool {
        self.pending_bans() >= BAN_LIMIT / 2
    }

    pub fn pending_bans(&self) -> usize {
        self.bans.read().len()
    }
}
