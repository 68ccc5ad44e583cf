//! Which features a seed switches on.

use crate::harness::Dice;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    Disk,
    /// With them come slices, on disk or in memory.
    Ranges,
    Cookies,
    Includes,
    /// By the cache, and for some URLs by the origin.
    Compression,
    /// Each version of an object has another tag than the last.
    ChangingTags,
    SlowClients,
    DepartingClients,
    Pool,
    /// Two nodes on one memcached or Redis.
    SharedTier,
    /// The origin hangs up, answers 500 and cuts bodies short.
    OriginFaults,
    /// Reloads, and `kill -9`.
    Restarts,
    /// Visitors have tracking cookies and parameters, logins select a variant, and tags are hidden and purged by `BAN`.
    Application,
}

use Feature::*;

const ALL: [Feature; 13] = [
    Disk,
    Ranges,
    Cookies,
    Includes,
    Compression,
    ChangingTags,
    SlowClients,
    DepartingClients,
    Pool,
    SharedTier,
    OriginFaults,
    Restarts,
    Application,
];

/// Seeds come in rounds of this many, from 0 on. Each round has every pair of features.
pub const ROUND_SEEDS: u64 = 6;

#[derive(Clone, Debug)]
pub struct Features(Vec<Feature>);

impl Features {
    pub fn all() -> Self {
        Self(ALL.into())
    }

    /// Each feature is on for four seeds of a round, and no two for the same four. So any two meet at least twice,
    /// and each also runs without the other. Every round deals the fours anew, for other combinations of three or more.
    pub fn of(seed: u64) -> Self {
        let mut dice = Dice(seed / ROUND_SEEDS);
        let mut fours: Vec<_> = (0..1u32 << ROUND_SEEDS).filter(|seeds| seeds.count_ones() == 4).collect();
        let mut features = Vec::from(ALL);
        features.retain(|_| fours.swap_remove(dice.below(fours.len())) >> (seed % ROUND_SEEDS) & 1 == 1);
        Self(features)
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.0.contains(&feature)
    }

    pub fn without(mut self, feature: Feature) -> Self {
        self.0.retain(|own| *own != feature);
        self
    }
}

#[test]
fn every_round_of_seeds_has_every_pair_of_features() {
    for first in (0..20).map(|round| round * ROUND_SEEDS) {
        let round: Vec<_> = (first..first + ROUND_SEEDS).map(Features::of).collect();
        for one in ALL {
            for other in ALL.into_iter().filter(|other| *other != one) {
                let occurs = |is_on| round.iter().any(|seed| seed.has(one) && seed.has(other) == is_on);
                assert!(occurs(true), "from seed {first}, {one:?} is never on with {other:?}");
                assert!(occurs(false), "from seed {first}, {one:?} is never on without {other:?}");
            }
        }
    }
}
