//! Rewrite rules as they were written, and how those of one host or section follow from those around it.

use std::cmp::Ordering;
use std::sync::Arc;

use crate::route::expression::Expression;
use crate::route::pattern::Pattern;
use crate::route::probes::FileTest;
use crate::route::template::Template;

/// Where the numbers of `%0` to `%9` start among groups.
pub(crate) const CONDITION_GROUPS: usize = 10;

/// Of a host, or of a section. What is `None` is inherited.
#[derive(Clone, Default)]
pub(crate) struct Rewrites {
    pub(crate) is_on: Option<bool>,
    pub(crate) options: Option<Options>,
    pub(crate) rules: Vec<Arc<Rule>>,
    /// A section's own path. Both end in a slash.
    pub(crate) prefix: Option<Arc<str>>,
    pub(crate) base: Option<Arc<str>>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Options {
    /// Whether the outer rules come before its own, if it takes them.
    pub(crate) inherits: Option<bool>,
    /// The same, for the sections or hosts within it.
    pub(crate) hands_down: Option<bool>,
    pub(crate) refuses_inheritance: bool,
    pub(crate) allows_no_slash: bool,
    pub(crate) merges_base: bool,
}

impl Rewrites {
    pub(crate) fn is_active(&self) -> bool {
        !self.rules.is_empty() && self.is_on == Some(true)
    }

    /// As in httpd, the outer rules are dropped unless an option says otherwise.
    pub(crate) fn within(&self, outer: &Self) -> Self {
        let options = self.options.or(outer.options);
        let Options { inherits, refuses_inheritance, merges_base, .. } = options.unwrap_or_default();
        let handed_down =
            outer.options.and_then(|options| options.hands_down).filter(|_| !refuses_inheritance);
        Self {
            is_on: self.is_on.or(outer.is_on),
            options,
            rules: match inherits.or(handed_down) {
                None => self.rules.clone(),
                Some(true) => [&outer.rules[..], &self.rules].concat(),
                Some(false) => [&self.rules[..], &outer.rules].concat(),
            },
            prefix: self.prefix.clone(),
            base: self.base.clone().or(outer.base.clone().filter(|_| merges_base)),
        }
    }
}

pub(crate) struct Rule {
    /// A hash of its text and its conditions'.
    pub(crate) identity: u64,
    pub(crate) pattern: Pattern,
    pub(crate) is_negated: bool,
    pub(crate) conditions: Vec<Condition>,
    /// `None` for `-`.
    pub(crate) substitution: Option<Substitution>,
    pub(crate) effect: Effect,
    pub(crate) sequel: Sequel,
    /// If it does not apply, neither does the next.
    pub(crate) is_chained: bool,
    pub(crate) skips_subrequests: bool,
    pub(crate) assignments: Vec<(String, Option<Template>)>,
    /// Each is a value of `Set-Cookie`, with a lifetime in seconds.
    pub(crate) cookies: Vec<(Template, Option<i64>)>,
    pub(crate) media_type: Option<Template>,
}

/// What follows a rule that applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sequel {
    Skip(usize),
    Last,
    /// No rule runs after an internal redirect either.
    End,
    /// The first rule again, up to this many rounds.
    Again(usize),
}

#[derive(Default)]
pub(crate) struct Substitution {
    pub(crate) text: Template,
    pub(crate) is_url: bool,
    /// For `P` with an origin that is chosen: how many parts of the text are its site.
    pub(crate) site_parts: usize,
    pub(crate) appends_query: bool,
    pub(crate) discards_query: bool,
    /// A `#` in its text begins a fragment.
    pub(crate) may_have_fragment: bool,
    /// `B`: what stands for a space in the query, where all punctuation is escaped.
    pub(crate) escaped_space: Option<&'static str>,
}

pub(crate) struct Condition {
    pub(crate) text: String,
    pub(crate) subject: Template,
    pub(crate) test: Test,
    pub(crate) is_negated: bool,
    pub(crate) is_alternative: bool,
    pub(crate) omits_vary: bool,
}

pub(crate) enum Test {
    Pattern(Pattern),
    /// Passes if the subject's order against the text is one of these.
    Text {
        orders: &'static [Ordering],
        text: String,
        ignores_case: bool,
    },
    Number(&'static [Ordering], i64),
    File(FileTest),
    /// It needs no subject.
    Expression(Expression),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    Nothing,
    /// Another file below the `DocumentRoot`. From a section, another URL.
    File,
    /// A file by its own path, of which the rule gave this much.
    OwnPath(usize),
    PassThrough,
    Proxy {
        upstream: usize,
        is_websocket: bool,
    },
    Redirect(u16),
    /// A status that needs no `Location`.
    Status(u16),
}
