//! mod_remoteip's lists, and what it tells the origin.

use super::Context::Host;
use super::{Directive, Outcome, as_setting, directive};
use crate::config::builder::Builder;
use crate::config::syntax::{Line, include, lenient_text};
use crate::config::values;
use crate::http::is_token;

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "RemoteIPHeader",
        "NAME",
        Host,
        "The header in which a proxy names the client. If no proxy is named, it is believed from loopback and private addresses",
        |builder, words| {
            let field = (field_name(&words[0])?, builder.line.place.clone());
            builder.pending.visitors.entry(builder.host).or_default().field = Some(field);
            Ok(())
        },
    ),
    directive("RemoteIPTrustedProxy", "CIDR...", Host, "`--trusted-proxy`, for the whole server", trusted),
    directive(
        "RemoteIPInternalProxy",
        "CIDR...",
        Host,
        "The same, but `RemoteIPProxiesHeader` leaves these out",
        internal,
    ),
    directive(
        "RemoteIPTrustedProxyList",
        "FILE",
        Host,
        "`RemoteIPTrustedProxy` for each word of a file, in which `#` begins a comment",
        |builder, words| from_file(builder, &words[0], trusted),
    ),
    directive(
        "RemoteIPInternalProxyList",
        "FILE",
        Host,
        "The same for `RemoteIPInternalProxy`",
        |builder, words| from_file(builder, &words[0], internal),
    ),
    directive(
        "RemoteIPProxiesHeader",
        "NAME",
        Host,
        "A header that tells the origin which trusted proxies passed the request on, the nearest first",
        |builder, words| {
            builder.host().forwarding.proxies_field = Some(field_name(&words[0])?);
            // No client may write it.
            let place = builder.line.place.clone();
            builder.read_line(Line::new("RequestHeader", vec!["unset".into(), words[0].clone()], place))
        },
    ),
    directive(
        "RemoteIPProxyProtocolExceptions",
        "CIDR...",
        Host,
        "Trusted proxies that send no PROXY header, for the whole server",
        |builder, words| {
            let networks = networks(words)?;
            builder.config.proxy_protocol_exceptions.extend(networks);
            Ok(())
        },
    ),
];

fn field_name(name: &str) -> Result<String, String> {
    let invalid = || format!("{name:?} is not the name of a header, such as X-Forwarded-For");
    is_token(name.as_bytes()).then(|| name.into()).ok_or_else(invalid)
}

fn networks(words: &[String]) -> Result<Vec<ipnet::IpNet>, String> {
    words
        .iter()
        .flat_map(|word| word.split([',', ' ']))
        .filter(|word| !word.is_empty())
        .map(values::network)
        .collect()
}

fn trusted(builder: &mut Builder, words: &[String]) -> Outcome {
    builder.pending.visitors.entry(builder.host).or_default().names_proxies = true;
    if words.is_empty() { Ok(()) } else { as_setting(builder, "RemoteIPTrustedProxy", words) }
}

fn internal(builder: &mut Builder, words: &[String]) -> Outcome {
    trusted(builder, words)?;
    builder.config.internal_proxies.extend(networks(words).unwrap_or_default());
    Ok(())
}

fn from_file(builder: &mut Builder, name: &str, add: fn(&mut Builder, &[String]) -> Outcome) -> Outcome {
    let path = builder.path(name)?;
    let bytes = include::read(path.as_ref()).map_err(|error| format!("cannot read {path}: {error}"))?;
    let text = lenient_text(&bytes)?;
    let lines = text.split(['\n', '\r']).filter_map(|line| line.split('#').next());
    let words: Vec<_> = lines.flat_map(str::split_whitespace).map(String::from).collect();
    networks(&words).map_err(|cause| format!("in {path}, {cause}"))?;
    add(builder, &words)
}
