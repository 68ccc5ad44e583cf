//! The `Range` and `Content-Range` fields (RFC 9110 section 14).

use std::ops::Range;

use super::{list, parse_decimal, split_once, write};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RangeSpec {
    /// `first-last`, or `first-`.
    From { first: u64, last: Option<u64> },
    /// `-length`.
    Suffix { length: u64 },
}

impl RangeSpec {
    /// As the value of a `Range` field.
    pub fn write(self, out: &mut Vec<u8>) {
        match self {
            Self::From { first, last: Some(last) } => {
                write::display(out, format_args!("bytes={first}-{last}"))
            }
            Self::From { first, last: None } => write::display(out, format_args!("bytes={first}-")),
            Self::Suffix { length } => write::display(out, format_args!("bytes=-{length}")),
        }
    }

    fn parse(member: &[u8]) -> Option<Self> {
        match split_once(member, b'-') {
            (_, None) => None,
            ([], Some(length)) => Some(Self::Suffix { length: parse_decimal(length)? }),
            (first, Some([])) => Some(Self::From { first: parse_decimal(first)?, last: None }),
            (first, Some(last)) => {
                let (first, last) = (parse_decimal(first)?, parse_decimal(last)?);
                (first <= last).then_some(Self::From { first, last: Some(last) })
            }
        }
    }

    /// The bytes that this selects from a body of `total` bytes, if any.
    pub fn resolve(self, total: u64) -> Option<Range<u64>> {
        let range = match self {
            Self::From { first, last } => first..last.map_or(total, |last| last.saturating_add(1).min(total)),
            Self::Suffix { length } => total.saturating_sub(length)..total,
        };
        (!range.is_empty()).then_some(range)
    }
}

/// A valid `Range: bytes=…` value.
#[derive(Clone, Copy, Debug)]
pub struct RangeSet<'a>(&'a [u8]);

impl<'a> RangeSet<'a> {
    /// More ranges than this are a way to waste the server's time; the field is then ignored.
    pub const LIMIT: usize = 64;

    pub fn parse(value: &'a [u8]) -> Option<Self> {
        let (unit, specs) = split_once(value, b'=');
        let specs = specs.filter(|_| unit.eq_ignore_ascii_case(b"bytes"))?;
        let count =
            list::members(specs).try_fold(0, |count, member| RangeSpec::parse(member).map(|_| count + 1))?;
        (1..=Self::LIMIT).contains(&count).then_some(Self(specs))
    }

    pub fn specs(self) -> impl Iterator<Item = RangeSpec> + Clone + 'a {
        list::members(self.0).filter_map(RangeSpec::parse)
    }
}

/// Writes a `Content-Range` line. No `part` means that none could be satisfied.
pub fn write_content_range(out: &mut Vec<u8>, part: Option<&Range<u64>>, total: Option<u64>) {
    out.extend_from_slice(b"bytes ");
    match part {
        Some(part) => {
            write::decimal(out, part.start);
            out.push(b'-');
            write::decimal(out, part.end - 1);
        }
        None => out.push(b'*'),
    }
    out.push(b'/');
    match total {
        Some(total) => write::decimal(out, total),
        None => out.push(b'*'),
    }
}

/// A `Content-Range` value that names bytes of a body of known length.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ContentRange {
    pub part: Range<u64>,
    pub total: u64,
}

impl ContentRange {
    pub fn parse(value: &[u8]) -> Option<Self> {
        let (unit, rest) = split_once(value, b' ');
        let (span, total) = split_once(rest.filter(|_| unit.eq_ignore_ascii_case(b"bytes"))?, b'/');
        let total = parse_decimal(total?).filter(|&total| total < 1 << 60)?;
        match RangeSpec::parse(span)? {
            RangeSpec::From { first, last: Some(last) } if last < total => {
                Some(Self { part: first..last + 1, total })
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolve(value: &str) -> Option<Vec<(u64, u64)>> {
        let specs = RangeSet::parse(value.as_bytes())?.specs();
        Some(specs.filter_map(|spec| spec.resolve(10)).map(|part| (part.start, part.end)).collect())
    }

    #[test]
    fn ranges_of_ten_bytes() {
        assert_eq!(resolve("bytes=0-0, 8-,-3"), Some(vec![(0, 1), (8, 10), (7, 10)]));
        assert_eq!(resolve("BYTES=5-99999999999999999999999,-99"), Some(vec![(5, 10), (0, 10)]));
        assert_eq!(resolve("bytes=10-,-0"), Some(vec![]));
    }

    #[test]
    fn invalid_values_are_ignored() {
        let too_many = format!("bytes={}", "0-1,".repeat(RangeSet::LIMIT + 1));
        for value in ["bytes=", "bytes=-", "bytes=5-4", "bytes=0-1,x", "items=0-1", "0-1", &too_many] {
            assert_eq!(resolve(value), None, "{value}");
        }
    }
}
