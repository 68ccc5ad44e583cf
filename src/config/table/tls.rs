//! The settings for HTTPS, on both sides, and for the shared cache.

use super::{LIFETIME, TIMEOUT};
use crate::config::setting::Kind::{File, Repeated, Switch, Text, Time};
use crate::config::setting::Scope::{Path, Server};
use crate::config::socache::Provider;
use crate::config::{Setting, tls, values};

const SESSION_LIFETIME: [&str; 2] = ["1", "7d"];

pub(super) const CLIENTS: &[Setting] = &[
    Setting {
        flag: "tls-listen",
        directive: None,
        default: None,
        help: "Address to accept HTTPS on. Without --listen, there is then no plain port",
        kind: Server(Repeated(
            "ADDR",
            |config| config.tls_listen.clear(),
            |config, text| values::listen_address(text).map(|address| config.tls_listen.push(address)),
        )),
    },
    Setting {
        flag: "tls-cert",
        directive: Some("SSLCertificateFile"),
        default: None,
        help: "A PEM certificate, followed by its chain. Of several, the client's SNI name and algorithms choose",
        kind: Path(Repeated(
            "FILE",
            |profile| profile.tls.certificate_files.clear(),
            |profile, text| values::path(text).map(|path| profile.tls.certificate_files.push(path)),
        )),
    },
    Setting {
        flag: "tls-key",
        directive: Some("SSLCertificateKeyFile"),
        default: None,
        help: "The key of each certificate, in the same order. By default it is in the certificate's file",
        kind: Path(Repeated(
            "FILE",
            |profile| profile.tls.key_files.clear(),
            |profile, text| values::path(text).map(|path| profile.tls.key_files.push(path)),
        )),
    },
    Setting {
        flag: "tls-chain",
        directive: Some("SSLCertificateChainFile"),
        default: None,
        help: "Further certificates to send",
        kind: Path(File("FILE", |profile, path| profile.tls.chain_file = Some(path))),
    },
    Setting {
        flag: "tls-protocols",
        directive: Some("SSLProtocol"),
        default: Some("all"),
        help: "TLSv1.2, TLSv1.3 or all, each perhaps with + or -. Older versions are never spoken",
        kind: Path(Text("VERSIONS", |profile, text| {
            versions(text).map(|versions| profile.tls.versions = versions)
        })),
    },
    Setting {
        flag: "http2",
        directive: None,
        default: Some("on"),
        help: "Offer HTTP/2 to HTTPS clients",
        kind: Path(Switch(|profile, on| profile.tls.offers_http2 = on)),
    },
    Setting {
        flag: "http2-cleartext",
        directive: None,
        default: Some("off"),
        help: "On plain ports, also speak HTTP/2 to clients that begin with it",
        kind: Path(Switch(|profile, on| profile.tls.speaks_cleartext_http2 = on)),
    },
    Setting {
        flag: "tls-session-cache",
        directive: Some("SSLSessionCache"),
        default: Some("shmcb:(4M)"),
        help: "Where sessions are kept for clients without tickets: none, shmcb:(SIZE), dbm:FILE, memcache:… or redis:…",
        kind: Server(Text("PROVIDER", |config, text| {
            let named = Some(text).filter(|text| !text.to_ascii_lowercase().starts_with("none"));
            named
                .map(|text| Provider::parse(text, "sessions"))
                .transpose()
                .map(|cache| config.tls.session_cache = cache)
        })),
    },
    Setting {
        flag: "tls-session-timeout",
        directive: Some("SSLSessionCacheTimeout"),
        default: Some("300"),
        help: "How long a session or a ticket can be resumed",
        kind: Path(Time(SESSION_LIFETIME, |profile, time| profile.tls.session_lifetime = time)),
    },
    Setting {
        flag: "tls-tickets",
        directive: Some("SSLSessionTickets"),
        default: Some("on"),
        help: "Let clients resume by tickets",
        kind: Path(Switch(|profile, on| profile.tls.issues_tickets = on)),
    },
    Setting {
        flag: "tls-ticket-key",
        directive: Some("SSLSessionTicketKeyFile"),
        default: None,
        help: "48 random bytes, so that nodes accept each other's tickets. By default a key in memory, changed every six hours",
        kind: Path(File("FILE", |profile, path| profile.tls.ticket_key_file = Some(path))),
    },
];

pub(super) const STAPLING: &[Setting] = &[
    Setting {
        flag: "stapling",
        directive: Some("SSLUseStapling"),
        default: Some("off"),
        help: "Fetch OCSP responses in the background, and send them in handshakes",
        kind: Path(Switch(|profile, on| profile.tls.staples = on)),
    },
    Setting {
        flag: "stapling-cache",
        directive: Some("SSLStaplingCache"),
        default: Some("shmcb"),
        help: "Where they are kept, with the providers of --tls-session-cache",
        kind: Server(Text("PROVIDER", |config, text| {
            Provider::parse(text, "staples").map(|cache| config.tls.staple_cache = Some(cache))
        })),
    },
    Setting {
        flag: "stapling-url",
        directive: Some("SSLStaplingForceURL"),
        default: None,
        help: "Ask this responder, and not the one that the certificate names",
        kind: Path(Text("URL", |profile, text| {
            values::url(text).map(|_| profile.tls.stapling.responder = Some(text.into()))
        })),
    },
    Setting {
        flag: "stapling-refresh",
        directive: Some("SSLStaplingStandardCacheTimeout"),
        default: Some("3600"),
        help: "How often a response is renewed, unless half of its life is over sooner",
        kind: Path(Time(SESSION_LIFETIME, |profile, time| profile.tls.stapling.refresh_interval = time)),
    },
    Setting {
        flag: "stapling-retry",
        directive: Some("SSLStaplingErrorCacheTimeout"),
        default: Some("600"),
        help: "The longest wait after a failure. The first is a second, and each is twice the last",
        kind: Path(Time(SESSION_LIFETIME, |profile, time| profile.tls.stapling.retry_interval = time)),
    },
    Setting {
        flag: "stapling-timeout",
        directive: Some("SSLStaplingResponderTimeout"),
        default: Some("10"),
        help: "How long the responder has",
        kind: Path(Time(TIMEOUT, |profile, time| profile.tls.stapling.timeout = time)),
    },
    Setting {
        flag: "stapling-max-age",
        directive: Some("SSLStaplingResponseMaxAge"),
        default: None,
        help: "The oldest response that is sent. -1 is no limit",
        kind: Path(Text("TIME", |profile, text| {
            (text != "-1")
                .then(|| values::time(text))
                .transpose()
                .map(|age| profile.tls.stapling.max_age = age)
        })),
    },
    Setting {
        flag: "stapling-skew",
        directive: Some("SSLStaplingResponseTimeSkew"),
        default: Some("300"),
        help: "How far the responder's clock may be ahead",
        kind: Path(Time(LIFETIME, |profile, time| profile.tls.stapling.skew = time)),
    },
    Setting {
        flag: "stapling-bad-status",
        directive: Some("SSLStaplingReturnResponderErrors"),
        default: Some("on"),
        help: "Also send a signed response that says revoked or unknown",
        kind: Path(Switch(|profile, on| profile.tls.stapling.shows_bad_status = on)),
    },
];

pub(super) const ORIGINS: &[Setting] = &[
    Setting {
        flag: "origin-ca",
        directive: Some("SSLProxyCACertificateFile"),
        default: None,
        help: "Verify https:// origins against these PEM certificates, and not the system's",
        kind: Path(Text("FILE", |profile, text| {
            tls::certificates(&values::path(text)?)
                .map(|found| profile.trust.authorities = Some(found.into()))
        })),
    },
    Setting {
        flag: "origin-verify",
        directive: None,
        default: Some("on"),
        help: "With off, any certificate is accepted, and anyone on the path can be the origin",
        kind: Path(Switch(|profile, on| profile.trust.skips_verification = !on)),
    },
    Setting {
        flag: "origin-verify-name",
        directive: Some("SSLProxyCheckPeerName"),
        default: Some("on"),
        help: "The certificate must be for the host in the origin's URL",
        kind: Path(Switch(|profile, on| profile.trust.skips_name = !on)),
    },
];

pub(super) const SHARING: &[Setting] = &[
    Setting {
        flag: "shared-cache",
        directive: None,
        default: None,
        help: "memcache:HOST:PORT[,…] or redis:[PASSWORD@]HOST:PORT[,…]: a tier that several nodes share, with their purges. Also redis-sentinel:HOST[,…]/NAME and redis-cluster:HOST[,…], and each with rediss for TLS",
        kind: Server(Text("PROVIDER", |config, text| {
            let provider = Some(Provider::parse(text, "")?).filter(Provider::is_remote);
            config.shared_cache = Some(provider.ok_or("expected memcache: or redis:, and then servers")?);
            config.hosts.shares_all = true;
            Ok(())
        })),
    },
    Setting {
        flag: "redis-password-file",
        directive: None,
        default: None,
        help: "The password for Redis, or a user and a password with a space between",
        kind: Server(File("FILE", |config, path| config.redis_password_file = Some(path))),
    },
    Setting {
        flag: "redis-ca",
        directive: Some("RedisCACertificateFile"),
        default: None,
        help: "Verify rediss: servers against these PEM certificates, and not the system's",
        kind: Server(Text("FILE", |config, text| {
            tls::certificates(&values::path(text)?).map(|found| config.redis_authorities = Some(found))
        })),
    },
    Setting {
        flag: "shared-cache-timeout",
        directive: Some("RedisTimeout"),
        default: Some("250ms"),
        help: "How long memcached or Redis may be silent. After three failures in a row, a server is bypassed until it answers",
        kind: Server(Time(TIMEOUT, |config, time| config.shared_timeout = time)),
    },
    Setting {
        flag: "shared-cache-idle",
        directive: Some("MemcacheConnTTL"),
        default: Some("15s"),
        help: "How long an idle connection to one is kept",
        kind: Server(Time(["0", "3600"], |config, time| config.shared_idle_limit = time)),
    },
];

fn versions(text: &str) -> Result<[bool; 2], String> {
    let (none, mut versions) = ([false; 2], [false; 2]);
    let choices = [
        ("all", [true; 2]),
        ("TLSv1.2", [true, false]),
        ("TLSv1.3", [false, true]),
        ("TLSv1.1", none),
        ("TLSv1", none),
        ("SSLv3", none),
        ("SSLv2", none),
    ];
    for word in text.split([' ', ',']).filter(|word| !word.is_empty()) {
        let named = values::one_of(word.trim_start_matches(['+', '-']), &choices)?;
        versions = [0, 1].map(|at| if named[at] { !word.starts_with('-') } else { versions[at] });
    }
    if versions == none { Err("it leaves neither TLSv1.2 nor TLSv1.3".into()) } else { Ok(versions) }
}
