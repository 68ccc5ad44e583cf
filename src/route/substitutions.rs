//! The rules of mod_substitute, and what they make of one line.

use std::sync::Arc;

use super::pattern::{Pattern, TooComplex};

const USUAL_LINE_BYTES: usize = 1 << 20;

pub struct Substitution {
    /// As it was written.
    text: String,
    pattern: Pattern,
    replacement: Vec<Piece>,
}

enum Piece {
    Byte(u8),
    Group(usize),
}

impl PartialEq for Substitution {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for Substitution {}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Substitutions {
    inherited: Vec<Arc<Substitution>>,
    /// Those of the innermost section that has any.
    pub(crate) own: Vec<Arc<Substitution>>,
    pub(crate) inherits_before: bool,
    pub(crate) line_bytes: Option<usize>,
}

impl Substitutions {
    pub fn is_empty(&self) -> bool {
        self.own.is_empty() && self.inherited.is_empty()
    }

    pub fn in_order(&self) -> Vec<Arc<Substitution>> {
        match self.inherits_before {
            true => [&self.inherited[..], &self.own].concat(),
            false => [&self.own[..], &self.inherited].concat(),
        }
    }

    pub fn line_bytes(&self) -> usize {
        self.line_bytes.unwrap_or(USUAL_LINE_BYTES)
    }

    pub(crate) fn begin_section(&mut self) {
        self.inherited = self.in_order();
        self.own.clear();
    }

    /// Differs wherever the rules do.
    pub(super) fn identity(&self) -> u64 {
        super::partition::rule_identity(self.in_order().iter().map(|rule| &rule.text))
    }
}

impl Substitution {
    /// Reads `s/PATTERN/REPLACEMENT/FLAGS`, with any letter for the slash.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let invalid = || format!("{text:?} is not a rule such as s|old|new|in");
        let mut letters = text.strip_prefix(['s', 'S']).ok_or_else(invalid)?.chars();
        let separator = letters.next().ok_or_else(invalid)?;
        let mut parts: Vec<_> = letters.as_str().split(separator).collect();
        if parts.len() > 3 {
            let mut is_escaped = false;
            let separates = |letter| {
                let was_escaped = is_escaped;
                is_escaped = letter == '\\' && !was_escaped;
                letter == separator && !was_escaped
            };
            parts = letters.as_str().split(separates).collect();
        }
        let [pattern, replacement, flags] = parts[..] else { return Err(invalid()) };
        let flags = flags.to_ascii_lowercase();
        if let Some(flag) = flags.chars().find(|flag| !"infq".contains(*flag)) {
            return Err(format!("{flag:?} is not one of the flags i, n, f and q"));
        } else if pattern.is_empty() {
            return Err(invalid());
        }
        let (regex, replacement) = match flags.contains('n') {
            true => (pcre2::escape(pattern), replacement.bytes().map(Piece::Byte).collect()),
            // A line is matched with its end, which `.` must not take.
            false => (format!("(*LF){pattern}"), pieces(replacement.as_bytes())),
        };
        let pattern =
            Pattern::new(&regex, flags.contains('i')).map_err(|cause| cause.replace("(*LF)", ""))?;
        Ok(Self { text: text.into(), pattern, replacement })
    }

    /// `None` if nothing matches. It gives up if the line would outgrow `limit_bytes`.
    pub fn apply(&self, line: &[u8], limit_bytes: usize) -> Result<Option<Vec<u8>>, TooComplex> {
        let (mut made, mut copied, mut start) = (None::<Vec<u8>>, 0, 0);
        while start < line.len()
            && let Some(groups) = self.pattern.find_from(line, start)?
        {
            let whole = groups.range(0);
            // What lies after a line's end belongs to the next.
            if whole.start == line.len() && line.ends_with(b"\n") {
                break;
            }
            let out = made.get_or_insert_default();
            out.extend_from_slice(&line[copied..whole.start.max(copied)]);
            for piece in &self.replacement {
                match piece {
                    Piece::Byte(byte) => out.push(*byte),
                    Piece::Group(group) => out.extend_from_slice(&line[groups.range(*group)]),
                }
                if out.len() > limit_bytes {
                    return Err(TooComplex);
                }
            }
            copied = whole.end.max(copied);
            start = (copied + usize::from(whole.is_empty())).max(start + 1);
        }
        made.iter_mut().for_each(|out| out.extend_from_slice(&line[copied..]));
        Ok(made)
    }
}

fn pieces(mut text: &[u8]) -> Vec<Piece> {
    let mut pieces = Vec::new();
    loop {
        let piece;
        (piece, text) = match text {
            [] => return pieces,
            [b'$', digit @ b'0'..=b'9', rest @ ..] => (Piece::Group((digit - b'0').into()), rest),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => (Piece::Byte(*byte), rest),
        };
        pieces.push(piece);
    }
}
