//! Which versions the origin has had, and which of them each node has promised to forget.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use super::faults::Faults;
use super::features::{Feature, Features};
use super::resource::{LARGE, Resource, TAGS, URLS, path};
use crate::harness::Dice;

/// For each URL and tag, the oldest version with that tag that no acknowledged write or purge has done away with.
type Floors = [[usize; TAGS]; URLS];

#[derive(Clone, Copy, Debug)]
pub enum Range {
    Between(usize, usize),
    From(usize),
    Last(usize),
}

impl Range {
    pub fn parse(text: &str) -> Option<Self> {
        Some(match text.strip_prefix("bytes=")?.split_once('-')? {
            ("", length) => Self::Last(length.parse().ok()?),
            (first, "") => Self::From(first.parse().ok()?),
            (first, last) => Self::Between(first.parse().ok()?, last.parse().ok()?),
        })
    }

    /// Empty if it cannot be satisfied.
    pub fn within(self, length: usize) -> std::ops::Range<usize> {
        match self {
            Self::Between(first, last) => first..length.min(last + 1),
            Self::From(first) => first..length,
            Self::Last(count) => length.saturating_sub(count)..length,
        }
    }
}

/// What one client asked for.
#[derive(Clone, Debug)]
pub struct Question {
    /// The origin sees it in every fetch that is made for this request.
    pub number: u64,
    pub url: usize,
    pub variant: usize,
    pub user: usize,
    pub coding: &'static str,
    pub range: Option<Range>,
    /// It has a cookie and a parameter that the origin would fail on.
    pub is_tracked: bool,
    pub began: Instant,
}

impl Question {
    /// Without spaces, so that they can be given to curl.
    pub fn fields(&self) -> String {
        let Self { number, variant, user, coding, .. } = self;
        let cookie = if *user == 0 { String::new() } else { format!("\nCookie:user={user}") };
        let cookie = if self.is_tracked { format!("{cookie}\nCookie:visit={number}") } else { cookie };
        let range = match self.range {
            None => String::new(),
            Some(Range::Between(first, last)) => format!("\nRange:bytes={first}-{last}"),
            Some(Range::From(first)) => format!("\nRange:bytes={first}-"),
            Some(Range::Last(count)) => format!("\nRange:bytes=-{count}"),
        };
        format!("X-Question:{number}\nX-Variant:{variant}\nAccept-Encoding:{coding}{cookie}{range}")
    }

    pub fn target(&self) -> String {
        path(self.url) + &if self.is_tracked { format!("?utm_id={}", self.number) } else { String::new() }
    }

    pub fn request(&self) -> String {
        format!("GET {}\n{}", self.target(), self.fields())
    }
}

/// What a node had acknowledged at one moment.
pub struct Promised(Box<Floors>);

impl Promised {
    pub fn floor(&self, resource: &Resource, version: usize) -> usize {
        self.0[resource.url][resource.tag(version)]
    }
}

pub struct World {
    pub features: Features,
    pub resources: Vec<Resource>,
    pub faults: Faults,
    versions: [AtomicUsize; URLS],
    /// A purge binds the node that acknowledged it. The others only follow soon.
    floors: Vec<Mutex<Floors>>,
    questions: AtomicU64,
    rolls: AtomicU64,
}

impl World {
    pub fn new(seed: u64, features: Features, nodes: usize) -> Self {
        Self {
            resources: (0..URLS).map(|url| Resource::new(url, &features)).collect(),
            features,
            faults: Faults::default(),
            versions: [0; URLS].map(AtomicUsize::new),
            floors: (0..nodes).map(|_| Mutex::new([[0; TAGS]; URLS])).collect(),
            questions: 0.into(),
            rolls: (seed << 32).into(),
        }
    }

    /// For one answer of the origin's.
    pub fn dice(&self) -> Dice {
        Dice(self.rolls.fetch_add(1, SeqCst))
    }

    pub fn version(&self, url: usize) -> usize {
        self.versions[url].load(SeqCst)
    }

    /// Returns the new version.
    pub fn change(&self, url: usize) -> usize {
        self.versions[url].fetch_add(1, SeqCst) + 1
    }

    /// `node` has forgotten all versions before `version`, or only those with `tag`.
    pub fn acknowledge(&self, node: usize, url: usize, tag: Option<usize>, version: usize) {
        let floors = &mut self.floors[node].lock().unwrap()[url];
        for floor in &mut floors[tag.map_or(0..TAGS, |tag| tag..tag + 1)] {
            *floor = version.max(*floor);
        }
    }

    pub fn promised(&self, node: usize) -> Promised {
        Promised(Box::new(*self.floors[node].lock().unwrap()))
    }

    /// One in `large_odds` is for a large body, on top of their usual share.
    pub fn question(&self, dice: &mut Dice, large_odds: usize) -> Question {
        // Low numbers are popular.
        let usual = dice.below(URLS).min(dice.below(URLS));
        let url = if dice.below(large_odds) == 0 { dice.pick(&LARGE) } else { usual };
        let resource = &self.resources[url];
        let first = dice.below(resource.length(0) + 500);
        let range = match dice.below(8) {
            0 => Range::From(first),
            1 => Range::Last(1 + dice.below(90_000)),
            2 => Range::Between(first, first + dice.below(1_500_000)),
            _ => Range::Between(first, first + dice.below(90_000)),
        };
        // A part of an expanded page does not say which versions of its fragments it has.
        let has_range =
            dice.below(4) < if resource.is_large() { 3 } else { 1 } && !resource.keeps_fragments();
        // A range of the origin's own gzip could not be checked.
        let codings = ["identity", if has_range { "br" } else { "gzip" }, "br", "zstd"];
        Question {
            number: self.questions.fetch_add(1, SeqCst),
            url,
            variant: dice.below(3),
            user: if self.features.has(Feature::Cookies) { dice.pick(&[0, 0, 1, 2, 3]) } else { 0 },
            coding: if self.features.has(Feature::Compression) { dice.pick(&codings) } else { codings[0] },
            range: Some(range).filter(|_| has_range && self.features.has(Feature::Ranges)),
            is_tracked: self.features.has(Feature::Application) && dice.below(2) == 0,
            began: Instant::now(),
        }
    }
}
