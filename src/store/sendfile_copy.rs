//! A large body that is sent often gets a sendfile copy in a sealed file, which `sendfile` sends without a copy.
//! The sendfile copy lasts for as long as any worker goes on sending it.

use std::sync::{Arc, OnceLock, Weak};

use super::budget::Charge;
use super::{Blocks, Store};
use crate::runtime::helpers::offload;
use crate::runtime::{SealedFile, spawn};

/// For less, a copy costs less than the further system calls.
pub const SENDFILE_COPY_MINIMUM_BYTES: u64 = 48 * 1024;
/// For each worker. A sendfile copy holds a descriptor.
const BODY_LIMIT: usize = 64;
/// Hits between two sweeps that repay the making of a sendfile copy.
const HOT_HITS: u32 = 8;
const IDLE_SWEEP_LIMIT: u8 = 8;

pub struct SendfileCopy {
    /// Empty until a helper has made it, or for good if that failed.
    file: OnceLock<SealedFile>,
    _charges: [Charge; 2],
}

impl SendfileCopy {
    pub fn file(&self) -> Option<&SealedFile> {
        self.file.get()
    }
}

struct Body {
    /// Also keeps its address from being given to another body.
    blocks: Weak<Blocks>,
    hits: u32,
    idle_sweeps: u8,
    sendfile_copy: Option<Arc<SendfileCopy>>,
}

/// The large bodies that one worker has sent lately.
pub struct SendfileCopies {
    store: &'static Store,
    bodies: Vec<Body>,
}

impl SendfileCopies {
    pub fn new(store: &'static Store) -> Self {
        Self { store, bodies: Vec::with_capacity(BODY_LIMIT) }
    }

    /// Counts a hit. Allocates nothing.
    pub fn find(&mut self, blocks: &Arc<Blocks>) -> Option<Arc<SendfileCopy>> {
        if let Some(body) = self.bodies.iter_mut().find(|body| body.blocks.as_ptr() == Arc::as_ptr(blocks)) {
            body.hits = body.hits.saturating_add(1);
            return body
                .sendfile_copy
                .as_ref()
                .filter(|sendfile_copy| sendfile_copy.file().is_some())
                .cloned();
        }
        if self.bodies.len() < BODY_LIMIT {
            self.bodies.push(Body {
                blocks: Arc::downgrade(blocks),
                hits: 1,
                idle_sweeps: 0,
                sendfile_copy: None,
            });
        }
        None
    }

    pub fn sweep(&mut self) {
        self.bodies.retain_mut(|body| {
            let (Some(blocks), hits) = (body.blocks.upgrade(), std::mem::take(&mut body.hits)) else {
                return false;
            };
            body.idle_sweeps = if hits == 0 { body.idle_sweeps + 1 } else { 0 };
            if body.sendfile_copy.is_none() && hits >= HOT_HITS {
                body.sendfile_copy = self.store.sendfile_copy_of(&blocks);
            }
            body.sendfile_copy.is_some() && body.idle_sweeps < IDLE_SWEEP_LIMIT
        });
    }
}

impl Store {
    fn sendfile_copy_of(&'static self, blocks: &Arc<Blocks>) -> Option<Arc<SendfileCopy>> {
        let mut known = blocks.sendfile_copy.lock();
        if let Some(sendfile_copy) = known.upgrade() {
            return Some(sendfile_copy);
        }
        let charges = [self.sendfile_copies.charge(blocks.length())?, self.make_room(blocks.length(), 0)?];
        let sendfile_copy = Arc::new(SendfileCopy { file: OnceLock::new(), _charges: charges });
        *known = Arc::downgrade(&sendfile_copy);
        let (own, blocks) = (Arc::clone(&sendfile_copy), Arc::clone(blocks));
        let make = move || SealedFile::new(blocks.all()).map(|file| _ = own.file.set(file));
        spawn(async move { drop(offload(make).await) });
        Some(sendfile_copy)
    }
}
