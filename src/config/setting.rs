//! The declaration of one setting. Its flag, its directive, the help and the reference page are all
//! made from it.

use std::path::PathBuf;
use std::time::Duration;

use super::{Config, values};
use crate::route::Profile;

pub struct Group {
    pub title: &'static str,
    pub settings: &'static [Setting],
}

pub struct Setting {
    pub flag: &'static str,
    /// The httpd directive with the same meaning.
    pub directive: Option<&'static str>,
    pub default: Option<&'static str>,
    pub help: &'static str,
    pub kind: Scope,
}

pub enum Scope {
    /// One value for the whole process.
    Server(Kind<Config>),
    /// Virtual hosts and sections can have their own.
    Path(Kind<Profile>),
}

/// Parses a value and stores it, or says what is wrong with it.
type Parse<T> = fn(&mut T, &str) -> Result<(), String>;

/// A setting's type and bounds, and where its value goes. Bounds are written as users write values.
pub enum Kind<T> {
    Switch(fn(&mut T, bool)),
    Count([&'static str; 2], fn(&mut T, u64)),
    Size([&'static str; 2], fn(&mut T, u64)),
    Time([&'static str; 2], fn(&mut T, Duration)),
    /// One value, with its placeholder.
    Text(&'static str, Parse<T>),
    /// A path. In a file, it is relative to `ServerRoot`.
    File(&'static str, fn(&mut T, PathBuf)),
    /// A value that can be given many times, and how to forget those that were inherited.
    Repeated(&'static str, fn(&mut T), Parse<T>),
    /// The same, and each may hold several, separated by commas or spaces.
    List(&'static str, fn(&mut T), Parse<T>),
}

/// What can be told of a [`Kind`] without knowing where its value goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Switch,
    Bounded([&'static str; 2]),
    Text,
    File,
    Repeated,
    List,
}

impl<T> Kind<T> {
    /// The first value in a scope replaces an inherited list, and later ones add to it.
    pub(super) fn apply(&self, target: &mut T, text: &str, is_first: bool) -> Result<(), String> {
        let text = text.trim();
        if let (Self::Repeated(_, forget, _) | Self::List(_, forget, _), true) = (self, is_first) {
            forget(target);
        }
        match *self {
            Self::Switch(set) => set(target, values::switch(text)?),
            Self::Count(bounds, set) => set(target, within(bounds, values::count, text)?),
            Self::Size(bounds, set) => set(target, within(bounds, values::size, text)?),
            Self::Time(bounds, set) => set(target, within(bounds, values::time, text)?),
            Self::File(_, set) => set(target, values::path(text)?),
            Self::Text(_, parse) | Self::Repeated(_, _, parse) => parse(target, text)?,
            Self::List(_, _, parse) => {
                let mut items = text.split([',', ' ', '\t']).filter(|item| !item.is_empty()).peekable();
                items.peek().ok_or("the list is empty")?;
                items.try_for_each(|item| parse(target, item))?;
            }
        }
        Ok(())
    }

    fn describe(&self) -> (Form, &'static str) {
        match *self {
            Self::Switch(_) => (Form::Switch, "on|off"),
            Self::Count(bounds, _) => (Form::Bounded(bounds), "N"),
            Self::Size(bounds, _) => (Form::Bounded(bounds), "SIZE"),
            Self::Time(bounds, _) => (Form::Bounded(bounds), "TIME"),
            Self::Text(placeholder, _) => (Form::Text, placeholder),
            Self::File(placeholder, _) => (Form::File, placeholder),
            Self::Repeated(placeholder, ..) => (Form::Repeated, placeholder),
            Self::List(placeholder, ..) => (Form::List, placeholder),
        }
    }
}

impl Setting {
    fn describe(&self) -> (Form, &'static str) {
        match &self.kind {
            Scope::Server(kind) => kind.describe(),
            Scope::Path(kind) => kind.describe(),
        }
    }

    pub fn form(&self) -> Form {
        self.describe().0
    }

    pub fn placeholder(&self) -> &'static str {
        self.describe().1
    }

    /// The directive spelt as a flag, where that differs from the flag: `CacheHeader` gives `cache-header`.
    pub fn alias(&self) -> Option<String> {
        self.directive.map(as_flag).filter(|alias| alias != self.flag)
    }
}

pub(super) fn as_flag(directive: &str) -> String {
    let letters: Vec<_> = directive.replace("MMap", "Mmap").replace("ETag", "Etag").chars().collect();
    let mut flag = String::new();
    for (at, letter) in letters.iter().enumerate() {
        let beside_lowercase =
            || letters[at - 1].is_lowercase() || letters.get(at + 1).is_some_and(|next| next.is_lowercase());
        if at > 0 && letter.is_uppercase() && beside_lowercase() {
            flag.push('-');
        }
        flag.push(letter.to_ascii_lowercase());
    }
    flag
}

pub(super) fn within<T: PartialOrd>(
    [least, most]: [&str; 2],
    parse: fn(&str) -> Result<T, String>,
    text: &str,
) -> Result<T, String> {
    let value = parse(text)?;
    if (parse(least)?..=parse(most)?).contains(&value) {
        Ok(value)
    } else {
        Err(format!("it must be from {least} to {most}"))
    }
}
