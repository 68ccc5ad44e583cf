//! Text with holes for what a pattern has captured and for facts about the request.

use super::expression::{Inputs, StringExpression};
use super::facts::Fact;
use super::pattern::Groups;
use super::tls_facts;

/// A text and what a pattern found in it.
#[derive(Clone, Copy, Default)]
pub struct Captured<'a>(Option<(&'a [u8], &'a Groups)>);

impl<'a> Captured<'a> {
    pub fn of(text: &'a [u8], groups: &'a Groups) -> Self {
        Self(Some((text, groups)))
    }

    pub(crate) fn group(self, number: usize) -> &'a [u8] {
        self.0.map_or(&[], |(text, groups)| &text[groups.range(number)])
    }

    pub(crate) fn last_group(self, numbers: &[usize]) -> &'a [u8] {
        numbers.iter().map(|&number| self.group(number)).rfind(|text| !text.is_empty()).unwrap_or_default()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    Text(String),
    /// From 10 up, those of a `RewriteCond`.
    Group(usize),
    /// The last of these that has captured anything. They share a name.
    LastGroup(Vec<usize>),
    Fact(Fact),
    /// Only rewriting has maps.
    Lookup(Box<Lookup>),
}

/// `${map:key|default}`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Lookup {
    pub(crate) map: String,
    pub(crate) key: Template,
    pub(crate) default: Template,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Template(pub(crate) Vec<Part>);

impl Template {
    pub(crate) fn literal(text: &str) -> Self {
        Self(vec![Part::Text(text.into())])
    }

    /// `hole` reads one from the front of what is left, if one is there, and returns the rest.
    pub(crate) fn parse(
        mut text: &str,
        hole: impl Fn(&str) -> Result<Option<(Part, &str)>, String>,
    ) -> Result<Self, String> {
        let mut parts = Vec::new();
        while let Some(letter) = text.chars().next() {
            let part;
            (part, text) = hole(text)?.unwrap_or((Part::Text(letter.into()), &text[letter.len_utf8()..]));
            match (parts.last_mut(), part) {
                (Some(Part::Text(before)), Part::Text(more)) => *before += &more,
                (_, part) => parts.push(part),
            }
        }
        Ok(Self(parts))
    }

    /// With `$0` to `$9`.
    pub(crate) fn with_groups(text: &str) -> Self {
        Self::parse(text, |text| Ok(group_hole(text))).unwrap_or_default()
    }

    /// Reads `$0` to `$9` in what has been taken for text so far.
    pub(crate) fn and_groups(self) -> Self {
        let split = |part| if let Part::Text(text) = &part { Self::with_groups(text).0 } else { vec![part] };
        Self(self.0.into_iter().flat_map(split).collect())
    }

    /// A value of `Header` or `RequestHeader`.
    pub(crate) fn field_value(text: &str) -> Result<Self, String> {
        if let Some(expression) = text.strip_prefix("expr=") {
            return StringExpression::template(expression);
        }
        Self::parse(text, |text| {
            let Some(format) = text.strip_prefix('%').filter(|format| !format.is_empty()) else {
                return Ok(None);
            };
            let variable = format.strip_prefix('{').and_then(|rest| rest.split_once('}'));
            Ok(Some(match (format.split_at_checked(1), variable) {
                (Some(("%", rest)), _) => (Part::Text("%".into()), rest),
                (Some(("t", rest)), _) => (Part::Fact(Fact::Time), rest),
                (_, Some(("REMOTE_USER", rest))) if rest.starts_with('e') => {
                    (Part::Fact(Fact::User), &rest[1..])
                }
                (_, Some((name, rest))) if rest.starts_with('e') => {
                    (Part::Fact(Fact::Variable(name.into(), "(null)")), &rest[1..])
                }
                (_, Some((name, rest))) if rest.starts_with('s') => match tls_facts::looked_up(name) {
                    // As a variable, one that is empty gets its stand-in.
                    Fact::Tls(_) => (Part::Fact(Fact::Variable(name.into(), "(null)")), &rest[1..]),
                    fact => (Part::Fact(fact), &rest[1..]),
                },
                _ => {
                    return Err(format!(
                        "{text:?} is not supported: the formats are %%, %t, %{{NAME}}e and %{{NAME}}s"
                    ));
                }
            }))
        })
    }

    pub fn facts(&self) -> impl Iterator<Item = &Fact> {
        self.0.iter().filter_map(|part| if let Part::Fact(fact) = part { Some(fact) } else { None })
    }

    pub(crate) fn has_groups(&self) -> bool {
        self.0.iter().any(|part| matches!(part, Part::Group(_) | Part::LastGroup(_)))
    }

    /// The text before the first hole.
    pub(crate) fn start(&self) -> &str {
        if let Some(Part::Text(text)) = self.0.first() { text } else { "" }
    }

    pub fn expand<'a>(&self, inputs: impl Into<Inputs<'a>>, captured: Captured<'_>, out: &mut Vec<u8>) {
        let inputs = inputs.into();
        for part in &self.0 {
            match part {
                Part::Text(text) => out.extend_from_slice(text.as_bytes()),
                Part::Group(number) => out.extend_from_slice(captured.group(*number)),
                Part::LastGroup(numbers) => out.extend_from_slice(captured.last_group(numbers)),
                Part::Fact(Fact::Computed(expression)) => expression.write(inputs, out),
                Part::Fact(fact) => fact.write(inputs.facts, out),
                Part::Lookup(_) => {}
            }
        }
    }
}

pub(crate) fn group_hole(text: &str) -> Option<(Part, &str)> {
    match text.as_bytes() {
        [b'$', digit @ b'0'..=b'9', ..] => Some((Part::Group((digit - b'0').into()), &text[2..])),
        [b'\\', b'$' | b'&' | b'%', ..] => Some((Part::Text(text[1..2].into()), &text[2..])),
        _ => None,
    }
}

pub(crate) fn fact_hole(text: &str) -> Result<Option<(Part, &str)>, String> {
    let hole = text.strip_prefix("%{").and_then(|rest| rest.split_once('}'));
    hole.map(|(name, rest)| Ok((Part::Fact(Fact::named(name)?), rest))).transpose()
}
