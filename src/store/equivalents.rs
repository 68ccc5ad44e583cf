//! Which stored responses answer other queries than their own, by `No-Vary-Search`.
//!
//! Each is stored under its own key. This table leads from any key to those that are equivalent, for lookups and
//! purges alike. Only a fetch adds to it. So when it forgets a response, or a restart does, that answers its own
//! key alone, and no purge that has missed it can be undone.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use super::purge::target_of;
use super::{Entry, Key, Purge, Selector, Store, Ticket};
use crate::http::split_once;
use crate::policy::Refusal;
use crate::policy::variance::Variance;

/// For one path.
const RULE_LIMIT: usize = 4;
/// For one class of equivalent keys. The oldest response makes way, as no purge could find it any more.
const MEMBER_LIMIT: usize = 16;
const SLOTS: usize = 4096;
/// What an item takes in a table, beside its text.
const ITEM_BYTES: usize = 256;

#[derive(Clone)]
struct Rule {
    /// The key without its query.
    base: Arc<[u8]>,
    variance: Arc<Variance>,
    /// When it was learnt. Its classes are named by this, so they are lost with it.
    number: u64,
}

#[derive(Clone)]
pub struct Member {
    pub key: Arc<[u8]>,
    /// The sequence of the fetch that added it.
    since: u64,
}

impl Member {
    /// An older entry under its key may have escaped a purge.
    pub fn vouches_for(&self, entry: &Entry) -> bool {
        entry.sequence >= self.since
    }
}

trait Item {
    fn bytes(&self) -> usize;
}

impl Item for Rule {
    fn bytes(&self) -> usize {
        self.base.len() + self.variance.heap_bytes()
    }
}

impl Item for Member {
    fn bytes(&self) -> usize {
        self.key.len()
    }
}

/// Lists by hash. When the young generation is full, the lists that were not used during it are forgotten.
struct Generations<T> {
    young: HashMap<u64, Vec<T>>,
    old: HashMap<u64, Vec<T>>,
    young_bytes: usize,
    limit_bytes: usize,
}

impl<T: Item + Clone> Generations<T> {
    fn new(limit_bytes: usize) -> Self {
        Self { young: HashMap::new(), old: HashMap::new(), young_bytes: 0, limit_bytes }
    }

    fn bytes(list: &[T]) -> usize {
        list.iter().map(|item| item.bytes() + ITEM_BYTES).sum()
    }

    fn take(&mut self, hash: u64) -> Vec<T> {
        let young = self.young.remove(&hash).inspect(|list| self.young_bytes -= Self::bytes(list));
        young.or_else(|| self.old.remove(&hash)).unwrap_or_default()
    }

    /// After [`Generations::take`].
    fn put(&mut self, hash: u64, list: Vec<T>) {
        if list.is_empty() {
            return;
        }
        if self.young_bytes >= self.limit_bytes {
            (self.old, self.young_bytes) = (std::mem::take(&mut self.young), 0);
        }
        self.young_bytes += Self::bytes(&list);
        self.young.insert(hash, list);
    }

    fn get(&mut self, hash: u64) -> Vec<T> {
        let list = self.take(hash);
        self.put(hash, list.clone());
        list
    }

    fn all(&self) -> impl Iterator<Item = &T> {
        self.young.values().chain(self.old.values()).flatten()
    }
}

pub struct Equivalents {
    is_used: AtomicBool,
    /// Counts purges of single URLs, and rules.
    clock: AtomicU64,
    /// When each path and each class was last purged, for fetches in flight. Sharing a slot can cost a miss.
    purged_at: Box<[AtomicU64]>,
    hasher: ahash::RandomState,
    /// The newest last, in both.
    rules: Mutex<Generations<Rule>>,
    classes: Mutex<Generations<Member>>,
}

fn split(key: &[u8]) -> (&[u8], &[u8]) {
    let (base, query) = split_once(key, b'?');
    (base, query.unwrap_or_default())
}

impl Equivalents {
    pub(super) fn new(memory_bytes: u64) -> Self {
        let generation_bytes = (memory_bytes / 128).clamp(256 << 10, 8 << 20) as usize;
        Self {
            is_used: false.into(),
            clock: 0.into(),
            purged_at: std::iter::repeat_with(AtomicU64::default).take(SLOTS).collect(),
            hasher: ahash::RandomState::new(),
            rules: Generations::new(generation_bytes).into(),
            classes: Generations::new(generation_bytes).into(),
        }
    }

    /// Whether any response has had the field.
    pub fn is_used(&self) -> bool {
        self.is_used.load(SeqCst)
    }

    pub(super) fn now(&self) -> u64 {
        self.clock.load(SeqCst)
    }

    fn tick(&self) -> u64 {
        self.clock.fetch_add(1, SeqCst) + 1
    }

    fn slot(&self, hash: u64) -> &AtomicU64 {
        &self.purged_at[hash as usize % SLOTS]
    }

    fn rules_for(&self, base: &[u8]) -> Vec<Rule> {
        self.rules.lock().get(self.hasher.hash_one(base))
    }

    fn class(&self, rule: &Rule, query: &[u8]) -> Option<u64> {
        Some(self.hasher.hash_one((rule.number, rule.variance.essence(query)?)))
    }

    /// The other keys whose responses may answer this one, the newest first. Only a response's own field can confirm it.
    pub fn of(&self, key: &[u8]) -> Vec<Member> {
        let (base, query) = split(key);
        let rules = if self.is_used() { self.rules_for(base) } else { Vec::new() };
        let classes = rules.iter().filter_map(|rule| self.class(rule, query));
        let members = classes.flat_map(|class| self.classes.lock().get(class));
        members.filter(|member| *member.key != *key && split(&member.key).0 == base).rev().collect()
    }

    fn learn(&self, base: &[u8], variance: Variance) -> Rule {
        self.is_used.store(true, SeqCst);
        let (hash, mut table) = (self.hasher.hash_one(base), self.rules.lock());
        let mut rules = table.take(hash);
        let rule = match rules.iter().position(|rule| *rule.variance == variance && *rule.base == *base) {
            Some(position) => rules.remove(position),
            None => Rule { base: base.into(), variance: variance.into(), number: self.tick() },
        };
        rules.push(rule.clone());
        rules.drain(..rules.len().saturating_sub(RULE_LIMIT));
        table.put(hash, rules);
        rule
    }

    /// The keys that a purge reaches beside those that it names.
    fn reached_by(&self, selector: Selector, text: &[u8], is_soft: bool) -> Vec<Member> {
        let is_prefix = matches!(selector, Selector::KeyPrefix | Selector::TargetPrefix);
        let has_site = matches!(selector, Selector::Key | Selector::KeyPrefix);
        // A prefix that ends before the query covers all of a class, or none of it.
        if !(matches!(selector, Selector::Key | Selector::Target) || (is_prefix && text.contains(&b'?'))) {
            return Vec::new();
        }
        let (base, query) = split(text);
        let path = if has_site { target_of(base) } else { base };
        self.slot(self.hasher.hash_one(path)).fetch_max(self.tick(), SeqCst);
        if !self.is_used() {
            return Vec::new();
        }
        let is_named = |own: &[u8]| if has_site { own == base } else { target_of(own) == path };
        let rules = match has_site {
            true => self.rules_for(base),
            false => self.rules.lock().all().filter(|rule| is_named(&rule.base)).cloned().collect(),
        };
        let mut reached = Vec::new();
        for rule in &rules {
            if is_prefix {
                self.slot(self.hasher.hash_one(rule.number)).fetch_max(self.tick(), SeqCst);
            } else if let Some(class) = self.class(rule, query) {
                let mut classes = self.classes.lock();
                self.slot(class).fetch_max(self.tick(), SeqCst);
                reached.extend(if is_soft { classes.get(class) } else { classes.take(class) });
            }
        }
        if is_prefix && !rules.is_empty() {
            reached
                .extend(self.classes.lock().all().filter(|member| is_named(split(&member.key).0)).cloned());
        }
        reached.retain(|member| *member.key != *text);
        reached
    }
}

impl Store {
    /// The purges that must go with this one.
    pub(super) fn equivalent_purges(&self, selector: Selector, text: &[u8], is_soft: bool) -> Vec<Purge> {
        let members = self.equivalents.reached_by(selector, text, is_soft);
        members
            .iter()
            .map(|member| Purge { selector: Selector::Key, text: member.key.to_vec(), is_soft })
            .collect()
    }
}

impl Ticket {
    /// Lets the response answer equivalent keys. Call it before the response is stored. It fails if one of them has
    /// been purged since the fetch began.
    pub fn enrol(&self, key: Key<'_>, variance: Variance) -> Result<(), Refusal> {
        let (table, (base, query)) = (&self.store.equivalents, split(key.text));
        let rule = table.learn(base, variance);
        let Some(class) = table.class(&rule, query) else { return Ok(()) };
        let mut classes = table.classes.lock();
        let is_purged = |hash| table.slot(hash).load(SeqCst) > self.equivalents_clock;
        // A purge that came before the rule was known could only note the path.
        let was_unknown = rule.number > self.equivalents_clock;
        if is_purged(class)
            || is_purged(table.hasher.hash_one(rule.number))
            || (was_unknown && is_purged(table.hasher.hash_one(target_of(base))))
        {
            return Err(Refusal::Superseded);
        }
        let mut members = classes.take(class);
        let member = match members.iter().position(|member| *member.key == *key.text) {
            Some(position) => members.remove(position),
            None => Member { key: key.text.into(), since: self.sequence },
        };
        members.push(member);
        let oldest = (members.len() > MEMBER_LIMIT).then(|| members.remove(0));
        classes.put(class, members);
        drop(classes);
        if let Some(oldest) = oldest {
            self.store.invalidate_exactly(self.store.key(&oldest.key));
        }
        Ok(())
    }
}
