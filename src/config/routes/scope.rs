//! The URL prefixes of `CacheEnable` and `CacheDisable`.

use crate::config::profile::Providers;
use crate::http::uri;

#[derive(Clone, Default)]
pub(in crate::config) struct CacheScope {
    /// Decoded.
    pub(in crate::config) enabled: Vec<(Vec<u8>, Providers)>,
    pub(in crate::config) disabled: Vec<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::config) enum Coverage {
    /// By these, and by any that a section adds.
    Enabled(Providers),
    Disabled,
    /// By the `cache-enable` variable, whatever sections say.
    Forced(Providers),
}

impl Coverage {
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
    pub(in crate::config) fn rules_for<'a>(&'a self, path: &'a [u8]) -> impl Iterator<Item = String> + 'a {
        let enabled = self.enabled.iter().map(|(prefix, _)| ("CacheEnable", prefix));
        let all = enabled.chain(self.disabled.iter().map(|prefix| ("CacheDisable", prefix)));
        all.filter(|(_, prefix)| path.starts_with(prefix)).map(|(name, prefix)| match &prefix[..] {
            [] => "every path is cached, as no CacheEnable is given".into(),
            prefix => format!("{name} for {}", prefix.escape_ascii()),
        })
    }

    /// A path must pass both as it was sent and as the origin will probably read it, so that no other
    /// spelling of a disabled path gets stored.
    pub(super) fn cover(&self, sent: &[u8], normalised: &[u8]) -> Coverage {
        let as_sent = |prefix: &[u8]| uri::decoded(sent).take(prefix.len()).eq(prefix.iter().copied());
        if self.disabled.iter().any(|prefix| normalised.starts_with(prefix) || as_sent(prefix)) {
            return Coverage::Disabled;
        }
        let enabling =
            self.enabled.iter().filter(|(prefix, _)| normalised.starts_with(prefix) && as_sent(prefix));
        Coverage::Enabled(enabling.fold(Providers::default(), |all, (_, providers)| all.and(*providers)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_slips_past_a_prefix() {
        let enabled = vec![(b"/site".to_vec(), Providers::DISK)];
        let scope = CacheScope { enabled, disabled: vec![b"/site/my admin".to_vec()] };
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
            let is_cached = scope.cover(path.as_bytes(), &normalised) == Coverage::Enabled(Providers::DISK);
            assert_eq!(is_cached, expected, "{path}");
        }
    }
}
