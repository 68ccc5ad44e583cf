//! httpd's expressions. They are compiled once, and evaluating one allocates nothing once a worker's buffers have grown.
//!
//! They learn about a request only through [`Facts`], so whatever one reads narrows the audience.

mod evaluation;
mod foresight;
mod functions;
mod parser;
mod tree;
mod wildcards;
mod words;

use std::fmt;
use std::sync::Arc;

use super::facts::{Fact, Facts};
use super::pattern::{Groups, TooComplex};
use super::template::{Part, Template};
use super::variables::{Condition, Stage};
use evaluation::{Evaluation, Scratch};
use parser::Parser;
use tree::{Compiled, Node, Word};

/// Appends the value that has this name, and returns whether there is one.
pub type Lookup<'a> = &'a dyn Fn(&[u8], &mut Vec<u8>) -> bool;

/// All that an expression can read.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub facts: Facts<'a>,
    /// The status and the fields. Without a response, they read as 200 and none.
    pub response: Option<(u16, Lookup<'a>)>,
    /// In place of the request's own.
    pub variables: Option<Lookup<'a>>,
    /// Likewise, after a rewrite.
    pub query: Option<&'a [u8]>,
}

impl<'a> From<Facts<'a>> for Inputs<'a> {
    fn from(facts: Facts<'a>) -> Self {
        Self { facts, response: None, variables: None, query: None }
    }
}

/// One that is true or false.
#[derive(Clone)]
pub struct Expression(Arc<Compiled<Node>>);

impl Expression {
    pub fn parse(text: &str) -> Result<Self, String> {
        Parser::new(text, false).compile(Parser::condition).map(|compiled| Self(compiled.into()))
    }

    /// For a page's own text, which may learn nothing of the server's files and environment, or of passwords.
    pub fn parse_restricted(text: &str) -> Result<Self, String> {
        Parser::new(text, true).compile(Parser::condition).map(|compiled| Self(compiled.into()))
    }

    /// It fails if a pattern gives up, a value outgrows its bound, or it needs an address that is not known.
    pub fn holds<'a>(&self, inputs: impl Into<Inputs<'a>>) -> Result<bool, TooComplex> {
        Ok(self.capture(inputs, &mut Scratch::take().0)?.0)
    }

    /// Also gives the groups of the last pattern that has any, if it matched. They lie in `subject`.
    pub fn capture<'a>(
        &self,
        inputs: impl Into<Inputs<'a>>,
        subject: &mut Vec<u8>,
    ) -> Result<(bool, Option<Groups>), TooComplex> {
        self.capture_after(None, inputs.into(), subject)
    }

    /// The same, where back-references start as the `groups` that an earlier one has left in `subject`.
    pub fn capture_after(
        &self,
        groups: Option<Groups>,
        inputs: Inputs<'_>,
        subject: &mut Vec<u8>,
    ) -> Result<(bool, Option<Groups>), TooComplex> {
        let mut evaluation = Evaluation { inputs, subject, groups };
        Ok((evaluation.judge(&self.0.root, &mut Scratch::take().0)?, evaluation.groups))
    }

    pub fn text(&self) -> &str {
        &self.0.text
    }

    pub fn reads_response(&self) -> bool {
        self.0.notes.reads_response
    }

    pub fn reads_user(&self) -> bool {
        self.0.notes.facts.contains(&Fact::User)
    }

    /// Whether it reads more than variables.
    pub fn reads_facts(&self) -> bool {
        !self.0.notes.facts.is_empty()
    }

    /// Whether what it captures may have had its escapes decoded.
    pub fn reads_decoded(&self) -> bool {
        self.0.notes.decodes || self.0.notes.facts.iter().any(|fact| matches!(fact, Fact::Path | Fact::File))
    }

    /// The request fields that other caches must be told of.
    pub fn varies_by(&self) -> impl Iterator<Item = &str> {
        self.0.notes.varies_by.iter().map(String::as_str)
    }
}

/// One that gives text, such as `https://%{HTTP_HOST}/%{tolower:%{REQUEST_URI}}`.
#[derive(Clone)]
pub struct StringExpression(Arc<Compiled<Word>>);

impl StringExpression {
    pub fn parse(text: &str) -> Result<Self, String> {
        Parser::new(text, false).compile(Parser::whole_string).map(|compiled| Self(compiled.into()))
    }

    /// Appends the value, or nothing if it outgrows its bound. The caller must escape it for its place.
    pub fn write<'a>(&self, inputs: impl Into<Inputs<'a>>, out: &mut Vec<u8>) {
        let start = out.len();
        let evaluation = Evaluation { inputs: inputs.into(), subject: &mut Vec::new(), groups: None };
        if evaluation.write(&self.0.root, out).is_err() {
            out.truncate(start);
        }
    }

    /// The value, if it is the same for every request.
    pub fn constant(&self) -> Option<&[u8]> {
        self.0.root.constant()
    }

    pub fn reads_user(&self) -> bool {
        self.0.notes.facts.contains(&Fact::User)
    }

    /// Text, plain variables and `$0` to `$9` become parts of their own, so that each can be treated by its kind.
    pub(crate) fn template(text: &str) -> Result<Template, String> {
        let mut parser = Parser::new(text, false);
        let mut parts = Vec::new();
        while let Some(compiled) = parser.next_piece()? {
            let part = match (&compiled.root, parts.last_mut()) {
                (Word::Text(bytes), last) if let Ok(text) = str::from_utf8(bytes) => {
                    if let Some(Part::Text(before)) = last {
                        *before += text;
                        continue;
                    }
                    Part::Text(text.into())
                }
                (Word::Fact(fact), _) => Part::Fact(fact.clone()),
                (Word::Group(number), _) => Part::Group(*number),
                _ => Part::Fact(Fact::Computed(Self(compiled.into()))),
            };
            parts.push(part);
        }
        Ok(Template(parts))
    }
}

impl PartialEq for StringExpression {
    fn eq(&self, other: &Self) -> bool {
        self.0.text == other.0.text
    }
}

impl Eq for StringExpression {}

impl fmt::Debug for StringExpression {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.text.fmt(formatter)
    }
}

impl fmt::Debug for Expression {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text().fmt(formatter)
    }
}

/// The last word of a `Header` or a `CustomLog`.
#[derive(Clone, Debug)]
pub enum Clause {
    Variable(Condition),
    Expression(Expression),
}

impl Clause {
    pub(crate) fn parse(word: &str) -> Result<Self, String> {
        match word.split_at_checked("expr=".len()) {
            Some((start, text)) if start.eq_ignore_ascii_case("expr=") => {
                Expression::parse(text).map(Self::Expression)
            }
            _ => Condition::parse(word).map(Self::Variable).ok_or_else(|| {
                format!("{word:?} is not env=NAME or expr=CONDITION. A value with spaces needs quotes")
            }),
        }
    }

    /// As in httpd, an expression that fails does not hold.
    pub fn holds(&self, inputs: Inputs<'_>) -> bool {
        match self {
            Self::Variable(condition) => condition.holds(inputs.facts, Stage::Last),
            Self::Expression(expression) => expression.holds(inputs) == Ok(true),
        }
    }

    pub fn expression(&self) -> Option<&Expression> {
        if let Self::Expression(expression) = self { Some(expression) } else { None }
    }
}
