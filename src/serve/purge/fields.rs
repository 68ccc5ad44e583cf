//! The fields of a purge request. One that may change its meaning is either understood or refused.

use super::{OtherPattern, pattern};
use crate::http::{Field, Fields};
use crate::policy::tags;
use crate::store::{Purge, Selector};
use crate::telemetry::log::Quoted;

/// These select what to remove, although their names do not say so.
const FOREIGN_SELECTORS: [&str; 3] = ["X-Host", "X-Url", "X-Content-Type"];
/// Tracing libraries add it to every request that an application makes.
const TRACING_FIELD: &[u8] = b"X-Datadog-Tags";

#[derive(Debug, thiserror::Error)]
pub(super) enum NotUnderstood {
    #[error("the field {} is not supported", Quoted(.0))]
    Field(Vec<u8>),
    #[error("{} is not a known value of {}", Quoted(.value), Quoted(.name))]
    Value { name: Vec<u8>, value: Vec<u8> },
    #[error("{} is a pattern. Only a list of tags is understood", Quoted(.0))]
    TagPattern(Vec<u8>),
    #[error("X-Url is {}. Only .* and patterns that start with ^/ are understood", Quoted(.0))]
    PathPattern(Vec<u8>),
    #[error("it is a purge by tags, and names none")]
    NoTags,
    #[error("{0}")]
    Ambiguous(&'static str),
    #[error(transparent)]
    UrlPattern(#[from] OtherPattern),
}

impl NotUnderstood {
    fn value_of(field: Field<'_>) -> Self {
        Self::Value { name: field.spelling.into(), value: field.value.into() }
    }
}

/// The value of `X-Purge-Method`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    Url,
    Expression,
    Tags,
}

/// What a BAN must match. One for the type of content is widened to all types.
#[derive(Default)]
pub(super) struct Patterns {
    pub(super) host: Option<Vec<u8>>,
    pub(super) url: Option<Vec<u8>>,
}

#[derive(Default)]
pub(super) struct Instructions {
    pub(super) style: Option<Style>,
    pub(super) is_soft: bool,
    pub(super) clears_cache: bool,
    /// `None` without any field for them. Each is soft only if its own field says so.
    pub(super) tags: Option<Vec<Purge>>,
    /// Only for a BAN.
    pub(super) patterns: Option<Patterns>,
}

impl Instructions {
    /// `sent` are the fields before the configuration's edits. What only those add is meant for the origin.
    pub(super) fn read(fields: Fields<'_>, sent: Fields<'_>, is_ban: bool) -> Result<Self, NotUnderstood> {
        let mut instructions = Self::default();
        for field in fields.iter() {
            let is_known = instructions.take(field)? || (is_ban && instructions.take_pattern(field)?);
            if !is_known && is_about_purging(field) && sent.spelt(field.spelling).next().is_some() {
                return Err(NotUnderstood::Field(field.spelling.into()));
            }
        }
        Ok(instructions)
    }

    /// Returns whether the field is known.
    fn take(&mut self, field: Field<'_>) -> Result<bool, NotUnderstood> {
        let holds_tags = is_one_of(field, &tags::FIELDS);
        if is_one_of(field, &["X-Magento-Tags-Pattern", "X-Pool"]) && pattern::matches_anything(field.value) {
            self.add_tag(
                &if field.is(b"X-Pool") { tags::of_pool(b"") } else { Purge::ANY_TAG.into() },
                false,
            );
        } else if is_one_of(field, &["X-Magento-Tags-Pattern", "X-Pool", "ApiPlatform-Ban-Regex"])
            || (holds_tags && pattern::has_boundary(field.value))
        {
            self.take_tag_pattern(field)?;
        } else if holds_tags {
            self.take_tags(field, field.is(b"xkey-softpurge"))?;
        } else if field.is(b"X-Cache-Tags-Pattern") {
            // Its sender escapes nothing, so a dot is a dot.
            if field.value.iter().any(|byte| b"*+?()[]{}^$\\".contains(byte)) {
                return Err(NotUnderstood::TagPattern(field.value.into()));
            }
            self.take_tags(field, false)?;
        } else if is_one_of(field, &["Soft-Purge", "Fastly-Soft-Purge"]) {
            self.is_soft |= switch(field)?;
        } else if field.is(b"Clear-Cache") {
            self.clears_cache |= switch(field)?;
        } else if field.is(b"X-Purge-Method") {
            let style = style(field)?;
            if self.style.replace(style).is_some_and(|earlier| earlier != style) {
                return Err(NotUnderstood::Ambiguous("X-Purge-Method has several values"));
            }
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Returns whether the field is known.
    fn take_pattern(&mut self, field: Field<'_>) -> Result<bool, NotUnderstood> {
        if !is_one_of(field, &FOREIGN_SELECTORS) {
            return Ok(false);
        }
        let Patterns { host, url } = self.patterns.get_or_insert_default();
        let place = if field.is(b"X-Host") { host } else { url };
        if !field.is(b"X-Content-Type") && place.replace(field.value.into()).is_some() {
            return Err(NotUnderstood::Ambiguous("X-Host and X-Url cannot be repeated"));
        }
        Ok(true)
    }

    fn add_tag(&mut self, tag: &[u8], is_soft: bool) {
        self.tags.get_or_insert_default().push(Purge { selector: Selector::Tag, text: tag.into(), is_soft });
    }

    fn take_tag_pattern(&mut self, field: Field<'_>) -> Result<(), NotUnderstood> {
        let literals =
            pattern::literals(field.value).ok_or_else(|| NotUnderstood::TagPattern(field.value.into()))?;
        self.tags.get_or_insert_default();
        // A response's tags are split in the same way.
        for word in literals.iter().flat_map(|literal| tags::split(literal)) {
            let tag = if field.is(b"X-Pool") { tags::of_pool(word) } else { word.into() };
            self.add_tag(&tag, field.is(b"xkey-softpurge"));
        }
        Ok(())
    }

    fn take_tags(&mut self, field: Field<'_>, is_soft: bool) -> Result<(), NotUnderstood> {
        self.tags.get_or_insert_default();
        let mut add = |tag: &[u8]| self.add_tag(tag, is_soft);
        for word in tags::split(field.value) {
            if is_pattern(word) {
                return Err(NotUnderstood::TagPattern(field.value.into()));
            }
            // A bar separates tags, but a response's tag may also hold one.
            add(word);
            if word.contains(&b'|') {
                word.split(|&byte| byte == b'|').filter(|tag| !tag.is_empty()).for_each(&mut add);
            }
            if field.is(b"X-LiteSpeed-Tag") {
                word.strip_prefix(b"public:").into_iter().for_each(&mut add);
            }
        }
        Ok(())
    }
}

fn is_one_of(field: Field<'_>, names: &[&str]) -> bool {
    names.iter().any(|name| field.is(name.as_bytes()))
}

fn switch(field: Field<'_>) -> Result<bool, NotUnderstood> {
    match &field.value.to_ascii_lowercase()[..] {
        b"1" | b"true" | b"yes" | b"on" => Ok(true),
        b"0" | b"false" | b"no" | b"off" => Ok(false),
        _ => Err(NotUnderstood::value_of(field)),
    }
}

fn style(field: Field<'_>) -> Result<Style, NotUnderstood> {
    match &field.value.to_ascii_lowercase()[..] {
        b"default" | b"exact" => Ok(Style::Url),
        b"regex" => Ok(Style::Expression),
        b"tags" => Ok(Style::Tags),
        _ => Err(NotUnderstood::value_of(field)),
    }
}

/// Real tags hold dots, brackets and the backslashes of PHP's class names, so those alone prove nothing.
fn is_pattern(word: &[u8]) -> bool {
    const SIGNS: [&str; 11] = ["*", "(^", "($", "$)", "(?", ".+", "]+", ")+", ")?", "\\d+", "\\w+"];
    let has_sign = SIGNS.iter().any(|sign| memchr::memmem::find(word, sign.as_bytes()).is_some());
    let is_anchored = word.starts_with(b"^") || word.ends_with(b"$") || word.ends_with(b"\\b");
    let has_escape = word.windows(2).any(|pair| pair[0] == b'\\' && pair[1].is_ascii_punctuation());
    let has_group = word.contains(&b'|') && word.contains(&b'(');
    has_sign || is_anchored || has_escape || has_group
}

/// Whether an unknown field is likely to say what is to be removed, or how.
fn is_about_purging(field: Field<'_>) -> bool {
    let name = String::from_utf8_lossy(field.spelling).to_ascii_lowercase();
    let mut words = name.split(|letter: char| !letter.is_ascii_alphanumeric());
    let contains_any = |parts: &[&str]| parts.iter().any(|part| name.contains(part));
    // Such as X-Purge-Token, which only says who asks.
    let is_credential = contains_any(&["token", "secret", "password", "auth", "signature"]);
    let names_selector = words.any(|word| matches!(word, "ban" | "bans" | "tag") || word.ends_with("tags"))
        || contains_any(&["xkey", "cachetag", "surrogate-key", "surrogate_key", "regex"]);
    let names_purge = contains_any(&["purge", "invalidat"]) && !is_credential;
    (names_selector || names_purge || is_one_of(field, &FOREIGN_SELECTORS)) && !field.is(TRACING_FIELD)
}
