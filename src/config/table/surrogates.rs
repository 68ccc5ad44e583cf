//! The settings for the fields by which an origin steers this cache, and for edge-side includes.

use crate::config::setting::Kind::{Switch, Text};
use crate::config::setting::Scope::Path;
use crate::config::{Setting, values};
use crate::http::Name;
use crate::route::filters::EsiTypes;

pub(super) const STEERING: &[Setting] = &[
    Setting {
        flag: "surrogate-control",
        directive: Some("CacheSurrogateControl"),
        default: Some("on"),
        help: "Obey an origin's Surrogate-Control, and keep it from clients. With --esi, send Surrogate-Capability",
        kind: Path(Switch(|profile, on| profile.rules.steering.surrogate = on)),
    },
    Setting {
        flag: "litespeed-cache-control",
        directive: Some("CacheLiteSpeedControl"),
        default: Some("on"),
        help: "Obey an origin's X-LiteSpeed-Cache-Control, and keep it from clients",
        kind: Path(Switch(|profile, on| profile.rules.steering.litespeed = on)),
    },
    Setting {
        flag: "lifetime-header",
        directive: Some("CacheLifetimeHeader"),
        default: None,
        help: "A response header that gives this cache alone a lifetime in seconds, or None. Clients do not get it",
        kind: Path(Text("NAME", |profile, text| {
            if Name::of(text.as_bytes()) != Name::Other {
                return Err(format!(
                    "{text} has a meaning of its own. Name a header such as X-Reverse-Proxy-TTL"
                ));
            }
            let name = values::unless_none(text).map(values::field_name).transpose();
            name.map(|name| profile.rules.steering.lifetime_header = name)
        })),
    },
    Setting {
        flag: "no-vary-search",
        directive: Some("CacheNoVarySearch"),
        default: Some("on"),
        help: "Let a response answer the other queries that its No-Vary-Search declares equivalent",
        kind: Path(Switch(|profile, on| profile.rules.heeds_no_vary_search = on)),
    },
    Setting {
        flag: "esi",
        directive: Some("CacheESI"),
        default: Some("off"),
        help: "Expand <esi:include> for each client, in the responses that --esi-types names",
        kind: Path(Switch(|profile, on| profile.filters.reads_esi = on)),
    },
    Setting {
        flag: "esi-types",
        directive: Some("CacheESITypes"),
        default: Some("html"),
        help: "What --esi expands beside the text responses that ask for it: all html, all text, or with announced \
               nothing else",
        kind: Path(Text("html|text|announced", |profile, text| {
            profile.filters.esi_types = match text.to_ascii_lowercase().as_str() {
                "html" => EsiTypes::Html,
                "text" => EsiTypes::Text,
                "announced" => EsiTypes::Announced,
                _ => return Err("expected html, text or announced".into()),
            };
            Ok(())
        })),
    },
];
