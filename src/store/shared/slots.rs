//! Where a key belongs in a Redis Cluster, and what clusters and sentinels say of their servers. No I/O.

use std::ops::RangeInclusive;

use super::envelope;
use super::protocol::Reply;
use super::purge_log::HEAD;
use crate::http::uri::{OwnedSite, Scheme};

const SLOT_COUNT: u16 = 16_384;
/// Keeps the whole purge log in one slot, so that one primary's term covers it.
const LOG_TAG: &str = "purges";

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Shard {
    pub(super) slots: RangeInclusive<u16>,
    pub(super) primary: OwnedSite,
    pub(super) replicas: Vec<OwnedSite>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Redirect {
    Moved(OwnedSite),
    /// The slot is on its way there.
    Ask(OwnedSite),
}

/// What a cluster knows a key by.
pub(super) fn name(key: &[u8]) -> String {
    let name = envelope::name(key);
    if key.starts_with(HEAD) { format!("{name}{{{LOG_TAG}}}") } else { name }
}

pub(super) fn slot_of(key: &[u8]) -> u16 {
    if key.starts_with(HEAD) { slot_named(LOG_TAG) } else { slot_named(&envelope::name(key)) }
}

/// CRC-16/XMODEM.
fn slot_named(name: &str) -> u16 {
    let shift = |sum: u16, _| if sum & 0x8000 == 0 { sum << 1 } else { (sum << 1) ^ 0x1021 };
    name.bytes().fold(0, |sum, byte| (0..8).fold(sum ^ (u16::from(byte) << 8), shift)) % SLOT_COUNT
}

/// A server that leaves the host out means its own, `speaker`.
fn site(host: &str, port: u16, speaker: &str) -> Option<OwnedSite> {
    let host = if host.is_empty() { speaker } else { host };
    let is_host = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte));
    let needs_brackets = host.contains(':') && !host.starts_with('[');
    let host = if needs_brackets { format!("[{host}]") } else { host.to_ascii_lowercase() };
    (is_host && port != 0).then_some(OwnedSite { scheme: Scheme::Http, host, port: Some(port) })
}

fn number(reply: &Reply) -> Option<u16> {
    match reply {
        Reply::Number(number) => (*number).try_into().ok(),
        Reply::Value(digits) => str::from_utf8(digits).ok()?.parse().ok(),
        _ => None,
    }
}

fn member(reply: &Reply, speaker: &str) -> Option<OwnedSite> {
    let Reply::List(items) = reply else { return None };
    match &items[..] {
        [Reply::Value(host), port, ..] => site(str::from_utf8(host).ok()?, number(port)?, speaker),
        [Reply::Nothing, port, ..] => site("", number(port)?, speaker),
        _ => None,
    }
}

/// From the reply to `SENTINEL get-master-addr-by-name`.
pub(super) fn sole_shard(reply: &Reply, speaker: &str) -> Option<Shard> {
    Some(Shard { slots: 0..=SLOT_COUNT - 1, primary: member(reply, speaker)?, replicas: Vec::new() })
}

/// From the reply to `CLUSTER SLOTS`.
pub(super) fn shards(reply: &Reply, speaker: &str) -> Vec<Shard> {
    let shard = |range: &Reply| {
        let Reply::List(items) = range else { return None };
        let [first, last, primary, replicas @ ..] = &items[..] else { return None };
        Some(Shard {
            slots: number(first)?..=number(last)?,
            primary: member(primary, speaker)?,
            replicas: replicas.iter().filter_map(|replica| member(replica, speaker)).collect(),
        })
    };
    if let Reply::List(ranges) = reply { ranges.iter().filter_map(shard).collect() } else { Vec::new() }
}

pub(super) fn redirect(reply: &Reply, speaker: &str) -> Option<Redirect> {
    let Reply::Refused(words) = reply else { return None };
    let (host, port) = words.split(' ').nth(2)?.rsplit_once(':')?;
    let target = site(host, port.parse().ok()?, speaker)?;
    match words.split(' ').next()? {
        "MOVED" => Some(Redirect::Moved(target)),
        "ASK" => Some(Redirect::Ask(target)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::socache::Protocol;
    use crate::store::shared::protocol::parse;

    fn reply(text: &str) -> Reply {
        parse(Protocol::Redis, text.replace('|', "\r\n").as_bytes()).unwrap().unwrap().0
    }

    fn at(host: &str, port: u16) -> OwnedSite {
        OwnedSite { scheme: Scheme::Http, host: host.into(), port: Some(port) }
    }

    #[test]
    fn the_checksum_is_that_of_redis() {
        assert_eq!(slot_named("123456789"), 0x31c3);
    }

    #[test]
    fn a_host_may_be_a_name_an_address_or_left_out() {
        let listed = reply("*2|*4|:0|:1|*3|$3|::1|:7000|*0|*2|$-1|:7001|*3|:2|:9|*2|$1|?|:7002|");
        let known = Shard { slots: 0..=1, primary: at("[::1]", 7000), replicas: vec![at("own", 7001)] };
        assert_eq!(shards(&listed, "own"), [known]);
        assert_eq!(redirect(&reply("-MOVED 1 :7000|"), "own"), Some(Redirect::Moved(at("own", 7000))));
        assert_eq!(redirect(&reply("-ASK 1 B.test:7000|"), "own"), Some(Redirect::Ask(at("b.test", 7000))));
        assert_eq!(redirect(&reply("-ERR at a:1|"), "own"), None);
        assert_eq!(sole_shard(&reply("*-1|"), "own"), None);
    }
}
