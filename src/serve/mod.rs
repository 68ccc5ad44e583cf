//! A request's life. `docs/architecture.md` has the diagram.
//!
//! [`Service::quick`] answers a fresh hit on the spot. Every other request goes to
//! [`Service::handle`], which either passes it to the origin or looks it up, waits, and fetches.

mod admit;
mod answer;
mod client;
mod fetch;
mod forward;
mod from_file;
mod lookup;
mod multipart;
mod page;
mod pass;
mod quick;
mod relay;
mod report;
mod request;
mod send;
mod slice;
mod tunnel;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use crate::config::Config;
use crate::http::Method;
use crate::http::uri::{OwnedSite, Site, Target};
use crate::origin::{self, Addresses, OriginError};
use crate::policy::key::KeyBuilder;
use crate::policy::{Presented, Wishes, scope};
use crate::store::{HotTable, OwnedKey, Store};
use crate::telemetry::log::Quoted;

pub use client::{Broken, Outline, Sink, Source};
pub use page::Page;
pub use quick::{Cursor, Quick};
pub use request::{OwnedRequest, Peer};

/// What all workers have in common.
pub struct Shared {
    pub config: Config,
    pub store: &'static Store,
    origin: OwnedSite,
    addresses: Arc<Addresses>,
    server_name: String,
}

impl Shared {
    pub fn new(config: Config, origin: OwnedSite, store: &'static Store) -> std::io::Result<Arc<Self>> {
        let machine = || rustix::system::uname().nodename().to_bytes().escape_ascii().to_string();
        Ok(Arc::new(Self {
            store,
            addresses: Addresses::watch(&origin)?,
            server_name: config.server_name.clone().unwrap_or_else(machine),
            origin,
            config,
        }))
    }
}

/// One worker's means of answering requests.
pub struct Service {
    shared: Arc<Shared>,
    origin: Rc<origin::Client>,
    /// Never borrowed across a wait.
    local: RefCell<Local>,
}

struct Local {
    hot: HotTable,
    keys: KeyBuilder,
    path: Vec<u8>,
}

impl Service {
    pub fn new(shared: Arc<Shared>) -> Rc<Self> {
        let origin = origin::Client::new(Arc::clone(&shared.addresses), shared.config.origin_timeout);
        let local = Local { hot: HotTable::new(shared.store), keys: KeyBuilder::default(), path: Vec::new() };
        Rc::new(Self { shared, origin: Rc::new(origin), local: RefCell::new(local) })
    }

    pub fn config(&self) -> &Config {
        &self.shared.config
    }

    /// Answers any request. The end of the response is left in `sink` for the caller to flush.
    pub async fn handle(
        self: &Rc<Self>,
        request: &Rc<OwnedRequest>,
        source: &mut impl Source,
        sink: &mut impl Sink,
    ) -> Result<(), Broken> {
        let (presented, rules) = (request.presented(), &self.config().rules);
        let wishes = Wishes::of(presented.fields(), rules);
        let bypass = scope::bypass(&presented, &wishes, rules, &mut self.local.borrow_mut().path);
        let method = presented.request.head.method;
        match bypass {
            None => lookup::answer(self, request, wishes, sink).await,
            Some(_) if wishes.only_if_cached && matches!(method, Method::Get | Method::Head) => {
                Page::NOT_CACHED.send(method, sink);
                Ok(())
            }
            Some(refusal) => Box::pin(pass::pass(self, request, refusal, source, sink)).await,
        }
    }

    /// Lets go of what has fallen out of use. Call it a few times a second.
    pub fn tidy(&self) {
        self.local.borrow_mut().hot.sweep();
        self.origin.close_expired();
    }

    pub fn free_descriptors(&self) {
        self.origin.close_idle();
    }

    fn key(&self, site: Site<'_>, target: Target<'_>) -> OwnedKey {
        self.shared.store.key(self.local.borrow_mut().keys.build(site, target, &self.config().rules)).into()
    }

    fn log_failure(&self, presented: &Presented<'_>, error: &OriginError) {
        let mut request = [presented.request.method_text(), b" "].concat();
        presented.request.target().write(&mut request);
        self.log_failure_of(&request, error);
    }

    fn log_failure_of(&self, subject: &[u8], error: &OriginError) {
        tracing::warn!("origin {} failed {}: {error}", self.shared.origin, Quoted(subject));
    }
}
