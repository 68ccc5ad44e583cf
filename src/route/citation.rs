//! Where a rule comes from, so that people can be told.

use std::fmt;
use std::sync::Arc;

/// Where a directive was written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub source: Arc<str>,
    /// 0 for a whole file, or for the command line.
    pub line: usize,
}

impl Place {
    pub fn of(source: impl fmt::Display) -> Self {
        Self { source: source.to_string().into(), line: 0 }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            0 => formatter.write_str(&self.source),
            line => write!(formatter, "{}:{line}", self.source),
        }
    }
}

/// A directive, or the heading of a section.
#[derive(Clone, Debug)]
pub(crate) struct Citation {
    pub(crate) name: String,
    pub(crate) words: Vec<String>,
    pub(crate) place: Place,
}

impl fmt::Display for Citation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.name)?;
        for word in &self.words {
            match word.is_empty() || word.contains(char::is_whitespace) {
                true => write!(formatter, " \"{}\"", word.replace('"', "\\\""))?,
                false => write!(formatter, " {word}")?,
            }
        }
        formatter.write_str(if self.name.starts_with('<') { ">" } else { "" })
    }
}
