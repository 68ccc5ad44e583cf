//! Random traffic against four workers and tiny tiers, with every response checked. An error or a broken body passes
//! only where the test has injected its cause.
//!
//! A seed fixes the features and what each client does, but not how they interleave. `QUICKHIT_MODEL_SEED` is the
//! first seed, `QUICKHIT_MODEL_SEEDS` their number, and `QUICKHIT_MODEL_SECONDS` the time for all of them together.
//! `scripts/endure` runs these for longer.

mod connection;
mod faults;
mod features;
mod oracle;
mod oracle_tests;
mod origin;
mod resource;
mod run;
mod tally;
mod visitor;
mod world;

use std::time::Duration;

use rustix::process::Signal;

use crate::harness::*;
use features::{Feature, Features, ROUND_SEEDS};
use run::{Plan, play};

/// By default the first round, which has every pair of features. A longer run has more seeds.
fn plans(test: &'static str) -> impl Iterator<Item = Plan> {
    let first = setting("SEED", 0);
    let seconds = setting("SECONDS", 18);
    let count = setting("SEEDS", ROUND_SEEDS.max(seconds / 10));
    let duration = Duration::from_millis(seconds * 1000 / count);
    (first..first + count).map(move |seed| Plan { seed, features: Features::of(seed), duration, test })
}

/// Every seed, but for its shared tier, so that all other pairs are tested on any machine.
#[test]
fn no_client_sees_a_wrong_or_purged_body() {
    for plan in plans("no_client_sees_a_wrong_or_purged_body") {
        let plan = Plan { features: plan.features.without(Feature::SharedTier), ..plan };
        on_both_drivers(|driver| play(&plan, driver, None, |_| {}));
    }
}

#[test]
#[ignore = "needs the Debian packages memcached and redis-server"]
fn no_client_sees_a_wrong_or_purged_body_from_the_shared_tier() {
    let plans = plans("no_client_sees_a_wrong_or_purged_body_from_the_shared_tier");
    for plan in plans.filter(|plan| plan.features.has(Feature::SharedTier)) {
        on_both_drivers(|driver| play(&plan, driver, None, |_| {}));
    }
}

#[test]
#[ignore = "needs the Debian packages openssl and curl"]
fn memory_and_descriptors_stay_flat() {
    let plan = Plan {
        seed: setting("SEED", 0),
        features: Features::all().without(Feature::SharedTier).without(Feature::Restarts),
        duration: Duration::from_secs(setting("SECONDS", 5)),
        test: "memory_and_descriptors_stay_flat",
    };
    on_both_drivers(|driver| {
        let mut samples = Vec::new();
        let mut dice = Dice(plan.seed);
        play(&plan, driver, Some(Pki::new()), |cache| {
            if dice.below(20) == 0 {
                cache.signal(Signal::HUP);
            }
            samples.push([cache.memory_bytes("RssAnon") >> 20, cache.descriptors("")]);
        });
        for (position, name) in ["MiB", "descriptors"].into_iter().enumerate() {
            let mean =
                |part: &[[usize; 2]]| part.iter().map(|sample| sample[position]).sum::<usize>() / part.len();
            let means: Vec<_> = samples.chunks(samples.len().div_ceil(5)).map(mean).collect();
            println!("{driver}: {name} in each fifth {means:?}");
            // A short run is all warming up.
            let allowance = if samples.len() > 200 { means[1] / 10 + 8 } else { 100 };
            assert!(means[means.len() - 1] <= means[1] + allowance, "{name} {means:?}");
        }
    });
}
