//! A failing device for tests. Only debug builds look at `QUICKHIT_DISK_FAULTS`, which is `full`,
//! `hung`, or a seed for a mixture of errors, torn writes and flipped bits.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use siphasher::sip::SipHasher13;

/// Of this many operations, one meets each kind of fault.
const ODDS: u64 = 25;

pub(super) enum Faults {
    Full,
    Hung,
    Seeded { seed: u64, operations: AtomicU64 },
}

impl Faults {
    pub(super) fn from_environment() -> Option<Self> {
        match std::env::var("QUICKHIT_DISK_FAULTS").ok().filter(|_| cfg!(debug_assertions))?.as_str() {
            "full" => Some(Self::Full),
            "hung" => Some(Self::Hung),
            seed => Some(Self::Seeded { seed: seed.parse().ok()?, operations: AtomicU64::new(0) }),
        }
    }

    /// Which fault the next operation meets, and at which of its `length` bytes.
    fn draw(&self, length: usize) -> Option<(u64, usize)> {
        let Self::Seeded { seed, operations } = self else { return None };
        let number =
            SipHasher13::new_with_keys(*seed, 0).hash(&operations.fetch_add(1, Relaxed).to_le_bytes());
        Some((number % ODDS, ((number / ODDS) as usize).checked_rem(length)?))
    }

    pub(super) fn spoil_read(&self, data: &mut [u8]) -> io::Result<()> {
        match self.draw(data.len()) {
            Some((0, _)) => return Err(io::Error::from_raw_os_error(libc::EIO)),
            Some((1, at)) => data[at] ^= 1,
            _ => {}
        }
        Ok(())
    }

    /// What reaches the file, and what the writer is told.
    pub(super) async fn spoil_write(&self, data: Bytes) -> (Bytes, io::Result<()>) {
        match (self, self.draw(data.len())) {
            (Self::Full, _) => (Bytes::new(), Err(io::Error::from_raw_os_error(libc::ENOSPC))),
            (Self::Hung, _) => std::future::pending().await,
            (_, Some((0, at))) => (data.slice(..at), Err(io::Error::from_raw_os_error(libc::EIO))),
            (_, Some((1, at))) => (data.slice(..at), Ok(())),
            (_, Some((2, at))) => {
                let mut flipped = data.to_vec();
                flipped[at] ^= 1;
                (flipped.into(), Ok(()))
            }
            _ => (data, Ok(())),
        }
    }
}
