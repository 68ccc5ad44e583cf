//! Every setting, declared once.

use super::setting::Kind::{Count, List, Repeated, Size, Switch, Text, Time};
use super::setting::{Group, Setting};
use super::values;
use crate::policy::Pattern;
use crate::runtime::IoChoice;

pub const GROUPS: &[Group] = &[
    Group { title: "Server", settings: SERVER },
    Group { title: "Timeouts", settings: TIMEOUTS },
    Group { title: "Memory", settings: MEMORY },
    Group { title: "Disk", settings: DISK },
    Group { title: "What is stored", settings: STORAGE },
    Group { title: "Lifetimes", settings: LIFETIMES },
    Group { title: "The key", settings: KEY },
    Group { title: "Serving", settings: SERVING },
];

const TIMEOUT: [&str; 2] = ["50ms", "365d"];
const LIFETIME: [&str; 2] = ["0", "24000d"];
const BODY_SIZE: [&str; 2] = ["0", "1024T"];

/// Adds an item to a list. `None` stands for no item.
fn push<T>(list: &mut Vec<T>, text: &str, parse: fn(&str) -> Result<T, String>) -> Result<(), String> {
    list.extend(values::unless_none(text).map(parse).transpose()?);
    Ok(())
}

const SERVER: &[Setting] = &[
    Setting {
        flag: "origin",
        directive: None,
        default: None,
        help: "The web server to cache. Its own address in Location and Content-Location is rewritten",
        kind: Text("URL", |config, text| values::origin(text).map(|site| config.origin = Some(site))),
    },
    Setting {
        flag: "listen",
        directive: Some("Listen"),
        default: Some("127.0.0.1:8080"),
        help: "Address to accept clients on. Port 0 picks a free one, which the start-up line prints",
        kind: Repeated("ADDR", |config, text| {
            values::listen_address(text).map(|address| config.listen.push(address))
        }),
    },
    Setting {
        flag: "workers",
        directive: None,
        default: None,
        help: "Worker threads. By default one for each core that the affinity mask and the cgroup quota allow",
        kind: Count(["1", "1024"], |config, count| config.workers = Some(count as usize)),
    },
    Setting {
        flag: "io",
        directive: None,
        default: Some("auto"),
        help: "The I/O driver. auto uses io_uring where the kernel allows it, and epoll elsewhere",
        kind: Text("auto|uring|epoll", |config, text| {
            config.io = match text.to_ascii_lowercase().as_str() {
                "auto" => IoChoice::Auto,
                "uring" | "io_uring" => IoChoice::Uring,
                "epoll" => IoChoice::Epoll,
                _ => return Err("expected auto, uring or epoll".into()),
            };
            Ok(())
        }),
    },
    Setting {
        flag: "preserve-host",
        directive: Some("ProxyPreserveHost"),
        default: Some("off"),
        help: "Send the origin the client's Host, not its own name",
        kind: Switch(|config, on| config.preserve_host = on),
    },
    Setting {
        flag: "trusted-proxy",
        directive: None,
        default: None,
        help: "Addresses or networks whose Forwarded, X-Forwarded-* and X-Real-IP headers are believed. From any other client they are dropped",
        kind: List("CIDR", |config, text| push(&mut config.trusted_proxies, text, values::network)),
    },
    Setting {
        flag: "server-name",
        directive: Some("ServerName"),
        default: None,
        help: "This server's name in X-Cache and X-Cache-Detail. By default the machine's host name",
        kind: Text("NAME", |config, text| {
            values::host_name(text).map(|name| config.server_name = Some(name))
        }),
    },
];

const TIMEOUTS: &[Setting] = &[
    Setting {
        flag: "header-timeout",
        directive: None,
        default: Some("10s"),
        help: "Time for a client to send a whole request head",
        kind: Time(TIMEOUT, |config, time| config.header_timeout = time),
    },
    Setting {
        flag: "keep-alive-timeout",
        directive: Some("KeepAliveTimeout"),
        default: Some("75s"),
        help: "Time that a client connection may stay idle between requests",
        kind: Time(TIMEOUT, |config, time| config.keep_alive_timeout = time),
    },
    Setting {
        flag: "client-timeout",
        directive: Some("Timeout"),
        default: Some("60s"),
        help: "Time that a client may stall while it sends or receives a body",
        kind: Time(TIMEOUT, |config, time| config.client_timeout = time),
    },
    Setting {
        flag: "origin-timeout",
        directive: Some("ProxyTimeout"),
        default: Some("60s"),
        help: "Time that the origin may stay silent",
        kind: Time(TIMEOUT, |config, time| config.origin_timeout = time),
    },
    Setting {
        flag: "tunnel-timeout",
        directive: None,
        default: Some("1h"),
        help: "Time that a WebSocket may stay silent in both directions",
        kind: Time(TIMEOUT, |config, time| config.tunnel_timeout = time),
    },
    Setting {
        flag: "drain-timeout",
        directive: Some("GracefulShutdownTimeout"),
        default: Some("10s"),
        help: "Time that requests in progress get to finish after SIGTERM or SIGINT",
        kind: Time(["0", "365d"], |config, time| config.drain_timeout = time),
    },
];

const MEMORY: &[Setting] = &[
    Setting {
        flag: "memory",
        directive: None,
        default: Some("256M"),
        help: "All cache memory: bodies, headers, index and fills in flight. One object may take half of it, or a quarter beside a larger disk tier",
        kind: Size(["64K", "1024T"], |config, bytes| config.memory_bytes = bytes),
    },
    Setting {
        flag: "max-objects",
        directive: Some("MCacheMaxObjectCount"),
        default: None,
        help: "The most responses kept in memory",
        kind: Count(["1", "4000000000"], |config, count| config.max_objects = Some(count)),
    },
    Setting {
        flag: "max-variants",
        directive: None,
        default: Some("32"),
        help: "The most variants kept for one URL. The least used makes way",
        kind: Count(["1", "1024"], |config, count| config.max_variants = count as usize),
    },
    Setting {
        flag: "min-file-size",
        directive: Some("CacheMinFileSize"),
        default: Some("0"),
        help: "Smaller bodies are not stored",
        kind: Size(BODY_SIZE, |config, bytes| config.rules.min_body_bytes = bytes),
    },
    Setting {
        flag: "max-file-size",
        directive: Some("CacheMaxFileSize"),
        default: None,
        help: "Larger bodies are not stored",
        kind: Size(BODY_SIZE, |config, bytes| config.rules.max_body_bytes = Some(bytes)),
    },
];

const DISK: &[Setting] = &[
    Setting {
        flag: "cache-dir",
        directive: Some("CacheRoot"),
        default: None,
        help: "Also keep the cache in this directory, where it survives restarts. It is created if need be",
        kind: Text("DIR", |config, text| values::path(text).map(|path| config.cache_directory = Some(path))),
    },
    Setting {
        flag: "disk-size",
        directive: None,
        default: Some("10G"),
        help: "The most that the cache directory holds, including writes in progress",
        kind: Size(["1M", "32T"], |config, bytes| config.disk_bytes = bytes),
    },
    Setting {
        flag: "dir-levels",
        directive: Some("CacheDirLevels"),
        default: Some("2"),
        help: "Levels of directories above the file of a large body",
        kind: Count(["1", "20"], |config, count| config.directory_levels = count as u8),
    },
    Setting {
        flag: "dir-length",
        directive: Some("CacheDirLength"),
        default: Some("2"),
        help: "Letters in the name of each level. Levels times letters may be at most 20",
        kind: Count(["1", "20"], |config, count| config.directory_length = count as u8),
    },
];

const STORAGE: &[Setting] = &[
    Setting {
        flag: "enable",
        directive: Some("CacheEnable"),
        default: None,
        help: "Cache only paths that start with one of these. By default every path",
        kind: Repeated("PREFIX", |config, text| {
            values::path_prefix(text).map(|prefix| config.rules.enabled.push(prefix))
        }),
    },
    Setting {
        flag: "disable",
        directive: Some("CacheDisable"),
        default: None,
        help: "Never cache paths that start with this. It beats --enable",
        kind: Repeated("PREFIX", |config, text| {
            values::path_prefix(text).map(|prefix| config.rules.disabled.push(prefix))
        }),
    },
    Setting {
        flag: "store-set-cookie",
        directive: None,
        default: Some("off"),
        help: "Store responses that have Set-Cookie, and send that cookie to every client",
        kind: Switch(|config, on| config.rules.store_set_cookie = on),
    },
    Setting {
        flag: "ignore-headers",
        directive: Some("CacheIgnoreHeaders"),
        default: None,
        help: "Response headers to leave out of what is stored. Only the client that caused the fetch gets them",
        kind: List("NAMES", |config, text| {
            push(&mut config.rules.ignored_headers, text, values::removable_field_name)
        }),
    },
    Setting {
        flag: "store-private",
        directive: Some("CacheStorePrivate"),
        default: Some("off"),
        help: "Store responses marked private, and send them to every client",
        kind: Switch(|config, on| config.rules.store_private = on),
    },
    Setting {
        flag: "store-no-store",
        directive: Some("CacheStoreNoStore"),
        default: Some("off"),
        help: "Store responses marked no-store",
        kind: Switch(|config, on| config.rules.store_no_store = on),
    },
    Setting {
        flag: "store-expired",
        directive: Some("CacheStoreExpired"),
        default: Some("off"),
        help: "Store responses that have no lifetime left and no validator. They can only be served stale",
        kind: Switch(|config, on| config.rules.store_expired = on),
    },
    Setting {
        flag: "ignore-no-last-mod",
        directive: Some("CacheIgnoreNoLastMod"),
        default: Some("off"),
        help: "Store a 200 that has no lifetime, Last-Modified or ETag, for --default-expire",
        kind: Switch(|config, on| config.rules.store_without_validator = on),
    },
];

const LIFETIMES: &[Setting] = &[
    Setting {
        flag: "heuristic-statuses",
        directive: None,
        default: Some("200,203,300,301,308,410"),
        help: "Statuses that may be stored without an explicit lifetime, or None",
        kind: List("LIST", |config, text| push(&mut config.rules.heuristic_statuses, text, values::status)),
    },
    Setting {
        flag: "default-expire",
        directive: Some("CacheDefaultExpire"),
        default: Some("3600"),
        help: "Lifetime of a response with neither an explicit one nor Last-Modified",
        kind: Time(LIFETIME, |config, time| config.rules.default_lifetime = time),
    },
    Setting {
        flag: "last-modified-factor",
        directive: Some("CacheLastModifiedFactor"),
        default: Some("0.1"),
        help: "Without an explicit lifetime, a response is fresh for this share of the time since Last-Modified",
        kind: Text("FACTOR", |config, text| {
            values::factor(text).map(|factor| config.rules.last_modified_factor = factor)
        }),
    },
    Setting {
        flag: "min-expire",
        directive: Some("CacheMinExpire"),
        default: Some("0"),
        help: "The shortest lifetime derived from Last-Modified",
        kind: Time(LIFETIME, |config, time| config.rules.min_heuristic_lifetime = time),
    },
    Setting {
        flag: "max-expire",
        directive: Some("CacheMaxExpire"),
        default: Some("1d"),
        help: "The longest lifetime derived from Last-Modified. It beats --min-expire",
        kind: Time(LIFETIME, |config, time| config.rules.max_heuristic_lifetime = time),
    },
];

const KEY: &[Setting] = &[
    Setting {
        flag: "key-base-url",
        directive: Some("CacheKeyBaseURL"),
        default: None,
        help: "Use this scheme, host and port in every key, so that all host names share one cache",
        kind: Text("URL", |config, text| {
            values::url(text).map(|(site, _path)| config.rules.key_base = Some(site))
        }),
    },
    Setting {
        flag: "sort-query",
        directive: None,
        default: Some("on"),
        help: "Sort query parameters by name in the key",
        kind: Switch(|config, on| config.rules.sort_query = on),
    },
    Setting {
        flag: "ignore-query-string",
        directive: Some("CacheIgnoreQueryString"),
        default: Some("off"),
        help: "Leave the whole query out of the key",
        kind: Switch(|config, on| config.rules.ignore_query = on),
    },
    Setting {
        flag: "ignore-query-params",
        directive: None,
        default: None,
        help: "Query parameters to leave out of the key. A * matches anything, as in utm_*",
        kind: List("PATTERNS", |config, text| {
            push(&mut config.rules.ignored_parameters, text, |text| Ok(Pattern(text.into())))
        }),
    },
    Setting {
        flag: "ignore-url-session-identifiers",
        directive: Some("CacheIgnoreURLSessionIdentifiers"),
        default: None,
        help: "Names to leave out of the key, both as query parameters and as a final ;name=value in the path",
        kind: List("NAMES", |config, text| {
            push(&mut config.rules.session_identifiers, text, |text| Ok(text.into()))
        }),
    },
    Setting {
        flag: "vary-by-params",
        directive: Some("CacheVaryByParams"),
        default: None,
        help: "The only query parameters that enter the key, or None for none. By default all do",
        kind: List("NAMES", |config, text| {
            push(config.rules.kept_parameters.get_or_insert_default(), text, |text| Ok(text.into()))
        }),
    },
    Setting {
        flag: "vary-by-headers",
        directive: Some("CacheVaryByHeaders"),
        default: None,
        help: "Request headers that select a variant, as if every response named them in Vary",
        kind: List("NAMES", |config, text| push(&mut config.rules.vary_headers, text, values::field_name)),
    },
];

const SERVING: &[Setting] = &[
    Setting {
        flag: "ignore-cache-control",
        directive: Some("CacheIgnoreCacheControl"),
        default: Some("off"),
        help: "Disregard no-cache, no-store, max-age, min-fresh and Pragma in requests",
        kind: Switch(|config, on| config.rules.ignore_request_directives = on),
    },
    Setting {
        flag: "stale-on-error",
        directive: Some("CacheStaleOnError"),
        default: Some("on"),
        help: "Serve a stale response when the origin fails or answers 5xx, even without stale-if-error",
        kind: Switch(|config, on| config.rules.stale_on_error = on),
    },
    Setting {
        flag: "max-stale",
        directive: None,
        default: Some("1d"),
        help: "No response is served longer than this past its lifetime, for any reason",
        kind: Time(LIFETIME, |config, time| config.rules.max_stale = time),
    },
    Setting {
        flag: "lock",
        directive: Some("CacheLock"),
        default: Some("on"),
        help: "Let concurrent requests for one key share a fetch, or get the stale response during it",
        kind: Switch(|config, on| config.lock = on),
    },
    Setting {
        flag: "lock-max-age",
        directive: Some("CacheLockMaxAge"),
        default: Some("5s"),
        help: "Each time a shared fetch has had no response for this long, one more request may try",
        kind: Time(TIMEOUT, |config, time| config.lock_max_age = time),
    },
    Setting {
        flag: "header",
        directive: Some("CacheHeader"),
        default: Some("off"),
        help: "Add httpd's X-Cache header",
        kind: Switch(|config, on| config.x_cache = on),
    },
    Setting {
        flag: "detail-header",
        directive: Some("CacheDetailHeader"),
        default: Some("off"),
        help: "Add httpd's X-Cache-Detail header",
        kind: Switch(|config, on| config.x_cache_detail = on),
    },
];
