//! The grammar of conditions. `words` has that of their operands.

use std::cmp::Ordering::{self, Equal, Greater, Less};

use ipnet::IpNet;

use super::tree::{Compiled, Node, Notes, Test, Word};
use super::wildcards::Wildcards;
use crate::route::facts::Fact;
use crate::route::guard::parse_network;
use crate::route::pattern::Pattern;
use crate::route::probes::FileTest;

/// For parentheses, negations and calls together. It bounds the stack, when parsing and ever after.
const NESTING_LIMIT: usize = 32;
/// The sign for texts, the name for numbers, and the orders that pass.
const COMPARISONS: [(&str, &str, &[Ordering]); 7] = [
    ("==", "eq", &[Equal]),
    ("=", "eq", &[Equal]),
    ("!=", "ne", &[Less, Greater]),
    ("<=", "le", &[Less, Equal]),
    ("<", "lt", &[Less]),
    (">=", "ge", &[Greater, Equal]),
    (">", "gt", &[Greater]),
];

pub(super) type Parsed<T> = Result<T, String>;

pub(super) struct Parser<'a> {
    pub(super) rest: &'a str,
    pub(super) notes: Notes,
    pub(super) is_restricted: bool,
    depth: usize,
}

impl<'a> Parser<'a> {
    pub(super) fn new(text: &'a str, is_restricted: bool) -> Self {
        Self { rest: text, notes: Notes::default(), is_restricted, depth: 0 }
    }

    pub(super) fn compile<T>(&mut self, read: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<Compiled<T>> {
        let text = self.rest;
        let root = read(self).map_err(|cause| format!("in the expression {text:?}, {cause}"))?;
        let text = text[..text.len() - self.rest.len()].into();
        Ok(Compiled { text, root, notes: std::mem::take(&mut self.notes) })
    }

    /// All that is left.
    pub(super) fn condition(&mut self) -> Parsed<Node> {
        let node = self.alternatives()?;
        if self.ahead().is_empty() { Ok(node) } else { Err(self.expected("&&, || or the end")) }
    }

    pub(super) fn expected(&self, what: &str) -> String {
        match self.rest.chars().take(24).collect::<String>() {
            found if found.is_empty() => format!("expected {what} at the end"),
            found => format!("expected {what} at {found:?}"),
        }
    }

    pub(super) fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        if self.depth == NESTING_LIMIT {
            return Err(format!("parts are nested more than {NESTING_LIMIT} deep"));
        }
        self.depth += 1;
        let result = read(self);
        self.depth -= 1;
        result
    }

    /// What follows any white space.
    pub(super) fn ahead(&mut self) -> &'a str {
        self.rest = self.rest.trim_ascii_start();
        self.rest
    }

    pub(super) fn take(&mut self, sign: &str) -> bool {
        self.ahead().strip_prefix(sign).inspect(|rest| self.rest = rest).is_some()
    }

    pub(super) fn require(&mut self, sign: &str) -> Parsed<()> {
        if self.take(sign) { Ok(()) } else { Err(self.expected(sign)) }
    }

    /// The name at the front, which may be empty. It is not taken.
    pub(super) fn name(&self) -> &'a str {
        let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
        &self.rest[..self.rest.bytes().take_while(is_in_name).count()]
    }

    fn take_keyword(&mut self, keyword: &str) -> bool {
        self.ahead();
        self.name() == keyword && self.take(keyword)
    }

    fn alternatives(&mut self) -> Parsed<Node> {
        self.series(["||", "or"], true, |parser| parser.series(["&&", "and"], false, Self::operand))
    }

    fn series(
        &mut self,
        [sign, keyword]: [&str; 2],
        decisive: bool,
        member: fn(&mut Self) -> Parsed<Node>,
    ) -> Parsed<Node> {
        let mut members = vec![member(self)?];
        while self.take(sign) || self.take_keyword(keyword) {
            members.push(member(self)?);
        }
        Ok(if members.len() == 1 { members.remove(0) } else { Node::Series { members, decisive } })
    }

    fn operand(&mut self) -> Parsed<Node> {
        if self.take("!") || self.take_keyword("not") {
            return self.nested(Self::operand).map(Node::negated);
        }
        if self.take("(") {
            let node = self.nested(Self::alternatives)?;
            return self.require(")").map(|()| node);
        }
        for (keyword, value) in [("true", true), ("false", false)] {
            if self.take_keyword(keyword) {
                return Ok(Node::Constant(value));
            }
        }
        if matches!(self.rest.as_bytes(), [b'-', letter, ..] if letter.is_ascii_alphabetic()) {
            return self.unary();
        }
        let word = self.word()?;
        if self.take("!~") {
            return Ok(Node::Test(word, self.pattern()?).negated());
        }
        Ok(Node::Test(word, self.binary()?))
    }

    fn unary(&mut self) -> Parsed<Node> {
        self.take("-");
        let name = self.name();
        self.take(name);
        let test = match name {
            "n" => return Ok(Node::Test(self.word()?, Test::Empty).negated()),
            "R" => return Ok(Node::Test(self.fact(Fact::Visitor), Test::ClientNetwork(self.network()?))),
            "z" => Test::Empty,
            "T" => Test::Truthy,
            "U" | "A" => return Err(format!("-{name} is not supported, as it needs a request of its own")),
            "d" | "e" | "f" | "s" | "L" | "h" | "x" | "F" if self.is_restricted => {
                return Err("a page cannot test files".into());
            }
            "F" => Test::File(FileTest::File),
            _ => Test::File(
                (name.parse().ok().and_then(FileTest::named))
                    .ok_or_else(|| format!("-{name} is not an operator for one word, such as -n or -f"))?,
            ),
        };
        Ok(Node::Test(self.word()?, test))
    }

    fn binary(&mut self) -> Parsed<Test> {
        if self.take("=~") {
            return self.pattern();
        }
        if let Some((.., orders)) = COMPARISONS.iter().find(|(sign, ..)| self.take(sign)) {
            return Ok(Test::Text(orders, self.word()?));
        }
        let (unknown, has_dash) = (self.expected("an operator such as == or =~"), self.take("-"));
        let name = self.name();
        self.take(name);
        if let Some((.., orders)) = COMPARISONS.iter().find(|(_, own, _)| *own == name) {
            return Ok(Test::Number(orders, self.word()?));
        }
        let wildcards = match (&*name.to_ascii_lowercase(), has_dash) {
            ("in", _) => return self.list().map(Test::Among),
            ("ipmatch", true) => return self.network().map(Test::Network),
            ("strmatch", true) => Wildcards::Text,
            ("strcmatch", true) => Wildcards::AnyCase,
            ("fnmatch", true) => Wildcards::Path,
            _ => return Err(unknown),
        };
        Ok(Test::Wildcards(wildcards, self.word()?))
    }

    fn list(&mut self) -> Parsed<Vec<Word>> {
        // No client has a certificate, so this list of its extensions is empty.
        if self.take_keyword("PeerExtList") {
            return self.argument().map(|_| Vec::new());
        }
        self.require("{")?;
        let mut words = vec![self.word()?];
        while self.take(",") {
            words.push(self.word()?);
        }
        self.require("}").map(|()| words)
    }

    fn network(&mut self) -> Parsed<IpNet> {
        let wrong = self.expected("a network in quotes, such as '10.0.0.0/8',");
        let word = self.word().ok();
        word.and_then(|word| parse_network(str::from_utf8(word.constant()?).ok()?)).ok_or(wrong)
    }

    /// `/…/` or `m#…#`, and then `i` for any letter case.
    fn pattern(&mut self) -> Parsed<Test> {
        let (delimiter, start) = match self.ahead().as_bytes() {
            [b'/', ..] => ('/', 1),
            [b'm', delimiter, ..] if delimiter.is_ascii_punctuation() => (char::from(*delimiter), 2),
            _ => return Err(self.expected("a regular expression such as /a/ or m#a#")),
        };
        let mut is_escaped = false;
        let ends = |letter| {
            let ends = letter == delimiter && !is_escaped;
            is_escaped = letter == '\\' && !is_escaped;
            ends
        };
        let (text, rest) = (self.rest[start..].split_once(ends))
            .ok_or_else(|| format!("a regular expression lacks its closing {delimiter}"))?;
        self.rest = rest.strip_prefix('i').unwrap_or(rest);
        Pattern::new(text, rest.starts_with('i')).map(Test::Pattern)
    }
}
