//! `dbm`: values in one sparse file. A key's hash names its slot, which holds a length and an envelope.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use siphasher::sip::SipHasher13;

use super::envelope;
use crate::runtime::helpers::offload;
use crate::runtime::{Tick, until};

const SLOTS: u64 = 16_384;
const SLOT_BYTES: usize = 12 * 1024;
const WAIT: Duration = Duration::from_secs(1);

pub struct SlotFile {
    path: PathBuf,
    file: OnceLock<File>,
    has_complained: AtomicBool,
}

impl SlotFile {
    /// Not at `path` itself, where httpd may have a file of its own.
    pub(super) fn beside(path: &Path) -> Self {
        Self {
            path: path.with_added_extension("quickhit"),
            file: OnceLock::new(),
            has_complained: false.into(),
        }
    }

    /// On first use, so that the file belongs to the user that the server runs as.
    fn open(&self) -> io::Result<&File> {
        let mut options = File::options();
        options.read(true).write(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
        self.file
            .get()
            .map_or_else(|| options.open(&self.path).map(|file| self.file.get_or_init(|| file)), Ok)
    }

    async fn at_slot<T: Send + 'static>(
        self: &Arc<Self>,
        key: &[u8],
        act: impl FnOnce(&File, u64) -> io::Result<T> + Send + 'static,
    ) -> Option<T> {
        let (own, offset) = (Arc::clone(self), SipHasher13::new().hash(key) % SLOTS * SLOT_BYTES as u64);
        let result = until(Tick::after(WAIT), offload(move || act(own.open()?, offset))).await;
        let complain = |error: &io::Error| {
            if !self.has_complained.swap(true, Relaxed) {
                tracing::warn!("cannot use {}: {error}", self.path.display());
            }
        };
        result.unwrap_or_else(|late| Err(late.into())).inspect_err(complain).ok()
    }

    pub(super) async fn get(self: &Arc<Self>, key: &[u8]) -> Option<Vec<u8>> {
        let read = |file: &File, offset| {
            let mut slot = vec![0; SLOT_BYTES];
            file.read_at(&mut slot, offset).map(|_| slot)
        };
        let slot = self.at_slot(key, read).await?;
        let (length, rest) = slot.split_first_chunk()?;
        envelope::open(key, rest.get(..usize::from(u16::from_le_bytes(*length)))?.into())
    }

    pub(super) async fn put(self: &Arc<Self>, key: &[u8], value: &[u8], lifetime: Duration) {
        let sealed = envelope::seal(key, value, lifetime);
        let slot = [&(sealed.len() as u16).to_le_bytes()[..], &sealed].concat();
        if slot.len() <= SLOT_BYTES {
            self.at_slot(key, move |file, offset| file.write_all_at(&slot, offset)).await;
        }
    }
}
