//! Access logs as the configuration describes them. `serve` writes their lines.

use std::sync::Arc;

use super::expression::{Clause, Expression};
use super::facts::Fact;

pub struct AccessLog {
    /// An index into the configuration's log targets.
    pub target: usize,
    /// Filled in when all nicknames are known.
    pub format: std::sync::OnceLock<Arc<LogFormat>>,
    pub condition: Option<Clause>,
}

impl AccessLog {
    pub fn reads_response(&self) -> bool {
        self.format.get().is_some_and(|format| format.reads_response())
            || self.condition.as_ref().and_then(Clause::expression).is_some_and(Expression::reads_response)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    Text(String),
    Fact(Fact),
    PeerAddress,
    RequestLine,
    /// With its `?`.
    Query,
    Url,
    File,
    Status,
    /// Of the body. With true, none shows as `-`.
    BodyBytes(bool),
    SentBytes,
    ReceivedBytes,
    /// In units of this many microseconds.
    Duration(u64),
    /// For strftime. The text stays the same for a period, so it is made once.
    Time {
        format: String,
        period_micros: i64,
    },
    /// Since 1970, in units of this many microseconds.
    Epoch(u64),
    /// The same within the second.
    Fraction(u64),
    ServerName,
    LocalPort,
    TlsVersion,
    TlsCipher,
    ProcessId,
    ResponseField(String),
    Cookie(String),
    Variable(String),
    /// One word for what the cache did.
    Result,
}

#[derive(Debug, PartialEq, Eq)]
pub struct LogFormat {
    pub items: Vec<Item>,
    /// Values are escaped for JSON strings, and one that is missing is empty.
    pub is_json: bool,
}

const COMMON: &str = r#"%h %l %u %t "%r" %>s %b"#;
const JSON: &str = r#"{"time":"%{%Y-%m-%dT%H:%M:%S%.3f%:z}t","client":"%a","user":"%u","host":"%{Host}i","method":"%m",
"url":"%{url}x","protocol":"%H","status":%s,"bytes":%B,"microseconds":%D,"cache":"%{result}x",
"cache_status":"%{Cache-Status}o","referer":"%{Referer}i","user_agent":"%{User-Agent}i"}"#;

impl LogFormat {
    /// A built-in name, or httpd's format string.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let text = match text.to_ascii_lowercase().as_str() {
            "common" => COMMON.into(),
            "combined" => format!(r#"{COMMON} "%{{Referer}}i" "%{{User-Agent}}i""#),
            "json" => JSON.replace('\n', ""),
            _ if !text.contains('%') => {
                return Err(format!(
                    "{text:?} is not common, combined, json, or the nickname of a LogFormat"
                ));
            }
            _ => text.replace("\\t", "\t").replace("\\n", "\n").replace("\\\"", "\""),
        };
        let (mut items, mut rest) = (Vec::new(), text.as_str());
        while let Some((before, after)) = rest.split_once('%') {
            let after = after.trim_start_matches(['<', '>']);
            let (argument, after) =
                after.strip_prefix('{').and_then(|inner| inner.split_once('}')).unwrap_or(("", after));
            let mut letters = after.trim_start_matches(['<', '>']).chars();
            let item = letters.next().and_then(|letter| item(letter, argument));
            let shown = || rest[before.len()..].split(' ').next().unwrap_or_default();
            items.extend([
                Item::Text(before.into()),
                item.ok_or_else(|| format!("{:?} is not supported in a log format", shown()))?,
            ]);
            rest = letters.as_str();
        }
        items.push(Item::Text(format!("{rest}\n")));
        items.retain(|item| *item != Item::Text(String::new()));
        Ok(Self { items, is_json: text.trim_start().starts_with('{') })
    }

    fn reads_response(&self) -> bool {
        self.items.iter().any(|item| matches!(item, Item::ResponseField(_)))
    }
}

fn item(letter: char, argument: &str) -> Option<Item> {
    let unit = |name| {
        [("us", 1), ("ms", 1000), ("s", 1_000_000), ("", 1_000_000)]
            .iter()
            .find(|(own, _)| *own == name)
            .map(|(_, unit)| *unit)
    };
    Some(match (letter, argument) {
        ('%', _) => Item::Text("%".into()),
        // Nothing here has a remote log name, a log id, a note, a handler's name or a connection's figures.
        ('l' | 'L' | 'n' | 'R' | 'k' | 'X', _) => Item::Text("-".into()),
        ('a' | 'h', "c") => Item::PeerAddress,
        ('a' | 'h', "") => Item::Fact(Fact::Visitor),
        ('A', _) => Item::Fact(Fact::LocalAddress),
        ('b' | 'B', _) => Item::BodyBytes(letter == 'b'),
        ('C', _) => Item::Cookie(argument.into()),
        ('D', _) => Item::Duration(1),
        ('e', "REMOTE_USER") => Item::Fact(Fact::User),
        ('e', _) => Item::Variable(argument.into()),
        ('f', _) => Item::File,
        ('H', _) => Item::Fact(Fact::Protocol),
        ('i', _) => Item::Fact(Fact::Field(argument.into())),
        ('I', _) => Item::ReceivedBytes,
        ('m', _) => Item::Fact(Fact::Method),
        ('o', _) => Item::ResponseField(argument.into()),
        ('O', _) => Item::SentBytes,
        ('p', "" | "canonical" | "local") => Item::LocalPort,
        ('P', "" | "pid") => Item::ProcessId,
        ('q', _) => Item::Query,
        ('r', _) => Item::RequestLine,
        ('s', _) => Item::Status,
        ('t', _) => time(argument.strip_prefix("begin:").unwrap_or(argument))?,
        ('T', _) => Item::Duration(unit(argument)?),
        ('u', _) => Item::Fact(Fact::User),
        ('U', _) => Item::Fact(Fact::Path),
        ('v', _) => Item::ServerName,
        ('V', _) => Item::Fact(Fact::HostName),
        ('x', "SSL_PROTOCOL") => Item::TlsVersion,
        ('x', "SSL_CIPHER") => Item::TlsCipher,
        ('x', "url") => Item::Url,
        ('x', "result") => Item::Result,
        ('x', _) => Item::Fact(Fact::named(argument).ok()?),
        _ => return None,
    })
}

fn time(format: &str) -> Option<Item> {
    Some(match format {
        "" => return time("[%d/%b/%Y:%H:%M:%S %z]"),
        "sec" => Item::Epoch(1_000_000),
        "msec" => Item::Epoch(1000),
        "usec" => Item::Epoch(1),
        "msec_frac" => Item::Fraction(1000),
        "usec_frac" => Item::Fraction(1),
        _ if format.starts_with("end:") => return None,
        _ => {
            let at = |micros| {
                let time = jiff::Timestamp::from_microsecond(micros).ok()?;
                jiff::fmt::strtime::format(format, &time.to_zoned_datetime(jiff::tz::TimeZone::UTC)).ok()
            };
            let start = at(0)?;
            let lasts = |period: &i64| at(period - 1).is_some_and(|end| end == start);
            Item::Time {
                format: format.into(),
                period_micros: [1_000_000, 1000].into_iter().find(lasts).unwrap_or(1),
            }
        }
    })
}
