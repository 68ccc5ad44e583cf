//! `purge`, `explain` and `health`, and how they and `top` reach the admin port.

use std::error::Error;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgGroup, ArgMatches, Command, value_parser};

use super::{environment, say};
use crate::config::values;
use crate::http::{Method, ResponseHead};

const PATIENCE: Duration = Duration::from_secs(30);
const REPLY_LIMIT_BYTES: u64 = 16 << 20;

pub(super) fn command(name: &'static str, about: &'static str) -> Command {
    // Beside a server that has its flags from variables, as in a container, no flag is needed.
    let named = ["QUICKHIT_ADMIN".into(), environment::variable("admin")]
        .into_iter()
        .find_map(|name| std::env::var(name).ok().filter(|address| !address.is_empty()));
    let address = Arg::new("admin")
        .long("admin")
        .value_name("ADDR")
        .default_value(named.unwrap_or("127.0.0.1:8081".into()));
    let token = Arg::new("admin-token-file")
        .long("admin-token-file")
        .value_name("FILE")
        .value_parser(value_parser!(PathBuf));
    Command::new(name)
        .about(about)
        .arg(address.help("The server's admin port. By default QUICKHIT_ADMIN holds it"))
        .arg(
            environment::attach(token)
                .help("A file with its token. By default the variable QUICKHIT_ADMIN_TOKEN holds it"),
        )
}

pub(super) fn commands() -> [Command; 3] {
    let many =
        |name: &'static str, value| Arg::new(name).long(name).value_name(value).action(ArgAction::Append);
    let switch = |name: &'static str| Arg::new(name).long(name).action(ArgAction::SetTrue);
    let purge = command("purge", "Remove responses from a running server's cache")
        .arg(
            Arg::new("urls")
                .value_name("URL")
                .num_args(0..)
                .help("With all its variants. A path alone means every host, and a final * a prefix"),
        )
        .arg(many("url", "URL").hide(true))
        .arg(many("prefix", "PREFIX").help("Every URL, or every path, that starts with this"))
        .arg(
            many("tag", "TAG")
                .help("All that has this in Surrogate-Key, Cache-Tag, xkey or another tag field"),
        )
        .arg(switch("all").help("Everything"))
        .arg(switch("soft").help("Only mark it stale, so that it is revalidated and can stand in meanwhile"))
        .group(
            ArgGroup::new("what").args(["urls", "url", "prefix", "tag", "all"]).multiple(true).required(true),
        );
    let explain = command("explain", "Say what a running server has stored for a URL, or why it has not");
    let health = command("health", "Succeed if a running server answers on its admin port");
    [purge, explain.arg(Arg::new("url").value_name("URL").required(true)), health]
}

pub(super) fn purge(matches: &ArgMatches) -> Result<(), Box<dyn Error>> {
    let mut form = form_urlencoded::Serializer::new(String::new());
    for (id, name) in [("urls", "url"), ("url", "url"), ("prefix", "prefix"), ("tag", "tag")] {
        form.extend_pairs(matches.get_many::<String>(id).into_iter().flatten().map(|value| (name, value)));
    }
    form.extend_pairs(
        ["all", "soft"].into_iter().filter(|name| matches.get_flag(name)).map(|name| (name, "1")),
    );
    ask(matches, "POST /purge", &form.finish()).map(|reply| say(reply.trim_end()))
}

pub(super) fn explain(matches: &ArgMatches) -> Result<(), Box<dyn Error>> {
    let query = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(matches.get_one::<String>("url").map(|url| ("url", url)))
        .finish();
    ask(matches, &format!("GET /explain?{query}"), "").map(|reply| say(reply.trim_end()))
}

pub(super) fn health(matches: &ArgMatches) -> Result<(), Box<dyn Error>> {
    ask(matches, "GET /health", "").map(|reply| say(reply.trim_end()))
}

/// The body of a 200. Any other answer is an error.
pub(super) fn ask(matches: &ArgMatches, line: &str, body: &str) -> Result<String, Box<dyn Error>> {
    let given = matches.get_one::<String>("admin").map_or("", String::as_str);
    let address = given.strip_prefix("http://").unwrap_or(given).trim_end_matches('/');
    let token = values::admin_token(matches.get_one::<PathBuf>("admin-token-file").map(PathBuf::as_path))?;
    let authorization = token.map(|token| format!("Authorization: Bearer {token}\r\n")).unwrap_or_default();
    let exchange = || {
        let (mut stream, mut reply) = (TcpStream::connect(address)?, Vec::new());
        stream.set_read_timeout(Some(PATIENCE))?;
        let fields =
            format!("Host: {address}\r\n{authorization}Connection: close\r\nContent-Length: {}", body.len());
        stream.write_all(format!("{line} HTTP/1.1\r\n{fields}\r\n\r\n{body}").as_bytes())?;
        stream.take(REPLY_LIMIT_BYTES).read_to_end(&mut reply).map(|_| reply)
    };
    let reply = exchange().map_err(|error| {
        format!("cannot reach {address}: {error}. Does the server run with --admin {address}?")
    })?;
    let (head, length) =
        ResponseHead::parse(&reply, Method::Get)?.ok_or("the server hung up without an answer")?;
    if head.fields.view().spelt(b"Cache-Status").next().is_some() {
        return Err(format!("{address} is the main port. --admin must name the admin port").into());
    }
    let text = String::from_utf8_lossy(&reply[length..])
        .replace(|letter: char| letter.is_control() && letter != '\n', "?");
    if head.status == 200 { Ok(text) } else { Err(format!("{} {}", head.status, text.trim_end()).into()) }
}
