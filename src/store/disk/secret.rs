//! The key of the disk tier's hashes and checksums. A new one disowns everything that was written before.

use std::hash::Hasher;
use std::io;

use siphasher::sip::SipHasher13;

use super::catalog::VariantTag;
use crate::policy::vary;

pub(super) struct Secret(pub(super) [u8; 16]);

impl Secret {
    pub(super) fn random() -> io::Result<Self> {
        let mut bytes = [0; 16];
        getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
        Ok(Self(bytes))
    }

    pub(super) fn hash(&self, bytes: &[u8]) -> u64 {
        SipHasher13::new_with_key(&self.0).hash(bytes)
    }

    pub(super) fn hash_numbers(&self, numbers: &[u64]) -> u64 {
        let mut hasher = SipHasher13::new_with_key(&self.0);
        numbers.iter().for_each(|number| hasher.write(&number.to_le_bytes()));
        hasher.finish()
    }

    pub(super) fn tag(&self, variant: &[u8]) -> VariantTag {
        if variant.is_empty() {
            return VariantTag::default();
        }
        let (names, values) = vary::identity(variant);
        VariantTag::new((self.hash(&names) % 255) as u8 + 1, self.hash(&values) as u16)
    }
}
