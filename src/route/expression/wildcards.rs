//! `-strmatch` and its kin. Their patterns can be made from the request, so they are matched as they stand.

use crate::route::pattern::TooComplex;

/// The bytes of a pattern that one match may look at.
const STEP_LIMIT: usize = 1_000_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wildcards {
    Text,
    AnyCase,
    /// None stands for a `/`.
    Path,
}

impl Wildcards {
    pub(super) fn matches(self, mut pattern: &[u8], mut text: &[u8]) -> Result<bool, TooComplex> {
        // What follows the last `*`, and the text that it has not taken.
        let mut retry: Option<(&[u8], &[u8])> = None;
        let mut steps = 0;
        while steps < STEP_LIMIT {
            steps += 1;
            if let [b'*', rest @ ..] = pattern {
                (pattern, retry) = (rest, Some((rest, text)));
                continue;
            }
            let Some((&byte, later)) = text.split_first() else { return Ok(pattern.is_empty()) };
            (pattern, text) = match (self.after(pattern, byte, &mut steps), retry) {
                (Some(rest), _) => (rest, later),
                (None, Some((rest, [taken, later @ ..]))) if self.may_stand_for(*taken) => {
                    *retry.insert((rest, later))
                }
                (None, _) => return Ok(false),
            };
        }
        Err(TooComplex)
    }

    fn may_stand_for(self, byte: u8) -> bool {
        self != Self::Path || byte != b'/'
    }

    /// The rest of the pattern, if its first element matches `byte`.
    fn after<'a>(self, pattern: &'a [u8], byte: u8, steps: &mut usize) -> Option<&'a [u8]> {
        let forms = match self {
            Self::AnyCase => [byte.to_ascii_lowercase(), byte.to_ascii_uppercase()],
            _ => [byte; 2],
        };
        if let [b'[', inner @ ..] = pattern {
            let is_negated = matches!(inner, [b'!' | b'^', ..]);
            let inner = &inner[usize::from(is_negated)..];
            // A `]` that comes first is a member.
            let end = inner.iter().skip(1).position(|member| *member == b']').map(|at| at + 1);
            *steps += end.unwrap_or(inner.len());
            if let Some(end) = end {
                let is_member = forms.iter().any(|form| is_in_set(&inner[..end], *form));
                return (is_member != is_negated && self.may_stand_for(byte)).then(|| &inner[end + 1..]);
            }
        }
        match pattern {
            [b'?', rest @ ..] => self.may_stand_for(byte).then_some(rest),
            [b'\\', own, rest @ ..] | [own, rest @ ..] => forms.contains(own).then_some(rest),
            [] => None,
        }
    }
}

fn is_in_set(mut members: &[u8], byte: u8) -> bool {
    while let [low, b'-', high, rest @ ..] | [low @ high, rest @ ..] = members {
        if (*low..=*high).contains(&byte) {
            return true;
        }
        members = rest;
    }
    false
}
