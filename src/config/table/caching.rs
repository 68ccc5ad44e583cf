//! The settings that decide what is cached, under which key, and for how long.

use super::{LIFETIME, TIMEOUT, push};
use crate::config::setting::Kind::{List, Repeated, Switch, Text, Time};
use crate::config::setting::Scope::{Path, Server};
use crate::config::{Setting, values};
use crate::policy::Pattern;

pub(super) const STORAGE: &[Setting] = &[
    Setting {
        flag: "enable",
        directive: Some("CacheEnable"),
        default: None,
        help: "Cache only paths that start with one of these. By default every path",
        kind: Server(Repeated(
            "PREFIX",
            |config| config.enabled.clear(),
            |config, text| values::path_prefix(text).map(|prefix| config.enabled.push(prefix)),
        )),
    },
    Setting {
        flag: "disable",
        directive: Some("CacheDisable"),
        default: None,
        help: "Never cache paths that start with this. It beats --enable",
        kind: Server(Repeated(
            "PREFIX",
            |config| config.disabled.clear(),
            |config, text| values::path_prefix(text).map(|prefix| config.disabled.push(prefix)),
        )),
    },
    Setting {
        flag: "store-set-cookie",
        directive: Some("CacheStoreSetCookie"),
        default: Some("off"),
        help: "Store responses that have Set-Cookie, and send that cookie to every client",
        kind: Path(Switch(|profile, on| profile.rules.store_set_cookie = on)),
    },
    Setting {
        flag: "ignore-headers",
        directive: Some("CacheIgnoreHeaders"),
        default: None,
        help: "Response headers to leave out of what is stored. Only the client that caused the fetch gets them",
        kind: Path(List(
            "NAMES",
            |profile| profile.rules.ignored_headers.clear(),
            |profile, text| push(&mut profile.rules.ignored_headers, text, values::removable_field_name),
        )),
    },
    Setting {
        flag: "store-private",
        directive: Some("CacheStorePrivate"),
        default: Some("off"),
        help: "Store responses marked private, and send them to every client",
        kind: Path(Switch(|profile, on| profile.rules.store_private = on)),
    },
    Setting {
        flag: "store-no-store",
        directive: Some("CacheStoreNoStore"),
        default: Some("off"),
        help: "Store responses marked no-store",
        kind: Path(Switch(|profile, on| profile.rules.store_no_store = on)),
    },
    Setting {
        flag: "store-expired",
        directive: Some("CacheStoreExpired"),
        default: Some("off"),
        help: "Store responses that have no lifetime left and no validator. They can only be served stale",
        kind: Path(Switch(|profile, on| profile.rules.store_expired = on)),
    },
    Setting {
        flag: "ignore-no-last-mod",
        directive: Some("CacheIgnoreNoLastMod"),
        default: Some("off"),
        help: "Store a 200 that has no lifetime, Last-Modified or ETag, for --default-expire",
        kind: Path(Switch(|profile, on| profile.rules.store_without_validator = on)),
    },
];

pub(super) const LIFETIMES: &[Setting] = &[
    Setting {
        flag: "heuristic-statuses",
        directive: Some("CacheHeuristicStatuses"),
        default: Some("200,203,300,301,308,410"),
        help: "Statuses that may be stored without an explicit lifetime, or None",
        kind: Path(List(
            "LIST",
            |profile| profile.rules.heuristic_statuses.clear(),
            |profile, text| push(&mut profile.rules.heuristic_statuses, text, values::status),
        )),
    },
    Setting {
        flag: "default-expire",
        directive: Some("CacheDefaultExpire"),
        default: Some("3600"),
        help: "Lifetime of a response with neither an explicit one nor Last-Modified. Unless this, --config or \
               --ignore-no-last-mod is given, a page with only an ETag is revalidated at each use instead",
        kind: Path(Time(LIFETIME, |profile, time| {
            profile.rules.default_lifetime = time;
            profile.rules.has_chosen_default_lifetime = true;
        })),
    },
    Setting {
        flag: "last-modified-factor",
        directive: Some("CacheLastModifiedFactor"),
        default: Some("0.1"),
        help: "Without an explicit lifetime, a response is fresh for this share of the time since Last-Modified",
        kind: Path(Text("FACTOR", |profile, text| {
            values::factor(text).map(|factor| profile.rules.last_modified_factor = factor)
        })),
    },
    Setting {
        flag: "min-expire",
        directive: Some("CacheMinExpire"),
        default: Some("0"),
        help: "The shortest lifetime derived from Last-Modified",
        kind: Path(Time(LIFETIME, |profile, time| profile.rules.min_heuristic_lifetime = time)),
    },
    Setting {
        flag: "max-expire",
        directive: Some("CacheMaxExpire"),
        default: Some("1d"),
        help: "The longest lifetime derived from Last-Modified. It beats --min-expire",
        kind: Path(Time(LIFETIME, |profile, time| profile.rules.max_heuristic_lifetime = time)),
    },
];

pub(super) const KEY: &[Setting] = &[
    Setting {
        flag: "key-base-url",
        directive: Some("CacheKeyBaseURL"),
        default: None,
        help: "Use this scheme, host and port in every key, so that all host names share one cache",
        kind: Path(Text("URL", |profile, text| {
            values::url(text).map(|(site, _path)| profile.rules.key_base = Some(site))
        })),
    },
    Setting {
        flag: "sort-query",
        directive: Some("CacheSortQuery"),
        default: Some("on"),
        help: "Sort query parameters by name in the key",
        kind: Path(Switch(|profile, on| profile.rules.sort_query = on)),
    },
    Setting {
        flag: "ignore-query-string",
        directive: Some("CacheIgnoreQueryString"),
        default: Some("off"),
        help: "Leave the whole query out of the key",
        kind: Path(Switch(|profile, on| profile.rules.ignore_query = on)),
    },
    Setting {
        flag: "ignore-query-params",
        directive: Some("CacheIgnoreQueryParams"),
        default: None,
        help: "Query parameters to leave out of the key. A * matches anything, as in utm_*",
        kind: Path(List(
            "PATTERNS",
            |profile| profile.rules.ignored_parameters.clear(),
            |profile, text| {
                push(&mut profile.rules.ignored_parameters, text, |text| Ok(Pattern(text.into())))
            },
        )),
    },
    Setting {
        flag: "ignore-url-session-identifiers",
        directive: Some("CacheIgnoreURLSessionIdentifiers"),
        default: None,
        help: "Names to leave out of the key, both as query parameters and as a final ;name=value in the path",
        kind: Path(List(
            "NAMES",
            |profile| profile.rules.session_identifiers.clear(),
            |profile, text| push(&mut profile.rules.session_identifiers, text, |text| Ok(text.into())),
        )),
    },
    Setting {
        flag: "vary-by-params",
        directive: Some("CacheVaryByParams"),
        default: None,
        help: "The only query parameters that enter the key, or None for none. By default all do",
        kind: Path(List(
            "NAMES",
            |profile| profile.rules.kept_parameters = None,
            |profile, text| {
                push(profile.rules.kept_parameters.get_or_insert_default(), text, |text| Ok(text.into()))
            },
        )),
    },
    Setting {
        flag: "vary-by-headers",
        directive: Some("CacheVaryByHeaders"),
        default: None,
        help: "Request headers that select a variant, as if every response named them in Vary",
        kind: Path(List(
            "NAMES",
            |profile| profile.rules.vary_headers.clear(),
            |profile, text| push(&mut profile.rules.vary_headers, text, values::field_name),
        )),
    },
];

pub(super) const SERVING: &[Setting] = &[
    Setting {
        flag: "quick-handler",
        directive: Some("CacheQuickHandler"),
        default: Some("on"),
        help: "With off, paths under access rules are cached too, and the rules are checked on every request",
        kind: Path(Switch(|profile, on| profile.quick_handler = on)),
    },
    Setting {
        flag: "ignore-cache-control",
        directive: Some("CacheIgnoreCacheControl"),
        default: Some("off"),
        help: "Disregard no-cache, no-store, max-age, min-fresh and Pragma in requests",
        kind: Path(Switch(|profile, on| profile.rules.ignore_request_directives = on)),
    },
    Setting {
        flag: "stale-on-error",
        directive: Some("CacheStaleOnError"),
        default: Some("on"),
        help: "Serve a stale response when the origin fails or answers 5xx, even without stale-if-error",
        kind: Path(Switch(|profile, on| profile.rules.stale_on_error = on)),
    },
    Setting {
        flag: "max-stale",
        directive: Some("CacheMaxStale"),
        default: Some("1d"),
        help: "No response is served longer than this past its lifetime, for any reason",
        kind: Path(Time(LIFETIME, |profile, time| profile.rules.max_stale = time)),
    },
    Setting {
        flag: "lock",
        directive: Some("CacheLock"),
        default: Some("on"),
        help: "Let concurrent requests for one key share a fetch, or get the stale response during it",
        kind: Path(Switch(|profile, on| profile.lock = on)),
    },
    Setting {
        flag: "lock-max-age",
        directive: Some("CacheLockMaxAge"),
        default: Some("5s"),
        help: "Each time a shared fetch has had no response for this long, one more request may try",
        kind: Path(Time(TIMEOUT, |profile, time| profile.lock_max_age = time)),
    },
    Setting {
        flag: "slices",
        directive: Some("CacheSlices"),
        default: Some("on"),
        help: "Fetch and store only the pieces of a large body that ranges ask for",
        kind: Path(Switch(|profile, on| profile.slices = on)),
    },
    Setting {
        flag: "header",
        directive: Some("CacheHeader"),
        default: Some("off"),
        help: "Add httpd's X-Cache header",
        kind: Path(Switch(|profile, on| profile.x_cache = on)),
    },
    Setting {
        flag: "detail-header",
        directive: Some("CacheDetailHeader"),
        default: Some("off"),
        help: "Add httpd's X-Cache-Detail header",
        kind: Path(Switch(|profile, on| profile.x_cache_detail = on)),
    },
    Setting {
        flag: "compress",
        directive: Some("CacheCompress"),
        default: Some("off"),
        help: "Compress text, scripts and fonts with brotli, zstd or gzip. A cached body is compressed once",
        kind: Path(Switch(|profile, on| profile.filters.compresses_text = on)),
    },
];
