//! Which requests a response suits (RFC 9111 section 4.1).
//!
//! A variant records the selecting fields of the request that fetched it, sorted by name:
//!
//! ```text
//! name LF                        the field was absent
//! name ":" value LF              its normalised value
//! name ":" value NUL tag LF      Accept-Language, and the language that the origin chose
//! name ":" value NUL "=" tag LF  Accept-Encoding, and the coding that the origin chose
//! ```
//!
//! Where filters run, a plain body from which they make every coding has `Accept-Encoding` as absent, and suits all.
//!
//! A cookie that the response depends on has a record named `(cookie)` and its name.
//!
//! A redirect also has a record named `(url)`, with the URL as it was asked for. A request's partition, if it has one, comes first, as `"@" partition LF`.
//!
//! Field values cannot hold LF, CR or NUL, so the records cannot be forged.

use std::io::Write;

use sha2::{Digest, Sha256};

use super::{Presented, Rules, cookies, redirects};
use crate::http::{Coding, Fields, Name, ResponseHead, is_token, list, split_once};

/// Longer preference lists are compared as they were sent.
const PREFERENCE_LIMIT: usize = 16;
/// No field can have this name.
const EXACT_URL: &[u8] = b"(url)";
const ONE_COOKIE: &[u8] = b"(cookie)";
const ACCEPT_ENCODING: &[u8] = b"accept-encoding";

/// `*`, or a member that is no field name.
pub fn matches_nothing(response: Fields<'_>) -> bool {
    response.members(Name::Vary).any(|name| name == b"*" || !is_token(name))
}

pub fn names<'a>(response: Fields<'a>, rules: &'a Rules) -> impl Iterator<Item = &'a [u8]> {
    let configured = rules.vary_headers.iter().chain(&rules.echoed_headers);
    response.members(Name::Vary).chain(configured.map(String::as_bytes))
}

/// The variant that `response` is, given the request that it answers.
pub fn variant(response: &ResponseHead, presented: &Presented<'_>, rules: &Rules) -> Vec<u8> {
    let exact_url = redirects::is_redirect(response.status).then_some(EXACT_URL);
    let response = response.fields.view();
    let mut names: Vec<_> = names(response, rules)
        .chain(list::members(presented.selectors))
        .chain(exact_url)
        .map(<[u8]>::to_ascii_lowercase)
        .chain(cookies::named_by(response).map(|name| [ONE_COOKIE, name].concat().to_ascii_lowercase()))
        .collect();
    names.sort_unstable();
    names.dedup();
    // Only a language that this request liked best: it shows what the origin does with a first choice.
    let language = (response.only(Name::ContentLanguage))
        .filter(|language| first_choices(presented).any(|tag| tag.eq_ignore_ascii_case(language)));
    let coding = response.only(Name::ContentEncoding).and_then(Coding::named);
    record_all(names.iter().map(Vec::as_slice), presented, language, coding)
}

/// The variant that `presented` will get, if the origin varies as it did for `sibling`.
pub fn expected_variant(sibling: &[u8], presented: &Presented<'_>) -> Vec<u8> {
    let is_for_all = |(name, value): (&[u8], Option<&[u8]>)| value.is_none() && name == ACCEPT_ENCODING;
    let presented =
        Presented { hides_codings: presented.is_filtered && records(sibling).any(is_for_all), ..*presented };
    record_all(records(sibling).map(|(name, _)| name), &presented, None, None)
}

/// Whether they show that the origin has changed what it varies on. Each partition may have another origin.
pub fn conflict(one: &[u8], other: &[u8]) -> bool {
    one[..partition_length(one)] == other[..partition_length(other)]
        && records(one).map(|(name, _)| name).ne(records(other).map(|(name, _)| name))
}

/// The selecting names, and their values: all that [`expected_variant`] can know of a variant.
pub fn identity(variant: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let (mut names, mut values) = (Vec::new(), variant[..partition_length(variant)].to_vec());
    for (name, value) in records(variant) {
        names.extend(name.iter().chain(b"\n"));
        values.extend(value.map_or(&[0][..], |value| split_once(value, 0).0).iter().chain(b"\n"));
    }
    (names, values)
}

/// Each selecting field, for people. Credentials are not shown.
pub fn describe(variant: &[u8]) -> impl Iterator<Item = String> {
    records(variant).map(|(name, value)| match (name.escape_ascii(), value) {
        (name, None) => format!("no {name}"),
        (_, Some(url)) if name == EXACT_URL => format!("exactly {}", url.escape_ascii()),
        (shown, Some(_)) if matches!(name, b"cookie" | b"authorization") || name.starts_with(ONE_COOKIE) => {
            format!("some {shown}")
        }
        (name, Some(value)) => {
            let value = split_once(value, 0).0.escape_ascii().to_string();
            format!("{name} \"{}\"", value.replace("\\r1000\\r", " ").replace("\\r", " ").trim_end())
        }
    })
}

/// Allocates nothing.
pub fn matches(variant: &[u8], presented: &Presented<'_>) -> bool {
    let (partition, selectors) = variant.split_at(partition_length(variant));
    if !crate::http::same(
        partition.get(1..partition.len().saturating_sub(1)).unwrap_or_default(),
        presented.partition,
    ) {
        return false;
    }
    selectors.is_empty()
        || records(selectors).all(|(name, value)| {
            let (value, language) = value.map(|value| split_once(value, 0)).unzip();
            let suits_by_coding = || match (value, language.flatten()) {
                (None, _) => presented.is_filtered,
                (_, Some([b'=', coding @ ..])) => {
                    Coding::choose(presented.fields(), |offered| offered.token() == coding).is_some()
                }
                _ => false,
            };
            if name == ACCEPT_ENCODING && suits_by_coding() {
                return true;
            }
            let mut rest = Some(value.unwrap_or_default());
            let present = normalise(name, presented, &mut |part| {
                rest = rest.and_then(|rest| rest.strip_prefix(part));
            });
            (present == value.is_some() && rest.is_some_and(<[u8]>::is_empty))
                || language.flatten().filter(|_| name != ACCEPT_ENCODING).is_some_and(|language| {
                    let mut choices = first_choices(presented);
                    choices.next().is_some_and(|tag| tag.eq_ignore_ascii_case(language))
                        && choices.next().is_none()
                })
        })
}

pub fn selects_by_coding(variant: &[u8]) -> bool {
    records(variant).any(|(name, value)| name == ACCEPT_ENCODING && value.is_some())
}

/// With whether any field selects.
pub fn partition_of(variant: &[u8]) -> (&[u8], bool) {
    let length = partition_length(variant);
    (variant.get(1..length.saturating_sub(1)).unwrap_or_default(), length < variant.len())
}

/// The length of the partition's record.
fn partition_length(variant: &[u8]) -> usize {
    if variant.first() == Some(&b'@') { memchr::memchr(b'\n', variant).map_or(0, |at| at + 1) } else { 0 }
}

fn records(variant: &[u8]) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
    variant[partition_length(variant)..]
        .split(|&byte| byte == b'\n')
        .filter(|record| !record.is_empty())
        .map(|record| split_once(record, b':'))
}

fn record_all<'a>(
    names: impl Iterator<Item = &'a [u8]>,
    presented: &Presented<'_>,
    language: Option<&[u8]>,
    coding: Option<Coding>,
) -> Vec<u8> {
    let mut variant =
        if presented.partition.is_empty() { Vec::new() } else { [b"@", presented.partition, b"\n"].concat() };
    for name in names {
        variant.extend_from_slice(name);
        variant.push(b':');
        if !normalise(name, presented, &mut |part| variant.extend_from_slice(part)) {
            variant.pop();
        } else if let Some(language) = language.filter(|_| Name::of(name) == Name::AcceptLanguage) {
            variant.push(0);
            variant.extend_from_slice(language);
        } else if let Some(coding) = coding.filter(|_| name == ACCEPT_ENCODING) {
            variant.extend_from_slice(b"\0=");
            variant.extend_from_slice(coding.token());
        }
        variant.push(b'\n');
    }
    variant
}

/// Emits a field's value as the origin will see it, in one spelling. Returns whether it is present.
fn normalise(spelling: &[u8], presented: &Presented<'_>, emit: &mut impl FnMut(&[u8])) -> bool {
    let name = Name::of(spelling);
    let lines = presented.believed_fields().filter(|field| field.is(spelling)).map(|field| field.value);
    match name {
        Name::Other if spelling == EXACT_URL => {
            let target = presented.request.target();
            emit(presented.site.scheme.text());
            emit(b"://");
            emit_lowercase(presented.site.authority.host, emit);
            emit_displayed(format_args!(":{}", presented.site.port()), emit);
            emit_joined([target.path].into_iter().chain(target.query), b"?", emit)
        }
        Name::Other if let Some(name) = spelling.strip_prefix(ONE_COOKIE) => emit_joined(
            presented.sent_cookies().filter(|cookie| cookies::is_called(cookie, name)),
            b";",
            emit,
        ),
        Name::Host | Name::XForwardedHost | Name::XForwardedProto => {
            emit(presented.site.scheme.text());
            emit_lowercase(presented.site.authority.host, emit);
            emit_displayed(format_args!(":{}", presented.site.port()), emit);
            emit_joined(lines.filter(|_| presented.is_edited), b",", emit);
            true
        }
        Name::XForwardedFor => {
            emit_joined(lines, b",", emit);
            emit_displayed(format_args!(",{}", presented.client), emit);
            true
        }
        Name::AcceptEncoding if presented.hides_codings => false,
        Name::AcceptEncoding if presented.is_filtered && !presented.fields().has(name) => {
            emit(b"identity");
            true
        }
        // No password is kept.
        Name::Authorization => {
            let mut digest = Sha256::new();
            emit_joined(lines, b"\r", &mut |part| digest.update(part)) && {
                digest.finalize().iter().for_each(|byte| emit(&[b'a' + byte / 16, b'a' + byte % 16]));
                true
            }
        }
        Name::AcceptEncoding if let Some(known) = usual_codings(presented.fields()) => {
            emit(known);
            true
        }
        Name::AcceptEncoding | Name::AcceptLanguage if emit_preferences(presented.fields(), name, emit) => {
            presented.fields().has(name)
        }
        // Not lists: a comma in these is data, and so is the space beside it.
        _ if ["cookie", "user-agent", "referer", "origin"]
            .iter()
            .any(|opaque| opaque.as_bytes() == spelling) =>
        {
            emit_joined(lines, b"\r", emit)
        }
        _ => emit_joined(lines.flat_map(list::members_with_empty), b",", emit),
    }
}

fn emit_joined<'a>(
    parts: impl Iterator<Item = &'a [u8]>,
    separator: &[u8],
    emit: &mut impl FnMut(&[u8]),
) -> bool {
    parts.fold(false, |after_first, part| {
        if after_first {
            emit(separator);
        }
        emit(part);
        true
    })
}

/// For lists in which only weights give an order, and letter case means nothing. Emits nothing and
/// returns false if the value is not such a list.
fn emit_preferences(fields: Fields<'_>, name: Name, emit: &mut impl FnMut(&[u8])) -> bool {
    let mut preferences = [(&[][..], 0); PREFERENCE_LIMIT];
    let mut count = 0;
    for member in fields.members(name) {
        let (Some(slot), Some(preference)) = (preferences.get_mut(count), list::weighted(member)) else {
            return false;
        };
        (*slot, count) = (preference, count + 1);
    }
    let preferences = &mut preferences[..count];
    preferences.sort_unstable_by(|(one, _), (other, _)| {
        one.iter().map(u8::to_ascii_lowercase).cmp(other.iter().map(u8::to_ascii_lowercase))
    });
    // Which of two mentions counts is up to the origin.
    if preferences.windows(2).any(|pair| pair[0].0.eq_ignore_ascii_case(pair[1].0)) {
        return false;
    }
    for (item, weight) in preferences {
        emit_lowercase(item, emit);
        // CR keeps this form apart from any value that is compared as it was sent.
        emit(b"\r");
        emit(itoa::Buffer::new().format(*weight).as_bytes());
        emit(b"\r");
    }
    true
}

/// What browsers send, as [`emit_preferences`] would put it. That would be a seventh of their hit.
fn usual_codings(fields: Fields<'_>) -> Option<&'static [u8]> {
    match fields.only(Name::AcceptEncoding)? {
        b"gzip, deflate, br, zstd" => Some(b"br\r1000\rdeflate\r1000\rgzip\r1000\rzstd\r1000\r"),
        b"gzip, deflate, br" => Some(b"br\r1000\rdeflate\r1000\rgzip\r1000\r"),
        b"gzip, deflate" => Some(b"deflate\r1000\rgzip\r1000\r"),
        _ => None,
    }
}

fn emit_lowercase(text: &[u8], emit: &mut impl FnMut(&[u8])) {
    if text.iter().any(u8::is_ascii_uppercase) {
        text.iter().for_each(|byte| emit(&[byte.to_ascii_lowercase()]));
    } else {
        emit(text);
    }
}

fn emit_displayed(text: std::fmt::Arguments<'_>, emit: &mut impl FnMut(&[u8])) {
    // An IPv6 address, the longest of these, has at most 45 characters.
    let mut cursor = std::io::Cursor::new([0; 64]);
    let _ = cursor.write_fmt(text);
    emit(&cursor.get_ref()[..cursor.position() as usize]);
}

/// The languages with the highest weight. None if the field cannot be read.
fn first_choices<'a>(presented: &Presented<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let preferences = presented.fields().members(Name::AcceptLanguage).map(list::weighted);
    let best = preferences.clone().try_fold(1, |best: u16, preference| Some(best.max(preference?.1)));
    preferences.flatten().filter(move |(_, weight)| Some(*weight) == best).map(|(tag, _)| tag)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::samples::{self, Sample};
    use proptest::prelude::*;

    fn shares(response: &str, first: &str, second: &str) -> bool {
        let response = samples::response(200, response);
        let [first, second] = [first, second].map(|lines| Sample::new(&format!("GET /\n{lines}")));
        matches(&variant(&response, &first.presented(), &samples::rules()), &second.presented())
    }

    #[test]
    fn values_match_where_their_syntax_makes_them_equal() {
        for (name, first, second, expected) in [
            ("A", "A: 1", "a: 1", true),
            ("A", "A: x", "A: X", false),
            ("A", "A: x", "A: \x0cx", false),
            ("Accept-Language", "Accept-Language: de", "Accept-Language: de\x0c;q=1", false),
            ("A", "A: 1", "A: 12", false),
            ("A", "A:", "B: 1", false),
            ("A", "B: 1", "B: 2", true),
            ("A", "A: 1, 2", "A: 1\nA: 2", true),
            ("A", "A: 1,2", "A: 1 ,  2", true),
            ("A", "A: 1, 2", "A: 2, 1", false),
            ("A", "A: \"1, 2\"", "A: \"1,2\"", false),
            ("A, B", "A: 1\nB: 2", "B: 2\nA: 1", true),
            ("A, B", "A: 1\nB: 2", "A: 2\nB: 1", false),
            ("A, B", "A: 1", "B: 1", false),
            ("A", "A: 1\nConnection: A", "A: 1", false),
            ("Cookie", "Cookie: a=1, 2", "Cookie: a=1,2", false),
            ("Accept-Encoding", "Accept-Encoding: gzip, br", "Accept-Encoding: BR;q=1.0,gzip", true),
            ("Accept-Encoding", "Accept-Encoding: gzip, br", "Accept-Encoding: gzip, br;q=0", false),
            ("Accept-Encoding", "Accept-Encoding: br, br;q=0", "Accept-Encoding: br;q=0, br", false),
            ("Accept-Encoding", "Accept-Encoding: gzip, deflate", "Accept-Encoding: deflate,gzip", true),
            (
                "Accept-Encoding",
                "Accept-Encoding: gzip, deflate, br",
                "Accept-Encoding: br,gzip,deflate",
                true,
            ),
            (
                "Accept-Encoding",
                "Accept-Encoding: gzip, deflate, br, zstd",
                "Accept-Encoding: zstd,br,gzip,deflate",
                true,
            ),
            ("Accept-Encoding", "Accept-Encoding:", "B: 1", false),
            ("Accept-Language", "Accept-Language: en, de;q=0.5", "Accept-Language: De;q=0.50,EN", true),
            ("Accept-Language", "Accept-Language: en, de;q=0.5", "Accept-Language: en;q=0.5, de", false),
        ] {
            assert_eq!(shares(&format!("Vary: {name}"), first, second), expected, "{first:?} {second:?}");
        }
    }

    #[test]
    fn a_language_serves_everyone_who_likes_it_best() {
        for (first, second, expected) in [
            ("en, de", "fr;q=0.5, de", true),
            ("de", "de, fr", false),
            ("de", "de;q=0", false),
            ("de", "fr, de;q=0.9", false),
            ("fr, de;q=0.5", "de", false),
        ] {
            let [first, second] = [first, second].map(|value| format!("Accept-Language: {value}"));
            assert_eq!(
                shares("Vary: Accept-Language\nContent-Language: de", &first, &second),
                expected,
                "{first} {second}"
            );
        }
    }

    #[test]
    fn a_coding_serves_everyone_who_accepts_it() {
        for (second, expected) in [
            ("br, GZIP;q=0.1", true),
            ("*", true),
            ("br", false),
            ("gzip;q=0", false),
            ("identity, gzip;q=0.5", false),
        ] {
            let second = format!("Accept-Encoding: {second}");
            let response = "Vary: Accept-Encoding\nContent-Encoding: gzip";
            assert_eq!(shares(response, "Accept-Encoding: gzip, deflate", &second), expected, "{second}");
        }
    }

    #[test]
    fn forwarded_for_is_the_address_that_the_origin_sees() {
        let (response, sample) = (samples::response(200, "Vary: X-Forwarded-For"), Sample::new("GET /"));
        let variant = variant(&response, &sample.presented(), &samples::rules());
        assert!(matches(&variant, &Sample::new("GET /\nX-Forwarded-For: claimed").presented()));
        assert!(!matches(&variant, &Presented { client: [127, 0, 0, 2].into(), ..sample.presented() }));
    }

    proptest! {
        #[test]
        fn a_request_matches_its_own_variant(a in "[ -~]{0,12}", encoding in "[abq;=,.01 \"]{0,40}") {
            let lines = format!("A: {a}\nAccept-Encoding: {encoding}");
            prop_assert!(shares("Vary: a, accept-encoding, b", &lines, &lines));
        }

        #[test]
        fn values_never_run_into_each_other(one in ["[ab:]{0,2}", "[ab:]{0,2}"], other in ["[ab:]{0,2}", "[ab:]{0,2}"]) {
            let lines = |[a, b]: &[String; 2]| format!("A: {a}\nB: {b}");
            prop_assert_eq!(shares("Vary: A, B", &lines(&one), &lines(&other)), one == other);
        }
    }
}
