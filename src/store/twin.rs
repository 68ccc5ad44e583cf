//! A large body that is sent often gets a twin in a sealed file, which `sendfile` sends without a copy.
//! The twin lasts for as long as any worker goes on sending it.

use std::sync::{Arc, OnceLock, Weak};

use super::budget::Charge;
use super::{Blocks, Store};
use crate::runtime::helpers::offload;
use crate::runtime::{SealedFile, spawn};

/// For less, a copy costs less than the further system calls.
pub const TWIN_MINIMUM_BYTES: u64 = 48 * 1024;
/// For each worker. A twin holds a descriptor.
const BODY_LIMIT: usize = 64;
/// Hits between two sweeps that repay the making of a twin.
const HOT_HITS: u32 = 8;
const IDLE_SWEEP_LIMIT: u8 = 8;

pub struct Twin {
    /// Empty until a helper has made it, or for good if that failed.
    file: OnceLock<SealedFile>,
    _charges: [Charge; 2],
}

impl Twin {
    pub fn file(&self) -> Option<&SealedFile> {
        self.file.get()
    }
}

struct Body {
    /// Also keeps its address from being given to another body.
    blocks: Weak<Blocks>,
    hits: u32,
    idle_sweeps: u8,
    twin: Option<Arc<Twin>>,
}

/// The large bodies that one worker has sent lately.
pub struct Twins {
    store: &'static Store,
    bodies: Vec<Body>,
}

impl Twins {
    pub fn new(store: &'static Store) -> Self {
        Self { store, bodies: Vec::with_capacity(BODY_LIMIT) }
    }

    /// Counts a hit. Allocates nothing.
    pub fn find(&mut self, blocks: &Arc<Blocks>) -> Option<Arc<Twin>> {
        if let Some(body) = self.bodies.iter_mut().find(|body| body.blocks.as_ptr() == Arc::as_ptr(blocks)) {
            body.hits = body.hits.saturating_add(1);
            return body.twin.as_ref().filter(|twin| twin.file().is_some()).cloned();
        }
        if self.bodies.len() < BODY_LIMIT {
            self.bodies.push(Body { blocks: Arc::downgrade(blocks), hits: 1, idle_sweeps: 0, twin: None });
        }
        None
    }

    pub fn sweep(&mut self) {
        self.bodies.retain_mut(|body| {
            let (Some(blocks), hits) = (body.blocks.upgrade(), std::mem::take(&mut body.hits)) else {
                return false;
            };
            body.idle_sweeps = if hits == 0 { body.idle_sweeps + 1 } else { 0 };
            if body.twin.is_none() && hits >= HOT_HITS {
                body.twin = self.store.twin_of(&blocks);
            }
            body.twin.is_some() && body.idle_sweeps < IDLE_SWEEP_LIMIT
        });
    }
}

impl Store {
    fn twin_of(&'static self, blocks: &Arc<Blocks>) -> Option<Arc<Twin>> {
        let mut known = blocks.twin.lock();
        if let Some(twin) = known.upgrade() {
            return Some(twin);
        }
        let charges = [self.twins.charge(blocks.length())?, self.make_room(blocks.length(), 0)?];
        let twin = Arc::new(Twin { file: OnceLock::new(), _charges: charges });
        *known = Arc::downgrade(&twin);
        let (own, blocks) = (Arc::clone(&twin), Arc::clone(blocks));
        let make = move || SealedFile::new(blocks.all()).map(|file| _ = own.file.set(file));
        spawn(async move { drop(offload(make).await) });
        Some(twin)
    }
}
