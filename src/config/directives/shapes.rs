//! What the groups of a regular expression can capture, as far as it matters in the name of an origin.
//!
//! The expression has been compiled already, so it is well formed. Whatever is not understood can be anything.

use crate::route::pattern::Pattern;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Freedom {
    /// One of the texts that the operator wrote.
    #[default]
    Listed,
    /// The client can also choose letters, digits, `-` and `_`.
    Label,
    Any,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Shape {
    pub(super) freedom: Freedom,
    /// It always has a letter or a digit that the operator wrote.
    pub(super) has_fixed_text: bool,
    /// Unless it is empty.
    pub(super) starts_with_slash: bool,
    may_have_separator: bool,
}

impl Shape {
    pub(super) const ANY: Self = Self::of(Freedom::Any);

    const fn of(freedom: Freedom) -> Self {
        Self { freedom, has_fixed_text: false, starts_with_slash: false, may_have_separator: false }
    }

    pub(super) fn of_text(text: &[u8]) -> Self {
        Self {
            freedom: Freedom::Listed,
            has_fixed_text: text.iter().any(u8::is_ascii_alphanumeric),
            starts_with_slash: text.starts_with(b"/"),
            may_have_separator: !text.iter().all(is_in_label),
        }
    }

    pub(super) fn or(self, other: Self) -> Self {
        Self {
            has_fixed_text: self.has_fixed_text && other.has_fixed_text,
            starts_with_slash: self.starts_with_slash && other.starts_with_slash,
            ..self.then(other)
        }
    }

    pub(super) fn then(self, next: Self) -> Self {
        Self {
            freedom: self.freedom.max(next.freedom),
            has_fixed_text: self.has_fixed_text || next.has_fixed_text,
            starts_with_slash: self.starts_with_slash,
            may_have_separator: self.may_have_separator || next.may_have_separator,
        }
    }
}

fn is_in_label(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_".contains(byte)
}

/// By the group's number.
pub(super) fn of_groups(pattern: &Pattern) -> Vec<Shape> {
    let text = pattern.text();
    let mut reader = Reader { rest: text.as_bytes(), groups: vec![Shape::ANY] };
    // These change how groups are counted, or how the rest is read.
    let is_plain = !["(?|", "(*", "\\Q", "\\c", "[:"].iter().any(|odd| text.contains(odd));
    match reader.alternatives().filter(|_| is_plain && reader.rest.is_empty()) {
        Some(whole) => [&[whole], &reader.groups[1..]].concat(),
        None => vec![Shape::ANY; 10],
    }
}

struct Reader<'a> {
    rest: &'a [u8],
    groups: Vec<Shape>,
}

impl<'a> Reader<'a> {
    fn skip(&mut self, start: &str) -> bool {
        self.rest.strip_prefix(start.as_bytes()).map(|rest| self.rest = rest).is_some()
    }

    fn next(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn up_to(&mut self, end: u8) -> Option<&'a [u8]> {
        let (before, after) = crate::http::split_once(self.rest, end);
        self.rest = after?;
        Some(before)
    }

    fn alternatives(&mut self) -> Option<Shape> {
        let mut shape = self.sequence()?;
        while self.skip("|") {
            shape = shape.or(self.sequence()?);
        }
        Some(shape)
    }

    fn sequence(&mut self) -> Option<Shape> {
        let mut shape = None::<Shape>;
        while !matches!(self.rest, [] | [b'|' | b')', ..]) {
            if self.skip("^") || self.skip("$") || self.skip("(?i)") {
                continue;
            }
            let atom = self.atom()?;
            let atom = self.repetition(atom)?;
            shape = Some(shape.map_or(atom, |before| before.then(atom)));
        }
        Some(shape.unwrap_or(Shape { starts_with_slash: true, ..Shape::default() }))
    }

    fn atom(&mut self) -> Option<Shape> {
        Some(match self.next()? {
            b'(' => self.group()?,
            b'[' => self.class()?,
            b'.' => Shape::ANY,
            b'\\' => match self.next()? {
                b'd' | b'w' => Shape::of(Freedom::Label),
                letter if letter.is_ascii_alphanumeric() => Shape::ANY,
                mark => Shape::of_text(&[mark]),
            },
            byte => Shape::of_text(&[byte]),
        })
    }

    fn group(&mut self) -> Option<Shape> {
        let is_assertion = ["?=", "?!", "?<=", "?<!"].iter().any(|start| self.skip(start));
        let captures = !is_assertion && !["?:", "?>", "?i:"].iter().any(|start| self.skip(start));
        if captures && (self.skip("?<") || self.skip("?P<")) {
            self.up_to(b'>')?;
        } else if self.rest.starts_with(b"?") {
            return None;
        }
        let number = self.groups.len();
        self.groups.extend(captures.then_some(Shape::ANY));
        let shape = self.alternatives().filter(|_| self.skip(")"))?;
        if captures {
            self.groups[number] = shape;
        }
        Some(if is_assertion { Shape::default() } else { shape })
    }

    fn class(&mut self) -> Option<Shape> {
        let mut is_label = !self.skip("^");
        is_label &= !self.skip("]");
        while !self.skip("]") {
            is_label &= match (self.next()?, self.rest) {
                (b'\\', _) => {
                    let starts_range = matches!(self.rest, [b'-' | b'_', b'-', last, ..] if *last != b']');
                    b"dw-_".contains(&self.next()?) && !starts_range
                }
                (first, &[b'-', last, ..]) if last != b']' => {
                    self.rest = &self.rest[2..];
                    (last != b'\\').then_some(())?;
                    (first..=last).all(|byte| is_in_label(&byte))
                }
                (byte, _) => is_in_label(&byte),
            };
        }
        Some(if is_label { Shape::of(Freedom::Label) } else { Shape::ANY })
    }

    fn repetition(&mut self, atom: Shape) -> Option<Shape> {
        let (is_optional, repeats) = match () {
            _ if self.skip("?") => (true, false),
            _ if self.skip("*") => (true, true),
            _ if self.skip("+") => (false, true),
            _ if self.skip("{") => {
                let counts = self.up_to(b'}')?;
                counts.iter().all(|byte| byte.is_ascii_digit() || *byte == b',').then_some(())?;
                (!matches!(counts, [b'1'..=b'9', ..]), true)
            }
            _ => return Some(atom),
        };
        let _ = self.skip("?") || self.skip("+");
        let freedom = match (repeats, atom.may_have_separator) {
            (false, _) => atom.freedom,
            (true, false) => atom.freedom.max(Freedom::Label),
            (true, true) => Freedom::Any,
        };
        Some(Shape { freedom, has_fixed_text: atom.has_fixed_text && !is_optional, ..atom })
    }
}
