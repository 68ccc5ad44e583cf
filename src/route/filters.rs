//! The filters that a response goes through, and on which side of the cache each runs.

use crate::http::Coding;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Filter {
    Includes,
    Esi,
    Compress(Coding),
    /// Not a filter, but the point at which the response is stored.
    Cache,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Filters {
    pub(crate) for_all: Vec<Filter>,
    /// Both in lower case.
    pub(crate) by_extension: Vec<(String, Vec<Filter>)>,
    pub(crate) by_type: Vec<(String, Vec<Filter>)>,
    pub(crate) compresses_text: bool,
    pub(crate) reads_esi: bool,
    /// By `Options`.
    pub(crate) forbids_includes: bool,
    /// By [`Coding`].
    pub levels: [Option<u8>; 3],
    pub wording: Wording,
}

/// What `<!--#config-->` can change.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Wording {
    pub error: Option<Vec<u8>>,
    pub unset: Option<Vec<u8>>,
    pub time_format: Option<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Syntaxes {
    pub ssi: bool,
    pub esi: bool,
}

impl Syntaxes {
    pub fn any(self) -> bool {
        self.ssi || self.esi
    }
}

/// What applies to one response. Includes always come before compression.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Chain {
    pub syntaxes: Syntaxes,
    pub includes_for_each: bool,
    /// By [`Coding`].
    pub codings: [bool; 3],
    pub compresses_for_each: bool,
    /// Whether the operator has said where the cache stands. Otherwise it is last.
    pub has_marker: bool,
}

impl Filters {
    /// Whether a response for this path or file can need any, whatever its type.
    pub fn may_apply(&self, path: &[u8]) -> bool {
        let by_type = self.by_type.iter().flat_map(|(_, filters)| filters);
        self.compresses_text
            || self.reads_esi
            || self
                .for_path(path)
                .chain(by_type)
                .any(|filter| *filter != Filter::Cache && self.allows(filter))
    }

    pub fn may_include(&self, path: &[u8]) -> bool {
        let by_type = self.by_type.iter().flat_map(|(_, filters)| filters);
        let includes = |filter| self.allows(filter) && matches!(filter, Filter::Includes | Filter::Esi);
        self.reads_esi || self.for_path(path).chain(by_type).any(includes)
    }

    /// The same, but a name such as `a.css` is taken not to be HTML.
    pub fn is_likely_to_include(&self, path: &[u8]) -> bool {
        let includes = |filter| self.allows(filter) && matches!(filter, Filter::Includes | Filter::Esi);
        let by_other_type = self.by_type.iter().filter(|(kind, _)| !is_among(kind.as_bytes(), HTML));
        self.for_path(path).chain(by_other_type.flat_map(|(_, filters)| filters)).any(includes)
            || (self.may_include(path) && may_be_page(path))
    }

    /// Whether the same filters would run for both paths.
    pub fn treats_alike(&self, path: &[u8], other: &Self, other_path: &[u8]) -> bool {
        (self == other && self.for_path(path).eq(other.for_path(other_path)))
            || !(self.may_apply(path) || other.may_apply(other_path))
    }

    fn allows(&self, filter: &Filter) -> bool {
        *filter != Filter::Includes || !self.forbids_includes
    }

    fn for_path<'a>(&'a self, path: &'a [u8]) -> impl Iterator<Item = &'a Filter> {
        let has = |wanted: &str| {
            let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
            name.split(|&byte| byte == b'.').skip(1).any(|own| own.eq_ignore_ascii_case(wanted.as_bytes()))
        };
        let by_extension = self.by_extension.iter().filter(move |(extension, _)| has(extension));
        self.for_all.iter().chain(by_extension.flat_map(|(_, filters)| filters))
    }

    /// Allocates nothing.
    pub fn chain(&self, path: &[u8], media_type: &[u8]) -> Chain {
        let by_type = self.by_type.iter().filter(|(own, _)| own.as_bytes().eq_ignore_ascii_case(media_type));
        let mut chain = Chain::default();
        for filter in self.for_path(path).chain(by_type.flat_map(|(_, filters)| filters)) {
            match filter {
                _ if !self.allows(filter) => continue,
                Filter::Cache => chain.has_marker = true,
                Filter::Includes => chain.syntaxes.ssi = true,
                Filter::Esi => chain.syntaxes.esi = true,
                Filter::Compress(coding) => chain.codings[*coding as usize] = true,
            }
            chain.includes_for_each |= chain.has_marker && matches!(filter, Filter::Includes | Filter::Esi);
            chain.compresses_for_each |= chain.has_marker && matches!(filter, Filter::Compress(_));
        }
        if self.reads_esi && !chain.syntaxes.esi && is_among(media_type, HTML) {
            (chain.syntaxes.esi, chain.includes_for_each) = (true, true);
        }
        // For such a name `--esi` has asked for the plain body, which the origin might have compressed.
        let makes_up = || self.reads_esi && (chain.syntaxes.esi || may_be_page(path));
        if (self.compresses_text || makes_up()) && is_text(media_type) {
            chain.codings = [true; 3];
        }
        chain
    }
}

const HTML: &str = "text/html application/xhtml+xml";

fn may_be_page(path: &[u8]) -> bool {
    let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    let extension = memchr::memrchr(b'.', name).map(|dot| &name[dot + 1..]);
    #[rustfmt::skip]
    let is_other = matches!(
        extension.unwrap_or_default(),
        b"css" | b"js" | b"mjs" | b"json" | b"map" | b"svg" | b"xml" | b"txt" | b"csv" | b"wasm" | b"pbf" | b"mvt"
            | b"ttf" | b"otf" | b"woff" | b"woff2" | b"ico" | b"png" | b"jpg" | b"jpeg" | b"gif" | b"webp" | b"avif"
            | b"mp4" | b"webm" | b"mp3" | b"pdf" | b"zip" | b"gz"
    );
    !is_other
}

fn is_among(media_type: &[u8], known: &str) -> bool {
    known.split(' ').any(|known| known.as_bytes().eq_ignore_ascii_case(media_type))
}

/// Whether it is a type that compresses well.
fn is_text(media_type: &[u8]) -> bool {
    let suffix = media_type.rsplit(|&byte| byte == b'+').next().unwrap_or_default();
    if media_type.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"text/")) {
        return !is_among(media_type, "text/event-stream");
    }
    is_among(suffix, "json xml")
        || is_among(
            media_type,
            "application/json application/javascript application/x-javascript application/xml application/wasm \
             font/ttf font/otf image/x-icon image/vnd.microsoft.icon",
        )
}
