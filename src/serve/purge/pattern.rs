//! The regular expressions that applications send. Nearly all are lists of literals, so none is run.

/// What senders put before and after a tag, so that it matches only as a whole.
const STARTS: [&str; 4] = ["(^|,)", "(^|\\,)", "(^|\\s)", "^"];
const ENDS: [&str; 7] = ["(,|$)", "($|,)", "($|\\,)", "(\\,|$)", "(\\s|$)", "(,.+)?$", "$"];
/// Without the dot, which several senders do not escape.
const SIGNS: &[u8] = b"*+?()[]{}^$|";
const DEPTH_LIMIT: u8 = 4;

pub(super) fn matches_anything(pattern: &[u8]) -> bool {
    matches!(pattern, b".*" | b"^.*" | b".*$" | b"^.*$" | b".+" | b".")
}

/// Whether a field that may also hold a plain list holds a pattern.
pub(super) fn has_boundary(value: &[u8]) -> bool {
    let mut groups = STARTS.iter().chain(&ENDS).filter(|boundary| boundary.len() > 1);
    groups.any(|boundary| memchr::memmem::find(value, boundary.as_bytes()).is_some())
}

/// The texts that a pattern lists. `None` if it is more than a list.
pub(super) fn literals(pattern: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut found = Vec::new();
    collect(pattern, DEPTH_LIMIT, &mut found).map(|()| found)
}

fn collect(pattern: &[u8], depth_left: u8, found: &mut Vec<Vec<u8>>) -> Option<()> {
    for text in alternatives(pattern)? {
        let text = STARTS.iter().find_map(|start| text.strip_prefix(start.as_bytes())).unwrap_or(text);
        let without_end = |end: &&str| text.strip_suffix(end.as_bytes()).filter(|rest| !ends_in_escape(rest));
        match ENDS.iter().find_map(without_end).unwrap_or(text) {
            [b'(', inner @ .., b')'] => collect(inner, depth_left.checked_sub(1)?, found)?,
            text => match literal_start(text, SIGNS) {
                (literal, []) if !literal.is_empty() => found.push(literal),
                _ => return None,
            },
        }
    }
    Some(())
}

fn ends_in_escape(text: &[u8]) -> bool {
    text.iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1
}

/// Splits at the bars outside all groups. `None` if the groups do not pair up.
fn alternatives(pattern: &[u8]) -> Option<Vec<&[u8]>> {
    let (mut parts, mut start, mut depth) = (Vec::new(), 0, 0_usize);
    let mut bytes = pattern.iter().enumerate();
    while let Some((at, byte)) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next()?,
            b'(' => depth += 1,
            b')' => depth = depth.checked_sub(1)?,
            b'|' if depth == 0 => parts.push(&pattern[std::mem::replace(&mut start, at + 1)..at]),
            _ => {}
        }
    }
    parts.push(&pattern[start..]);
    (depth == 0).then_some(parts)
}

/// The text up to the first sign or class, without its escapes, and the rest.
fn literal_start<'a>(mut rest: &'a [u8], signs: &[u8]) -> (Vec<u8>, &'a [u8]) {
    let mut literal = Vec::new();
    loop {
        let (byte, after) = match rest {
            [b'\\', byte, after @ ..] if !byte.is_ascii_alphanumeric() => (byte, after),
            [byte, after @ ..] if *byte != b'\\' && !signs.contains(byte) => (byte, after),
            _ => return (literal, rest),
        };
        literal.push(*byte);
        rest = after;
    }
}

/// At least all that a pattern for a path and a query matches.
pub(super) enum Urls {
    Exact(Vec<u8>),
    Prefix(Vec<u8>),
}

impl Urls {
    /// `None` for a pattern that does not say how a path starts.
    pub(super) fn of(pattern: &[u8]) -> Option<Vec<Self>> {
        if matches_anything(pattern) {
            return Some(vec![Self::Prefix(b"/".into())]);
        }
        alternatives(pattern)?.into_iter().map(Self::of_one).collect()
    }

    fn of_one(pattern: &[u8]) -> Option<Self> {
        let (mut literal, rest) = literal_start(pattern.strip_prefix(b"^")?, &[SIGNS, b"."].concat());
        match rest {
            b"$" => return literal.starts_with(b"/").then_some(Self::Exact(literal)),
            // These make the last letter optional.
            [b'*' | b'?' | b'{', ..] => _ = literal.pop(),
            _ => {}
        }
        // A key's parameters are sorted, so a prefix cannot tell them apart.
        literal.truncate(memchr::memchr(b'?', &literal).unwrap_or(literal.len()));
        literal.starts_with(b"/").then_some(Self::Prefix(literal))
    }
}

/// The hosts in `^(a|b)$` or `^a$`. Any other pattern may match any host.
pub(super) fn hosts(pattern: &[u8]) -> Option<Vec<Vec<u8>>> {
    let is_anchored = |text: &&[u8]| text.starts_with(b"^") && text.ends_with(b"$");
    alternatives(pattern)?.iter().all(is_anchored).then(|| literals(pattern))?
}
