//! The filters that a response goes through, and on which side of the cache each runs.

use super::substitutions::Substitutions;
use crate::http::Coding;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Filter {
    Includes,
    Esi,
    Inflate,
    Substitute,
    Compress(Coding),
    /// Not a filter, but the point at which the response is stored.
    Cache,
}

/// What `--esi` expands, beside the responses that ask for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EsiTypes {
    #[default]
    Html,
    Text,
    Announced,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Filters {
    pub(crate) for_all: Vec<Filter>,
    /// Both in lower case.
    pub(crate) by_extension: Vec<(String, Vec<Filter>)>,
    pub(crate) by_type: Vec<(String, Vec<Filter>)>,
    pub(crate) compresses_text: bool,
    pub(crate) reads_esi: bool,
    pub(crate) esi_types: EsiTypes,
    /// By `Options`.
    pub(crate) forbids_includes: bool,
    /// By [`Coding`].
    pub levels: [Option<u8>; 3],
    pub wording: Wording,
    pub substitutions: Substitutions,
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

/// What applies to one response. The order is always inflation, includes, substitution, compression.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Chain {
    pub syntaxes: Syntaxes,
    pub includes_for_each: bool,
    /// Whether a body in gzip would be inflated, and whether this one is.
    pub may_inflate: bool,
    pub inflates: bool,
    pub substitutes: bool,
    /// A stored body without markup is sent as it is.
    pub spares_plain: bool,
    /// By [`Coding`].
    pub codings: [bool; 3],
    pub compresses_for_each: bool,
    /// Whether the operator has said where the cache stands. Otherwise it is last.
    pub has_marker: bool,
}

impl Chain {
    /// Whether clients get another plain body than the source's.
    pub fn remakes_body(self) -> bool {
        self.syntaxes.any() || self.inflates || self.substitutes
    }

    /// Whether the origin should not compress.
    pub fn wants_plain(self) -> bool {
        self.remakes_body() || self.may_inflate
    }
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
        let includes = |filter| self.allows(filter) && !matches!(filter, Filter::Cache | Filter::Compress(_));
        self.reads_esi || self.for_path(path).chain(by_type).any(includes)
    }

    /// The same, but a name such as `a.css` is taken not to be HTML.
    pub fn is_likely_to_include(&self, path: &[u8]) -> bool {
        let includes = |filter| self.allows(filter) && !matches!(filter, Filter::Cache | Filter::Compress(_));
        let by_type =
            self.by_type.iter().filter(|(kind, _)| !is_among(kind.as_bytes(), HTML) || may_be_page(path));
        self.for_path(path).chain(by_type.flat_map(|(_, filters)| filters)).any(includes)
            || self.expects_esi(path)
    }

    /// Whether `--esi` has the plain body asked for, by the name alone.
    fn expects_esi(&self, path: &[u8]) -> bool {
        self.reads_esi
            && match self.esi_types {
                EsiTypes::Html => may_be_page(path),
                EsiTypes::Text => may_be_page(path) || is_text_extension(extension_of(path)),
                EsiTypes::Announced => false,
            }
    }

    /// Whether a text response that asks for ESI gets it.
    pub fn offers_esi(&self, path: &[u8]) -> bool {
        let by_type = self.by_type.iter().flat_map(|(_, filters)| filters);
        self.reads_esi || self.for_path(path).chain(by_type).any(|filter| *filter == Filter::Esi)
    }

    /// Whether the same filters would run for both paths.
    pub fn treats_alike(&self, path: &[u8], other: &Self, other_path: &[u8]) -> bool {
        (self == other && self.for_path(path).eq(other.for_path(other_path)))
            || !(self.may_apply(path) || other.may_apply(other_path))
    }

    fn allows(&self, filter: &Filter) -> bool {
        match filter {
            Filter::Includes => !self.forbids_includes,
            Filter::Substitute => !self.substitutions.is_empty(),
            _ => true,
        }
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
    pub fn chain(&self, path: &[u8], media_type: &[u8], asks_for_esi: impl FnOnce() -> bool) -> Chain {
        let by_type = self.by_type.iter().filter(|(own, _)| own.as_bytes().eq_ignore_ascii_case(media_type));
        let mut chain = Chain::default();
        for filter in self.for_path(path).chain(by_type.flat_map(|(_, filters)| filters)) {
            match filter {
                _ if !self.allows(filter) => continue,
                Filter::Cache => chain.has_marker = true,
                Filter::Includes => chain.syntaxes.ssi = true,
                Filter::Esi => chain.syntaxes.esi = true,
                Filter::Inflate => chain.may_inflate = true,
                Filter::Substitute => chain.substitutes = true,
                Filter::Compress(coding) => chain.codings[*coding as usize] = true,
            }
            chain.includes_for_each |= chain.has_marker && matches!(filter, Filter::Includes | Filter::Esi);
            chain.compresses_for_each |= chain.has_marker && matches!(filter, Filter::Compress(_));
        }
        let is_covered = || match self.esi_types {
            EsiTypes::Html => is_among(media_type, HTML),
            EsiTypes::Text => is_readable(media_type),
            EsiTypes::Announced => false,
        };
        let is_announced = || asks_for_esi() && self.offers_esi(path) && is_readable(media_type);
        if !chain.syntaxes.esi && ((self.reads_esi && is_covered()) || is_announced()) {
            chain.spares_plain = self.esi_types == EsiTypes::Text && !chain.wants_plain();
            (chain.syntaxes.esi, chain.includes_for_each) = (true, true);
        }
        // For such a name `--esi` has asked for the plain body, which the origin might have compressed.
        let makes_up = || (self.reads_esi && chain.syntaxes.esi) || self.expects_esi(path);
        if (self.compresses_text || makes_up()) && is_text(media_type) {
            chain.codings = [true; 3];
        }
        chain
    }
}

const HTML: &str = "text/html application/xhtml+xml";

fn extension_of(path: &[u8]) -> &[u8] {
    let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    memchr::memrchr(b'.', name).map_or(&[], |dot| &name[dot + 1..])
}

fn is_text_extension(extension: &[u8]) -> bool {
    matches!(extension, b"css" | b"js" | b"mjs" | b"json" | b"map" | b"svg" | b"xml" | b"txt" | b"csv")
}

pub fn may_be_page(path: &[u8]) -> bool {
    let extension = extension_of(path);
    #[rustfmt::skip]
    let is_other = matches!(
        extension,
        b"wasm" | b"pbf" | b"mvt"
            | b"ttf" | b"otf" | b"woff" | b"woff2" | b"ico" | b"png" | b"jpg" | b"jpeg" | b"gif" | b"webp" | b"avif"
            | b"mp4" | b"webm" | b"mp3" | b"pdf" | b"zip" | b"gz"
    );
    !is_other && !is_text_extension(extension)
}

fn is_among(media_type: &[u8], known: &str) -> bool {
    known.split(' ').any(|known| known.as_bytes().eq_ignore_ascii_case(media_type))
}

/// Whether it is a type that compresses well.
fn is_text(media_type: &[u8]) -> bool {
    is_readable(media_type)
        || is_among(media_type, "application/wasm font/ttf font/otf image/x-icon image/vnd.microsoft.icon")
}

/// Whether it is a type that is made of characters.
fn is_readable(media_type: &[u8]) -> bool {
    let suffix = media_type.rsplit(|&byte| byte == b'+').next().unwrap_or_default();
    if media_type.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"text/")) {
        return !is_among(media_type, "text/event-stream");
    }
    is_among(suffix, "json xml")
        || is_among(
            media_type,
            "application/json application/javascript application/x-javascript application/xml",
        )
}
