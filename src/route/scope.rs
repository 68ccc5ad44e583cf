//! The URL prefixes of `CacheEnable` and `CacheDisable`.

use super::forwarding::SitePattern;
use super::profile::Providers;
use crate::http::uri::{self, Site};

#[derive(Clone, Default)]
pub(crate) struct CacheScope {
    pub(crate) enabled: Vec<(Prefix, Providers)>,
    pub(crate) disabled: Vec<Prefix>,
}

#[derive(Clone)]
pub(crate) struct Prefix {
    /// With one, it is for a forward proxy's requests. Without, for all others.
    pub(crate) site: Option<SitePattern>,
    /// Decoded.
    path: Vec<u8>,
}

impl Prefix {
    pub(crate) fn new(site: Option<SitePattern>, path: &str) -> Self {
        Self { site, path: uri::decoded(path.as_bytes()).collect() }
    }

    fn path_at(&self, forwarded: Option<Site<'_>>) -> Option<&[u8]> {
        match (&self.site, forwarded) {
            (None, None) => Some(&self.path),
            (Some(pattern), Some(site)) if pattern.matches(site) => Some(&self.path),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Coverage {
    /// By these, and by any that a section adds.
    Enabled(Providers),
    Disabled,
    /// By the `cache-enable` variable, whatever sections say.
    Forced(Providers),
}

impl Coverage {
    /// For a request with two paths, either of which may enable or disable it.
    pub(super) fn or(self, other: Self) -> Self {
        match (self, other) {
            (Self::Enabled(one), Self::Enabled(other)) => Self::Enabled(one.and(other)),
            _ => Self::Disabled,
        }
    }

    pub(super) fn number(self) -> u64 {
        match self {
            Self::Enabled(providers) => providers.0.into(),
            Self::Disabled => 0x100,
            Self::Forced(providers) => 0x200 | u64::from(providers.0),
        }
    }
}

impl CacheScope {
    /// The prefixes that cover a normalised path, for people.
    pub(crate) fn rules_for<'a>(&'a self, path: &'a [u8]) -> impl Iterator<Item = String> + 'a {
        let enabled = self.enabled.iter().map(|(prefix, _)| ("CacheEnable", prefix));
        let all = enabled.chain(self.disabled.iter().map(|prefix| ("CacheDisable", prefix)));
        let all = all.filter_map(|(name, prefix)| Some((name, prefix.path_at(None)?)));
        all.filter(|(_, prefix)| path.starts_with(prefix)).map(|(name, prefix)| match prefix {
            [] => "every path is cached, as no CacheEnable is given".into(),
            prefix => format!("{name} for {}", prefix.escape_ascii()),
        })
    }

    /// Whether it covers a normalised path or any below it. `is_enabled` is what sections say.
    pub(crate) fn reaches(&self, path: &[u8], is_enabled: bool) -> bool {
        let mut enabled = self.enabled.iter().filter_map(|(prefix, _)| prefix.path_at(None));
        let mut disabled = self.disabled.iter().filter_map(|prefix| prefix.path_at(None));
        (is_enabled || enabled.any(|prefix| path.starts_with(prefix) || prefix.starts_with(path)))
            && !disabled.any(|prefix| path.starts_with(prefix))
    }

    /// A path must pass both as it was sent and as the origin will probably read it, so that no other
    /// spelling of a disabled path gets stored.
    pub(super) fn cover(&self, forwarded: Option<Site<'_>>, sent: &[u8], normalised: &[u8]) -> Coverage {
        let as_sent = |prefix: &[u8]| uri::decoded(sent).take(prefix.len()).eq(prefix.iter().copied());
        let mut disabled = self.disabled.iter().filter_map(|prefix| prefix.path_at(forwarded));
        if disabled.any(|prefix| normalised.starts_with(prefix) || as_sent(prefix)) {
            return Coverage::Disabled;
        }
        let enabling = self.enabled.iter().filter(|(prefix, _)| {
            // See `http::same` for why an empty prefix is not compared.
            let covers =
                |prefix: &[u8]| prefix.is_empty() || (normalised.starts_with(prefix) && as_sent(prefix));
            prefix.path_at(forwarded).is_some_and(covers)
        });
        Coverage::Enabled(enabling.fold(Providers::default(), |all, (_, providers)| all.and(*providers)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_slips_past_a_prefix() {
        let enabled = vec![(Prefix::new(None, "/site"), Providers::DISK)];
        let scope = CacheScope { enabled, disabled: vec![Prefix::new(None, "/site/my admin")] };
        for (path, expected) in [
            ("/site/page", true),
            ("/sitemap", true),
            ("/other", false),
            ("/site/../other", false),
            ("/site/my%20admin/users", false),
            ("/site/%6dy%20admin", false),
            ("/site//my%20admin", false),
            ("/site/x/../my%20admin", false),
            ("/site/my%20admin/../page", false),
            ("*", false),
        ] {
            let mut normalised = Vec::new();
            uri::normalise_path(path.as_bytes(), &mut normalised);
            let is_cached =
                scope.cover(None, path.as_bytes(), &normalised) == Coverage::Enabled(Providers::DISK);
            assert_eq!(is_cached, expected, "{path}");
        }
    }
}
