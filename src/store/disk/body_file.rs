//! A large body in a file of its own. The file is deleted when the last handle to it is dropped.
//!
//! ```text
//! block:  up to 64 KiB of the body | its length u32 | checksum u32
//! ```
//!
//! Block N starts at N × 65,544, so a hole or a short file shows as blocks that are missing.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::device::{self, Syncable};
use super::directory::make_private;
use super::space::FILE_OVERHEAD_BYTES;
use super::summary::FileName;
use super::volume::Volume;
use super::{Decoder, checksum};
use crate::runtime::Mapping;
use crate::store::blocks::{self, BLOCK_BYTES};
use crate::store::budget::Charge;
use crate::store::{Arrivals, Blocks};

pub(super) const TRAILER_BYTES: usize = 8;
pub(super) const STRIDE_BYTES: usize = BLOCK_BYTES + TRAILER_BYTES;
pub(super) const UNKNOWN_LENGTH: u64 = u64::MAX;
/// A file up to this size is checked whole before its first use, so that damage is a plain miss.
const CHECK_LIMIT_BYTES: u64 = 32 << 20;

pub(super) struct BodyFile {
    pub(super) volume: &'static Volume,
    pub(super) hash: u64,
    pub(super) name: FileName,
    pub(super) length: AtomicU64,
    pub(super) expires: AtomicU32,
    /// An id from when it was stored or last spared, which orders it among the segments.
    pub(super) age: AtomicU64,
    pub(super) is_being_promoted: AtomicBool,
    pub(super) is_discarded: AtomicBool,
    pub(super) arrivals: Arrivals,
    pub(super) state: Mutex<State>,
}

pub(super) struct State {
    pub(super) charge: Charge,
    /// The body, until it has been written.
    pub(super) unwritten: Option<Arc<Blocks>>,
    /// The file's change time when it last passed a check.
    checked: Option<(i64, i64)>,
}

/// A mapping keeps its file's blocks in use, so it holds the file as a reader does.
struct MappedFile {
    /// First, so that it is unmapped before the file can be deleted.
    bytes: Bytes,
    _file: Arc<BodyFile>,
    _share: Charge,
}

impl AsRef<[u8]> for MappedFile {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

pub(super) fn file_bytes(body_bytes: u64) -> u64 {
    body_bytes + body_bytes.div_ceil(BLOCK_BYTES as u64) * TRAILER_BYTES as u64
}

impl BodyFile {
    pub(super) fn new(volume: &'static Volume, hash: u64, name: FileName, length: u64) -> Arc<Self> {
        let charge = volume.space.budget.charge_regardless(0);
        Arc::new(Self {
            volume,
            hash,
            name,
            length: length.into(),
            expires: 0.into(),
            age: name.id.into(),
            is_being_promoted: false.into(),
            is_discarded: false.into(),
            arrivals: Arrivals::default(),
            state: Mutex::new(State { charge, unwritten: None, checked: None }),
        })
    }

    pub(super) fn length(&self) -> u64 {
        self.length.load(Relaxed)
    }

    pub(super) fn path(&self) -> PathBuf {
        let hashes = [0, 1].map(|half| self.volume.secret.hash_numbers(&[self.hash, self.name.id, half]));
        self.volume.directory.body_path(hashes, self.name.layout)
    }

    /// The file's last block, and the directories that it may have to itself.
    pub(super) fn overhead_bytes(&self) -> u64 {
        FILE_OVERHEAD_BYTES * (1 + u64::from(self.name.layout.levels))
    }

    fn block_count(&self) -> u64 {
        self.length().div_ceil(BLOCK_BYTES as u64)
    }

    pub(super) fn block_bytes(&self, index: u64) -> usize {
        self.length().saturating_sub(index * BLOCK_BYTES as u64).min(BLOCK_BYTES as u64) as usize
    }

    pub(super) fn trailer(&self, index: u64, data: &[u8]) -> [u8; TRAILER_BYTES] {
        let sum = checksum(self.volume.secret.hash_numbers(&[self.hash, self.name.id, index]), data);
        (u64::from(sum) << 32 | data.len() as u64).to_le_bytes()
    }

    /// The block at the start of `stored`, if it is whole and right.
    pub(super) fn checked_block<'a>(&self, index: u64, stored: &'a [u8]) -> Option<&'a [u8]> {
        let (data, rest) = stored.split_at_checked(self.block_bytes(index))?;
        (Decoder(rest).array()? == self.trailer(index, data)).then_some(data)
    }

    /// Whether the block at the start of `stored` was never written.
    pub(super) fn is_hole(&self, index: u64, stored: &[u8]) -> bool {
        self.name.is_sliced
            && stored.iter().skip(self.block_bytes(index)).take(TRAILER_BYTES).all(|&byte| byte == 0)
    }

    /// Blocks.
    pub(super) fn create(&self) -> io::Result<File> {
        let path = self.path();
        let levels: Vec<_> = path.ancestors().skip(1).take(self.name.layout.levels.into()).collect();
        let attempt = || {
            levels.iter().rev().try_for_each(|level| make_private(level)).and_then(|()| device::create(&path))
        };
        // The janitor may remove a level that is empty between the two steps.
        attempt().or_else(|_| attempt())
    }

    /// Fails with `InvalidData` if the file is seen to be damaged. Blocks.
    pub(super) fn open(&self) -> io::Result<File> {
        let file = device::open(&self.path(), self.name.is_sliced)?;
        let metadata = file.metadata()?;
        let changed = Some((metadata.ctime(), metadata.ctime_nsec()));
        if !self.name.is_sliced && self.state.lock().checked != changed {
            self.check_size(&metadata)?;
            if self.length() <= CHECK_LIMIT_BYTES {
                self.read_all(&file, |_| {})?;
            }
            self.state.lock().checked = changed;
        }
        Ok(file)
    }

    fn check_size(&self, metadata: &Metadata) -> io::Result<()> {
        if metadata.len() == file_bytes(self.length()) {
            Ok(())
        } else {
            Err(self.damage("has the wrong size"))
        }
    }

    pub(super) fn damage(&self, what: &str) -> io::Error {
        io::Error::new(io::ErrorKind::InvalidData, format!("{} {what}", self.path().display()))
    }

    /// Checks every block and hands it on. Holes are passed over. Blocks.
    pub(super) fn read_all(&self, file: &File, mut take: impl FnMut(&[u8])) -> io::Result<()> {
        let mut buffer = vec![0; STRIDE_BYTES];
        let mut indexes = 0..self.block_count();
        while let Some(mut index) = indexes.next() {
            if self.name.is_sliced {
                match seek(file, SeekFrom::Data(index * STRIDE_BYTES as u64)) {
                    Ok(offset) => index = offset / STRIDE_BYTES as u64,
                    Err(Errno::NXIO) => break,
                    Err(error) => return Err(error.into()),
                }
                indexes.start = index + 1;
            }
            let count = file.read_at(&mut buffer, index * STRIDE_BYTES as u64)?;
            match self.checked_block(index, &buffer[..count]) {
                Some(data) => take(data),
                None if self.is_hole(index, &buffer[..count]) => {}
                None => return Err(self.damage("fails its checksum")),
            }
        }
        Ok(())
    }

    /// The whole body in memory: mapped if the system and the disk's size allow that, else copied. Blocks.
    pub(super) fn bring_into_memory(self: &Arc<Self>, mut charge: Charge) -> io::Result<Blocks> {
        let file = device::open(&self.path(), false)?;
        self.check_size(&file.metadata()?)?;
        let mut all = Vec::new();
        if let Some(share) = self.volume.space.mapped.charge(file_bytes(self.length()))
            && let Ok(mapping) = Mapping::new(file.try_clone()?)
        {
            let bytes = blocks::seal_mapping(mapping, charge);
            let stored = Bytes::from_owner(MappedFile { bytes, _file: Arc::clone(self), _share: share });
            let checked = stored
                .chunks(STRIDE_BYTES)
                .zip(0..)
                .map_while(|(block, index)| self.checked_block(index, block));
            all.extend(checked.map(|data| stored.slice_ref(data)));
        } else {
            self.read_all(&file, |data| {
                all.push(blocks::seal(data.to_vec(), charge.split_off(data.len() as u64)))
            })?;
        }
        let blocks = Blocks::new(all.into());
        if blocks.length() == self.length() { Ok(blocks) } else { Err(self.damage("is incomplete")) }
    }
}

impl Syncable for BodyFile {
    fn sync(&self) -> io::Result<()> {
        device::sync(&self.path())
    }
}

impl Drop for BodyFile {
    fn drop(&mut self) {
        let charge = self.state.get_mut().charge.split_off(u64::MAX);
        self.volume.space.delete_later(self.path(), charge);
    }
}
