//! Expressions about a response that is still to come. The partition must be known before the cache is asked,
//! so it gets just enough of the request that all who share it would get the same from any one response.

use super::evaluation::{Evaluation, Scratch};
use super::tree::{Node, Word};
use super::{Expression, StringExpression};
use crate::route::Reads;
use crate::route::facts::Facts;
use crate::route::pattern::TooComplex;

impl Expression {
    /// The outcome, if no response could change it. The caller records that. Otherwise this records what is needed.
    pub fn rehearse(&self, facts: Facts<'_>) -> Option<bool> {
        let Self(compiled) = self;
        if !compiled.notes.reads_response {
            return Some(self.holds(facts.for_decision()) == Ok(true));
        }
        // A back-reference needs more of an earlier test than its outcome.
        let by_outcomes = !compiled.notes.has_back_references;
        if by_outcomes && let Ok(Some(outcome)) = foresee(&compiled.root, facts) {
            return Some(outcome);
        }
        record(&compiled.root, facts, by_outcomes);
        None
    }
}

impl StringExpression {
    /// Reads all that it will read of the request.
    pub fn rehearse(&self, facts: Facts<'_>) {
        read(&self.0.root, facts);
    }
}

/// `None` if it depends on the response. Tests run in the order in which they will, so that those that fail are
/// found: none is passed over unless it will be then.
fn foresee(node: &Node, facts: Facts<'_>) -> Result<Option<bool>, TooComplex> {
    Ok(match node {
        Node::Constant(value) => Some(*value),
        Node::Not(inner) => foresee(inner, facts)?.map(|outcome| !outcome),
        Node::Series { members, decisive } => {
            let mut outcome = Some(!decisive);
            for member in members {
                match foresee(member, facts)? {
                    Some(own) if own == *decisive => return Ok(Some(own)),
                    Some(_) => {}
                    None => outcome = None,
                }
            }
            outcome
        }
        Node::Test(word, test)
            if word.is_foreseeable() && test.operands().iter().all(Word::is_foreseeable) =>
        {
            let (inputs, mut subject) = (facts.for_decision().into(), Scratch::take());
            Some(
                Evaluation { inputs, subject: &mut subject.0, groups: None }
                    .judge(node, &mut Scratch::take().0)?,
            )
        }
        Node::Test(..) => None,
    })
}

/// Records the outcome of each part that has one already, and the values that the other tests will read.
fn record(node: &Node, facts: Facts<'_>, by_outcomes: bool) {
    match (if by_outcomes { foresee(node, facts) } else { Ok(None) }, node) {
        (Ok(Some(outcome)), _) => facts.share(if outcome { b"1" } else { b"0" }),
        (_, Node::Constant(_)) => {}
        (_, Node::Not(inner)) => record(inner, facts, by_outcomes),
        (_, Node::Series { members, .. }) => {
            facts.share(b"(");
            members.iter().for_each(|member| record(member, facts, by_outcomes));
        }
        (_, Node::Test(word, test)) => {
            facts.share(b"?");
            [word].into_iter().chain(test.operands()).for_each(|word| read(word, facts));
        }
    }
}

fn read(word: &Word, facts: Facts<'_>) {
    match word {
        Word::Joined(words) => words.iter().for_each(|word| read(word, facts)),
        _ if word.is_foreseeable() => {
            let evaluation = Evaluation { inputs: facts.into(), subject: &mut Vec::new(), groups: None };
            // One that is too long now will be so again.
            let _ = evaluation.write(word, &mut Scratch::take().0);
        }
        // Only the response will say which field or variable is meant.
        Word::Call(function, _) if function.reads_request() => {
            facts.narrow(Reads::CLIENT.and(Reads::UNRECORDED))
        }
        Word::Call(_, argument) => read(argument, facts),
        _ => {}
    }
}
