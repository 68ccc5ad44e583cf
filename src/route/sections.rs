//! Finding the sections that cover a request, and the order in which they merge.

use std::sync::Arc;

use ahash::HashMap;

use super::Citation;
use super::Profile;
use super::mapping::ProxyRule;
use super::pattern::{Pattern, TooComplex};

/// What one directive does to a profile.
#[derive(Clone)]
pub(crate) struct Change {
    pub(crate) line: Arc<Citation>,
    pub(crate) apply: Arc<dyn Fn(&mut Profile) + Send + Sync>,
}

pub(crate) struct Section {
    pub(crate) line: Citation,
    pub(crate) changes: Vec<Change>,
    pub(crate) proxy: Option<ProxyRule>,
    /// The `<Files>` sections inside it.
    pub(crate) files: Vec<(Pattern, Rank)>,
}

/// The kinds of section, in the order in which they merge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    Directory,
    DirectoryMatch,
    Proxy,
    Files,
    Location,
    /// These are never sorted: they merge in the order in which they are judged.
    Condition,
}

/// Where a section comes from. At one stage and depth, a later one wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    Preset,
    MainServer,
    VirtualHost,
    AccessFile,
}

/// Names a section, and sorts in merge order: `stage | depth | owner | index`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Rank(pub(super) u64);

impl Rank {
    pub(crate) fn new(stage: Stage, depth: usize, owner: Owner, index: usize) -> Self {
        Self((stage as u64) << 56 | (depth.min(0xffff) as u64) << 40 | (owner as u64) << 32 | index as u64)
    }

    pub(crate) fn index(self) -> usize {
        self.0 as u32 as usize
    }

    /// The number of segments in the path of a `<Directory>` or a `.htaccess` file.
    pub(crate) fn directory_depth(self) -> Option<usize> {
        (self.0 >> 56 == Stage::Directory as u64).then_some((self.0 >> 40) as usize)
    }
}

#[derive(Clone)]
pub(crate) enum Matcher {
    /// Up to the end of a segment.
    Prefix(String),
    Pattern(Pattern),
}

/// The cost of a search depends on the path and on the patterns, not on the number of prefixes.
#[derive(Default)]
pub(crate) struct Matchers {
    prefixes: HashMap<Box<[u8]>, Vec<Rank>>,
    /// A bit for the length of each prefix, which saves most of the hashing.
    lengths: u128,
    longest: usize,
    patterns: Vec<(Pattern, Rank)>,
}

impl Matchers {
    pub(crate) fn add(&mut self, matcher: Matcher, rank: Rank) {
        match matcher {
            Matcher::Prefix(prefix) => self.add_prefix(prefix.as_bytes(), rank),
            Matcher::Pattern(pattern) => self.patterns.push((pattern, rank)),
        }
    }

    pub(crate) fn add_prefix(&mut self, prefix: &[u8], rank: Rank) {
        self.lengths |= 1 << (prefix.len() % 128);
        self.longest = self.longest.max(prefix.len());
        self.prefixes.entry(prefix.into()).or_default().push(rank);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.prefixes.is_empty() && self.patterns.is_empty()
    }

    pub(crate) fn find(&self, text: &[u8], found: &mut Vec<Rank>) -> Result<(), TooComplex> {
        if !self.prefixes.is_empty() {
            for length in 0..=text.len().min(self.longest) {
                let ends_segment =
                    text.get(length).is_none_or(|&next| next == b'/') || text[..length].ends_with(b"/");
                if ends_segment && self.lengths >> (length % 128) & 1 == 1 {
                    found.extend(self.prefixes.get(&text[..length]).into_iter().flatten());
                }
            }
        }
        find_among(&self.patterns, text, found)
    }
}

pub(super) fn find_among(
    patterns: &[(Pattern, Rank)],
    text: &[u8],
    found: &mut Vec<Rank>,
) -> Result<(), TooComplex> {
    for (pattern, rank) in patterns {
        found.extend(pattern.matches(text)?.then_some(rank));
    }
    Ok(())
}

/// The sections of one host.
#[derive(Default)]
pub(crate) struct Sections {
    pub(crate) locations: Matchers,
    pub(crate) directories: Matchers,
    pub(crate) files: Matchers,
    pub(crate) proxies: Matchers,
}

impl Sections {
    pub(crate) fn is_empty(&self) -> bool {
        [&self.locations, &self.directories, &self.files, &self.proxies]
            .iter()
            .all(|matchers| matchers.is_empty())
    }
}
