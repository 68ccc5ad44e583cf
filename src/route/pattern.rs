//! Regular expressions and shell wildcards, both matched by PCRE2, as httpd's expressions are.
//! Matching allocates nothing and takes no lock.

use std::cell::RefCell;
use std::collections::BTreeMap;

use pcre2::bytes::{CaptureLocations, Regex, RegexBuilder};

const GROUP_LIMIT: usize = 100;
/// NUL as the newline gives httpd's defaults: `.` matches LF, and `$` only the very end. The limit
/// keeps a pattern that backtracks from holding its worker for more than milliseconds.
const OPTIONS: &str = "(*NUL)(*LIMIT_MATCH=1000000)";
/// A repeated group takes some tens of bytes for each byte of text. Only what is used becomes resident.
const STACK_LIMIT_BYTES: usize = 64 * crate::http::HEAD_LIMIT_BYTES;

thread_local! {
    /// Room for the groups of any pattern, and its stack. The crate makes a stack only for compiled code.
    static ROOM: RefCell<CaptureLocations> = {
        let widest = RegexBuilder::new()
            .jit_if_available(true)
            .max_jit_stack_size(Some(STACK_LIMIT_BYTES))
            .build(&"()".repeat(GROUP_LIMIT));
        RefCell::new(widest.expect("empty groups are a pattern").capture_locations())
    };
}

/// The pattern gave up on this text, so nobody knows whether it matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooComplex;

#[derive(Clone, Debug)]
pub struct Pattern(Regex);

/// Where `$0` to `$9` lie in the text that was matched.
#[derive(Clone, Copy, Debug, Default)]
pub struct Groups([(u32, u32); 10]);

impl Groups {
    pub fn range(&self, group: usize) -> std::ops::Range<usize> {
        self.0.get(group).map_or(0..0, |&(start, end)| start as usize..end.max(start) as usize)
    }
}

impl Pattern {
    pub fn new(text: &str, ignores_case: bool) -> Result<Self, String> {
        let (settings, rest) = split_settings(text);
        // `(?J)` lets groups share a name, as httpd does.
        let regex = (RegexBuilder::new().caseless(ignores_case).jit_if_available(true))
            .build(&format!("{OPTIONS}{settings}(?J){rest}"))
            .map_err(|error| {
                let message = error.to_string();
                let cause = message.rsplit(": ").next().unwrap_or_default();
                format!("{text:?} is not a regular expression: {cause}")
            })?;
        if regex.captures_len() > GROUP_LIMIT {
            return Err(format!("{text:?} has more than {} groups", GROUP_LIMIT - 1));
        }
        Ok(Self(regex))
    }

    /// `*` and `?` stand for `any`, and `ending` must follow. Both are regular expressions.
    pub fn wildcards(text: &str, any: &str, ending: &str) -> Result<Self, String> {
        let (mut regex, mut rest) = (String::from("^"), text);
        while let Some(mut letter) = rest.chars().next() {
            rest = &rest[letter.len_utf8()..];
            let members = rest.strip_prefix(['!', '^']).unwrap_or(rest);
            // A `]` that comes first is a member.
            let end = members.char_indices().skip(1).find(|(_, member)| *member == ']').map(|(at, _)| at);
            match (letter, end) {
                ('*', _) => regex += &format!("{any}*"),
                ('?', _) => regex += any,
                ('[', Some(end)) => {
                    let negation = if members.len() < rest.len() { "^" } else { "" };
                    regex += &format!("(?={any})[{negation}{}]", members[..end].replace('[', "\\["));
                    rest = &members[end + 1..];
                }
                _ => {
                    if let (Some(escaped), '\\') = (rest.chars().next(), letter) {
                        (letter, rest) = (escaped, &rest[escaped.len_utf8()..]);
                    }
                    regex.extend(letter.is_ascii_punctuation().then_some('\\').into_iter().chain([letter]));
                }
            }
        }
        Self::new(&(regex + ending), false).map_err(|_| format!("{text:?} is not a valid wildcard pattern"))
    }

    /// The whole of a path or a name, where no wildcard stands for a `/`.
    pub fn glob(text: &str) -> Result<Self, String> {
        Self::wildcards(text, "[^/]", "$")
    }

    pub fn find(&self, text: &[u8]) -> Result<Option<Groups>, TooComplex> {
        self.find_from(text, 0)
    }

    pub fn find_from(&self, text: &[u8], start: usize) -> Result<Option<Groups>, TooComplex> {
        ROOM.with_borrow_mut(|room| {
            let found = self.0.captures_read_at(room, text, start).map_err(|_| TooComplex)?;
            let place = |group| room.get(group).filter(|_| group < self.0.captures_len()).unwrap_or_default();
            Ok(found
                .map(|_| Groups(std::array::from_fn(place).map(|(start, end)| (start as u32, end as u32)))))
        })
    }

    pub fn matches(&self, text: &[u8]) -> Result<bool, TooComplex> {
        ROOM.with_borrow_mut(|room| Ok(self.0.captures_read(room, text).map_err(|_| TooComplex)?.is_some()))
    }

    /// As it was written, but for settings at its start.
    pub fn text(&self) -> &str {
        self.0.as_str().split_once("(?J)").map_or("", |(_, text)| text)
    }

    pub fn has_groups(&self) -> bool {
        self.0.captures_len() > 1
    }

    pub fn mentions_escapes(&self) -> bool {
        self.0.as_str().contains('%')
    }

    /// Each name, with the numbers of the groups that have it.
    pub fn names(&self) -> BTreeMap<&str, Vec<usize>> {
        let mut names = BTreeMap::<_, Vec<_>>::new();
        for (group, name) in self.0.capture_names().iter().enumerate() {
            if let Some(name) = name {
                names.entry(name.as_str()).or_default().push(group);
            }
        }
        names
    }
}

/// Splits off settings such as `(*UTF)`, which count only at the very start.
fn split_settings(text: &str) -> (&str, &str) {
    let is_setting =
        |name: &str| name.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_' | b'='));
    let mut rest = text;
    while let Some((name, after)) = rest.strip_prefix("(*").and_then(|inner| inner.split_once(')'))
        && is_setting(name)
    {
        rest = after;
    }
    text.split_at(text.len() - rest.len())
}

pub fn has_wildcards(text: &str) -> bool {
    text.contains(['*', '?', '['])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_stay_within_a_segment() {
        for (glob, text, expected) in [
            ("/a/*.css", "/a/site.css", true),
            ("/a/*.css", "/a/b/site.css", false),
            ("/a/*.css", "/a/sitexcss", false),
            ("v?", "v1", true),
            ("[a-c]x", "bx", true),
            ("[!a-c]x", "bx", false),
            ("a[!b]c", "a/c", false),
            ("[]]", "]", true),
            ("a[b", "a[b", true),
            ("a\\*", "a*", true),
            ("é*", "été", true),
        ] {
            assert_eq!(Pattern::glob(glob).unwrap().matches(text.as_bytes()), Ok(expected), "{glob} {text}");
        }
    }

    #[test]
    fn a_line_end_is_an_ordinary_byte() {
        let pattern = Pattern::new(r"^/(?!open)(.*)\.php$", false).unwrap();
        assert_eq!(pattern.find(b"/a\nb.php").unwrap().unwrap().range(1), 1..4);
        assert_eq!(pattern.matches(b"/a.php\n"), Ok(false));
        assert_eq!(pattern.matches(b"/open.php"), Ok(false));
    }

    #[test]
    fn groups_of_an_earlier_pattern_do_not_show() {
        Pattern::new("(a)(b)", false).unwrap().find(b"ab").unwrap();
        assert_eq!(Pattern::new("x", false).unwrap().find(b"x").unwrap().unwrap().range(2), 0..0);
    }

    #[test]
    fn runaway_backtracking_is_an_error() {
        let text = "a".repeat(60) + "b";
        assert_eq!(Pattern::new("^(a+)+$", false).unwrap().matches(text.as_bytes()), Err(TooComplex));
    }
}
