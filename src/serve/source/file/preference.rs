//! How well a variant suits a request, by the steps of httpd's algorithm.

use std::cmp::Reverse;

use crate::http::{Fields, list, media_type, split_once};
use crate::route::media::Media;
use crate::route::pages::Negotiation;

/// Weights are in ten-thousandths, so that there is room below the least that a client can state.
const FULL: u32 = 10_000;
const PARENT_LANGUAGE: u32 = 5;
const NO_LANGUAGE: u32 = 1;
const FALLBACK_LANGUAGE: u32 = 1;
/// More members of one field are not read.
const RANGE_LIMIT: usize = 64;

/// The greater is better. Earlier fields count first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Merit {
    media_type: u32,
    language: u32,
    priority: Reverse<usize>,
    charset: u32,
    encoding: u32,
    length: Reverse<u64>,
}

pub(super) struct Preferences<'a> {
    pub(super) fields: Fields<'a>,
    pub(super) settings: &'a Negotiation,
}

struct Range {
    /// In lower case.
    name: String,
    weight: u32,
}

impl Preferences<'_> {
    /// `None` if the variant is not acceptable.
    pub(super) fn merit(&self, media: &Media, length: u64) -> Option<Merit> {
        let listed =
            |own: &String| self.settings.language_priority.iter().position(|range| covers(range, own));
        let priority = media.languages.iter().filter_map(listed).min();
        let stated = self.language(&media.languages);
        let falls_back = stated == 0 && self.settings.falls_back && priority.is_some();
        let counts = falls_back || !self.settings.leaves_ties;
        let merit = Merit {
            media_type: self.media_type(type_of(media)),
            language: if falls_back { FALLBACK_LANGUAGE } else { stated },
            priority: Reverse(priority.filter(|_| counts).unwrap_or(usize::MAX)),
            charset: charset_of(media).map_or(FULL, |charset| self.charset(charset)),
            encoding: self.encoding(&media.encodings),
            length: Reverse(length),
        };
        (![merit.media_type, merit.language, merit.charset, merit.encoding].contains(&0)).then_some(merit)
    }

    fn ranges(&self, field: &str) -> Vec<Range> {
        let read = |member: &[u8]| {
            let mut parts = member.split(|&byte| byte == b';').map(list::trim);
            let name = String::from_utf8_lossy(parts.next().unwrap_or_default()).to_ascii_lowercase();
            let weight = parts.find_map(|part| Some(list::weighted(&[b"a;", part].concat())?.1));
            Range { name, weight: weight.map_or(FULL, |weight| u32::from(weight) * 10) }
        };
        self.fields.spelt(field.as_bytes()).flat_map(list::members).take(RANGE_LIMIT).map(read).collect()
    }

    fn media_type(&self, own: &str) -> u32 {
        let ranges = self.ranges("Accept");
        // A client that states no weights is taken to like what it names better than its wildcards.
        let states_weights = ranges.iter().any(|range| range.weight != FULL);
        let wildcard = |name: &str, implied| {
            weight_of(&ranges, name).map(|weight| if states_weights { weight } else { implied })
        };
        let class = format!("{}/*", own.split('/').next().unwrap_or_default());
        let weight = weight_of(&ranges, own).or(wildcard(&class, 200)).or(wildcard("*/*", 100));
        weight.unwrap_or(if ranges.is_empty() { FULL } else { 0 })
    }

    fn language(&self, languages: &[String]) -> u32 {
        let ranges = self.ranges("Accept-Language");
        let weigh = |own: &String| {
            let longest =
                ranges.iter().filter(|range| covers(&range.name, own)).max_by_key(|range| range.name.len());
            let is_akin = |range: &Range| {
                range.weight > 0 && covers(range.name.split('-').next().unwrap_or_default(), own)
            };
            let otherwise = if ranges.iter().any(is_akin) { PARENT_LANGUAGE } else { 0 };
            longest.map(|range| range.weight).or(weight_of(&ranges, "*")).unwrap_or(otherwise)
        };
        let weights = languages.iter().map(|own| if ranges.is_empty() { FULL } else { weigh(own) });
        weights.max().unwrap_or(NO_LANGUAGE)
    }

    fn charset(&self, own: &str) -> u32 {
        let ranges = self.ranges("Accept-Charset");
        let otherwise = if ranges.is_empty() || own == "iso-8859-1" { FULL } else { 0 };
        weight_of(&ranges, own).or(weight_of(&ranges, "*")).unwrap_or(otherwise)
    }

    /// A coding that the client names beats none, which beats one that it says nothing about.
    fn encoding(&self, encodings: &[String]) -> u32 {
        let ranges = self.ranges("Accept-Encoding");
        let is_silent = self.fields.spelt(b"Accept-Encoding").next().is_none();
        let weigh = |own: &String| {
            let own = own.trim_start_matches("x-");
            let named = ranges.iter().find(|range| range.name.trim_start_matches("x-") == own);
            named.map(|range| range.weight).or(weight_of(&ranges, "*")).unwrap_or(is_silent.into())
        };
        encodings.iter().map(weigh).min().or(weight_of(&ranges, "identity")).unwrap_or(2)
    }
}

fn weight_of(ranges: &[Range], name: &str) -> Option<u32> {
    ranges.iter().find(|range| range.name == name).map(|range| range.weight)
}

/// `en` covers `en` and `en-gb`.
fn covers(range: &str, language: &str) -> bool {
    language.strip_prefix(range).is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
}

fn type_of(media: &Media) -> &str {
    str::from_utf8(media_type(media.content_type.as_deref().unwrap_or_default().as_bytes()))
        .unwrap_or_default()
}

fn charset_of(media: &Media) -> Option<&str> {
    let (_, charset) = media.content_type.as_deref()?.split_once("charset=")?;
    str::from_utf8(split_once(charset.as_bytes(), b';').0).ok()
}

/// The fields by which a client could get another of these variants.
pub(super) fn vary(variants: &[&Media]) -> String {
    let differ =
        |is_same: fn(&Media, &Media) -> bool| variants.windows(2).any(|pair| !is_same(pair[0], pair[1]));
    let dimensions = [
        ("Accept", differ(|left, right| type_of(left) == type_of(right))),
        ("Accept-Language", differ(|left, right| left.languages == right.languages)),
        ("Accept-Charset", differ(|left, right| charset_of(left) == charset_of(right))),
        ("Accept-Encoding", differ(|left, right| left.encodings == right.encodings)),
    ];
    dimensions.iter().filter(|(_, differs)| *differs).map(|(name, _)| *name).collect::<Vec<_>>().join(",")
}
