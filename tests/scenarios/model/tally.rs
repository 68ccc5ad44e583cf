//! What a run has seen. One in which a feature never showed has tested nothing of it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::features::{Feature, Features};
use super::resource::Stamp;
use crate::harness::Message;

struct Sight {
    name: &'static str,
    feature: Option<Feature>,
    least: u64,
    shows: fn(&Message) -> bool,
}

const fn sight(name: &'static str, feature: Feature, shows: fn(&Message) -> bool) -> Sight {
    Sight { name, feature: Some(feature), least: 10, shows }
}

const SIGHTS: [Sight; 9] = [
    Sight { name: "responses", feature: None, least: 300, shows: |_| true },
    Sight { name: "hits", feature: None, least: 50, shows: |response| says(response, "; hit") },
    sight("disk hits", Feature::Disk, |response| says(response, "detail=disk")),
    sight("shared hits", Feature::SharedTier, |response| says(response, "detail=shared")),
    sight("ranges", Feature::Ranges, |response| response.status() == 206),
    sight("compressed", Feature::Compression, |response| response.field("Content-Encoding").is_some()),
    sight("expanded", Feature::Includes, |response| {
        response.field("Content-Type").is_some_and(|media_type| media_type == "text/html")
    }),
    sight("personal", Feature::Cookies, |response| {
        response.field("X-Stamp").and_then(|text| Stamp::parse(&text)).is_some_and(|stamp| stamp.user > 0)
    }),
    // Most faults are hidden by a retry or a stale response, so a run may have none.
    Sight { least: 0, ..sight("errors", Feature::OriginFaults, |response| response.status() >= 500) },
];

fn says(response: &Message, words: &str) -> bool {
    response.cache_status().contains(words)
}

#[derive(Default)]
pub struct Tally([AtomicU64; SIGHTS.len()]);

impl Tally {
    pub fn count(&self, response: &Message) {
        for (count, sight) in self.0.iter().zip(&SIGHTS) {
            count.fetch_add((sight.shows)(response).into(), Relaxed);
        }
    }

    pub fn is_enough_for(&self, features: &Features) -> bool {
        self.0.iter().zip(&SIGHTS).all(|(count, sight)| {
            count.load(Relaxed) >= sight.least || sight.feature.is_some_and(|feature| !features.has(feature))
        })
    }
}

impl std::fmt::Display for Tally {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let counts = self.0.iter().zip(&SIGHTS).map(|(count, sight)| format!("{count:?} {}", sight.name));
        formatter.write_str(&counts.collect::<Vec<_>>().join(", "))
    }
}
