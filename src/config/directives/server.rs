//! Directives about the file itself, the process and its hosts.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use super::Context::{Anywhere, Host, Path, Server};
use super::{Action, Context, Directive, Outcome, as_setting, directive};
use crate::config::builder::Builder;
use crate::config::setting::within;
use crate::config::table::TIMEOUT;
use crate::config::values;
use crate::route::pattern::Pattern;
use crate::route::profile::Overrides;
use crate::telemetry::output::Target;

const fn while_reading(
    name: &'static str,
    usage: &'static str,
    context: Context,
    help: &'static str,
) -> Directive {
    Directive { name, usage, context, help, action: Action::WhileReading }
}

const EVERYWHERE: Context = Anywhere(Overrides::ALL);

pub(super) const READING: &[Directive] = &[
    while_reading(
        "ServerRoot",
        "DIR",
        Server,
        "What relative paths start from. By default the directory of the file",
    ),
    while_reading(
        "Include",
        "PATH",
        Path,
        "Read a file, all files below a directory, or those that match wildcards",
    ),
    while_reading("IncludeOptional", "PATH", Path, "The same, and nothing need match"),
    while_reading("Define", "NAME [VALUE]", Path, "Define a name for `<IfDefine>` and `${NAME}`"),
    while_reading("UnDefine", "NAME", Path, "Forget a name"),
    while_reading(
        "<Macro",
        "NAME [PARAMETER]...",
        EVERYWHERE,
        "Name these lines as a [macro](configuration.md#macros)",
    ),
    while_reading("Use", "NAME [VALUE]...", EVERYWHERE, "Read a macro's lines, with these values"),
    while_reading("UndefMacro", "NAME", EVERYWHERE, "Forget a macro"),
    while_reading("Error", "MESSAGE", EVERYWHERE, "Fail to load, with this message"),
    while_reading(
        "<IfModule",
        "[!]MODULE",
        EVERYWHERE,
        "If the module counts as loaded. A [skipped block](configuration.md#modules-that-quickhit-lacks) can close paths",
    ),
    while_reading("<IfDefine", "[!]NAME", EVERYWHERE, "If `Define` or `-D` has defined the name"),
    while_reading("<IfVersion", "[OPERATOR] VERSION", EVERYWHERE, "If the comparison holds for 2.4.62"),
    while_reading("<IfFile", "[!]PATH", EVERYWHERE, "If the file exists"),
    while_reading("<IfDirective", "[!]NAME", EVERYWHERE, "If the directive is honoured or skipped"),
    while_reading("<IfSection", "[!]NAME", EVERYWHERE, "The same for a section"),
];

pub(super) const DIRECTIVES: &[Directive] = &[
    directive("Listen", "[ADDRESS:]PORT [http|https]", Server, "A port alone means every address", listen),
    directive("ServerName", "[SCHEME://]NAME[:PORT]", Host, "The host's name", |builder, words| {
        as_setting(builder, "ServerName", words)
    }),
    directive(
        "ServerAlias",
        "NAME...",
        Host,
        "Further names of a virtual host, with `*` and `?`",
        server_alias,
    ),
    directive(
        "UseCanonicalName",
        "On|Off",
        Path,
        "Use `ServerName`, not the client's `Host`, in redirects and keys",
        |builder, words| {
            let on = values::switch(&words[0])?;
            builder.change(move |profile| profile.uses_canonical_name = on)
        },
    ),
    directive(
        "AllowEncodedSlashes",
        "On|Off|NoDecode",
        Host,
        "Accept `%2F` in paths. Sections read it as `/`, and origins get it as it was sent",
        |builder, words| {
            let on = values::one_of(&words[0], &[("On", true), ("Off", false), ("NoDecode", true)])?;
            builder.change(move |profile| profile.allows_encoded_slashes = on)
        },
    ),
    directive("TraceEnable", "On|Off", Host, "With Off, TRACE gets 405", |builder, words| {
        let on = words[0].eq_ignore_ascii_case("extended") || values::switch(&words[0])?;
        builder.change(move |profile| profile.refuses_trace = !on)
    }),
    directive(
        "Timeout",
        "TIME",
        Host,
        "`--client-timeout`, and the default of `ProxyTimeout`",
        |builder, words| {
            let time = within(TIMEOUT, values::time, &words[0])?;
            builder.change(move |profile| {
                profile.connection.stall_timeout = time;
                if !profile.has_own_origin_timeout {
                    profile.origin_timeout = time;
                }
            })
        },
    ),
    directive(
        "ErrorLog",
        "FILE",
        Host,
        "`--error-log`. With `|`, a command. With `syslog`, standard error is used",
        error_log,
    ),
    directive(
        "LogLevel",
        "LEVEL...",
        Host,
        "`--log-level`. Levels for single modules are ignored",
        |builder, words| {
            let general = words.iter().find(|word| !word.contains(':'));
            general.map_or(Ok(()), |level| as_setting(builder, "LogLevel", std::slice::from_ref(level)))
        },
    ),
];

fn listen(builder: &mut Builder, words: &[String]) -> Outcome {
    let is_secure =
        words.get(1).map(|word| values::one_of(word, &[("http", false), ("https", true)])).transpose()?;
    // httpd's IPv6 sockets take IPv4 too.
    let port = ["*:", "[::]:"].iter().find_map(|any| words[0].strip_prefix(any)).unwrap_or(&words[0]);
    let addresses = match port.parse::<u16>() {
        Ok(port) => {
            vec![SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)), (Ipv6Addr::UNSPECIFIED, port).into()]
        }
        Err(_) => vec![values::listen_address(&words[0])?],
    };
    let config = &mut builder.config;
    let listen = if is_secure == Some(true) { &mut config.tls_listen } else { &mut config.listen };
    let is_new = |address: &SocketAddr| address.port() == 0 || !listen.contains(address);
    let new: Vec<_> = addresses.into_iter().filter(is_new).collect();
    listen.extend(new);
    Ok(())
}

fn server_alias(builder: &mut Builder, words: &[String]) -> Outcome {
    if builder.host == 0 {
        return Err("it belongs inside <VirtualHost>".into());
    }
    for word in words {
        Pattern::wildcards(word, ".", "$")?;
        builder.host().aliases.push(word.to_ascii_lowercase());
    }
    Ok(())
}

fn error_log(builder: &mut Builder, words: &[String]) -> Outcome {
    if words[0].split(':').next() == Some("syslog") {
        builder.notice("ErrorLog cannot use syslog, so errors go to standard error");
        return Ok(());
    }
    let target = match super::logs::target(builder, &words[0])? {
        Target::File(path) => path.display().to_string(),
        program @ Target::Program(_) => program.to_string(),
        _ => words[0].clone(),
    };
    as_setting(builder, "ErrorLog", &[target])
}
