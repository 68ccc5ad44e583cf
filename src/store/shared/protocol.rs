//! The few commands of memcached's text protocol and of Redis's RESP that are needed. No I/O.

use std::time::Duration;

use super::envelope;
use crate::config::socache::Protocol;
use crate::http::{parse_decimal, write};

/// memcached takes a longer lifetime for a date.
const LIFETIME_LIMIT_SECONDS: u64 = 30 * 86_400;
const LINE_LIMIT_BYTES: usize = 1024;
/// `CLUSTER SLOTS` has four levels.
const DEPTH_LIMIT: usize = 6;

/// memcached's default for an item is 1 MiB, with its key and its own bookkeeping. Redis takes 512 MB,
/// but serves nobody else meanwhile.
pub(super) fn value_limit_bytes(protocol: Protocol) -> usize {
    if protocol == Protocol::Memcache { (1 << 20) - 1024 } else { 8 << 20 }
}

#[derive(Clone, Copy)]
pub(super) enum Command<'a> {
    Get(&'a [u8]),
    /// A key, a value and a lifetime. `None` is for ever.
    Put(&'a [u8], &'a [u8], Option<Duration>),
    /// The same, unless the key has a value.
    Add(&'a [u8], &'a [u8], Option<Duration>),
    Remove(&'a [u8]),
    /// Asks Redis for its part in replication.
    Role,
    /// Any of Redis's commands that has no key.
    Words(&'a [&'a str]),
}

impl<'a> Command<'a> {
    pub(super) fn key(self) -> Option<&'a [u8]> {
        match self {
            Self::Get(key) | Self::Put(key, ..) | Self::Add(key, ..) | Self::Remove(key) => Some(key),
            Self::Role | Self::Words(_) => None,
        }
    }

    /// `name` gives what the server knows a key by.
    pub(super) fn write(self, protocol: Protocol, name: fn(&[u8]) -> String, out: &mut Vec<u8>) {
        match (self, protocol) {
            (Self::Get(key), Protocol::Memcache) => {
                write::display(out, format_args!("get {}\r\n", name(key)))
            }
            (Self::Get(key), Protocol::Redis) => write_array(&["GET", &name(key)], out),
            (Self::Remove(key), Protocol::Memcache) => {
                write::display(out, format_args!("delete {}\r\n", name(key)))
            }
            (Self::Remove(key), Protocol::Redis) => write_array(&["DEL", &name(key)], out),
            (Self::Put(key, value, lifetime) | Self::Add(key, value, lifetime), _) => {
                let sealed = envelope::seal(key, value, lifetime.unwrap_or(Duration::from_secs(1 << 40)));
                self.write_value(protocol, &name(key), &sealed, lifetime, out)
            }
            (Self::Role, _) => write_array(&["INFO", "replication"], out),
            (Self::Words(words), _) => write_array(words, out),
        }
    }

    fn write_value(
        self,
        protocol: Protocol,
        name: &str,
        sealed: &[u8],
        lifetime: Option<Duration>,
        out: &mut Vec<u8>,
    ) {
        let is_add = matches!(self, Self::Add(..));
        let seconds =
            lifetime.map_or(0, |lifetime| lifetime.as_secs().clamp(1, LIFETIME_LIMIT_SECONDS)).to_string();
        if protocol == Protocol::Memcache {
            let verb = if is_add { "add" } else { "set" };
            write::display(out, format_args!("{verb} {name} 0 {seconds} {}\r\n", sealed.len()));
            out.extend_from_slice(sealed);
            return out.extend_from_slice(b"\r\n");
        }
        let mut words = vec![&b"SET"[..], name.as_bytes(), sealed];
        words.extend(
            lifetime
                .into_iter()
                .flat_map(|_| [b"EX", seconds.as_bytes()])
                .chain(is_add.then_some(&b"NX"[..])),
        );
        write_array(&words, out);
    }
}

fn write_array(words: &[impl AsRef<[u8]>], out: &mut Vec<u8>) {
    write::display(out, format_args!("*{}\r\n", words.len()));
    for word in words.iter().map(AsRef::as_ref) {
        write::display(out, format_args!("${}\r\n", word.len()));
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
}

/// One line of the reply to `INFO`.
pub(super) fn field<'a>(information: &'a [u8], name: &str) -> Option<&'a [u8]> {
    information
        .split(|&byte| byte == b'\n')
        .find_map(|line| line.trim_ascii().strip_prefix(name.as_bytes())?.strip_prefix(b":"))
}

pub(super) fn is_replica(replication: &[u8]) -> bool {
    matches!(field(replication, "role"), Some(b"slave" | b"replica"))
}

pub(super) fn is_redirect(reply: &Reply) -> bool {
    matches!(reply, Reply::Refused(words) if words.starts_with("MOVED ") || words.starts_with("ASK "))
}

#[derive(Debug, PartialEq, Eq)]
pub enum Reply {
    Value(Vec<u8>),
    Number(u64),
    List(Vec<Reply>),
    Done,
    /// There is no such key, or for `Add`, there is.
    Nothing,
    /// An error, with the server's words.
    Refused(String),
}

/// The reply at the start of `input` and its length, or `None` if more must arrive.
pub fn parse(protocol: Protocol, input: &[u8]) -> Result<Option<(Reply, usize)>, String> {
    parse_nested(protocol, input, 0)
}

fn parse_list(
    input: &[u8],
    start: usize,
    count: u64,
    depth: usize,
) -> Result<Option<(Reply, usize)>, String> {
    let mut items = Vec::new();
    let mut end = start;
    for _ in 0..count {
        let Some((item, length)) = parse_nested(Protocol::Redis, &input[end..], depth + 1)? else {
            return Ok(None);
        };
        items.push(item);
        end += length;
    }
    Ok(Some((Reply::List(items), end)))
}

fn parse_nested(protocol: Protocol, input: &[u8], depth: usize) -> Result<Option<(Reply, usize)>, String> {
    let Some(end) = memchr::memmem::find(&input[..input.len().min(LINE_LIMIT_BYTES)], b"\r\n") else {
        return if input.len() < LINE_LIMIT_BYTES { Ok(None) } else { Err("its reply has no end".into()) };
    };
    let (line, start) = (&input[..end], end + 2);
    let unexpected = || format!("it answered \"{}\"", line[..line.len().min(200)].escape_ascii());
    let (length, ending): (_, &[u8]) = match (protocol, line) {
        (Protocol::Memcache, b"STORED" | b"DELETED") | (Protocol::Redis, b"+OK" | b"+PONG") => {
            return Ok(Some((Reply::Done, start)));
        }
        (Protocol::Memcache, b"END" | b"NOT_STORED" | b"NOT_FOUND") | (Protocol::Redis, b"$-1" | b"*-1") => {
            return Ok(Some((Reply::Nothing, start)));
        }
        (Protocol::Memcache, _) if line.starts_with(b"VALUE ") => {
            (line.split(|&byte| byte == b' ').nth(3), b"\r\nEND\r\n")
        }
        (Protocol::Memcache, _) if line.starts_with(b"SERVER_ERROR") => {
            return Ok(Some((Reply::Refused(line.escape_ascii().to_string()), start)));
        }
        (Protocol::Redis, [b':', digits @ ..]) => {
            return Ok(Some((Reply::Number(parse_decimal(digits).ok_or_else(unexpected)?), start)));
        }
        (Protocol::Redis, [b'*', count @ ..]) if depth < DEPTH_LIMIT => {
            return parse_list(input, start, parse_decimal(count).ok_or_else(unexpected)?, depth);
        }
        (Protocol::Redis, [b'$', length @ ..]) => (Some(length), b"\r\n"),
        (Protocol::Redis, [b'-', words @ ..]) => {
            return Ok(Some((Reply::Refused(words.escape_ascii().to_string()), start)));
        }
        _ => return Err(unexpected()),
    };
    let length =
        length.and_then(parse_decimal).filter(|&length| length <= value_limit_bytes(protocol) as u64);
    let end = start + length.ok_or_else(unexpected)? as usize;
    match input.get(end..end + ending.len()) {
        None => Ok(None),
        Some(found) if found == ending => {
            Ok(Some((Reply::Value(input[start..end].into()), end + ending.len())))
        }
        Some(_) => Err("a value does not have the length that it states".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_read_only_when_it_is_whole() {
        for (protocol, text) in [
            (Protocol::Memcache, "VALUE k 0 7\r\n\r\nEND\r\n\r\nEND\r\n"),
            (Protocol::Redis, "$7\r\n\r\nEND\r\n\r\n"),
        ] {
            (0..text.len()).for_each(|cut| assert_eq!(parse(protocol, &text.as_bytes()[..cut]), Ok(None)));
            let whole = parse(protocol, format!("{text}more").as_bytes());
            assert_eq!(whole, Ok(Some((Reply::Value(b"\r\nEND\r\n".into()), text.len()))));
        }
        for text in ["$99999999999999999999\r\n", "$1\r\nab\r\n", "$\r\n", "END\r\n", &"*1\r\n".repeat(9)] {
            assert!(parse(Protocol::Redis, text.as_bytes()).is_err(), "{text}");
        }
    }

    #[test]
    fn no_lifetime_reads_as_a_date() {
        let mut out = Vec::new();
        Command::Put(b"a key\r\n", b"", Some(Duration::from_secs(31 * 86_400))).write(
            Protocol::Memcache,
            envelope::name,
            &mut out,
        );
        assert!(String::from_utf8_lossy(&out).lines().next().unwrap().ends_with(" 0 2592000 24"));
    }
}
