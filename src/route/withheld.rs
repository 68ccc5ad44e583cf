//! The requests that are refused because a dropped block would have guarded or handled them.

use std::sync::Arc;

use super::guard::{Methods, Requirement};
use super::{Destination, Matcher, Rejection, Route};

/// What a dropped directive did. That decides which later directive can take its place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Duty {
    /// It ran files, which would now be shown as they are. No access rule makes up for that.
    Handler,
    /// `Require`, which that of a later section replaces.
    Requirement,
    /// `Order` and `Deny`, likewise.
    Lists,
    /// It said who users are, as the `AuthUserFile` of a later section does.
    Login,
    /// Any other guard, which nothing replaces.
    Guard,
}

/// What a dropped directive covered, within its host or section.
pub(crate) enum Reach {
    All,
    Url(Matcher),
    /// The same, unless an `Alias` has taken the URL.
    UnaliasedUrl(Matcher),
    /// A file, or a directory and all below it.
    Below(String),
    /// Without their dots.
    Extensions(Vec<String>),
    MediaType(String),
}

pub(crate) struct Gap {
    pub(crate) duty: Duty,
    pub(crate) reach: Reach,
    pub(crate) methods: Methods,
}

/// It is kept apart from the access rules, where `Satisfy Any` could outvote it.
#[derive(Clone, Default)]
pub(crate) struct Withheld(Vec<Arc<Gap>>);

impl Withheld {
    pub(crate) fn add(&mut self, gap: Arc<Gap>) {
        self.0.push(gap);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// For a directive that would have replaced the dropped one in httpd too.
    pub(crate) fn replace(&mut self, duty: Duty) {
        self.0.retain(|gap| gap.duty != duty);
    }

    pub(crate) fn covers(&self, route: &Route, method: &[u8]) -> bool {
        self.0
            .iter()
            .any(|gap| gap.methods.cover(method) && gap.duty.is_missed(route) && gap.reach.covers(route))
    }
}

impl Duty {
    fn is_missed(self, route: &Route) -> bool {
        match (self, route.destination) {
            (_, Destination::Rejected(rejection)) if rejection != Rejection::NotFound => false,
            (_, Destination::Redirect { is_guarded: false, .. }) => false,
            (Self::Handler, Destination::File(_) | Destination::Rejected(_)) => true,
            (Self::Handler, _) => false,
            (Self::Login, _) => route.profile.guard.requirement.as_deref().is_some_and(asks_for_user),
            (Self::Requirement | Self::Lists | Self::Guard, _) => true,
        }
    }
}

fn asks_for_user(requirement: &Requirement) -> bool {
    match requirement {
        Requirement::One(_, test) => test.reads_user(),
        Requirement::Not(inner) => asks_for_user(inner),
        Requirement::AllOf(members) | Requirement::AnyOf(members) => members.iter().any(asks_for_user),
    }
}

impl Reach {
    fn covers(&self, route: &Route) -> bool {
        let file_name = || route.name().rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        let below_root = match route.destination {
            Destination::File(root_length) => route.target.get(root_length..).unwrap_or_default(),
            _ => &route.path,
        };
        match self {
            Self::All => true,
            // A rewrite can lead any URL to a script.
            Self::Url(matcher) => matches(matcher, &route.path) || matches(matcher, below_root),
            Self::UnaliasedUrl(matcher) => below_root == route.path && matches(matcher, &route.path),
            Self::Below(path) => is_within(route.name(), path),
            // As in mod_mime, every extension counts, so `config.php.bak` is a script too.
            Self::Extensions(extensions) => file_name()
                .split(|&byte| byte == b'.')
                .skip(1)
                .any(|own| extensions.iter().any(|extension| extension.as_bytes().eq_ignore_ascii_case(own))),
            Self::MediaType(wanted) => {
                let own = route.profile.files.types.describe(file_name()).content_type.unwrap_or_default();
                own.split(';').next().is_some_and(|own| own.eq_ignore_ascii_case(wanted))
            }
        }
    }
}

/// A pattern that gives up counts as matching.
pub(super) fn matches(matcher: &Matcher, path: &[u8]) -> bool {
    match matcher {
        Matcher::Prefix(prefix) => is_within(path, prefix),
        Matcher::Pattern(pattern) => pattern.matches(path) != Ok(false),
    }
}

pub(super) fn is_within(path: &[u8], prefix: &str) -> bool {
    path.strip_prefix(prefix.as_bytes())
        .is_some_and(|rest| prefix.ends_with('/') || matches!(rest, [] | [b'/', ..]))
}
