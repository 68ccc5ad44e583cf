//! Checking Basic credentials, and remembering those that were right. Only digests are kept, under a
//! key that each process makes up.

use std::hash::Hash;
use std::io;
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use ahash::HashMap;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use siphasher::sip128::{Hasher128, SipHasher24};

use super::{password, user_file};
use crate::http::credentials;
use crate::route::facts::Facts;
use crate::route::guard::{Login, LoginContext};
use crate::runtime::Tick;
use crate::runtime::helpers::{PASSWORDS, offload};

/// `htpasswd` takes no more, and SHA-2 crypt takes quadratic time.
const LENGTH_LIMIT_BYTES: usize = 256;
const TABLE_LIMIT: usize = 16_384;
const QUEUE_TIME_LIMIT: Duration = Duration::from_secs(10);
const PROOF_LIFETIME: Duration = Duration::from_secs(300);

/// Pairs of a stored hash and a password that are known to match. The file is still read, so this
/// changes no outcome.
static PROOFS: LazyLock<Mutex<Table<()>>> = LazyLock::new(Mutex::default);

#[derive(Debug, thiserror::Error)]
pub enum LoginError {
    #[error("the user or the password is wrong")]
    Wrong,
    #[error("too many passwords are waiting to be checked")]
    Busy,
    #[error(
        "the user's hash is damaged, or is not bcrypt, apr1, SHA-1 or SHA-2 crypt. `htpasswd -B` replaces it"
    )]
    UnknownHash,
    #[error("{0}")]
    Unreadable(io::Error),
}

impl From<io::Error> for LoginError {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::ResourceBusy { Self::Busy } else { Self::Unreadable(error) }
    }
}

fn digest(subject: impl Hash) -> u128 {
    static KEY: LazyLock<[u8; 16]> = LazyLock::new(crate::runtime::random);
    let mut hasher = SipHasher24::new_with_key(&KEY);
    subject.hash(&mut hasher);
    hasher.finish128().as_u128()
}

#[derive(Default)]
struct Table<T>(HashMap<u128, (Tick, T)>);

impl<T> Table<T> {
    fn get(&self, digest: u128) -> Option<&T> {
        self.0.get(&digest).filter(|(until, _)| Tick::now() < *until).map(|(_, value)| value)
    }

    fn insert(&mut self, digest: u128, lifetime: Duration, value: T) {
        if self.0.len() == TABLE_LIMIT {
            // What has lapsed, and a random half of the rest.
            let (now, half) = (Tick::now(), digest & 1);
            self.0.retain(|other, (until, _)| now < *until && other >> (digest % 127) & 1 == half);
        }
        self.0.insert(digest, (Tick::after(lifetime), value));
    }
}

/// One worker's credential cache.
#[derive(Default)]
pub struct Logins(Table<Box<[u8]>>);

impl Logins {
    /// The user, if the same credentials were right here lately. Allocates nothing.
    pub fn recall(&self, login: &Login, facts: Facts<'_>, offered: &[u8]) -> Option<&[u8]> {
        login.lifetime().filter(|_| login.is_basic)?;
        self.0.get(name(login, facts, offered)).map(|user| &**user)
    }

    pub fn remember(&mut self, login: &Login, facts: Facts<'_>, offered: &[u8], user: &[u8]) {
        if let Some(lifetime) = login.lifetime() {
            self.0.insert(name(login, facts, offered), lifetime, user.into());
        }
    }
}

/// Unlike in httpd, no context lets a login from one file count for another.
fn name(login: &Login, facts: Facts<'_>, offered: &[u8]) -> u128 {
    let host = facts.unrecorded().site().authority.host;
    let context: [&[u8]; 2] = match &login.cache_context {
        LoginContext::Directory => [host, &facts.path[..memchr::memrchr(b'/', facts.path).unwrap_or(0)]],
        LoginContext::Server => [host, b""],
        LoginContext::Named(name) => [b"", name.as_bytes()],
    };
    digest((login.user_file.as_ref().map(|path| path.as_os_str()), login.lifetime(), context, offered))
}

/// A user who is in the file, and a password that is still to be checked.
pub struct Attempt {
    pub user: Vec<u8>,
    password: Vec<u8>,
    hash: String,
}

impl Attempt {
    /// `offered` is the value of `Authorization`.
    pub async fn read(file: &Arc<Path>, offered: &[u8]) -> Result<Self, LoginError> {
        let mut decoded = Vec::new();
        let is_sound = |text: &[u8]| text.len() <= LENGTH_LIMIT_BYTES && !text.contains(&0);
        let (user, password) = credentials::basic(offered, &mut decoded)
            .filter(|(user, password)| !user.is_empty() && is_sound(user) && is_sound(password))
            .ok_or(LoginError::Wrong)?;
        let (name, file) = (user.to_vec(), Arc::clone(file));
        let hash = offload(move || user_file::hash_of(&name, &file)).await?.ok_or(LoginError::Wrong)?;
        Ok(Self { user: user.into(), password: password.into(), hash })
    }

    fn proof(&self) -> u128 {
        digest((&self.hash, &self.password))
    }

    /// Whether this process has lately found the password right.
    pub fn is_proven(&self) -> bool {
        PROOFS.lock().get(self.proof()).is_some()
    }

    /// Names the same fact for other processes. Without the file's salt, it neither reveals the
    /// password nor can be forged.
    pub fn shared_name(&self) -> Vec<u8> {
        [b"login\n", &Sha256::digest([self.hash.as_bytes(), b"\0", &self.password].concat())[..]].concat()
    }

    /// Hashes the password on a helper. Returns the user.
    pub async fn check(self) -> Result<Vec<u8>, LoginError> {
        let deadline = Tick::after(QUEUE_TIME_LIMIT);
        let check = move || {
            // A browser sends many requests at once.
            if !self.is_proven() {
                (Tick::now() <= deadline).then_some(()).ok_or(LoginError::Busy)?;
                let is_right =
                    password::matches(&self.password, &self.hash).ok_or(LoginError::UnknownHash)?;
                is_right.then_some(()).ok_or(LoginError::Wrong)?;
                PROOFS.lock().insert(self.proof(), PROOF_LIFETIME, ());
            }
            Ok(self.user)
        };
        PASSWORDS.run(move || Ok(check())).await?
    }
}
