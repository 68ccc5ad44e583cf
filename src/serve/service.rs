//! What a worker keeps between requests.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::Shared;
use super::deliver::{AccessLogs, Subject};
use super::exchange::Routed;
use crate::access::Logins;
use crate::config::Config;
use crate::origin::{self, Backend, Pool, Strangers};
use crate::policy::key::KeyBuilder;
use crate::route::Router;
use crate::runtime::{Tick, spawn, transit};
use crate::store::{self, HotTable};
use crate::telemetry::popular::Popular;

/// One worker's means of answering requests under one configuration.
pub struct Service {
    pub(super) shared: Arc<Shared>,
    /// For each of the configuration's upstreams.
    pub(super) origins: Vec<Rc<origin::Client>>,
    pub(super) strangers: RefCell<Strangers>,
    pools: Vec<Rc<Pool>>,
    /// Neither is ever borrowed across a wait.
    pub(super) local: RefCell<Local>,
    pub(super) lasting: Rc<RefCell<Lasting>>,
    /// It only finishes its requests, and nobody tidies it.
    pub(super) is_replaced: Cell<bool>,
}

pub(super) struct Local {
    pub(super) keys: KeyBuilder,
    pub(super) router: Router,
    pub(super) routed: Routed,
    pub(super) logs: AccessLogs,
    pub(super) logins: Logins,
}

/// What outlasts a reload.
pub(super) struct Lasting {
    pub(super) hot: HotTable,
    pub(super) sendfile_copies: store::SendfileCopies,
    pub(super) popular: Option<Popular>,
}

impl Service {
    /// Takes over what it can from the service that it replaces.
    pub fn new(shared: Arc<Shared>, previous: Option<&Self>) -> Rc<Self> {
        let by_backend = |pool: &Rc<Pool>| (Arc::as_ptr(&pool.backend), Rc::clone(pool));
        let (inherited, mut pools): (HashMap<_, _>, _) =
            (previous.iter().flat_map(|old| &old.pools).map(by_backend).collect(), HashMap::new());
        let mut pool_of = |backend: &Arc<Backend>| {
            let new = || {
                inherited
                    .get(&Arc::as_ptr(backend))
                    .cloned()
                    .unwrap_or_else(|| Pool::new(Arc::clone(backend)).into())
            };
            Rc::clone(pools.entry(Arc::as_ptr(backend)).or_insert_with(new))
        };
        let upstreams = shared.config.upstreams.iter().zip(&shared.backends);
        let origins = upstreams
            .map(|(upstream, backends)| {
                origin::Client::new(upstream.name.clone(), backends.iter().map(&mut pool_of)).into()
            })
            .collect();
        let local = Local {
            keys: KeyBuilder::default(),
            router: Router::default(),
            routed: Routed::default(),
            logins: Logins::default(),
            logs: AccessLogs::new(&shared.logs, shared.zone.clone()),
        };
        let first = || {
            RefCell::new(Lasting {
                hot: HotTable::new(shared.store),
                sendfile_copies: store::SendfileCopies::new(shared.store),
                popular: shared.config.admin.map(|_| Popular::default()),
            })
            .into()
        };
        let lasting = previous.map_or_else(first, |old| Rc::clone(&old.lasting));
        previous.iter().for_each(|old| {
            old.is_replaced.set(true);
            old.local.borrow_mut().logs.flush();
        });
        Rc::new(Self {
            origins,
            strangers: RefCell::default(),
            pools: pools.into_values().collect(),
            local: local.into(),
            lasting,
            is_replaced: false.into(),
            shared,
        })
    }

    /// Starts the health checks that do not run yet. One worker does this for all.
    pub fn check_health(&self) {
        for pool in self.pools.iter().filter(|pool| !pool.is_watched.replace(true)) {
            spawn(origin::health::watch(Rc::downgrade(pool)));
        }
    }

    pub fn config(&self) -> &Config {
        &self.shared.config
    }

    /// The time, if metrics or a log can show it.
    pub fn clock(&self) -> Option<Instant> {
        (self.config().admin.is_some() || !self.shared.logs.is_empty()).then(Instant::now)
    }

    pub(super) fn conclude(&self, subject: Subject<'_>) {
        subject.record.count();
        let logs = &mut self.local.borrow_mut().logs;
        logs.write(subject);
        if self.is_replaced.get() {
            logs.flush();
        }
    }

    /// Lets go of what has fallen out of use. Call it a few times a second.
    pub fn tidy(&self) {
        let Lasting { hot, sendfile_copies, popular } = &mut *self.lasting.borrow_mut();
        hot.sweep();
        sendfile_copies.sweep();
        popular.iter_mut().for_each(Popular::publish);
        self.local.borrow_mut().logs.flush();
        self.pools.iter().for_each(|pool| pool.close_expired());
        self.strangers.borrow_mut().forget_idle();
        store::shared::close_idle(Tick::now());
        // Hits take buffers without asking, so the cache may have to make way for them now.
        transit::has_room();
    }

    pub fn free_descriptors(&self) {
        self.pools.iter().for_each(|pool| pool.close_idle());
        self.strangers.take();
        store::shared::close_idle(Tick::NEVER);
    }
}
