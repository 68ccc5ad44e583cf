//! What all workers have in common under one configuration.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use jiff::tz::TimeZone;

use super::source::recognition::Recognition;
use crate::config::Config;
use crate::origin::Backend;
use crate::origin::files::Files;
use crate::store::shared::Socache;
use crate::store::{Purge, PurgeError, Store};
use crate::telemetry::counters::{self, Event};
use crate::telemetry::output::Output;

/// What a configuration names that may take root to open.
#[derive(Default)]
pub struct Resources {
    files: Files,
    logs: Vec<Arc<Output>>,
}

impl Resources {
    /// Blocks.
    pub fn open(config: &Config) -> Result<Self, String> {
        Ok(Self {
            logs: config.log_targets.iter().map(Output::open).collect::<Result<_, _>>()?,
            files: Files::keep(config),
        })
    }
}

pub struct Shared {
    pub config: Arc<Config>,
    pub store: &'static Store,
    /// Each reload has a higher one.
    pub(super) number: u64,
    /// A forward proxy's member of `Via`, by which it knows a request that it has sent.
    pub(super) via: Option<Vec<u8>>,
    /// Its member of `CDN-Loop` (RFC 8586), which serves the same end where there is no `Via`.
    pub(super) loop_mark: Vec<u8>,
    /// For each of the configuration's upstreams.
    pub(crate) backends: Vec<Vec<Arc<Backend>>>,
    pub(crate) recognitions: Vec<Recognition>,
    pub(super) files: Arc<Files>,
    pub(super) login_cache: Option<Arc<Socache>>,
    /// For each of its log targets.
    pub(super) logs: Vec<Arc<Output>>,
    pub(super) zone: TimeZone,
    /// Whether any log shows a field of the response.
    pub(super) logs_response_fields: bool,
}

impl Shared {
    pub fn new(
        config: Arc<Config>,
        Resources { files, logs }: Resources,
        store: &'static Store,
    ) -> io::Result<Arc<Self>> {
        let backends =
            config.upstreams.iter().map(|upstream| upstream.members.iter().map(Backend::of).collect());
        let logs_response_fields =
            config.hosts.profiles().flat_map(|profile| &profile.logs).any(|log| log.reads_response());
        if config.hosts.has_forward_proxy()
            || config.upstreams.iter().any(|upstream| upstream.chosen.is_some())
        {
            crate::origin::load_system_roots();
        }
        super::source::status::note_start();
        super::limits::prepare(&config.limits);
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let name = format!("quickhit-{:08x}", u32::from_le_bytes(crate::runtime::random()));
        Ok(Arc::new(Self {
            number: COUNT.fetch_add(1, Ordering::Relaxed),
            via: config.hosts.has_forward_proxy().then(|| format!("1.1 {name}").into()),
            loop_mark: name.into(),
            store,
            backends: backends.collect::<io::Result<_>>()?,
            recognitions: config.upstreams.iter().map(|_| Recognition::default()).collect(),
            login_cache: config
                .login_cache
                .as_ref()
                .map(|provider| Socache::open(provider, &config))
                .transpose()?,
            files: files.charged_to(store).into(),
            zone: TimeZone::system(),
            logs,
            logs_response_fields,
            config,
        }))
    }

    /// Returns whether this node has settled every invalidation so far, and the shared servers that lack some.
    pub(super) async fn settle(&self) -> (bool, Vec<&str>) {
        let behind =
            async { if let Some(tier) = &self.store.shared { tier.settle().await } else { Vec::new() } };
        futures_lite::future::zip(self.store.settle(), behind).await
    }

    /// Returns what to tell the client. Unless that says otherwise, nothing brings what was purged back.
    pub async fn purge(&self, purges: &[Purge]) -> Result<String, PurgeError> {
        let result = purges.iter().try_for_each(|purge| self.store.purge(purge));
        counters::count(Event::Purge, result.is_ok().into());
        let (is_settled, behind) = self.settle().await;
        result.and(is_settled.then_some(()).ok_or(PurgeError::Unconfirmed))?;
        let done = if purges.iter().all(|purge| purge.is_soft) { "marked stale" } else { "purged" };
        Ok(match behind.join(" and ") {
            servers if servers.is_empty() => done.into(),
            servers => {
                format!(
                    "{done}, but only locally: {servers} did not take it. Other nodes follow when it does"
                )
            }
        })
    }
}
