//! The shared tier, behind memory and disk.
//!
//! A response lies under its key and its partition, as `R | position | record`. If it varies, `V | variant`
//! lies there instead, to name the fields, and the response under their values too.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::purge_log::{Position, PurgeLog};
use super::{Socache, home};
use crate::config::Config;
use crate::policy::{Presented, vary};
use crate::route::profile::Sharing;
use crate::runtime::helpers::offload;
use crate::runtime::{Tick, sleep, spawn};
use crate::store::budget::Budget;
use crate::store::disk::{Decoder, Record, replace_file};
use crate::store::{Content, Entry, Key, Purge, Selector, Store};
use crate::telemetry::counters::{self, Event};

/// Responses on their way out. Beyond it, they are not shared.
const UNSENT_LIMIT_BYTES: u64 = 32 << 20;
const CATCH_UP_LIMIT: Duration = Duration::from_secs(10);
const SAVE_INTERVAL: Duration = Duration::from_secs(1);

pub struct SharedTier {
    cache: Arc<Socache>,
    /// One for each server.
    logs: Vec<PurgeLog>,
    unsent: Budget,
    /// Where the disk tier notes how far it has followed each log, so that a restart misses no purge.
    positions_file: Option<PathBuf>,
}

/// The right to share the response to one fetch. Like a ticket, it is taken before the request leaves.
#[derive(Clone, Copy)]
pub struct Offer {
    tier: &'static SharedTier,
    seen: Position,
    terms: Sharing,
}

impl SharedTier {
    /// Blocks.
    pub fn open(config: &Config) -> io::Result<Option<Self>> {
        let Some(provider) = &config.shared_cache else { return Ok(None) };
        let cache = Socache::open(provider, config)?;
        let positions_file =
            config.cache_directory.as_ref().map(|directory| directory.join("quickhit.shared"));
        let saved = positions_file.as_ref().map(|path| std::fs::read_to_string(path).unwrap_or_default());
        let applied = |name: &str, saved: &str| {
            let mut numbers =
                saved.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))?.split(' ');
            Some(Position { epoch: numbers.next()?.parse().ok()?, number: numbers.next()?.parse().ok()? })
        };
        let log = |server: &Arc<super::Server>| {
            let unknown = Position { epoch: 0, number: 0 };
            PurgeLog::new(
                Arc::clone(server),
                saved.as_ref().map(|saved| applied(&server.name, saved).unwrap_or(unknown)),
            )
        };
        let logs = cache.servers().iter().map(log).collect();
        Ok(Some(Self { cache, logs, unsent: Budget::new(UNSENT_LIMIT_BYTES), positions_file }))
    }

    /// One worker does this for all.
    pub fn start(&'static self, store: &'static Store) {
        self.logs.iter().for_each(|log| spawn(log.follow(store)));
        spawn(self.save_positions(store));
    }

    /// Call it before the disk is asked.
    pub async fn first_rounds(&self) {
        let deadline = Tick::after(CATCH_UP_LIMIT);
        for log in self.logs.iter().filter(|_| self.positions_file.is_some()) {
            log.first_round(deadline).await;
        }
    }

    async fn save_positions(&self, store: &'static Store) {
        let (Some(path), Some(disk), mut saved) = (&self.positions_file, store.disk, String::new()) else {
            return;
        };
        loop {
            sleep(SAVE_INTERVAL).await;
            let line = |log: &PurgeLog| {
                log.applied().map(|at| format!("{} {} {}\n", log.server.name, at.epoch, at.number))
            };
            let text: String = self.logs.iter().filter_map(line).collect();
            if text != saved && disk.settle().await && !disk.is_handed_over() {
                let (path, copy) = (path.clone(), text.clone());
                if offload(move || replace_file(&path, copy.as_bytes())).await.is_ok() {
                    saved = text;
                }
            }
        }
    }

    /// All variants of a key are on one server, so that one log covers them.
    fn log_of(&self, key: &[u8]) -> &PurgeLog {
        &self.logs[home(self.cache.servers(), key)]
    }

    /// Call it before the purge is applied here, or a lookup in between could bring the response back.
    pub(in crate::store) fn announce(&self, purge: &Purge) {
        match purge.selector {
            Selector::Key => self.log_of(&purge.text).announce(purge),
            _ => self.logs.iter().for_each(|log| log.announce(purge)),
        }
    }

    /// Returns the servers that have not got every purge so far. They will when they are back.
    pub async fn settle(&self) -> Vec<&str> {
        let mut behind = Vec::new();
        for log in &self.logs {
            if log.has_unsent() && !log.catch_up().await {
                behind.push(&*log.server.name);
            }
        }
        behind
    }

    pub fn offer(&'static self, key: Key<'_>, terms: Sharing) -> Option<Offer> {
        let log = self.log_of(key.text);
        Some(Offer { tier: self, seen: log.position().filter(|_| log.server.is_up())?, terms })
    }

    pub async fn load(&self, key: Key<'_>, presented: &Presented<'_>) -> Option<Entry> {
        let log = self.log_of(key.text);
        if log.position().is_none() {
            log.catch_up().await.then_some(())?;
        }
        let mut name = name_of(key.text, presented.partition);
        let mut value = log.server.get(&name).await.ok()??;
        if let [b'V', sibling @ ..] = &value[..] {
            append_variant(&mut name, &vary::expected_variant(sibling, presented));
            value = log.server.get(&name).await.ok()??;
        }
        let mut input = Decoder(value.strip_prefix(b"R")?);
        let seen = Position::decode(&mut input)?;
        let record = Record::decode(0, input.0.into(), Tick::epoch_milliseconds())?;
        let body_bytes = record.body_bytes;
        let entry =
            (record.key() == key.text && !record.is_from_the_future()).then(|| record.into_entry(key))?;
        let is_sound = entry.suits(presented) && entry.length() == Some(body_bytes);
        // The log is read after the value, so it has every purge that was acknowledged before this request.
        (is_sound && log.catch_up().await && log.allows(&entry, seen)).then_some(entry)
    }
}

fn name_of(key: &[u8], partition: &[u8]) -> Vec<u8> {
    [b"response\n", key, b"\n", partition].concat()
}

fn append_variant(name: &mut Vec<u8>, variant: &[u8]) {
    let (fields, values) = vary::identity(variant);
    name.extend([&b"\n"[..], &fields, &values].concat());
}

impl Offer {
    /// Sends it in the background.
    pub(in crate::store) fn make(self, entry: &Entry) {
        let Self { tier, seen, terms } = self;
        let (key, server) = (entry.key().text, &tier.log_of(entry.key().text).server);
        let (Content::Inline(_) | Content::Blocks(_), Some(length)) = (entry.content(), entry.length())
        else {
            return;
        };
        let (partition, varies) = vary::partition_of(entry.variant());
        let name = name_of(key, partition);
        // One that must be validated for each request would save no other node a fetch.
        if length > terms.max_bytes || !entry.freshness.sent_fresh || !server.fits(&name, length as usize) {
            return;
        }
        let Some(charge) = tier.unsent.charge(length + 4096) else { return };
        let value =
            [b"R", &seen.encode()[..], &Record::encode(0, entry, false, Tick::epoch_milliseconds())].concat();
        let lifetime = (entry.freshness.stale_at().since(Tick::now()) + terms.grace).min(terms.max_time);
        let variant = varies.then(|| entry.variant().to_vec());
        spawn(async move {
            let (mut own_name, _charge) = (name.clone(), charge);
            variant.iter().for_each(|variant| append_variant(&mut own_name, variant));
            let mut sent = server.put(&own_name, &value, lifetime).await;
            if let (Some(variant), Ok(())) = (variant, sent) {
                sent = server.put(&name, &[b"V", &variant[..]].concat(), terms.max_time).await;
            }
            counters::count(Event::SharedWrite, sent.is_ok().into());
        });
    }
}
