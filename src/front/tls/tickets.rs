//! Session tickets. Each holds when it was issued, so that its lifetime is ours to enforce.

use std::io;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use rustls::server::ProducesTickets;

use crate::runtime::{Moment, random};

/// One for the process, so that tickets outlast reloads. It changes its key every six hours.
static ROTATING: LazyLock<Result<Arc<dyn ProducesTickets>, rustls::Error>> =
    LazyLock::new(rustls::crypto::aws_lc_rs::Ticketer::new);

pub(super) fn issuer(key: Option<&[u8]>, lifetime: Duration) -> io::Result<Arc<dyn ProducesTickets>> {
    let sealer = match key {
        Some(key) => Sealer::Fixed(hmac::Key::new(hmac::HMAC_SHA256, key).into()),
        None => Sealer::Rotating(ROTATING.clone().map_err(io::Error::other)?),
    };
    Ok(Arc::new(Issuer { sealer, lifetime_seconds: lifetime.as_secs() as u32 }))
}

#[derive(Debug)]
enum Sealer {
    Rotating(Arc<dyn ProducesTickets>),
    /// A ticket is 16 random bytes, and then AES-GCM under the key that they derive from this one.
    Fixed(Box<hmac::Key>),
}

/// The key is for one ticket, so its nonce need not vary.
fn derive(master: &hmac::Key, salt: &[u8]) -> Option<(LessSafeKey, Nonce)> {
    let key = UnboundKey::new(&AES_256_GCM, hmac::sign(master, salt).as_ref()).ok()?;
    Some((LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12])))
}

#[derive(Debug)]
struct Issuer {
    sealer: Sealer,
    lifetime_seconds: u32,
}

impl ProducesTickets for Issuer {
    fn enabled(&self) -> bool {
        true
    }

    fn lifetime(&self) -> u32 {
        self.lifetime_seconds
    }

    fn encrypt(&self, session: &[u8]) -> Option<Vec<u8>> {
        let mut dated = [&Moment::now().unix_seconds.to_le_bytes(), session].concat();
        match &self.sealer {
            Sealer::Rotating(inner) => inner.encrypt(&dated),
            Sealer::Fixed(master) => {
                let salt = random::<16>();
                let (key, nonce) = derive(master, &salt)?;
                key.seal_in_place_append_tag(nonce, Aad::empty(), &mut dated).ok()?;
                Some([&salt[..], &dated].concat())
            }
        }
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        let dated = match &self.sealer {
            Sealer::Rotating(inner) => inner.decrypt(ticket)?,
            Sealer::Fixed(master) => {
                let (salt, sealed) = ticket.split_at_checked(16)?;
                let (key, nonce) = derive(master, salt)?;
                key.open_in_place(nonce, Aad::empty(), &mut sealed.to_vec()).ok()?.to_vec()
            }
        };
        let (issued, session) = dated.split_first_chunk()?;
        (Moment::now().unix_seconds.abs_diff(i64::from_le_bytes(*issued)) <= self.lifetime_seconds.into())
            .then(|| session.into())
    }
}
