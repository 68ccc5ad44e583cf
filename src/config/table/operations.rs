//! The settings for watching the server, purging it, and keeping its origins well.

use super::{TIMEOUT, push};
use crate::config::setting::Kind::{Count, File, List, Text, Time};
use crate::config::setting::Scope::Server;
use crate::config::upstream::Probe;
use crate::config::{Setting, values};
use crate::http::Method;
use crate::route::log_format::LogFormat;

pub(super) const ORIGINS: &[Setting] = &[
    Setting {
        flag: "origin-max-connections",
        directive: None,
        default: None,
        help: "The most connections to one origin, over all workers. Further requests wait for up to --origin-timeout",
        kind: Server(Count(["1", "1000000"], |config, count| {
            config.tuning.max_connections = Some(count as u32)
        })),
    },
    Setting {
        flag: "origin-retry",
        directive: None,
        default: Some("10s"),
        help: "How long an origin of a pool is avoided after it has failed",
        kind: Server(Time(["0", "365d"], |config, time| config.tuning.retry = time)),
    },
    Setting {
        flag: "health-check",
        directive: None,
        default: None,
        help: "GET this from every origin, and avoid those that do not answer 2xx or 3xx",
        kind: Server(Text("PATH", |config, text| {
            config.tuning.check.probe = Some(Probe::Request(Method::Get));
            values::target(text).map(|target| config.tuning.check.target = target)
        })),
    },
    Setting {
        flag: "health-interval",
        directive: None,
        default: Some("5s"),
        help: "The time between health checks",
        kind: Server(Time(TIMEOUT, |config, time| config.tuning.check.interval = time)),
    },
];

pub(super) const ADMINISTRATION: &[Setting] = &[
    Setting {
        flag: "admin",
        directive: None,
        default: None,
        help: "Address for the dashboard, metrics and purges. Unless it is on loopback, it needs a token",
        kind: Server(Text("ADDR", |config, text| {
            values::listen_address(text).map(|address| config.admin = Some(address))
        })),
    },
    Setting {
        flag: "admin-token-file",
        directive: None,
        default: None,
        help: "A file with the admin port's token. By default the variable QUICKHIT_ADMIN_TOKEN holds it",
        kind: Server(File("FILE", |config, path| config.admin_token_file = Some(path))),
    },
    Setting {
        flag: "purge-from",
        directive: Some("CachePurgeFrom"),
        default: None,
        help: "Addresses or networks that may send PURGE, BAN and other purges to the main port",
        kind: Server(List(
            "CIDR",
            |config| config.purgers.clear(),
            |config, text| push(&mut config.purgers, text, values::network),
        )),
    },
];

pub(super) const LOGS: &[Setting] = &[
    Setting {
        flag: "access-log",
        directive: None,
        default: None,
        help: "Log every request to this file, or with - to standard output. It replaces any CustomLog",
        kind: Server(Text("FILE", |config, text| {
            values::log_target(text).map(|target| config.access_log = Some(target))
        })),
    },
    Setting {
        flag: "access-log-format",
        directive: None,
        default: Some("combined"),
        help: "common, combined, json, or a format of httpd's",
        kind: Server(Text("FORMAT", |config, text| {
            LogFormat::parse(text).map(|format| config.access_log_format = Some(format.into()))
        })),
    },
    Setting {
        flag: "error-log",
        directive: Some("ErrorLog"),
        default: None,
        help: "Append warnings and errors to this file, not to standard error",
        kind: Server(Text("FILE", |config, text| {
            values::log_target(text).map(|target| config.error_log = Some(target))
        })),
    },
    Setting {
        flag: "log-level",
        directive: Some("LogLevel"),
        default: Some("info"),
        help: "The least that the error log reports: error, warn, info, or another of httpd's levels",
        kind: Server(Text("LEVEL", |config, text| {
            values::log_level(text).map(|level| config.log_level = Some(level))
        })),
    },
];
