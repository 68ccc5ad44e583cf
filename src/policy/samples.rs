//! Requests, responses and rules for unit tests.

use super::key::KeyBuilder;
use super::storability::{Terms, assess};
use super::{Freshness, Presented, Refusal, Rules, Timing};
use crate::http::uri::Site;
use crate::http::{Method, RequestHead, ResponseHead};
use crate::runtime::{Moment, Tick};

pub const NOW: Moment = Moment { tick: Tick(1_000_000), unix_seconds: 1_800_000_000 };

/// The rules that the settings table gives by default.
pub fn rules() -> Rules {
    crate::config::Config::with_defaults().hosts.main().rules.clone()
}

pub fn date(offset_seconds: i64) -> String {
    String::from_utf8(crate::http::date::format(NOW.unix_seconds + offset_seconds)).unwrap()
}

pub fn response(status: u16, lines: &str) -> ResponseHead {
    let head = format!("HTTP/1.1 {status}\n{lines}\n\n");
    ResponseHead::parse(head.as_bytes(), Method::Get).unwrap().unwrap().0
}

/// Of a 200 with these fields and an `ETag`, received at [`NOW`].
pub fn freshness(lines: &str) -> Freshness {
    Sample::new("GET /").assess(&response(200, &format!("ETag: \"a\"\n{lines}"))).unwrap().freshness
}

pub struct Sample {
    bytes: Vec<u8>,
    head: RequestHead,
}

impl Sample {
    /// From a method and a target, then any field lines.
    pub fn new(text: &str) -> Self {
        let (line, fields) = text.split_once('\n').unwrap_or((text, ""));
        let bytes = format!("{line} HTTP/1.1\nHost: host\n{fields}\n\n").into_bytes();
        let mut head = RequestHead::default();
        head.parse(&bytes).unwrap().unwrap();
        Self { bytes, head }
    }

    pub fn presented(&self) -> Presented<'_> {
        let listener = Site::split(b"http://listener").unwrap().0;
        Presented::new(self.head.over(&self.bytes), listener, [127, 0, 0, 1].into(), false)
    }

    pub fn assess(&self, response: &ResponseHead) -> Result<Terms, Refusal> {
        let (presented, rules, mut keys) = (self.presented(), rules(), KeyBuilder::default());
        let key = keys.build(presented.site, presented.request.target(), &rules);
        assess(response, &presented, key, Timing { requested: NOW.tick, received: NOW }, &rules)
    }
}
