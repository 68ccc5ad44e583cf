//! Judging conditions and writing words.

use std::cell::RefCell;
use std::net::IpAddr;

use super::Inputs;
use super::tree::{Node, Test, Word};
use crate::http::{HEAD_LIMIT_BYTES, write};
use crate::route::facts::Fact;
use crate::route::pattern::{Groups, TooComplex};
use crate::route::rewriting::leading_number;

/// Calls and back-references can multiply a value's length.
const VALUE_LIMIT_BYTES: usize = 8 * HEAD_LIMIT_BYTES;

thread_local! {
    /// Several are in use at once, as reading a variable can run a `SetEnvIfExpr`.
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// An empty buffer that goes back to its worker.
pub(super) struct Scratch(pub(super) Vec<u8>);

impl Scratch {
    pub(super) fn take() -> Self {
        Self(SPARE.with_borrow_mut(Vec::pop).unwrap_or_default())
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.0.clear();
        SPARE.with_borrow_mut(|spare| spare.push(std::mem::take(&mut self.0)));
    }
}

pub(super) struct Evaluation<'a, 'b> {
    pub(super) inputs: Inputs<'a>,
    /// What `groups` lie in.
    pub(super) subject: &'b mut Vec<u8>,
    pub(super) groups: Option<Groups>,
}

impl Evaluation<'_, '_> {
    pub(super) fn judge(&mut self, node: &Node, scratch: &mut Vec<u8>) -> Result<bool, TooComplex> {
        match node {
            Node::Constant(value) => Ok(*value),
            Node::Not(inner) => Ok(!self.judge(inner, scratch)?),
            Node::Series { members, decisive } => {
                for member in members {
                    if self.judge(member, scratch)? == *decisive {
                        return Ok(*decisive);
                    }
                }
                Ok(!decisive)
            }
            Node::Test(word, test) => {
                scratch.clear();
                self.write(word, scratch)?;
                self.passes(test, scratch)
            }
        }
    }

    fn passes(&mut self, test: &Test, text: &mut Vec<u8>) -> Result<bool, TooComplex> {
        let address = || Some(str::from_utf8(text).ok()?.parse::<IpAddr>().ok()?.to_canonical());
        Ok(match test {
            Test::Pattern(pattern) if pattern.has_groups() => {
                self.groups = pattern.find(text)?;
                self.subject.clone_from(text);
                self.groups.is_some()
            }
            Test::Pattern(pattern) => pattern.matches(text)?,
            Test::Network(network) => address().is_some_and(|address| network.contains(&address)),
            // Either answer could let in a client that a proxy has not named.
            Test::ClientNetwork(network) => network.contains(&address().ok_or(TooComplex)?),
            Test::File(test) => test.passes(self.inputs.facts.file_status(text)),
            Test::Empty => text.is_empty(),
            Test::Truthy => {
                !["", "0", "off", "false", "no"].iter().any(|word| text.eq_ignore_ascii_case(word.as_bytes()))
            }
            Test::Text(..) | Test::Number(..) | Test::Among(_) | Test::Wildcards(..) => {
                self.compare(test, text)?
            }
        })
    }

    /// Whether `text` passes against any of the test's operands, each of which is written after it.
    fn compare(&self, test: &Test, text: &mut Vec<u8>) -> Result<bool, TooComplex> {
        let length = text.len();
        for operand in test.operands() {
            text.truncate(length);
            self.write(operand, text)?;
            let (own, other) = text.split_at(length);
            let passes = match test {
                Test::Text(orders, _) => orders.contains(&own.cmp(other)),
                Test::Number(orders, _) => orders.contains(&leading_number(own).cmp(&leading_number(other))),
                Test::Wildcards(wildcards, _) => wildcards.matches(other, own)?,
                _ => own == other,
            };
            if passes {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(super) fn write(&self, word: &Word, out: &mut Vec<u8>) -> Result<(), TooComplex> {
        let (Inputs { facts, response, query, .. }, start) = (self.inputs, out.len());
        match word {
            Word::Text(text) => out.extend_from_slice(text),
            Word::Fact(Fact::Query) if let Some(query) = query => {
                // It comes from the client's.
                facts.target();
                out.extend_from_slice(query);
            }
            Word::Fact(fact) => fact.write(facts, out),
            Word::Status => write::decimal(out, response.map_or(200, |(status, _)| status)),
            Word::Group(number) => {
                out.extend_from_slice(&self.subject[self.groups.map_or(0..0, |groups| groups.range(*number))])
            }
            Word::Call(function, argument) => {
                let mut value = Scratch::take();
                self.write(argument, &mut value.0)?;
                function.apply(&value.0, self.inputs, out);
            }
            Word::Joined(words) => {
                for word in words {
                    self.write(word, out)?;
                    within_limit(out.len() - start)?;
                }
            }
        }
        within_limit(out.len() - start)
    }
}

fn within_limit(length: usize) -> Result<(), TooComplex> {
    if length > VALUE_LIMIT_BYTES { Err(TooComplex) } else { Ok(()) }
}
