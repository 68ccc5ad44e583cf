//! A request's variables, which httpd calls its environment, and the rules that set them.

use std::cell::{Cell, Ref, RefCell};
use std::ops::Range;
use std::sync::Arc;

use super::facts::{Fact, Facts};
use super::pattern::{Groups, Pattern, TooComplex};
use super::template::{Captured, Template};
use super::{Audience, Reads};

/// Which assignments count.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// As in httpd, access rules come before `SetEnv` and `UnsetEnv`.
    Access,
    Last,
}

/// Read them through [`Facts`]. Names compare in any letter case. Reusing one allocates nothing.
#[derive(Clone, Debug, Default)]
pub struct Variables {
    table: RefCell<Table>,
    /// Most hits need no setter, so they run only when one of their variables is read.
    has_run: Cell<bool>,
    has_failed: Cell<bool>,
}

#[derive(Clone, Debug, Default)]
struct Table {
    bytes: Vec<u8>,
    assignments: Vec<Assignment>,
    /// Where those of `SetEnv` begin, if they have.
    unconditional: Option<usize>,
    scratch: [Vec<u8>; 2],
}

#[derive(Clone, Debug)]
struct Assignment {
    name: Range<usize>,
    change: Change<Range<usize>>,
    /// What decided it.
    reads: Reads,
}

#[derive(Clone, Debug)]
pub(crate) enum Change<T> {
    Set(T),
    Unset,
    /// The test failed, which says as much about the client as if it had passed.
    Skipped,
}

impl Table {
    fn append(&mut self, part: &[u8]) -> Range<usize> {
        self.bytes.extend_from_slice(part);
        self.bytes.len() - part.len()..self.bytes.len()
    }

    fn named(&self, name: &str, stage: Stage) -> impl DoubleEndedIterator<Item = &Assignment> {
        let end = self.unconditional.filter(|_| stage == Stage::Access).unwrap_or(self.assignments.len());
        let is_named = |own: &&Assignment| self.bytes[own.name.clone()].eq_ignore_ascii_case(name.as_bytes());
        self.assignments[..end].iter().filter(is_named)
    }

    fn last_change(&self, name: &str, stage: Stage) -> Option<Change<Range<usize>>> {
        self.named(name, stage)
            .map(|own| own.change.clone())
            .rfind(|change| !matches!(change, Change::Skipped))
    }
}

impl Variables {
    pub(crate) fn clear(&mut self) {
        let table = self.table.get_mut();
        table.bytes.clear();
        table.assignments.clear();
        table.unconditional = None;
        self.has_run.set(false);
        self.has_failed.set(false);
    }

    pub(crate) fn assign(&self, name: &str, change: Change<&[u8]>, reads: Reads) {
        let table = &mut *self.table.borrow_mut();
        let name = table.append(name.as_bytes());
        let change = match change {
            Change::Set(value) => Change::Set(table.append(value)),
            Change::Unset => Change::Unset,
            Change::Skipped => Change::Skipped,
        };
        table.assignments.push(Assignment { name, change, reads });
    }

    pub(crate) fn value(&self, name: &str, stage: Stage) -> Option<Ref<'_, [u8]>> {
        let value = Ref::filter_map(self.table.borrow(), |table| match table.last_change(name, stage)? {
            Change::Set(place) => Some(&table.bytes[place]),
            Change::Unset | Change::Skipped => None,
        });
        value.ok()
    }

    pub(crate) fn is_assigned(&self, name: &str) -> bool {
        self.table.borrow().last_change(name, Stage::Last).is_some()
    }

    pub(crate) fn reads_behind(&self, name: &str) -> Reads {
        self.table.borrow().named(name, Stage::Last).fold(Reads::NOTHING, |reads, own| reads.and(own.reads))
    }

    pub(crate) fn has_run(&self) -> bool {
        self.has_run.get()
    }

    /// Applies the setters, unless that has been done. Returns false if a pattern gave up.
    pub(crate) fn run(&self, setters: &[Arc<Setter>], facts: Facts<'_>) -> bool {
        if !setters.is_empty() && !self.has_run.replace(true) {
            let mut scratch = std::mem::take(&mut self.table.borrow_mut().scratch);
            let mut apply_all = |is_conditional: bool| {
                let mut chosen = setters.iter().filter(|setter| setter.test.is_some() == is_conditional);
                chosen.try_for_each(|setter| setter.apply(facts, self, &mut scratch))
            };
            // As in httpd, every SetEnvIf runs before any SetEnv.
            let conditional = apply_all(true);
            let count = self.table.borrow().assignments.len();
            self.table.borrow_mut().unconditional = Some(count);
            self.has_failed.set(conditional.and(apply_all(false)).is_err());
            self.table.borrow_mut().scratch = scratch;
        }
        !self.has_failed.get()
    }
}

/// `env=NAME` or `env=!NAME`.
#[derive(Clone, Debug)]
pub struct Condition {
    pub name: String,
    pub is_negated: bool,
}

impl Condition {
    pub(crate) fn parse(word: &str) -> Option<Self> {
        let name = word.get(4..).filter(|_| word[..4].eq_ignore_ascii_case("env="))?;
        Self::named(name)
    }

    pub(crate) fn named(text: &str) -> Option<Self> {
        let name = text.strip_prefix('!').unwrap_or(text);
        (!name.is_empty()).then(|| Self { name: name.into(), is_negated: name != text })
    }

    pub fn holds(&self, facts: Facts<'_>, stage: Stage) -> bool {
        facts.has_variable(&self.name, stage) != self.is_negated
    }
}

/// What a `SetEnvIf` looks at.
pub(crate) enum Subject {
    Fact(Fact),
    /// A request field, or else the variable of that name.
    Named(String),
    /// The last request field whose name matches.
    Matching(Pattern),
}

pub struct Setter {
    /// `None` for `SetEnv`.
    pub(crate) test: Option<(Subject, Pattern)>,
    pub(crate) assignments: Vec<(String, Option<Template>)>,
}

impl Setter {
    pub(crate) fn assigns(&self, name: &str) -> bool {
        self.assignments.iter().any(|(own, _)| own.eq_ignore_ascii_case(name))
    }

    /// What it reads narrows the audience only when one of its variables is read in turn.
    fn apply(
        &self,
        facts: Facts<'_>,
        variables: &Variables,
        [text, value]: &mut [Vec<u8>; 2],
    ) -> Result<(), TooComplex> {
        let audience = Audience::default();
        let facts = facts.narrowing(&audience).for_decision();
        let groups = self.judge(facts, text)?;
        for (name, template) in &self.assignments {
            let change = match (&groups, template) {
                (None, _) => Change::Skipped,
                (Some(_), None) => Change::Unset,
                (Some(groups), Some(template)) => {
                    value.clear();
                    template.expand(facts, Captured::of(text, groups), value);
                    Change::Set(&value[..])
                }
            };
            variables.assign(name, change, audience.reads());
        }
        Ok(())
    }

    /// If the test passes, what it found in `text`.
    fn judge(&self, facts: Facts<'_>, text: &mut Vec<u8>) -> Result<Option<Groups>, TooComplex> {
        text.clear();
        let Some((subject, pattern)) = &self.test else { return Ok(Some(Groups::default())) };
        subject.write(facts, text)?;
        let found = pattern.find(text)?;
        // Outside sections, httpd compares the path before it is decoded.
        let is_decoded_path = matches!(subject, Subject::Fact(Fact::Path)) && facts.raw_path() != &text[..];
        if found.is_none() && is_decoded_path && pattern.mentions_escapes() {
            facts.raw_path().clone_into(text);
            return pattern.find(text);
        }
        Ok(found)
    }
}

impl Subject {
    fn write(&self, facts: Facts<'_>, out: &mut Vec<u8>) -> Result<(), TooComplex> {
        match self {
            Self::Fact(fact) => fact.write(facts, out),
            Self::Named(name) if facts.write_field(name.as_bytes(), out) => {}
            Self::Named(name) => _ = facts.write_variable(name, "", out),
            Self::Matching(pattern) => {
                for field in facts.fields() {
                    if pattern.matches(field.spelling)? {
                        field.value.clone_into(out);
                    }
                }
            }
        }
        Ok(())
    }
}
