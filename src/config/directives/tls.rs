//! mod_ssl's and mod_http2's directives that are more than a setting.

use super::Context::{Anywhere, Host, Server};
use super::{Directive, Outcome, as_setting, directive};
use crate::config::builder::Builder;
use crate::config::values;
use crate::route::profile::Overrides;

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "SSLEngine",
        "On|Off",
        Host,
        "A port speaks TLS if its first host has this",
        |builder, words| {
            let on = values::switch(&words[0])?;
            builder.change(move |profile| profile.tls.is_on = on)
        },
    ),
    directive("SSLCertificateFile", "FILE", Host, "`--tls-cert`", |builder, words| {
        if builder.is_first("a certificate") && builder.is_first("a key") {
            // A host with its own certificate must not inherit another's key.
            builder.change(|profile| profile.tls.key_files.clear())?;
        }
        file(builder, "SSLCertificateFile", &words[0])
    }),
    directive("SSLCertificateKeyFile", "FILE", Host, "`--tls-key`", |builder, words| {
        builder.is_first("a key");
        file(builder, "SSLCertificateKeyFile", &words[0])
    }),
    directive("SSLProtocol", "[+|-]VERSION [VERSION]...", Host, "`--tls-protocols`", |builder, words| {
        as_setting(builder, "SSLProtocol", &[words.join(" ")])
    }),
    directive(
        "Protocols",
        "PROTOCOL...",
        Host,
        "`--http2` if it names `h2`, and `--http2-cleartext` if it names `h2c`",
        |builder, words| {
            let choices = ["h2", "h2c", "http/1.1", "acme-tls/1"].map(|name| (name, name));
            let named =
                words.iter().map(|word| values::one_of(word, &choices)).collect::<Result<Vec<_>, _>>()?;
            builder.change(move |profile| {
                profile.tls.offers_http2 = named.contains(&"h2");
                profile.tls.speaks_cleartext_http2 = named.contains(&"h2c");
            })
        },
    ),
    directive("SSLVerifyClient", "none", Host, "Clients' certificates are not asked for", |_, words| {
        values::one_of(&words[0], &[("none", ())])
    }),
    directive(
        "SSLRequireSSL",
        "",
        super::access::AUTH_CONFIG,
        "Refuse a request unless it came over TLS, to this server or to a trusted proxy",
        |builder, _| builder.change(|profile| profile.guard.requires_tls = true),
    ),
    directive(
        "SSLOptions",
        "[+|-]OPTION...",
        Anywhere(Overrides::ALL),
        "With `StrictRequire`, `Satisfy Any` does not lift `SSLRequireSSL`. The `SSL_` variables need no `StdEnvVars`",
        options,
    ),
    directive("SSLProxyCACertificateFile", "FILE", Host, "`--origin-ca`", |builder, words| {
        file(builder, "SSLProxyCACertificateFile", &words[0])
    }),
    directive(
        "SSLProxyVerify",
        "require|none",
        Host,
        "`--origin-verify`. Unlike in httpd, the default is `require`",
        |builder, words| {
            let skips =
                values::one_of(&words[0], &[("require", false), ("optional", false), ("none", true)])?;
            builder.change(move |profile| profile.trust.skips_verification = skips)
        },
    ),
    directive("RedisConnPoolTTL", "TIME", Server, "The same as `MemcacheConnTTL`", |builder, words| {
        as_setting(builder, "MemcacheConnTTL", words)
    }),
];

/// Words with `+` or `-` change what was inherited. Without, they replace it.
fn options(builder: &mut Builder, words: &[String]) -> Outcome {
    let mut is_strict = words.iter().any(|word| !word.starts_with(['+', '-'])).then_some(false);
    for word in words {
        match &*word.trim_start_matches(['+', '-']).to_ascii_lowercase() {
            "strictrequire" => is_strict = Some(!word.starts_with('-')),
            "stdenvvars" => {}
            _ => builder.notice(format!("SSLOptions {word} is skipped: no client has a certificate")),
        }
    }
    builder.change(move |profile| profile.guard.is_strict = is_strict.unwrap_or(profile.guard.is_strict))
}

fn file(builder: &mut Builder, name: &str, text: &str) -> Outcome {
    let path = builder.path(text)?;
    as_setting(builder, name, &[path])
}
