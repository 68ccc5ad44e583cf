//! The operator's choices that policy depends on. `config` fills them in and documents each.

use std::time::Duration;

use super::NameList;
use super::screening::Screen;
use crate::http::uri::OwnedSite;

#[derive(Clone, Debug, Default)]
pub struct Rules {
    pub key_base: Option<OwnedSite>,
    pub sort_query: bool,
    pub ignore_query: bool,
    pub session_identifiers: Vec<String>,
    pub ignored_parameters: Vec<Pattern>,
    /// When set, only these parameters enter the key.
    pub kept_parameters: Option<Vec<String>>,
    pub vary_headers: Vec<String>,
    /// These select a variant too, and a response must not give them another value.
    pub echoed_headers: Vec<String>,
    pub screen: Screen,

    pub heuristic_statuses: Vec<u16>,
    pub default_lifetime: Duration,
    pub min_heuristic_lifetime: Duration,
    pub max_heuristic_lifetime: Duration,
    pub last_modified_factor: f64,
    pub store_without_validator: bool,
    /// The operator has chosen `default_lifetime`, or uses httpd's configuration and so expects httpd's.
    pub has_chosen_default_lifetime: bool,
    /// Bounds explicit lifetimes too.
    pub max_lifetime: Option<Duration>,
    pub max_page_lifetime: Option<Duration>,
    /// The operator's, for responses that state none. Zero for no such lifetime.
    pub page_lifetime: Duration,
    pub asset_lifetime: Duration,
    /// The parameters with which a page still gets its lifetime.
    pub page_parameters: NameList,

    pub steering: super::steering::Heeded,
    pub heeds_no_vary_search: bool,

    pub store_expired: bool,
    pub store_private: bool,
    pub store_no_store: bool,
    pub store_set_cookie: bool,
    pub strips_set_cookie: bool,
    pub refused_statuses: Vec<std::ops::RangeInclusive<u16>>,
    pub ignored_headers: Vec<String>,
    pub min_body_bytes: u64,
    pub max_body_bytes: Option<u64>,

    pub ignore_request_directives: bool,
    pub stale_on_error: bool,
    pub max_stale: Duration,
}

impl Rules {
    /// Whether targets that differ in more than their order can have one key.
    pub fn leaves_out_of_key(&self) -> bool {
        self.ignore_query
            || self.kept_parameters.is_some()
            || !self.ignored_parameters.is_empty()
            || !self.screen.tracking_parameters.is_empty()
            || !self.session_identifiers.is_empty()
    }
}

/// Text in which each `*` stands for any run of bytes.
#[derive(Clone, Debug)]
pub struct Pattern(pub String);

impl Pattern {
    pub fn matches(&self, text: &[u8]) -> bool {
        let mut literals = self.0.as_bytes().split(|&byte| byte == b'*');
        let Some(mut rest) = text.strip_prefix(literals.next().unwrap_or_default()) else {
            return false;
        };
        let Some(last) = literals.next_back() else { return rest.is_empty() };
        for literal in literals {
            match memchr::memmem::find(rest, literal) {
                Some(at) => rest = &rest[at + literal.len()..],
                None => return false,
            }
        }
        rest.ends_with(last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns() {
        for (pattern, text, expected) in [
            ("utm_*", "utm_source", true),
            ("utm_*", "xutm_source", false),
            ("*clid", "gclid", true),
            ("a*b*b", "ab", false),
            ("a*b*b", "a-b-b", true),
            ("ref", "ref", true),
            ("ref", "referrer", false),
        ] {
            assert_eq!(Pattern(pattern.into()).matches(text.as_bytes()), expected, "{pattern} {text}");
        }
    }
}
