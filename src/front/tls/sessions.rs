//! The TLS session cache. rustls cannot wait, so a cache outside the process has a copy in front of it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rustls::server::StoresServerSessions;

use crate::runtime::spawn;
use crate::store::shared::{Memory, Socache};

const NEAR_BYTES: usize = 1 << 20;
/// A copy has only to last until the handshake reads it.
const NEAR_LIFETIME: Duration = Duration::from_secs(5);

pub(super) struct Sessions {
    cache: Arc<Socache>,
    near: Memory,
    lifetime: Duration,
}

fn name(id: &[u8]) -> Vec<u8> {
    [b"session\n", id].concat()
}

impl Sessions {
    pub(super) fn new(cache: Arc<Socache>, lifetime: Duration) -> Self {
        Self { cache, near: Memory::new(NEAR_BYTES), lifetime }
    }

    fn memory(&self) -> &Memory {
        if let Socache::Memory(memory) = &*self.cache { memory } else { &self.near }
    }

    fn far(&self) -> Option<Arc<Socache>> {
        (!matches!(*self.cache, Socache::Memory(_))).then(|| Arc::clone(&self.cache))
    }

    pub(super) async fn bring_near(&self, id: &[u8]) {
        if let Some(far) = self.far().filter(|_| self.near.get(&name(id)).is_none())
            && let Some(session) = far.get(&name(id)).await
        {
            self.near.put(&name(id), &session, NEAR_LIFETIME.min(self.lifetime));
        }
    }
}

impl StoresServerSessions for Sessions {
    fn put(&self, id: Vec<u8>, session: Vec<u8>) -> bool {
        let (name, lifetime) = (name(&id), self.lifetime);
        self.memory().put(&name, &session, lifetime);
        if let Some(far) = self.far() {
            spawn(async move { far.put(&name, &session, lifetime).await });
        }
        true
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.memory().get(&name(id))
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        let name = name(id);
        let session = self.memory().take(&name)?;
        if let Some(far) = self.far() {
            spawn(async move { far.remove(&name).await });
        }
        Some(session)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

/// Without the secrets.
impl fmt::Debug for Sessions {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Sessions")
    }
}
