//! The cache key: `scheme://host[:port]/path[?query]`.
//!
//! It is itself a URL, and no part can contain the mark that ends it, so two keys are equal only
//! when their parts are. Nothing is decoded: `/a%2Fb` and `/a/b` are different resources.

use std::ops::Range;

use super::Rules;
use crate::http::split_once;
use crate::http::uri::{self, Site, Target};

/// Builds keys, reusing its memory.
#[derive(Default)]
pub struct KeyBuilder {
    key: Vec<u8>,
    parameters: Vec<Range<usize>>,
}

impl KeyBuilder {
    pub fn build(&mut self, site: Site<'_>, target: Target<'_>, rules: &Rules) -> &[u8] {
        self.key.clear();
        rules.key_base.as_ref().map_or(site, |base| base.view()).write(&mut self.key);
        self.key.extend_from_slice(without_session(target.path, rules));
        if let Some(query) = target.query.filter(|_| !rules.ignore_query) {
            self.append_query(query, rules);
        }
        &self.key
    }

    pub fn forget(&mut self) {
        self.key.clear();
    }

    /// The last that was built, unless it has been forgotten.
    pub fn last(&self) -> Option<&[u8]> {
        (!self.key.is_empty()).then_some(&self.key)
    }

    fn append_query(&mut self, query: &[u8], rules: &Rules) {
        self.parameters.clear();
        let mut start = 0;
        for parameter in query.split(|&byte| byte == b'&') {
            if enters_key(parameter, rules) {
                self.parameters.push(start..start + parameter.len());
            }
            start += parameter.len() + 1;
        }
        // Some servers also split at `;`, which would let a name hide inside another's value.
        if rules.sort_query && self.parameters.len() > 1 && !query.contains(&b';') {
            // Names compare as the origin reads them, so that repeats keep their order however they
            // are spelt. The position makes the sort stable without the allocation of `sort_by`.
            let name = |place: &Range<usize>| {
                uri::decoded(split_once(&query[place.clone()], b'=').0)
                    .map(|byte| if byte == b'+' { b' ' } else { byte })
                    .take_while(|&byte| byte != b'[')
            };
            self.parameters
                .sort_unstable_by(|one, other| name(one).cmp(name(other)).then(one.start.cmp(&other.start)));
        }
        for (position, place) in self.parameters.iter().enumerate() {
            self.key.push(if position == 0 { b'?' } else { b'&' });
            self.key.extend_from_slice(&query[place.clone()]);
        }
    }
}

fn enters_key(parameter: &[u8], rules: &Rules) -> bool {
    if !rules.screen.tracking_parameters.is_empty() && rules.screen.is_tracking(parameter) {
        return false;
    }
    if rules.kept_parameters.is_none()
        && rules.ignored_parameters.is_empty()
        && rules.session_identifiers.is_empty()
    {
        return true;
    }
    let (name, _) = split_once(parameter, b'=');
    // `i%64` and `id[]` both set `id` at the origin.
    let base_name = || uri::decoded(name).take_while(|&byte| byte != b'[');
    let is_listed = |listed: &String| uri::decoded(name).eq(listed.bytes()) || base_name().eq(listed.bytes());
    let unwanted = rules.kept_parameters.as_ref().is_some_and(|kept| !kept.iter().any(is_listed))
        || rules.session_identifiers.iter().any(|identifier| identifier.as_bytes() == name)
        || rules.ignored_parameters.iter().any(|pattern| pattern.matches(name));
    !unwanted || parameter.contains(&b';')
}

/// Cuts a final `;identifier=value` from the last segment.
fn without_session<'a>(path: &'a [u8], rules: &Rules) -> &'a [u8] {
    if !rules.session_identifiers.is_empty()
        && let Some(at) = memchr::memrchr2(b';', b'/', path).filter(|&at| path[at] == b';')
        && let (name, Some(_)) = split_once(&path[at + 1..], b'=')
        && rules.session_identifiers.iter().any(|identifier| identifier.as_bytes() == name)
    {
        return &path[..at];
    }
    path
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{Pattern, samples};
    use proptest::prelude::*;

    fn key(url: &str, rules: &Rules) -> String {
        let (site, target) = Site::split(url.as_bytes()).unwrap();
        String::from_utf8(KeyBuilder::default().build(site, Target::parse(target), rules).to_vec()).unwrap()
    }

    #[test]
    fn the_default_key() {
        for (url, expected) in [
            ("HTTP://Host:80", "http://host/"),
            ("https://host:80/A%2f?", "https://host:80/A%2f?"),
            ("http://h/?b=1&a=2&b=0&&a", "http://h/?&a=2&a&b=1&b=0"),
            ("http://h/?b=1&a=1&%61=2", "http://h/?a=1&%61=2&b=1"),
            ("http://h/?a[z]=1&a[b]=2", "http://h/?a[z]=1&a[b]=2"),
            ("http://h/?b=1;a=1&a=2", "http://h/?b=1;a=1&a=2"),
        ] {
            assert_eq!(key(url, &samples::rules()), expected);
        }
    }

    #[test]
    fn parameters_can_be_left_out() {
        let rules = Rules {
            session_identifiers: vec!["sid".into()],
            ignored_parameters: vec![Pattern("utm_*".into())],
            ..samples::rules()
        };
        for (url, expected) in [
            ("http://h/a;sid=1?utm_a=1&sid=2", "http://h/a"),
            ("http://h/a;sid=1/b?xsid=1&SID=2", "http://h/a;sid=1/b?SID=2&xsid=1"),
            ("http://h/?utm_a=1;id=2", "http://h/?utm_a=1;id=2"),
        ] {
            assert_eq!(key(url, &rules), expected);
        }
        let rules = Rules { kept_parameters: Some(vec!["id".into()]), ..samples::rules() };
        assert_eq!(key("http://h/?x=1&i%64=2&id[]=3&idx=4", &rules), "http://h/?i%64=2&id[]=3");
    }

    proptest! {
        /// Together these say that a key stands for one URL, up to the order of different names.
        #[test]
        fn a_key_keeps_all_but_the_order_of_names(path in "/[ab/;%=&]{0,6}", query in "[ab=&?/]{0,12}") {
            let built = key(&format!("http://h{path}?{query}"), &samples::rules());
            let (built_path, built_query) = built.strip_prefix("http://h").unwrap().split_once('?').unwrap();
            prop_assert_eq!(built_path, path);
            let mut expected: Vec<_> = query.split('&').collect();
            expected.sort_by_key(|parameter| parameter.split('=').next());
            prop_assert_eq!(built_query, expected.join("&"));
        }
    }
}
