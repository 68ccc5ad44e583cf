//! The settings that limit each client's requests.

use super::push;
use crate::config::limits::Rate;
use crate::config::setting::Kind::{Count, List, Text};
use crate::config::setting::Scope::Server;
use crate::config::{Setting, values};

const BURST: [&str; 2] = ["1", "1000000"];

pub(super) const LIMITS: &[Setting] = &[
    Setting {
        flag: "rate-limit",
        directive: Some("CacheRateLimit"),
        default: None,
        help: "The most requests from one client address, as N/s or N/m, or off. Further ones get 429",
        kind: Server(Text("RATE", |config, text| {
            Rate::parse(text).map(|rate| config.limits.requests.rate = rate)
        })),
    },
    Setting {
        flag: "rate-limit-burst",
        directive: Some("CacheRateLimitBurst"),
        default: None,
        help: "How many of those may come at once. By default 5 times N for N/s, and N for N/m",
        kind: Server(Count(BURST, |config, count| config.limits.requests.burst = Some(count))),
    },
    Setting {
        flag: "miss-rate-limit",
        directive: Some("CacheMissRateLimit"),
        default: None,
        help: "The most requests from one client address that reach an origin, as N/s or N/m, or off. Hits are not limited",
        kind: Server(Text("RATE", |config, text| {
            Rate::parse(text).map(|rate| config.limits.misses.rate = rate)
        })),
    },
    Setting {
        flag: "miss-rate-limit-burst",
        directive: Some("CacheMissRateLimitBurst"),
        default: None,
        help: "How many of those may come at once. By default 5 times N for N/s, and N for N/m",
        kind: Server(Count(BURST, |config, count| config.limits.misses.burst = Some(count))),
    },
    Setting {
        flag: "rate-limit-exempt",
        directive: Some("CacheRateLimitExempt"),
        default: None,
        help: "Addresses or networks that neither limit applies to",
        kind: Server(List(
            "CIDR",
            |config| config.limits.exempt.clear(),
            |config, text| push(&mut config.limits.exempt, text, values::network),
        )),
    },
];
