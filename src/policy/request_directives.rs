//! What a request asks of caches (RFC 9111 sections 5.2.1 and 5.4).

use super::Rules;
use super::directives::{Directive, SECONDS_LIMIT};
use crate::http::{Fields, Name};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RequestDirectives {
    pub no_cache: bool,
    pub no_store: bool,
    pub only_if_cached: bool,
    pub max_age: Option<u32>,
    pub min_fresh: Option<u32>,
    pub max_stale: Option<u32>,
    pub stale_if_error: Option<u32>,
}

impl RequestDirectives {
    pub fn of(fields: Fields<'_>, rules: &Rules) -> Self {
        let mut directives = Self::default();
        if fields.has(Name::CacheControl) {
            Directive::all(fields).for_each(|directive| directives.add(directive));
        } else {
            directives.no_cache = fields.lists(Name::Pragma, b"no-cache");
        }
        if rules.ignore_request_directives {
            directives =
                Self { no_cache: false, no_store: false, max_age: None, min_fresh: None, ..directives };
        }
        directives
    }

    fn add(&mut self, directive: Directive<'_>) {
        self.no_cache |= directive.is("no-cache");
        self.no_store |= directive.is("no-store");
        self.only_if_cached |= directive.is("only-if-cached");
        if directive.is("max-age") {
            self.max_age = self.max_age.or(directive.seconds());
        } else if directive.is("min-fresh") {
            self.min_fresh = self.min_fresh.or(directive.seconds());
        } else if directive.is("max-stale") {
            let any = directive.argument.is_none().then_some(SECONDS_LIMIT);
            self.max_stale = self.max_stale.or(directive.seconds()).or(any);
        } else if directive.is("stale-if-error") {
            self.stale_if_error = self.stale_if_error.or(directive.seconds());
        }
    }
}
