//! Judging a rule's `RewriteCond` lines.

use super::holes::{Kind, Sources};
use super::rules::{Rule, Test};
use crate::http::write;
use crate::route::expression::Inputs;
use crate::route::facts::{Fact, Facts};
use crate::route::pattern::{Groups, TooComplex};
use crate::route::template::Captured;

impl Rule {
    /// If its conditions hold: the groups of the last that captured, and the kind of its subject.
    pub(super) fn judge(
        &self,
        sources: Sources<'_>,
        tested: &mut Vec<u8>,
        captured: &mut Vec<u8>,
    ) -> Result<Option<(Groups, Kind)>, TooComplex> {
        let (mut groups, mut condition_kind) = (Groups::default(), Kind::default());
        'all: for alternatives in self.conditions.split_inclusive(|condition| !condition.is_alternative) {
            for condition in alternatives {
                let sources =
                    Sources { condition: Captured::of(captured, &groups), condition_kind, ..sources };
                let kind = match (sources.expand(&condition.subject, tested), &condition.test) {
                    (_, Test::Expression(expression)) if expression.reads_decoded() => Kind::Decoded,
                    (_, Test::Expression(_)) => Kind::Sent,
                    (kind, _) => kind,
                };
                let (passes, found) = condition.test.judge(tested, sources)?;
                if passes != condition.is_negated {
                    if let Some(found) = found {
                        (groups, condition_kind) = (found, kind);
                        std::mem::swap(tested, captured);
                    }
                    continue 'all;
                }
            }
            // As in httpd, a last condition with OR lets the rule apply regardless.
            if !alternatives.last().is_some_and(|last| last.is_alternative) {
                return Ok(None);
            }
        }
        Ok(Some((groups, condition_kind)))
    }

    /// As httpd does, names the fields that the request has and that conditions looked at.
    pub(super) fn write_vary(&self, facts: Facts<'_>, scratch: &mut Vec<u8>, lines: &mut Vec<u8>) {
        let conditions = self.conditions.iter().filter(|condition| !condition.omits_vary);
        let by_subjects = conditions.clone().flat_map(|condition| condition.subject.facts());
        let by_subjects =
            by_subjects.filter_map(|fact| if let Fact::Field(name) = fact { Some(&**name) } else { None });
        let expressions =
            conditions.filter_map(|own| if let Test::Expression(own) = &own.test { Some(own) } else { None });
        for name in by_subjects.chain(expressions.flat_map(|expression| expression.varies_by())) {
            scratch.clear();
            if !name.eq_ignore_ascii_case("host") && facts.write_field(name.as_bytes(), scratch) {
                write::field(lines, b"Vary", name.as_bytes());
            }
        }
    }
}

impl Test {
    /// With what it has captured.
    fn judge(
        &self,
        subject: &mut Vec<u8>,
        sources: Sources<'_>,
    ) -> Result<(bool, Option<Groups>), TooComplex> {
        let Sources { facts, query, .. } = sources;
        let passes = match self {
            Self::Expression(expression) => {
                let inputs = Inputs { query: query.or(Some(b"")), ..facts.into() };
                return expression
                    .capture(inputs, subject)
                    .map(|(holds, found)| (holds, found.filter(|_| holds)));
            }
            Self::Pattern(pattern) => return pattern.find(subject).map(|found| (found.is_some(), found)),
            Self::Text { orders, text, ignores_case: true } => orders.contains(
                &subject
                    .iter()
                    .map(u8::to_ascii_lowercase)
                    .cmp(text.bytes().map(|byte| byte.to_ascii_lowercase())),
            ),
            // In mod_rewrite the longer text is the greater.
            Self::Text { orders, text, .. } => {
                orders.contains(&(subject.len(), &subject[..]).cmp(&(text.len(), text.as_bytes())))
            }
            Self::Number(orders, number) => orders.contains(&leading_number(subject).cmp(number)),
            Self::File(test) => test.passes(facts.file_status(subject)),
        };
        Ok((passes, None))
    }
}

/// As C's `atol` reads it.
pub(crate) fn leading_number(text: &[u8]) -> i64 {
    let (sign, digits) = match text.trim_ascii_start() {
        [b'-', rest @ ..] => (-1, rest),
        [b'+', rest @ ..] | rest => (1, rest),
    };
    let digits = digits.iter().take_while(|byte| byte.is_ascii_digit());
    sign * digits.fold(0i64, |number, digit| number.saturating_mul(10).saturating_add((digit - b'0').into()))
}
