//! The grammar of words: strings, numbers, variables, back-references and calls.

use std::os::unix::ffi::OsStringExt;

use super::functions::Function;
use super::parser::{Parsed, Parser};
use super::tree::{Compiled, Word};
use crate::http::is_token;
use crate::route::facts::Fact;
use crate::route::tls_facts;

impl Parser<'_> {
    pub(super) fn word(&mut self) -> Parsed<Word> {
        let mut words = vec![self.single_word()?];
        while self.take(".") {
            words.push(self.single_word()?);
        }
        Ok(Word::joined(words))
    }

    /// All that is left, as if it stood in quotes.
    pub(super) fn whole_string(&mut self) -> Parsed<Word> {
        self.string(None)
    }

    /// The same, a piece at a time.
    pub(super) fn next_piece(&mut self) -> Parsed<Option<Compiled<Word>>> {
        (!self.rest.is_empty()).then(|| self.compile(|parser| parser.piece(None))).transpose()
    }

    pub(super) fn argument(&mut self) -> Parsed<Word> {
        self.require("(")?;
        let word = self.nested(Self::word)?;
        self.require(")").map(|()| word)
    }

    fn single_word(&mut self) -> Parsed<Word> {
        match self.ahead().as_bytes() {
            [quote @ (b'\'' | b'"'), ..] => {
                self.rest = &self.rest[1..];
                self.string(Some(*quote))
            }
            [b'%', b'{', ..] | [b'$', b'0'..=b'9', ..] => self.piece(None),
            [b'0'..=b'9', more @ ..] | [b'-', more @ ..] if more.first().is_some_and(u8::is_ascii_digit) => {
                Ok(self.text(1 + more.iter().take_while(|byte| byte.is_ascii_digit()).count()))
            }
            [b'0'..=b'9', ..] => Ok(self.text(1)),
            _ => {
                let name = self.name();
                if name.is_empty() || !self.rest[name.len()..].trim_ascii_start().starts_with('(') {
                    return Err(self.expected("text in quotes, a number, a %{VARIABLE} or a function"));
                }
                self.take(name);
                let argument = self.argument()?;
                self.call(name, argument)
            }
        }
    }

    fn text(&mut self, length: usize) -> Word {
        let text;
        (text, self.rest) = self.rest.split_at(length);
        Word::Text(text.into())
    }

    /// Takes the `end` too.
    fn string(&mut self, end: Option<u8>) -> Parsed<Word> {
        let mut pieces = Vec::new();
        while self.rest.bytes().next() != end {
            if let Some(end) = end.filter(|_| self.rest.is_empty()) {
                return Err(format!("a closing {} is missing", char::from(end)));
            }
            pieces.push(self.piece(end)?);
        }
        self.rest = &self.rest[usize::from(end.is_some())..];
        Ok(Word::joined(pieces))
    }

    /// Something must be left, and it must not be the `end`.
    fn piece(&mut self, end: Option<u8>) -> Parsed<Word> {
        let (word, length) = match self.rest.as_bytes() {
            [b'%', b'{', ..] => {
                self.rest = &self.rest[2..];
                return self.nested(Self::variable);
            }
            [b'$', digit @ b'0'..=b'9', ..] => {
                self.notes.has_back_references = true;
                (Word::Group((digit - b'0').into()), 2)
            }
            [b'\\', b'0'..=b'9', ..] => {
                let digits = self.rest[1..].bytes().take(3).take_while(u8::is_ascii_digit).count();
                let byte = u8::from_str_radix(&self.rest[1..=digits], 8);
                (Word::Text(vec![byte.map_err(|_| self.expected("an octal byte"))?]), 1 + digits)
            }
            [b'\\', letter @ 0..128, ..] => {
                let named = b"nrtbf".iter().position(|own| own == letter);
                (Word::Text(vec![named.map_or(*letter, |at| b"\n\r\t\x08\x0c"[at])]), 2)
            }
            bytes => {
                let is_plain = |byte: &&u8| !b"%$\\".contains(byte) && Some(**byte) != end;
                return Ok(self.text(1 + bytes.iter().skip(1).take_while(is_plain).count()));
            }
        };
        self.rest = &self.rest[length..];
        Ok(word)
    }

    /// After its `%{`.
    fn variable(&mut self) -> Parsed<Word> {
        let name = self.name();
        self.rest = &self.rest[name.len()..];
        if let Some(rest) = self.rest.strip_prefix(':') {
            self.rest = rest;
            let argument = self.string(Some(b'}'))?;
            return self.call(name, argument);
        }
        self.rest = self.rest.strip_prefix('}').ok_or_else(|| self.expected("} after a variable's name"))?;
        match &*name.to_ascii_uppercase() {
            "REQUEST_STATUS" => {
                self.notes.reads_response = true;
                Ok(Word::Status)
            }
            "CONTENT_TYPE" => self.call("resp", Word::Text(b"Content-Type".into())),
            "LAST_MODIFIED" => Ok(Word::Call(Function::FileDate, self.fact(Fact::File).into())),
            "SERVER_PROTOCOL_VERSION" => Ok(self.version(0..4)),
            "SERVER_PROTOCOL_VERSION_MAJOR" => Ok(self.version(0..1)),
            "SERVER_PROTOCOL_VERSION_MINOR" => Ok(self.version(3..4)),
            _ => Ok(match Fact::named(name)? {
                Fact::Field(field) => self.field(field, true),
                fact => self.fact(fact),
            }),
        }
    }

    fn version(&mut self, digits: std::ops::Range<u8>) -> Word {
        Word::Call(Function::VersionDigits(digits.start, digits.end), self.fact(Fact::Protocol).into())
    }

    pub(super) fn fact(&mut self, fact: Fact) -> Word {
        self.notes.facts.push(fact.clone());
        Word::Fact(fact)
    }

    fn field(&mut self, name: String, varies: bool) -> Word {
        if self.is_restricted && name.eq_ignore_ascii_case("Authorization") {
            return Word::Text(Vec::new());
        }
        if varies && is_token(name.as_bytes()) && !name.eq_ignore_ascii_case("Host") {
            self.notes.varies_by.push(name.clone());
        }
        self.fact(Fact::Field(name))
    }

    fn call(&mut self, name: &str, argument: Word) -> Parsed<Word> {
        let lower = name.to_ascii_lowercase();
        let constant = argument.constant().map(|text| String::from_utf8_lossy(text).into_owned());
        let from_system = |name: &str| {
            let is_name = !name.is_empty() && !name.contains(['=', '\0']);
            is_name.then(|| std::env::var_os(name)).flatten().unwrap_or_default().into_vec()
        };
        let function = match (&*lower, constant) {
            ("req" | "http" | "req_novary", Some(field)) => {
                return Ok(self.field(field, lower != "req_novary"));
            }
            ("ssl", Some(variable)) => return Ok(self.fact(tls_facts::looked_up(&variable))),
            ("req" | "http" | "req_novary" | "osenv" | "filesize" | "filemod", _) if self.is_restricted => {
                return Err(format!("a page cannot use {name} in this way"));
            }
            ("osenv", Some(variable)) => return Ok(Word::Text(from_system(&variable))),
            ("ssl" | "osenv", None) => return Err(format!("{name} needs a name that is written out")),
            ("env" | "reqenv" | "v", Some(variable)) if variable.eq_ignore_ascii_case("REMOTE_USER") => {
                return Ok(self.fact(Fact::User));
            }
            ("env", Some(variable)) if !self.is_restricted => Function::Variable(from_system(&variable)),
            // Notes pass between httpd's modules.
            ("note", _) => return Ok(Word::Text(Vec::new())),
            ("file", _) => {
                return Err("file is not supported: expressions do not read what files hold".into());
            }
            _ => Function::named(&lower).ok_or_else(|| format!("there is no function {name:?}"))?,
        };
        self.notes.reads_response |= matches!(function, Function::ResponseField);
        self.notes.decodes |= matches!(function, Function::Unescape | Function::Unbase64);
        Ok(Word::Call(function, argument.into()))
    }
}
