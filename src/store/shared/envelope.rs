//! A value as it lies outside this process.
//!
//! ```text
//! 0 version u8   1 CRC-32 of the rest   5 expiry, s since 1970, u64   13 key length u32   17 key | value
//! ```

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};

use crate::runtime::Moment;
use crate::store::disk::Decoder;

const VERSION: u8 = 1;
pub(super) const OVERHEAD_BYTES: usize = 17;

/// What a server knows a key by: 52 printable bytes, whatever the key.
pub(super) fn name(key: &[u8]) -> String {
    format!("quickhit:{}", URL_SAFE_NO_PAD.encode(Sha256::digest(key)))
}

pub(super) fn seal(key: &[u8], value: &[u8], lifetime: Duration) -> Vec<u8> {
    let expiry = (Moment::now().unix_seconds as u64)
        .saturating_add(lifetime.as_secs() + u64::from(!lifetime.is_zero()));
    let mut sealed =
        [&[VERSION, 0, 0, 0, 0][..], &expiry.to_le_bytes(), &(key.len() as u32).to_le_bytes(), key, value]
            .concat();
    let sum = crc32fast::hash(&sealed[5..]);
    sealed[1..5].copy_from_slice(&sum.to_le_bytes());
    sealed
}

/// `None` if it is damaged, expired, of another version, or for another key.
pub(super) fn open(key: &[u8], mut sealed: Vec<u8>) -> Option<Vec<u8>> {
    let mut input = Decoder(sealed.strip_prefix(&[VERSION])?);
    let is_sound = input.u32()? == crc32fast::hash(input.0)
        && input.u64()? > Moment::now().unix_seconds as u64
        && input.u32()? as usize == key.len()
        && input.0.starts_with(key);
    is_sound.then(|| {
        sealed.drain(..OVERHEAD_BYTES + key.len());
        sealed
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_change_makes_it_a_miss() {
        let sealed = seal(b"key", b"value", Duration::from_secs(60));
        assert_eq!(open(b"key", sealed.clone()).unwrap(), b"value");
        assert_eq!([&b"ke"[..], b"keyv", b"kex"].map(|key| open(key, sealed.clone())), [None, None, None]);
        assert_eq!(open(b"key", seal(b"key", b"value", Duration::ZERO)), None);
        for at in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[at] ^= 1;
            assert_eq!((open(b"key", changed), open(b"key", sealed[..at].into())), (None, None));
        }
    }
}
