//! A list of the names of cookies or parameters, which later lines add to and make exceptions from.

use super::Pattern;
use super::personal::is_analytics_name;

#[derive(Clone, Debug, Default)]
pub struct NameList {
    /// The last that matches decides.
    items: Vec<Item>,
    /// It has a `*` alone, which stands for the names that no list mentions.
    takes_rest: bool,
}

#[derive(Clone, Debug)]
struct Item {
    is_exception: bool,
    names: Names,
}

#[derive(Clone, Debug)]
enum Names {
    Exact(Box<[u8]>),
    Prefix(Box<[u8]>),
    Matching(Pattern),
    Analytics,
}

impl NameList {
    /// Takes a pattern, `@analytics`, either after `!`, or `None`, which empties the list.
    pub fn add(&mut self, word: &str) -> Result<(), String> {
        let (is_exception, text) = word.strip_prefix('!').map_or((false, word), |text| (true, text));
        let names = match text {
            _ if word.eq_ignore_ascii_case("none") || word == "!*" => {
                *self = Self::default();
                return Ok(());
            }
            "*" => {
                self.takes_rest = true;
                return Ok(());
            }
            "" => return Err("a name must follow the !".into()),
            _ if text.eq_ignore_ascii_case("@analytics") => Names::Analytics,
            _ if text.starts_with('@') => return Err(format!("{text:?} is no list: only @analytics is")),
            _ if text.contains(['=', ';', '&']) => return Err(format!("{text:?} is not a name alone")),
            _ if text.contains(['^', '|', '\\', '(']) || text.ends_with('$') => {
                return Err(format!("{text:?} looks like a regular expression. The only wildcard is *"));
            }
            _ => match text.split_once('*') {
                None => Names::Exact(text.as_bytes().into()),
                Some((start, "")) => Names::Prefix(start.as_bytes().into()),
                Some(_) => Names::Matching(Pattern(text.into())),
            },
        };
        self.items.push(Item { is_exception, names });
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty() && !self.takes_rest
    }

    pub fn takes_rest(&self) -> bool {
        self.takes_rest
    }

    /// Whether it is in the list or is an exception. `None` if only a `*` alone could match it.
    pub fn mention(&self, name: &[u8]) -> Option<bool> {
        let matches = |item: &&Item| match &item.names {
            Names::Exact(text) => name.first() == text.first() && name == &text[..],
            Names::Prefix(text) => name.first() == text.first() && name.starts_with(text),
            Names::Matching(pattern) => pattern.matches(name),
            Names::Analytics => is_analytics_name(name),
        };
        self.items.iter().rev().find(matches).map(|item| !item.is_exception)
    }

    pub fn has(&self, name: &[u8]) -> bool {
        self.mention(name).unwrap_or(self.takes_rest)
    }

    /// Whether it may be in the list as the origin reads it.
    pub fn has_as_read(&self, name: &[u8]) -> bool {
        self.has(name) || with_plain_spelling(name, |plain| self.has(plain))
    }
}

/// Whether a name has another spelling at the origin that passes `test`. PHP reads `a.b`, `a%5Fb` and `a_b[]` as `a_b`.
pub fn with_plain_spelling(name: &[u8], test: impl Fn(&[u8]) -> bool) -> bool {
    if !name.iter().any(|byte| b"%.+ [".contains(byte)) {
        return false;
    }
    let decoded = || crate::http::uri::decoded(name).skip_while(|byte| b"+ ".contains(byte));
    let is_array = decoded().skip_while(|&byte| byte != b'[').any(|byte| byte == b']');
    let plain = decoded()
        .take_while(|&byte| byte != b'[' || !is_array)
        .map(|byte| if b".+ [".contains(&byte) { b'_' } else { byte });
    let mut buffer = [0; 128];
    let length = buffer.iter_mut().zip(plain).map(|(slot, byte)| *slot = byte).count();
    test(&buffer[..length])
}

#[test]
fn later_words_outrank_earlier_ones() {
    for (words, name, expected) in [
        ("a_* !a_b", "a_c", true),
        ("a_* !a_b", "a_b", false),
        ("!a_b a_*", "a_b", true),
        ("* !a", "a", false),
        ("* !a", "b", true),
        ("a * None b", "a", false),
        ("*_session !@analytics", "wiki_session", true),
        ("*_session !@analytics", "sbjs_session", false),
        ("a_b", "a.b", true),
        ("a_b", "a%5Fb[]", true),
        ("a_b", "a[b", true),
        ("a_b", "A_B", false),
    ] {
        let mut list = NameList::default();
        words.split(' ').for_each(|word| list.add(word).unwrap());
        assert_eq!(list.has_as_read(name.as_bytes()), expected, "{words}: {name}");
    }
}
