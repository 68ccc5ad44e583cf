//! Content codings, and which of them a client prefers (RFC 9110 section 12.5.3).

use super::{Fields, Name, list};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Coding {
    Gzip,
    Zstd,
    Brotli,
}

impl Coding {
    /// The one that makes text smallest comes last.
    pub const ALL: [Self; 3] = [Self::Gzip, Self::Zstd, Self::Brotli];

    pub fn named(token: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|coding| coding.token().eq_ignore_ascii_case(token))
    }

    pub fn token(self) -> &'static [u8] {
        &self.etag_suffix()[1..]
    }

    /// As httpd's.
    pub fn etag_suffix(self) -> &'static [u8] {
        match self {
            Self::Gzip => b"-gzip",
            Self::Zstd => b"-zstd",
            Self::Brotli => b"-br",
        }
    }

    /// The best that `is_offered`, unless the request would rather have none. Allocates nothing.
    pub fn choose(request: Fields<'_>, is_offered: impl Fn(Self) -> bool) -> Option<Self> {
        let (mut weights, mut others, mut identity) = ([None; 3], 0, 0);
        for (name, weight) in request.members(Name::AcceptEncoding).filter_map(list::weighted) {
            let is = |known: &[u8]| name.eq_ignore_ascii_case(known);
            match Self::ALL
                .into_iter()
                .find(|coding| is(coding.token()))
                .or(is(b"x-gzip").then_some(Self::Gzip))
            {
                Some(coding) => _ = weights[coding as usize].get_or_insert(weight),
                None if is(b"*") => others = weight,
                None if is(b"identity") => identity = weight,
                None => {}
            }
        }
        let weight = |coding: &Self| weights[*coding as usize].unwrap_or(others);
        let best = Self::ALL.into_iter().filter(|coding| is_offered(*coding)).max_by_key(weight);
        best.filter(|best| weight(best) >= identity.max(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::OwnedFields;

    #[test]
    fn weights_decide_and_then_size() {
        for (accepted, expected) in [
            ("gzip, deflate, br, zstd", Some(Coding::Brotli)),
            ("gzip, zstd", Some(Coding::Zstd)),
            ("br;q=0.5, GZIP", Some(Coding::Gzip)),
            ("x-gzip", Some(Coding::Gzip)),
            ("*", Some(Coding::Brotli)),
            ("*, br;q=0, zstd; q=0.000", Some(Coding::Gzip)),
            ("gzip;q=0", None),
            ("gzip;q=0.5, identity", None),
            ("gzip;q=nonsense", None),
            ("deflate, gzipped", None),
            ("", None),
        ] {
            let fields = OwnedFields::from_lines(format!("Accept-Encoding: {accepted}").as_bytes());
            assert_eq!(Coding::choose(fields.view(), |_| true), expected, "{accepted}");
        }
    }
}
