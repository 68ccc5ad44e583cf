//! What the origin holds, and so what a client may see.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use crate::harness::*;

pub const URLS: usize = 48;
pub const TAGS: usize = 5;

pub fn path(url: usize) -> String {
    format!("/{}/{url}", url % 7)
}

fn control(url: usize) -> &'static str {
    ["max-age=600", "max-age=600", "max-age=1, stale-while-revalidate=5", "no-cache", "max-age=1"][url % 5]
}

/// Every line names its URL, its variant, its version and its place.
fn body(url: usize, variant: usize, version: u32) -> Vec<u8> {
    let usual = [0, 90, 1500, 5000, 15_000, 40_000, 150_000, 700, 3000][url % 9];
    let length = if url % 23 == 22 { 2_300_000 } else { usual + version as usize % 5 * 611 };
    let mut body = Vec::with_capacity(length + 1024);
    while body.len() < length {
        body.extend(format!("{url} {variant} {version} {} ", body.len()).repeat(16).bytes());
    }
    body.truncate(length);
    body
}

/// What one client asked for.
#[derive(Clone, Debug)]
pub struct Question {
    pub url: usize,
    pub variant: usize,
    /// The oldest version that no acknowledged write or purge had done away with by then.
    pub floor: u32,
    pub range: Option<(usize, usize)>,
}

pub struct World {
    versions: [AtomicU32; URLS],
    floors: [AtomicU32; URLS],
    rolls: AtomicU64,
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self {
            versions: [0; URLS].map(AtomicU32::new),
            floors: [0; URLS].map(AtomicU32::new),
            rolls: (seed << 32).into(),
        }
    }

    /// Returns the new version.
    pub fn change(&self, url: usize) -> u32 {
        self.versions[url].fetch_add(1, SeqCst) + 1
    }

    pub fn acknowledge(&self, url: usize, version: u32) {
        self.floors[url].fetch_max(version, SeqCst);
    }

    pub fn question(&self, dice: &mut Dice) -> Question {
        // Low numbers are popular.
        let url = dice.below(URLS).min(dice.below(URLS));
        let first = dice.below(if url % 23 == 22 { 2_300_000 } else { 3000 });
        let range = (dice.below(4) == 0).then(|| (first, first + dice.below(90_000)));
        Question { url, variant: dice.below(3), floor: self.floors[url].load(SeqCst), range }
    }

    /// `response` is whole. Returns false if it is an error, which the origin's faults allow.
    #[track_caller]
    pub fn check(&self, question: &Question, response: Message) -> bool {
        // Where nothing stale may be served, an origin that hangs up gives 504.
        let is_cut_off = response.status() == 504
            && control(question.url) == "no-cache"
            && response.cache_status().ends_with("origin-closed");
        if is_cut_off || matches!(response.status(), 416 | 500 | 502) {
            return false;
        }
        let (Question { url, variant, floor, range }, response) = (question.clone(), response.decoded());
        let version = response
            .field("X-Version")
            .unwrap_or_else(|| panic!("{question:?}: {response:?}"))
            .parse()
            .unwrap();
        assert!(
            (floor..=self.versions[url].load(SeqCst)).contains(&version),
            "a purged version for {question:?}: {response:?}"
        );
        let whole = body(url, if url.is_multiple_of(3) { variant } else { 0 }, version);
        let expected = match (response.status(), range) {
            (206, Some((first, last))) => &whole[first..whole.len().min(last + 1)],
            (status, _) => {
                assert_eq!(status, 200, "{question:?}: {response:?}");
                &whole
            }
        };
        assert!(response.body == expected, "a wrong body for {question:?}: {response:?}");
        true
    }

    /// The origin.
    pub fn respond(&self, mut exchange: Exchange) {
        let (request, mut dice) = (exchange.request.clone(), Dice(self.rolls.fetch_add(1, SeqCst)));
        let url: usize = request.line.split([' ', '/']).nth(3).unwrap().parse().unwrap();
        if request.line.starts_with("POST") {
            return exchange.reply(&format!("204\nX-Version: {}", self.change(url)), "");
        }
        let (version, varies) = (self.versions[url].load(SeqCst), url.is_multiple_of(3));
        let variant = request.field("X-Variant").filter(|_| varies).map_or(0, |text| text.parse().unwrap());
        // Time for a purge to overtake this response.
        std::thread::sleep(Duration::from_millis([0, 0, 0, 1, 15][dice.below(5)]));
        let control = control(url);
        let (etag, mut body) = (format!("\"{url}-{variant}-{version}\""), body(url, variant, version));
        let mut fields = format!(
            "Cache-Control: {control}\nETag: {etag}\nX-Version: {version}\nSurrogate-Key: tag{}\nContent-Type: {}\n{}",
            url % TAGS,
            if url.is_multiple_of(2) { "text/plain" } else { "image/png" },
            if varies { "Vary: X-Variant" } else { "" }
        );
        if request.field("If-None-Match") == Some(etag.clone()) {
            return exchange.reply(&format!("304\n{fields}"), "");
        }
        let range =
            request.field("Range").filter(|_| request.field("If-Range").is_none_or(|tag| tag == etag));
        let range = range.and_then(|text| {
            let (first, last) = text.strip_prefix("bytes=")?.split_once('-')?;
            Some(first.parse().ok()?..body.len().min(last.parse::<usize>().ok()? + 1))
                .filter(|range| !range.is_empty())
        });
        if let Some(range) = range.clone() {
            fields += &format!("\nContent-Range: bytes {}-{}/{}", range.start, range.end - 1, body.len());
            body = body[range].into();
        }
        let (head, (front, back)) =
            (format!("{}\n{fields}", if range.is_some() { 206 } else { 200 }), body.split_at(body.len() / 2));
        match dice.below(40) {
            0 => {}
            1 => exchange.reply("500", ""),
            _ if front.is_empty() => exchange.reply(&head, &body),
            2 => _ = exchange.head(&format!("{head}\nContent-Length: {}", body.len())).write(front),
            3 => _ = exchange.chunked_head(&head).chunk(front),
            4..12 => {
                exchange.chunked_head(&head).chunk(front);
                std::thread::sleep(Duration::from_millis(dice.below(30) as u64));
                exchange.chunk(back).chunk("");
                exchange.keep();
            }
            _ => exchange.reply(&head, &body),
        }
    }
}
