//! A request's variables, which httpd calls its environment, and the rules that set them.

use std::ops::Range;

use super::pattern::{Groups, Pattern, TooComplex};
use super::template::{Captured, Fact, Facts, Template};

/// Names compare in any letter case. Reusing one allocates nothing.
#[derive(Clone, Debug, Default)]
pub struct Variables {
    bytes: Vec<u8>,
    /// Each assignment in turn: a name, and its value unless it was unset.
    assignments: Vec<(Range<usize>, Option<Range<usize>>)>,
    /// How many of them `SetEnvIf` made. They come first.
    conditional: usize,
}

impl Variables {
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.assignments.clear();
        self.conditional = 0;
    }

    pub fn is_empty(&self) -> bool {
        self.assignments.is_empty()
    }

    pub fn set(&mut self, name: &str, value: Option<&[u8]>) {
        let mut append = |part: &[u8]| {
            self.bytes.extend_from_slice(part);
            self.bytes.len() - part.len()..self.bytes.len()
        };
        self.assignments.push((append(name.as_bytes()), value.map(append)));
    }

    pub(super) fn end_conditional(&mut self) {
        self.conditional = self.assignments.len();
    }

    /// As in httpd, access rules come before `SetEnv` and `UnsetEnv`.
    pub fn is_set_for_access(&self, name: &str) -> bool {
        self.last_among(&self.assignments[..self.conditional], name).flatten().is_some()
    }

    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.last_assignment(name).flatten()
    }

    /// Tells a variable that was unset from one that no rule has mentioned.
    pub fn last_assignment(&self, name: &str) -> Option<Option<&[u8]>> {
        self.last_among(&self.assignments, name)
    }

    fn last_among(
        &self,
        assignments: &[(Range<usize>, Option<Range<usize>>)],
        name: &str,
    ) -> Option<Option<&[u8]>> {
        let is_named = |place: &Range<usize>| self.bytes[place.clone()].eq_ignore_ascii_case(name.as_bytes());
        let (_, value) = assignments.iter().rfind(|(place, _)| is_named(place))?;
        Some(value.clone().map(|place| &self.bytes[place]))
    }
}

/// `env=NAME` or `env=!NAME`.
#[derive(Clone, Debug)]
pub struct Condition {
    pub name: String,
    pub is_negated: bool,
}

impl Condition {
    pub(super) fn parse(word: &str) -> Option<Self> {
        let name = word.get(4..).filter(|_| word[..4].eq_ignore_ascii_case("env="))?;
        Self::named(name)
    }

    pub(super) fn named(text: &str) -> Option<Self> {
        let name = text.strip_prefix('!').unwrap_or(text);
        (!name.is_empty()).then(|| Self { name: name.into(), is_negated: name != text })
    }

    pub fn holds(&self, variables: &Variables) -> bool {
        variables.get(&self.name).is_some() != self.is_negated
    }
}

/// What a `SetEnvIf` looks at.
pub(super) enum Subject {
    Fact(Fact),
    /// A request field, or else the variable of that name.
    Named(String),
    /// The last request field whose name matches.
    Matching(Pattern),
}

pub struct Setter {
    /// `None` for `SetEnv`.
    pub(super) test: Option<(Subject, Pattern)>,
    pub(super) assignments: Vec<(String, Option<Template>)>,
}

impl Setter {
    /// `scratch` saves an allocation.
    pub(super) fn apply(
        &self,
        facts: Facts<'_>,
        variables: &mut Variables,
        [text, value]: &mut [Vec<u8>; 2],
    ) -> Result<(), TooComplex> {
        text.clear();
        let mut groups = Groups::default();
        if let Some((subject, pattern)) = &self.test {
            subject.write(Facts { variables, ..facts }, text)?;
            let mut found = pattern.find(text)?;
            // Outside sections, httpd compares the path before it is decoded.
            let sent = facts.presented.request.target().path;
            if found.is_none()
                && matches!(subject, Subject::Fact(Fact::Path))
                && sent != &text[..]
                && pattern.mentions_escapes()
            {
                sent.clone_into(text);
                found = pattern.find(text)?;
            }
            let Some(found) = found else { return Ok(()) };
            groups = found;
        }
        for (name, template) in &self.assignments {
            value.clear();
            if let Some(template) = template {
                template.expand(Facts { variables, ..facts }, Captured::of(text, &groups), value);
            }
            variables.set(name, template.as_ref().map(|_| &value[..]));
        }
        Ok(())
    }
}

impl Subject {
    fn write(&self, facts: Facts<'_>, out: &mut Vec<u8>) -> Result<(), TooComplex> {
        match self {
            Self::Fact(fact) => fact.write(facts, out),
            Self::Named(name) if facts.write_field(name.as_bytes(), out) => {}
            Self::Named(name) => out.extend_from_slice(facts.variables.get(name).unwrap_or_default()),
            Self::Matching(pattern) => {
                for field in facts.presented.believed_fields() {
                    if pattern.matches(field.spelling)? {
                        field.value.clone_into(out);
                    }
                }
            }
        }
        Ok(())
    }
}
