//! The settings for purges by applications.

use crate::config::setting::Kind::{Switch, Text};
use crate::config::setting::Scope::Path;
use crate::config::{Setting, values};

pub(super) const PURGING: &[Setting] = &[
    Setting {
        flag: "purge-path",
        directive: Some("CachePurgePath"),
        default: None,
        help: "A GET of PREFIX/path from a --purge-from address purges /path. None turns that off",
        kind: Path(Text("PREFIX", |profile, text| {
            profile.purging.path = values::unless_none(text).map(prefix).transpose()?;
            Ok(())
        })),
    },
    Setting {
        flag: "purge-all-queries",
        directive: Some("CachePurgeAllQueries"),
        default: Some("off"),
        help: "A purge request for a URL without a query also removes that path with any query",
        kind: Path(Switch(|profile, on| profile.purging.takes_all_queries = on)),
    },
    Setting {
        flag: "purge-tags-by-host",
        directive: Some("CachePurgeTagsByHost"),
        default: Some("off"),
        help: "A purge request by tags reaches only the entries of its Host, unless that is an address or localhost",
        kind: Path(Switch(|profile, on| profile.purging.scopes_tags = on)),
    },
    Setting {
        flag: "hide-tags",
        directive: Some("CacheHideTags"),
        default: Some("off"),
        help: "Keep tag fields and X-Pool from clients, unless the response has X-Cache-Debug. Purges still find them",
        kind: Path(Switch(|profile, on| profile.purging.hides_tags = on)),
    },
    Setting {
        flag: "response-purges",
        directive: Some("CacheResponsePurges"),
        default: Some("on"),
        help: "Obey and remove X-LiteSpeed-Purge in responses. An origin can purge only its own host's entries",
        kind: Path(Switch(|profile, on| profile.purging.obeys_purge_fields = on)),
    },
    Setting {
        flag: "group-invalidation",
        directive: Some("CacheGroupInvalidation"),
        default: Some("on"),
        help: "Obey Cache-Group-Invalidation in responses to unsafe methods (RFC 9875)",
        kind: Path(Switch(|profile, on| profile.purging.obeys_groups = on)),
    },
    Setting {
        flag: "purge-by-refresh",
        directive: Some("CachePurgeByRefresh"),
        default: Some("on"),
        help: "A GET with X-Refresh or no-cache from a --purge-from address asks the origin, even with --ignore-cache-control",
        kind: Path(Switch(|profile, on| profile.purging.allows_refreshes = on)),
    },
];

fn prefix(text: &str) -> Result<String, String> {
    let prefix = text.trim_end_matches('/');
    let is_plain = prefix.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#*".contains(&byte));
    if prefix.starts_with('/') && is_plain {
        Ok(prefix.into())
    } else {
        Err("expected a path below the root, such as /purge".into())
    }
}
