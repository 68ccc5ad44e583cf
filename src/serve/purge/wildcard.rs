//! Whether the URL of a purge stands for itself, or for all that start alike.

use crate::http::uri::Target;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach<'a> {
    Url,
    /// Every path that starts with this.
    Prefix(&'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the only pattern that is understood is a prefix followed by * or .*")]
pub struct OtherPattern;

impl<'a> Reach<'a> {
    pub fn of(target: Target<'a>) -> Result<Self, OtherPattern> {
        if let Some(prefix) = target.path.strip_suffix(b".*") {
            // The sender writes regular expressions. Paths with brackets and plus signs are common, though.
            return Self::literal_prefix(prefix, b"*|^\\");
        }
        if let Some(prefix) = target.path.strip_suffix(b"*") {
            return Self::literal_prefix(prefix, b"*");
        }
        // A key's parameters are sorted, so a pattern in the query takes in every query.
        if target.query.is_some_and(|query| query.ends_with(b"*")) {
            return Self::literal_prefix(target.path, b"*");
        }
        if target.path.contains(&b'*') { Err(OtherPattern) } else { Ok(Self::Url) }
    }

    /// For a target that its sender calls a regular expression, which needs no wildcard to match more.
    pub(super) fn of_expression(target: Target<'a>) -> Result<Self, OtherPattern> {
        let prefix = match Self::of(target)? {
            Self::Url => target.path,
            Self::Prefix(prefix) => prefix,
        };
        Self::literal_prefix(prefix, b"*+()[]{}|^$\\")
    }

    fn literal_prefix(prefix: &'a [u8], marks: &[u8]) -> Result<Self, OtherPattern> {
        let has_mark = prefix.iter().any(|byte| marks.contains(byte));
        if has_mark { Err(OtherPattern) } else { Ok(Self::Prefix(prefix)) }
    }
}
