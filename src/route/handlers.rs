//! What answers in place of a file's bytes, as `SetHandler`, `AddHandler` and `ScriptAlias` say.

use std::sync::Arc;

use super::pattern::Pattern;
use super::withheld::{self, is_within};
use super::{Destination, Matcher, Rejection, Route};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Handler {
    /// The file is sent as it is.
    File,
    Status,
    /// Any that quickhit lacks.
    Program,
}

/// The files that a `ScriptAlias` or a `<Location>` makes programs of, by whichever URL they are reached.
pub(crate) enum Scripts {
    Below(String),
    /// For URLs outside the `<Location>`. Within it, its sections decide.
    Located {
        urls: Matcher,
        /// Where an alias leads its URLs.
        aliased: Option<String>,
    },
    Matching {
        urls: Pattern,
        /// The target, with anything in place of each group.
        files: Pattern,
        /// The part of the target before the first group, if no more than groups follow.
        open_root: Option<String>,
    },
}

#[derive(Clone, Default)]
pub(crate) struct Handlers {
    pub(crate) forced: Option<Handler>,
    /// Extensions are without their dots.
    pub(crate) by_extension: Vec<(String, Handler)>,
    pub(crate) scripts: Vec<Arc<Scripts>>,
    /// The extensions whose type names a program, as `application/x-httpd-php` does.
    pub(crate) run_by_type: Vec<String>,
    /// Whether the type of `ForceType` does.
    pub(crate) is_forced_type_run: bool,
    /// The types that have an `Action`.
    pub(crate) action_types: Vec<String>,
}

impl Handlers {
    pub(crate) fn is_empty(&self) -> bool {
        self.forced.is_none()
            && !self.is_forced_type_run
            && self.by_extension.is_empty()
            && self.scripts.is_empty()
            && self.run_by_type.is_empty()
            && self.action_types.is_empty()
    }

    /// Allocates nothing. Every extension counts, so `config.php.bak` is a program too.
    fn of_file(&self, route: &Route) -> Handler {
        let name = route.target.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        let extensions = || name.split(|&byte| byte == b'.').skip(1);
        let has = |wanted: &String| extensions().any(|own| own.eq_ignore_ascii_case(wanted.as_bytes()));
        let named = || self.by_extension.iter().filter(|(extension, _)| has(extension));
        let by_extension = named().find(|(_, handler)| *handler == Handler::Program).or(named().next_back());
        if let Some(handler) = self.forced.or(by_extension.map(|(_, handler)| *handler)) {
            return handler;
        }
        let types = &route.profile.files.types;
        let has_action = |own: &str| self.action_types.iter().any(|run| run.eq_ignore_ascii_case(own));
        let is_run_by_type = match &types.forced {
            Some(forced) => self.is_forced_type_run || has_action(forced),
            None if self.run_by_type.iter().any(has) => true,
            None => {
                !self.action_types.is_empty()
                    && extensions().filter_map(|extension| types.type_of(extension)).any(has_action)
            }
        };
        let is_run = is_run_by_type || self.scripts.iter().any(|scripts| scripts.cover(route));
        if is_run { Handler::Program } else { Handler::File }
    }
}

impl Scripts {
    /// A pattern that gives up counts as matching.
    fn cover(&self, route: &Route) -> bool {
        let file = &route.target[..];
        let matches = |pattern: &Pattern, text: &[u8]| pattern.matches(text) != Ok(false);
        let root = route.profile.document_root.as_deref().unwrap_or_default().as_bytes();
        match self {
            Self::Below(path) => is_within(file, path),
            Self::Located { urls, .. } if withheld::matches(urls, &route.path) => false,
            Self::Located { aliased: Some(path), .. } => is_within(file, path),
            Self::Located { urls, .. } => {
                file.strip_prefix(root).is_some_and(|url| withheld::matches(urls, url))
            }
            Self::Matching { urls, files, open_root } => {
                // The scripts lie among the documents, so only the URL's pattern tells them apart.
                let is_mixed =
                    open_root.as_ref().is_some_and(|own| is_within(root, own.trim_end_matches('/')));
                let by_url = || {
                    matches(urls, &route.path)
                        || file.strip_prefix(root).is_some_and(|url| matches(urls, url))
                };
                matches(files, file) && (!is_mixed || by_url())
            }
        }
    }
}

/// As in httpd, `ProxyPass` outranks a handler. `default_upstream` stands where a `DocumentRoot` would.
pub(super) fn destination(route: &Route, default_upstream: Option<usize>) -> Destination {
    let handlers = &route.profile.files.handlers;
    let handler = match route.destination {
        Destination::File(_) => Some(handlers.of_file(route)),
        Destination::Rejected(Rejection::NotFound) => handlers.forced,
        Destination::Origin(upstream) if Some(upstream) == default_upstream => {
            handlers.forced.filter(|handler| *handler == Handler::Status)
        }
        _ => None,
    };
    match handler {
        Some(Handler::Status) => Destination::Status,
        Some(Handler::Program) => Destination::Rejected(Rejection::Program),
        Some(Handler::File) | None => route.destination,
    }
}
