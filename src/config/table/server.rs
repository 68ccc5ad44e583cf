//! The settings of the process, its connections and its storage.

use super::{BODY_SIZE, TIMEOUT, push};
use crate::config::applications::Preset;
use crate::config::setting::Kind::{Count, File, List, Repeated, Size, Switch, Text, Time};
use crate::config::setting::Scope::{Path, Server};
use crate::config::upstream::{Member, Tuning};
use crate::config::{Setting, values};
use crate::runtime::IoChoice;

pub(super) const SOURCES: &[Setting] = &[
    Setting {
        flag: "origin",
        directive: None,
        default: None,
        help: "The web server to cache, as http://HOST:PORT or unix:PATH. Several form a pool. Their own addresses in Location are rewritten",
        kind: Server(Repeated(
            "URL",
            |config| config.origins.clear(),
            |config, text| Member::at(text, Tuning::default(), 0).map(|member| config.origins.push(member)),
        )),
    },
    Setting {
        flag: "app",
        directive: Some("CacheApplication"),
        default: None,
        help: "A preset for the origin's application: site, wordpress, drupal, magento, mediawiki, symfony or nextjs. \
               `quickhit generate app NAME` prints it",
        kind: Server(Text("NAME", |config, text| {
            Preset::named(text).map(|preset| config.application = Some(preset))
        })),
    },
    Setting {
        flag: "root",
        directive: None,
        default: None,
        help: "Serve and cache the files in this directory. Links that lead out of it are not followed",
        kind: Server(File("DIR", |config, path| config.root = Some(path))),
    },
    Setting {
        flag: "config",
        directive: None,
        default: None,
        help: "A file of httpd's directives. Only what CacheEnable names is cached",
        kind: Server(File("FILE", |config, path| config.file = Some(path))),
    },
    Setting {
        flag: "directive",
        directive: None,
        default: None,
        help: "Any directive, applied after the file. -c for short",
        kind: Server(Repeated(
            "LINE",
            |config| config.extra_lines.clear(),
            |config, text| {
                config.extra_lines.push(text.into());
                Ok(())
            },
        )),
    },
    Setting {
        flag: "define",
        directive: None,
        default: None,
        help: "A name for IfDefine, or NAME=VALUE for ${NAME}. -D for short",
        kind: Server(Repeated(
            "NAME",
            |config| config.defined.clear(),
            |config, text| {
                config.defined.push(text.into());
                Ok(())
            },
        )),
    },
];

pub(super) const SERVER: &[Setting] = &[
    Setting {
        flag: "listen",
        directive: Some("Listen"),
        default: Some("127.0.0.1:8080"),
        help: "Address to accept clients on. Port 0 picks a free one, which the start-up line prints",
        kind: Server(Repeated(
            "ADDR",
            |config| config.listen.clear(),
            |config, text| values::listen_address(text).map(|address| config.listen.push(address)),
        )),
    },
    Setting {
        flag: "workers",
        directive: None,
        default: None,
        help: "Worker threads. By default one for each core that the affinity mask and the cgroup quota allow",
        kind: Server(Count(["1", "1024"], |config, count| config.workers = Some(count as usize))),
    },
    Setting {
        flag: "io",
        directive: None,
        default: Some("auto"),
        help: "The I/O driver. auto uses io_uring where the kernel allows it, and epoll elsewhere",
        kind: Server(Text("auto|uring|epoll", |config, text| {
            config.io = match text.to_ascii_lowercase().as_str() {
                "auto" => IoChoice::Auto,
                "uring" | "io_uring" => IoChoice::Uring,
                "epoll" => IoChoice::Epoll,
                _ => return Err("expected auto, uring or epoll".into()),
            };
            Ok(())
        })),
    },
    Setting {
        flag: "preserve-host",
        directive: Some("ProxyPreserveHost"),
        default: Some("off"),
        help: "Send the origin the client's Host, not its own name",
        kind: Path(Switch(|profile, on| profile.preserve_host = on)),
    },
    Setting {
        flag: "trusted-proxy",
        directive: Some("RemoteIPTrustedProxy"),
        default: None,
        help: "Addresses or networks whose Forwarded, X-Forwarded-* and X-Real-IP headers are believed. From any other client they are dropped",
        kind: Server(List(
            "CIDR",
            |config| config.trusted_proxies.clear(),
            |config, text| push(&mut config.trusted_proxies, text, values::network),
        )),
    },
    Setting {
        flag: "server-name",
        directive: Some("ServerName"),
        default: None,
        help: "The name in X-Cache and X-Cache-Detail, by default the machine's. In a VirtualHost, also the Host that selects it",
        kind: Path(Text("NAME", |profile, text| {
            values::server_name(text).map(|name| profile.server_name = Some(name))
        })),
    },
    Setting {
        flag: "keep-alive",
        directive: Some("KeepAlive"),
        default: Some("on"),
        help: "Let a client connection carry more than one request",
        kind: Path(Switch(|profile, on| profile.connection.keep_alive = on)),
    },
    Setting {
        flag: "max-keep-alive-requests",
        directive: Some("MaxKeepAliveRequests"),
        default: Some("0"),
        help: "How many requests may follow the first on one connection. 0 is no limit",
        kind: Path(Count(["0", "4000000000"], |profile, count| {
            profile.connection.max_requests = count as u32
        })),
    },
    Setting {
        flag: "user",
        directive: Some("User"),
        default: None,
        help: "Started as root, become this user once the ports are bound. A name, or # and a number",
        kind: Server(Text("NAME", |config, text| values::word(text).map(|name| config.user = Some(name)))),
    },
    Setting {
        flag: "group",
        directive: Some("Group"),
        default: None,
        help: "The group to go with --user. By default the user's own",
        kind: Server(Text("NAME", |config, text| values::word(text).map(|name| config.group = Some(name)))),
    },
    Setting {
        flag: "pid-file",
        directive: Some("PidFile"),
        default: None,
        help: "Keep the process id in this file",
        kind: Server(File("FILE", |config, path| config.pid_file = Some(path))),
    },
    Setting {
        flag: "proxy-protocol",
        directive: Some("RemoteIPProxyProtocol"),
        default: Some("off"),
        help: "Connections from a --trusted-proxy begin with a PROXY header, version 1 or 2",
        kind: Server(Switch(|config, on| config.expects_proxy_protocol = on)),
    },
];

pub(super) const TIMEOUTS: &[Setting] = &[
    Setting {
        flag: "header-timeout",
        directive: None,
        default: Some("10s"),
        help: "Time for a client to send a whole request head",
        kind: Server(Time(TIMEOUT, |config, time| config.header_timeout = time)),
    },
    Setting {
        flag: "keep-alive-timeout",
        directive: Some("KeepAliveTimeout"),
        default: Some("75s"),
        help: "Time that a client connection may stay idle between requests",
        kind: Path(Time(TIMEOUT, |profile, time| profile.connection.idle_timeout = time)),
    },
    Setting {
        flag: "client-timeout",
        directive: Some("Timeout"),
        default: Some("60s"),
        help: "Time that a client may stall while it sends or receives a body",
        kind: Path(Time(TIMEOUT, |profile, time| profile.connection.stall_timeout = time)),
    },
    Setting {
        flag: "origin-timeout",
        directive: Some("ProxyTimeout"),
        default: Some("60s"),
        help: "Time that the origin may stay silent",
        kind: Path(Time(TIMEOUT, |profile, time| {
            (profile.origin_timeout, profile.has_own_origin_timeout) = (time, true)
        })),
    },
    Setting {
        flag: "tunnel-timeout",
        directive: None,
        default: Some("1h"),
        help: "Time that a WebSocket may stay silent in both directions",
        kind: Server(Time(TIMEOUT, |config, time| config.tunnel_timeout = time)),
    },
    Setting {
        flag: "drain-timeout",
        directive: Some("GracefulShutdownTimeout"),
        default: Some("10s"),
        help: "Time that requests in progress get to finish after SIGTERM or SIGINT",
        kind: Server(Time(["0", "365d"], |config, time| config.drain_timeout = time)),
    },
];

pub(super) const MEMORY: &[Setting] = &[
    Setting {
        flag: "memory",
        directive: None,
        default: Some("256M"),
        help: "All cache memory: bodies, headers, index and fills in flight. One object may take half of it, or a quarter beside a larger disk tier",
        kind: Server(Size(["64K", "1024T"], |config, bytes| config.memory_bytes = bytes)),
    },
    Setting {
        flag: "max-objects",
        directive: Some("MCacheMaxObjectCount"),
        default: None,
        help: "The most responses kept in memory",
        kind: Server(Count(["1", "4000000000"], |config, count| config.max_objects = Some(count))),
    },
    Setting {
        flag: "max-variants",
        directive: None,
        default: Some("32"),
        help: "The most variants kept for one URL. The least used makes way",
        kind: Server(Count(["1", "1024"], |config, count| config.max_variants = count as usize)),
    },
    Setting {
        flag: "min-file-size",
        directive: Some("CacheMinFileSize"),
        default: Some("0"),
        help: "Smaller bodies are not stored",
        kind: Path(Size(BODY_SIZE, |profile, bytes| profile.rules.min_body_bytes = bytes)),
    },
    Setting {
        flag: "max-file-size",
        directive: Some("CacheMaxFileSize"),
        default: None,
        help: "Larger bodies are not stored",
        kind: Path(Size(BODY_SIZE, |profile, bytes| profile.rules.max_body_bytes = Some(bytes))),
    },
];

pub(super) const DISK: &[Setting] = &[
    Setting {
        flag: "cache-dir",
        directive: Some("CacheRoot"),
        default: None,
        help: "Also keep the cache in this directory, where it survives restarts. It is created if need be",
        kind: Server(Text("DIR", |config, text| {
            values::path(text).map(|path| config.cache_directory = Some(path))
        })),
    },
    Setting {
        flag: "disk-size",
        directive: None,
        default: Some("10G"),
        help: "The most that the cache directory holds, including writes in progress",
        kind: Server(Size(["1M", "32T"], |config, bytes| config.disk_bytes = bytes)),
    },
    Setting {
        flag: "dir-levels",
        directive: Some("CacheDirLevels"),
        default: Some("2"),
        help: "Levels of directories above the file of a large body",
        kind: Server(Count(["1", "20"], |config, count| config.directory_levels = count as u8)),
    },
    Setting {
        flag: "dir-length",
        directive: Some("CacheDirLength"),
        default: Some("2"),
        help: "Letters in the name of each level. Levels times letters may be at most 20",
        kind: Server(Count(["1", "20"], |config, count| config.directory_length = count as u8)),
    },
];
