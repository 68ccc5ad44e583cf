//! Writing the lines of access logs into one worker's buffers. It allocates nothing.

use std::sync::Arc;

use jiff::Timestamp;
use jiff::fmt::{StdIoWrite, strtime::BrokenDownTime};
use jiff::tz::TimeZone;

use super::Record;
use super::report::server_name;
use crate::http::{Name, split_once, write};
use crate::route::Profile;
use crate::route::expression::{Clause, Expression, Inputs};
use crate::route::facts::Facts;
use crate::route::log_format::{Item, LogFormat};
use crate::serve::Peer;
use crate::telemetry::output::{BATCH_BYTES, Output};

/// What a line is about.
#[derive(Clone, Copy)]
pub(in crate::serve) struct Subject<'a> {
    pub(in crate::serve) record: &'a Record,
    pub(in crate::serve) peer: &'a Peer,
    pub(in crate::serve) profile: &'a Profile,
    /// `None` if the request could not be read.
    pub(in crate::serve) facts: Option<Facts<'a>>,
    pub(in crate::serve) file: &'a [u8],
}

pub(in crate::serve) struct AccessLogs {
    /// For each of the configuration's targets.
    buffers: Vec<(Arc<Output>, Vec<u8>)>,
    clock: Clock,
    value: Vec<u8>,
    /// Lent to the record of a hit.
    pub(in crate::serve) spare_head: Vec<u8>,
}

struct Clock {
    zone: TimeZone,
    /// For each format, the number of the last period that was written, and its text.
    recent: Vec<(String, i64, Vec<u8>)>,
}

impl AccessLogs {
    pub(in crate::serve) fn new(outputs: &[Arc<Output>], zone: TimeZone) -> Self {
        let buffers = outputs.iter().map(|output| (Arc::clone(output), Output::new_batch())).collect();
        Self { buffers, clock: Clock { zone, recent: Vec::new() }, value: Vec::new(), spare_head: Vec::new() }
    }

    pub(in crate::serve) fn write(&mut self, subject: Subject<'_>) {
        let Self { buffers, clock, value, .. } = self;
        for log in &subject.profile.logs {
            let is_wanted = log.condition.as_ref().is_none_or(|clause| match clause {
                Clause::Variable(condition) => {
                    value.clear();
                    write_variable(subject, &condition.name, value) != condition.is_negated
                }
                Clause::Expression(expression) => holds(expression, subject),
            });
            if let Some(format) = log.format.get().filter(|_| is_wanted) {
                let (output, out) = &mut buffers[log.target];
                write_line(format, subject, clock, value, out);
                if out.len() >= BATCH_BYTES {
                    output.submit(out);
                }
            }
        }
    }

    pub(in crate::serve) fn flush(&mut self) {
        self.buffers.iter_mut().for_each(|(output, buffer)| output.submit(buffer));
    }
}

impl Drop for AccessLogs {
    fn drop(&mut self) {
        self.flush();
    }
}

fn write_line(
    format: &LogFormat,
    subject: Subject<'_>,
    clock: &mut Clock,
    value: &mut Vec<u8>,
    out: &mut Vec<u8>,
) {
    let Subject { record, peer, .. } = subject;
    let elapsed = record.began.map(|began| began.elapsed()).unwrap_or_default();
    let began = Timestamp::now().checked_sub(elapsed).unwrap_or_default();
    for item in &format.items {
        match item {
            Item::Text(text) => out.extend_from_slice(text.as_bytes()),
            Item::Status => write::decimal(out, record.status),
            Item::BodyBytes(true) if record.body_bytes == 0 && !format.is_json => out.push(b'-'),
            Item::BodyBytes(_) => write::decimal(out, record.body_bytes),
            Item::SentBytes => write::decimal(out, record.head_bytes + record.body_bytes),
            Item::ReceivedBytes => write::decimal(out, subject.facts.map_or(0, received_bytes)),
            Item::Duration(unit) => write::decimal(out, elapsed.as_micros() as u64 / unit),
            Item::Epoch(unit) => write::decimal(out, began.as_microsecond() as u64 / unit),
            Item::Fraction(1) => write::display(out, format_args!("{:06}", began.subsec_microsecond())),
            Item::Fraction(_) => write::display(out, format_args!("{:03}", began.subsec_millisecond())),
            Item::Time { format, period_micros } => clock.write(began, format, *period_micros, out),
            Item::LocalPort => write::decimal(out, peer.endpoint.address.port()),
            Item::ProcessId => write::decimal(out, std::process::id()),
            Item::TlsVersion => {
                out.extend(peer.endpoint.tls.as_ref().map_or("-", |tls| tls.version).as_bytes())
            }
            Item::TlsCipher => {
                out.extend(peer.endpoint.tls.as_ref().map_or("-", |tls| tls.cipher).as_bytes())
            }
            Item::Result => out.extend_from_slice(record.outcome().result().as_bytes()),
            _ => {
                value.clear();
                write_text(item, subject, value);
                if value.is_empty() && !format.is_json && *item != Item::Query {
                    out.push(b'-');
                }
                escape(value, format.is_json, out);
            }
        }
    }
}

/// The head, and the body if its length was stated.
fn received_bytes(facts: Facts<'_>) -> u64 {
    let request = facts.request();
    request.bytes.len() as u64
        + request.fields().only(Name::ContentLength).and_then(crate::http::parse_decimal).unwrap_or(0)
}

/// The items that come from outside, and so must be escaped.
fn write_text(item: &Item, subject: Subject<'_>, out: &mut Vec<u8>) {
    let request = subject.facts.map(|facts| facts.request());
    match (item, subject.facts.zip(request)) {
        (Item::PeerAddress, _) | (Item::Fact(crate::route::facts::Fact::Visitor), None) => {
            write::address(out, subject.peer.address)
        }
        (Item::ServerName, _) => out.extend_from_slice(server_name(subject.profile).as_bytes()),
        (Item::File, _) => out.extend_from_slice(subject.file),
        (Item::Variable(name), _) => _ = write_variable(subject, name, out),
        (Item::ResponseField(name), _) => _ = write_response_field(subject, name.as_bytes(), out),
        (Item::Fact(fact), Some((facts, _))) => fact.write(facts, out),

        (Item::RequestLine, Some((_, request))) => {
            out.extend(request.method_text().iter().chain(b" "));
            request.target().write(out);
            out.extend(b" ".iter().chain(request.head.version.text()));
        }
        (Item::Url, Some((_, request))) => request.target().write(out),
        (Item::Query, Some((_, request))) => {
            crate::http::uri::Target { path: b"", ..request.target() }.write(out)
        }
        (Item::Cookie(name), Some((_, request))) => {
            let cookies =
                request.fields().all(Name::Cookie).flat_map(|line| line.split(|&byte| byte == b';'));
            let mut pairs = cookies.map(|cookie| split_once(cookie.trim_ascii(), b'='));
            out.extend_from_slice(
                pairs
                    .find(|(own, _)| *own == name.as_bytes())
                    .and_then(|(_, value)| value)
                    .unwrap_or_default(),
            );
        }
        _ => {}
    }
}

/// Its lines as one. Returns whether there was any.
fn write_response_field(subject: Subject<'_>, name: &[u8], out: &mut Vec<u8>) -> bool {
    let (head, start) = (subject.record.head.as_deref().unwrap_or_default(), out.len());
    for line in [head].into_iter().chain(memchr::memchr_iter(b'\n', head).map(|end| &head[end + 1..])) {
        if line.get(name.len()) == Some(&b':') && line[..name.len()].eq_ignore_ascii_case(name) {
            out.extend_from_slice(if out.len() == start { b"" } else { b", " });
            out.extend_from_slice(split_once(&line[name.len() + 1..], b'\n').0.trim_ascii());
        }
    }
    out.len() > start
}

/// A request that could not be read is logged, and so is one on which the expression fails.
fn holds(expression: &Expression, subject: Subject<'_>) -> bool {
    let Some(facts) = subject.facts else { return true };
    let field = |name: &[u8], out: &mut Vec<u8>| write_response_field(subject, name, out);
    let variable = |name: &[u8], out: &mut Vec<u8>| {
        str::from_utf8(name).is_ok_and(|name| write_variable(subject, name, out))
    };
    let inputs = Inputs {
        response: Some((subject.record.status, &field)),
        variables: Some(&variable),
        ..facts.into()
    };
    expression.holds(inputs) != Ok(false)
}

/// Returns whether it is set. mod_cache's five come from what the cache did.
fn write_variable(subject: Subject<'_>, name: &str, out: &mut Vec<u8>) -> bool {
    let kind = name.get(..6).filter(|start| start.eq_ignore_ascii_case("cache-")).map(|_| &name[6..]);
    let is_set = |status: &str| {
        kind.is_some_and(|kind| kind.eq_ignore_ascii_case("status") || kind.eq_ignore_ascii_case(status))
    };
    if let Some(report) = subject.record.report.filter(|report| report.httpd_status().is_some_and(is_set)) {
        report.write_httpd_reason(subject.facts.map_or(b"", |facts| facts.method()), out);
        return true;
    }
    subject.facts.is_some_and(|facts| facts.write_variable(name, "", out))
}

/// Leaves printable ASCII only. In JSON, a byte beyond that stands for the character of its number.
fn escape(mut value: &[u8], is_json: bool, out: &mut Vec<u8>) {
    while let Some(at) =
        value.iter().position(|&byte| !(b' '..=b'~').contains(&byte) || byte == b'"' || byte == b'\\')
    {
        out.extend_from_slice(&value[..at]);
        match value[at] {
            mark @ (b'"' | b'\\') => out.extend([b'\\', mark]),
            byte => write::display(out, format_args!("{}{byte:02x}", if is_json { "\\u00" } else { "\\x" })),
        }
        value = &value[at + 1..];
    }
    out.extend_from_slice(value);
}

impl Clock {
    fn write(&mut self, time: Timestamp, format: &str, period_micros: i64, out: &mut Vec<u8>) {
        let known = self.recent.iter().position(|(own, ..)| own == format).unwrap_or_else(|| {
            self.recent.push((format.into(), i64::MIN, Vec::new()));
            self.recent.len() - 1
        });
        let (_, period, text) = &mut self.recent[known];
        if *period != time.as_microsecond() / period_micros {
            *period = time.as_microsecond() / period_micros;
            text.clear();
            // The format was tried when it was loaded.
            let _ = BrokenDownTime::from(&time.to_zoned_datetime(self.zone.clone()))
                .format(format, StdIoWrite(&mut *text));
        }
        out.extend_from_slice(text);
    }
}
