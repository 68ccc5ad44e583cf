//! What an expression is compiled to.

use std::cmp::Ordering;

use ipnet::IpNet;

use super::functions::Function;
use super::wildcards::Wildcards;
use crate::route::facts::Fact;
use crate::route::pattern::Pattern;
use crate::route::probes::FileTest;

pub(super) struct Compiled<T> {
    pub(super) text: String,
    pub(super) root: T,
    pub(super) notes: Notes,
}

/// What the text mentions.
#[derive(Default)]
pub(super) struct Notes {
    pub(super) facts: Vec<Fact>,
    pub(super) varies_by: Vec<String>,
    pub(super) reads_response: bool,
    pub(super) has_back_references: bool,
    pub(super) decodes: bool,
}

pub(super) enum Node {
    Constant(bool),
    Not(Box<Node>),
    /// The first member that comes out as `decisive` settles it: true for `||`, and false for `&&`.
    Series {
        members: Vec<Node>,
        decisive: bool,
    },
    Test(Word, Test),
}

/// What is asked of a word.
pub(super) enum Test {
    /// Its order against the other is one of these.
    Text(&'static [Ordering], Word),
    Number(&'static [Ordering], Word),
    Among(Vec<Word>),
    Pattern(Pattern),
    Wildcards(Wildcards, Word),
    Network(IpNet),
    /// `-R`, whose word is the client's address.
    ClientNetwork(IpNet),
    File(FileTest),
    Empty,
    Truthy,
}

pub(super) enum Word {
    Text(Vec<u8>),
    Fact(Fact),
    Status,
    Group(usize),
    Call(Function, Box<Word>),
    Joined(Vec<Word>),
}

impl Node {
    pub(super) fn negated(self) -> Self {
        Self::Not(self.into())
    }
}

impl Test {
    pub(super) fn operands(&self) -> &[Word] {
        match self {
            Self::Text(_, word) | Self::Number(_, word) | Self::Wildcards(_, word) => {
                std::slice::from_ref(word)
            }
            Self::Among(words) => words,
            _ => &[],
        }
    }
}

impl Word {
    pub(super) fn joined(words: Vec<Self>) -> Self {
        let mut joined = Vec::new();
        for word in words {
            match (joined.last_mut(), word) {
                (Some(Self::Text(before)), Self::Text(more)) => before.extend(more),
                (_, word) => joined.push(word),
            }
        }
        if joined.len() > 1 { Self::Joined(joined) } else { joined.pop().unwrap_or(Self::Text(Vec::new())) }
    }

    pub(super) fn constant(&self) -> Option<&[u8]> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    /// Whether its value can be known before there is a response, and without judging what stands before it.
    pub(super) fn is_foreseeable(&self) -> bool {
        match self {
            Self::Text(_) | Self::Fact(_) => true,
            Self::Status | Self::Group(_) | Self::Call(Function::ResponseField, _) => false,
            Self::Call(_, argument) => argument.is_foreseeable(),
            Self::Joined(words) => words.iter().all(Self::is_foreseeable),
        }
    }
}
