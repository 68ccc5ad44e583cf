//! Which primary has which keys, as sentinels or a cluster's members tell it.

use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::Duration;

use parking_lot::Mutex;

use super::connection::{Peer, Settings};
use super::endpoint::{Answer, Endpoint, TIMEOUTS_IN_ALL, Unavailable, WARNING_INTERVAL, take_turn};
use super::protocol::Command;
use super::slots::{self, Redirect, Shard};
use crate::http::uri::OwnedSite;
use crate::runtime::{Tick, spawn, until};

/// A primary that has been replaced may not know it, so nodes ask even while all seems well.
const SURVEY_INTERVAL: Duration = Duration::from_secs(1);
const REDIRECT_LIMIT: usize = 3;
const MEMBER_LIMIT: usize = 1024;

#[derive(Default)]
struct Map {
    /// In the order of their slots.
    primaries: Vec<(RangeInclusive<u16>, Arc<Endpoint>)>,
    members: Vec<Arc<Endpoint>>,
    /// Who is asked first. It stays the same, as two that disagree would make the node go to and fro.
    guide: Option<Arc<Endpoint>>,
}

pub(super) struct Directory {
    pub(super) name: String,
    /// What the sentinels call the primary. A cluster has none.
    service: Option<String>,
    seeds: Vec<Arc<Endpoint>>,
    /// For the servers that are found.
    settings: Settings,
    map: Mutex<Map>,
    has_surveyed: AtomicBool,
    next_survey: AtomicI64,
    next_warning: AtomicI64,
}

impl Directory {
    pub(super) fn new(seeds: &[OwnedSite], service: Option<&str>, settings: &Settings) -> io::Result<Self> {
        let seed_peer = if service.is_some() { Peer::Sentinel } else { Peer::ClusterMember };
        let seed_settings = Settings { peer: seed_peer, ..settings.clone() };
        let mut settings = if service.is_some() { settings.clone() } else { seed_settings.clone() };
        // Managed services announce addresses, while their certificates have the service's name.
        if let (Some(tls), Some(first)) = (&mut settings.tls, seeds.first()) {
            tls.accept(first)?;
        }
        let seeds: Vec<_> =
            seeds.iter().map(|seed| Endpoint::new(seed, &seed_settings)).collect::<io::Result<_>>()?;
        let first_name = seeds.iter().map(|seed| &*seed.name).min().unwrap_or_default();
        Ok(Self {
            name: match service {
                Some(service) => format!("redis-sentinel:{service}"),
                None => first_name.replacen("redis", "redis-cluster", 1),
            },
            service: service.map(String::from),
            seeds,
            settings,
            map: Mutex::default(),
            has_surveyed: false.into(),
            next_survey: 0.into(),
            next_warning: 0.into(),
        })
    }

    pub(super) fn is_cluster(&self) -> bool {
        self.service.is_none()
    }

    /// Until the first survey has ended, it is presumed so.
    pub(super) fn is_up_for(&self, key: &[u8]) -> bool {
        self.primary_for(key).map_or(!self.has_surveyed.load(Relaxed), |primary| primary.is_up())
    }

    fn primary_for(&self, key: &[u8]) -> Option<Arc<Endpoint>> {
        let slot = if self.is_cluster() { slots::slot_of(key) } else { 0 };
        let map = self.map.lock();
        let position = map.primaries.partition_point(|(slots, _)| *slots.end() < slot);
        let (slots, primary) = map.primaries.get(position)?;
        slots.contains(&slot).then(|| Arc::clone(primary))
    }

    /// All keys must be in the slot of the first.
    pub(super) async fn run(self: &Arc<Self>, commands: &[Command<'_>]) -> Result<Answer, Unavailable> {
        self.keep_current().await;
        let key = commands.first().and_then(|command| command.key()).ok_or(Unavailable)?;
        let mut endpoint = self.primary_for(key).ok_or(Unavailable)?;
        let mut answer = endpoint.run(commands).await?;
        for _ in 0..REDIRECT_LIMIT {
            let redirect =
                answer.replies.iter().find_map(|reply| slots::redirect(reply, &endpoint.site.host));
            match (redirect.filter(|_| self.is_cluster()), commands) {
                (None, _) => return Ok(answer),
                (Some(Redirect::Moved(site)), _) => {
                    endpoint = self.member(&site).ok_or(Unavailable)?;
                    answer = endpoint.run(commands).await?;
                }
                (Some(Redirect::Ask(site)), [command]) => {
                    endpoint = self.member(&site).ok_or(Unavailable)?;
                    answer = endpoint.run(&[Command::Words(&["ASKING"]), *command]).await?;
                }
                // The purge log is on two primaries until its slot has moved, and no term covers it.
                (Some(Redirect::Ask(_)), _) => break,
            }
        }
        Err(Unavailable)
    }

    /// Waits only for the first survey.
    async fn keep_current(self: &Arc<Self>) {
        if !self.has_surveyed.load(Relaxed) {
            let _ =
                until(Tick::after(self.settings.timeout * TIMEOUTS_IN_ALL), Box::pin(self.survey())).await;
            self.has_surveyed.store(true, Relaxed);
        } else if take_turn(&self.next_survey, SURVEY_INTERVAL) {
            let own = Arc::clone(self);
            spawn(async move { own.survey().await });
        }
    }

    async fn survey(&self) {
        for guide in self.guides() {
            let shards = self.ask(&guide).await.unwrap_or_default();
            if !shards.is_empty() {
                return self.adopt(&shards, guide);
            }
        }
        if take_turn(&self.next_warning, WARNING_INTERVAL) {
            tracing::warn!("no server of the shared cache {} names a primary", self.name);
        }
    }

    /// Those that can be asked, in the order to ask them.
    fn guides(&self) -> Vec<Arc<Endpoint>> {
        let map = self.map.lock();
        let members = map.members.iter().filter(|_| self.is_cluster());
        let mut guides: Vec<_> = self.seeds.iter().chain(members).cloned().collect();
        let last =
            guides.iter().position(|guide| map.guide.as_ref().is_some_and(|last| Arc::ptr_eq(guide, last)));
        // The last one may be cut off from the news.
        let is_doubted = map.primaries.iter().any(|(_, primary)| !primary.is_up());
        guides.rotate_left(last.map_or(0, |last| last + usize::from(is_doubted)));
        guides
    }

    async fn ask(&self, guide: &Arc<Endpoint>) -> Option<Vec<Shard>> {
        let words: &[&str] = match &self.service {
            Some(service) => &["SENTINEL", "get-master-addr-by-name", service],
            None => &["CLUSTER", "SLOTS"],
        };
        let reply = guide.run(&[Command::Words(words)]).await.ok()?.replies.pop()?;
        Some(match self.service {
            Some(_) => vec![slots::sole_shard(&reply, &guide.site.host)?],
            None => slots::shards(&reply, &guide.site.host),
        })
    }

    fn adopt(&self, shards: &[Shard], guide: Arc<Endpoint>) {
        let is_listed = |site: &OwnedSite| {
            shards.iter().any(|shard| shard.primary == *site || shard.replicas.contains(site))
        };
        self.map.lock().members.retain(|member| is_listed(&member.site));
        let mut primaries: Vec<_> = shards
            .iter()
            .filter_map(|shard| Some((shard.slots.clone(), self.member(&shard.primary)?)))
            .collect();
        primaries.sort_by_key(|(slots, _)| *slots.start());
        // They can be asked when the seeds are gone.
        shards.iter().flat_map(|shard| &shard.replicas).for_each(|replica| _ = self.member(replica));
        let mut map = self.map.lock();
        map.primaries = primaries;
        map.guide = Some(guide);
    }

    /// A server that is already known keeps its connections and its record of failures.
    fn member(&self, site: &OwnedSite) -> Option<Arc<Endpoint>> {
        let mut map = self.map.lock();
        if let Some(known) = map.members.iter().find(|member| member.site == *site) {
            return Some(Arc::clone(known));
        }
        (map.members.len() < MEMBER_LIMIT).then_some(())?;
        let endpoint = Endpoint::new(site, &self.settings).ok()?;
        map.members.push(Arc::clone(&endpoint));
        Some(endpoint)
    }
}
