//! What each URL is like, and the bytes of each of its versions.

use std::ops::Range;

use super::features::{Feature, Features};

pub const URLS: usize = 48;
pub const TAGS: usize = 5;
pub const DIRECTORIES: usize = 7;
/// Those of several slices: one that memory can hold, one that it cannot, and a personal one.
pub const LARGE: [usize; 3] = [22, 35, 43];
const EMPTY: usize = 18;
const LINE_BYTES: usize = 4096;
/// Pages of this type are expanded before the cache, and kept so where their fragments allow it.
pub const KEPT_PAGE_TYPE: &str = "application/xhtml+xml";
const KEPT_PAGES: [usize; 3] = [11, 16, 40];

/// How the origin says that a page differs for each user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Privacy {
    /// A user's copy is `private`. The anonymous one is for all, so a user may get that too.
    Marked,
    /// A user's copy sets a cookie. Otherwise as above.
    SetsCookie,
    VariesByCookie,
    /// It says nothing, so any lifetime is a guess.
    Unmarked,
}

/// Which body of a URL this is. User 0 is anonymous.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub variant: usize,
    pub user: usize,
    pub version: usize,
}

impl Stamp {
    pub fn parse(text: &str) -> Option<Self> {
        let numbers: Vec<_> = text.split('-').map(|number| number.parse().ok()).collect::<Option<_>>()?;
        let [variant, user, version] = numbers.try_into().ok()?;
        Some(Self { variant, user, version })
    }
}

impl std::fmt::Display for Stamp {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}-{}-{}", self.variant, self.user, self.version)
    }
}

pub fn path(url: usize) -> String {
    format!("/{}/{url}", url % DIRECTORIES)
}

pub struct Resource {
    pub url: usize,
    pub varies: bool,
    pub privacy: Option<Privacy>,
    /// What it includes, in the middle of its own text.
    pub fragments: Vec<usize>,
    has_changing_tag: bool,
}

impl Resource {
    pub fn new(url: usize, features: &Features) -> Self {
        let privacy = match url {
            1 | 33 | 43 => Some(Privacy::Marked),
            9 | 28 => Some(Privacy::VariesByCookie),
            2 | 17 => Some(Privacy::Unmarked),
            10 | 25 => Some(Privacy::SetsCookie),
            _ => None,
        };
        let fragments = match url {
            _ if !features.has(Feature::Includes) => Vec::new(),
            // The last is itself a page with includes.
            4 | 20 | 36 => vec![url + 1, url - 3, url + 8],
            12 | 28 | 44 => vec![url - 3, url + 1],
            11 => vec![5, 1],
            16 => vec![26, 25],
            40 => vec![31, 17],
            _ => Vec::new(),
        };
        Self {
            url,
            varies: url.is_multiple_of(3),
            privacy: privacy.filter(|_| features.has(Feature::Cookies)),
            fragments,
            has_changing_tag: features.has(Feature::ChangingTags),
        }
    }

    pub fn is_large(&self) -> bool {
        LARGE.contains(&self.url)
    }

    pub fn keeps_fragments(&self) -> bool {
        KEPT_PAGES.contains(&self.url) && !self.fragments.is_empty()
    }

    pub fn tag(&self, version: usize) -> usize {
        (self.url + if self.has_changing_tag { version } else { 0 }) % TAGS
    }

    fn control(&self) -> &'static str {
        let controls =
            ["max-age=600", "max-age=600", "max-age=1, stale-while-revalidate=5", "no-cache", "max-age=1"];
        controls[if self.url == LARGE[2] { 0 } else { self.url % controls.len() }]
    }

    pub fn is_never_stale(&self) -> bool {
        self.control() == "no-cache"
    }

    /// Each server of a pool has its own for some URLs, as copies of a file do.
    pub fn etag(&self, stamp: Stamp, server: usize) -> String {
        format!("\"{}-{stamp}-{}\"", self.url, if self.url % 5 == 2 { server } else { 0 })
    }

    pub fn fields(&self, stamp: Stamp) -> String {
        let control = self.control();
        let sharing = match (self.privacy, stamp.user) {
            (Some(Privacy::Marked), 1..) => format!("Cache-Control: private, {control}"),
            (Some(Privacy::SetsCookie), user @ 1..) => {
                format!("Cache-Control: {control}\nSet-Cookie: user={user}")
            }
            (Some(Privacy::VariesByCookie), _) => format!("Cache-Control: {control}\nVary: Cookie"),
            (Some(Privacy::Unmarked), _) => "Last-Modified: Sun, 06 Nov 1994 08:49:37 GMT".into(),
            _ => format!("Cache-Control: {control}"),
        };
        let media_type = match self.url % 2 {
            _ if self.keeps_fragments() => KEPT_PAGE_TYPE,
            _ if !self.fragments.is_empty() => "text/html",
            1 if self.privacy != Some(Privacy::Unmarked) => "image/png",
            _ => "text/plain",
        };
        let vary = if self.varies { "\nVary: X-Variant" } else { "" };
        let tag = self.tag(stamp.version);
        format!("{sharing}\nX-Stamp: {stamp}\nSurrogate-Key: tag{tag}\nContent-Type: {media_type}{vary}")
    }

    /// All versions of a large body have one length, so that only the validator tells their slices apart.
    pub fn length(&self, version: usize) -> usize {
        match self.url {
            EMPTY => version % 2 * 40,
            url if url == LARGE[1] => 4_600_000,
            _ if self.is_large() => 2_300_000,
            url => [60, 90, 1500, 5000, 15_000, 40_000, 150_000, 700, 3000][url % 9] + version % 5 * 611,
        }
    }

    /// Without its includes. Every line names its URL, its stamp and its place.
    pub fn text(&self, stamp: Stamp, part: Range<usize>) -> Vec<u8> {
        let start = part.start - part.start % LINE_BYTES;
        let mut text = Vec::with_capacity(part.len() + 2 * LINE_BYTES);
        for place in (start..part.end).step_by(LINE_BYTES) {
            let words = format!("{} {stamp} {place} ", self.url);
            text.extend_from_slice(&words.repeat(LINE_BYTES / words.len() + 1).as_bytes()[..LINE_BYTES]);
        }
        text.truncate(part.end - start);
        text.drain(..part.start - start);
        text
    }

    /// What comes before its includes, and after them.
    pub fn halves(&self, stamp: Stamp) -> [Vec<u8>; 2] {
        let length = self.length(stamp.version);
        [0..length / 2, length / 2..length].map(|part| self.text(stamp, part))
    }

    fn includes(&self) -> String {
        self.fragments.iter().map(|url| format!("<esi:include src=\"{}\"/>", path(*url))).collect()
    }

    pub fn source_length(&self, version: usize) -> usize {
        self.length(version) + self.includes().len()
    }

    /// As the origin sends it.
    pub fn source(&self, stamp: Stamp, part: Range<usize>) -> Vec<u8> {
        if self.fragments.is_empty() {
            return self.text(stamp, part);
        }
        self.halves(stamp).join(self.includes().as_bytes())[part].into()
    }
}
