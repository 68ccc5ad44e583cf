//! The shared object cache: a key either has a value or has none. Responses, TLS sessions, staples
//! and logins all use it. Whatever goes wrong is a miss.

mod connection;
mod directory;
mod endpoint;
mod envelope;
mod file;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod memory;
mod protocol;
mod purge_log;
mod responses;
mod server;
mod slots;
mod term;
mod tls;

use std::hash::Hasher;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use siphasher::sip::SipHasher13;

use crate::config::Config;
use crate::config::socache::Provider;
use connection::{Peer, Settings};
pub use endpoint::close_idle;
use file::SlotFile;
pub use memory::Memory;
pub use responses::{Offer, SharedTier};
pub use server::Server;
use tls::Tls;

/// Each is opened once, and so outlasts reloads.
static OPEN: Mutex<Vec<(Provider, Arc<Socache>)>> = Mutex::new(Vec::new());

pub enum Socache {
    Memory(Memory),
    File(Arc<SlotFile>),
    Servers(Vec<Arc<Server>>),
}

impl Socache {
    pub fn open(provider: &Provider, config: &Config) -> io::Result<Arc<Self>> {
        let mut open = OPEN.lock();
        open.retain(|(_, cache)| Arc::strong_count(cache) > 1);
        if let Some((_, known)) = open.iter().find(|(own, _)| own == provider) {
            return Ok(Arc::clone(known));
        }
        let cache = Arc::new(match provider {
            Provider::Memory(bytes) => Self::Memory(Memory::new(*bytes as usize)),
            Provider::File(path) => Self::File(SlotFile::beside(path).into()),
            Provider::Servers { protocol, topology, uses_tls, servers, credentials } => {
                let settings = Settings {
                    protocol: *protocol,
                    peer: Peer::Primary,
                    tls: uses_tls.then(|| Tls::new(config.redis_authorities.as_deref())).transpose()?,
                    credentials: credentials.clone(),
                    timeout: config.shared_timeout,
                    idle_limit: config.shared_idle_limit,
                };
                Self::Servers(Server::all(topology, servers, &settings)?)
            }
        });
        open.push((provider.clone(), Arc::clone(&cache)));
        Ok(cache)
    }

    pub async fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Memory(memory) => memory.get(key),
            Self::File(file) => file.get(key).await,
            Self::Servers(servers) => servers[home(servers, key)].get(key).await.ok()?,
        }
    }

    pub async fn put(&self, key: &[u8], value: &[u8], lifetime: Duration) {
        match self {
            Self::Memory(memory) => memory.put(key, value, lifetime),
            Self::File(file) => file.put(key, value, lifetime).await,
            Self::Servers(servers) => _ = servers[home(servers, key)].put(key, value, lifetime).await,
        }
    }

    pub async fn remove(&self, key: &[u8]) {
        match self {
            Self::Memory(memory) => _ = memory.take(key),
            Self::File(file) => file.put(key, &[], Duration::ZERO).await,
            Self::Servers(servers) => _ = servers[home(servers, key)].remove(key).await,
        }
    }

    fn servers(&self) -> &[Arc<Server>] {
        if let Self::Servers(servers) = self { servers } else { &[] }
    }
}

/// Every server that is in use, for the metrics.
pub fn all_servers() -> Vec<Arc<Server>> {
    OPEN.lock().iter().flat_map(|(_, cache)| cache.servers()).cloned().collect()
}

/// Rendezvous hashing: the list's order means nothing, and a change to it moves only the keys that it must.
/// A key stays with a server that is down, as a second home could hold what has been purged from the first.
fn home(servers: &[Arc<Server>], key: &[u8]) -> usize {
    let score = |position: &usize| {
        let mut hasher = SipHasher13::new();
        hasher.write(servers[*position].name.as_bytes());
        hasher.write(key);
        hasher.finish()
    };
    (0..servers.len()).max_by_key(score).unwrap_or(0)
}
