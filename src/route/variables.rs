//! A request's variables, which httpd calls its environment, and the rules that set them.

use std::cell::{Cell, Ref, RefCell};
use std::ops::Range;
use std::sync::Arc;

use super::expression::Expression;
use super::facts::{Fact, Facts};
use super::lineage::Inherited;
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

/// What has made an assignment. A later kind outranks an earlier one, whenever it ran.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Assigner {
    EarlierRequest,
    HostRule,
    SetEnvIf,
    SectionRule,
    SetEnv,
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
    /// The first path that a rule has tested, and that a helper must look at. Usually empty.
    awaited_file: Vec<u8>,
    scratch: [Vec<u8>; 2],
}

#[derive(Clone, Debug)]
struct Assignment {
    name: Range<usize>,
    change: Change<Range<usize>>,
    assigner: Assigner,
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

    fn named(&self, name: &str, stage: Stage) -> impl Iterator<Item = &Assignment> {
        self.assignments.iter().filter(move |own| {
            (stage == Stage::Last || own.assigner != Assigner::SetEnv)
                && self.bytes[own.name.clone()].eq_ignore_ascii_case(name.as_bytes())
        })
    }

    fn last_change(&self, name: &str, stage: Stage) -> Option<Change<Range<usize>>> {
        let changes = self.named(name, stage).filter(|own| !matches!(own.change, Change::Skipped));
        changes.max_by_key(|own| own.assigner).map(|own| own.change.clone())
    }
}

impl Variables {
    pub(crate) fn clear(&mut self) {
        let table = self.table.get_mut();
        table.bytes.clear();
        table.assignments.clear();
        table.awaited_file.clear();
        self.has_run.set(false);
        self.has_failed.set(false);
    }

    /// After a host's own setters have run for its rewrite rules. They run again with those of the sections.
    pub(crate) fn forget_setters(&mut self) {
        if self.has_run.take() {
            self.table.get_mut().assignments.retain(|own| own.assigner <= Assigner::HostRule);
        }
    }

    pub(crate) fn inherit(&self, variables: &[Inherited]) {
        for Inherited { name, value, reads } in variables {
            self.assign(
                name,
                value.as_deref().map_or(Change::Skipped, Change::Set),
                Assigner::EarlierRequest,
                *reads,
            );
        }
    }

    /// All of them as httpd hands them to an internal redirect: with `REDIRECT_` before each name.
    pub(crate) fn bequeath(&self) -> Vec<Inherited> {
        let table = self.table.borrow();
        let mut names: Vec<_> =
            table.assignments.iter().map(|own| table.bytes[own.name.clone()].to_ascii_uppercase()).collect();
        names.sort_unstable();
        names.dedup();
        let inherited = |name: &str| Inherited {
            name: format!("REDIRECT_{name}"),
            value: self.value(name, Stage::Last).map(|value| value.to_vec()),
            reads: self.reads_behind(name),
        };
        names.iter().map(|name| inherited(&String::from_utf8_lossy(name))).collect()
    }

    pub(crate) fn await_file(&self, path: &[u8]) {
        let awaited = &mut self.table.borrow_mut().awaited_file;
        if awaited.is_empty() {
            awaited.extend_from_slice(path);
        }
    }

    pub(crate) fn awaited_file(&self) -> Option<Vec<u8>> {
        Some(&self.table.borrow().awaited_file).filter(|path| !path.is_empty()).cloned()
    }

    pub(crate) fn assign(&self, name: &str, change: Change<&[u8]>, assigner: Assigner, reads: Reads) {
        let table = &mut *self.table.borrow_mut();
        let name = table.append(name.as_bytes());
        let change = match change {
            Change::Set(value) => Change::Set(table.append(value)),
            Change::Unset => Change::Unset,
            Change::Skipped => Change::Skipped,
        };
        table.assignments.push(Assignment { name, change, assigner, reads });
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
            self.has_failed.set(apply_all(true).and(apply_all(false)).is_err());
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

pub(crate) enum Trigger {
    Match(Subject, Pattern),
    Expression(Expression),
}

pub struct Setter {
    /// `None` for `SetEnv`.
    pub(crate) test: Option<Trigger>,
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
            let assigner = if self.test.is_some() { Assigner::SetEnvIf } else { Assigner::SetEnv };
            variables.assign(name, change, assigner, audience.reads());
        }
        Ok(())
    }

    /// If the test passes, what it found in `text`.
    fn judge(&self, facts: Facts<'_>, text: &mut Vec<u8>) -> Result<Option<Groups>, TooComplex> {
        text.clear();
        let (subject, pattern) = match &self.test {
            None => return Ok(Some(Groups::default())),
            Some(Trigger::Match(subject, pattern)) => (subject, pattern),
            Some(Trigger::Expression(expression)) => {
                let (holds, groups) = expression.capture(facts, text)?;
                return Ok(holds.then(|| groups.unwrap_or_default()));
            }
        };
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
