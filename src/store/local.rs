//! Local files in the memory tier.

use std::io;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use super::blocks::{self, BLOCK_BYTES};
use super::budget::{Budget, Charge};
use super::{Blocks, Key, Store};
use crate::policy::Refusal;
use crate::runtime::Mapping;
use crate::runtime::local_file::{FileVersion, LocalFile};

/// What an entry that was made from a local file remembers of it.
#[derive(Clone, Copy)]
pub struct FileSource {
    pub version: FileVersion,
    /// Whether the same version is sure to mean the same bytes.
    pub is_settled: bool,
    /// Whether mapping it has been tried.
    pub has_turned_hot: bool,
    /// Whether `CacheFile` or `MMapFile` names it.
    pub is_kept: bool,
    /// Otherwise the entry lasts only until the next look at the file.
    pub has_own_lifetime: bool,
    /// Why the response does not count as cached, if it does not.
    pub refusal: Option<Refusal>,
}

/// Memory that has been set aside for one file.
pub struct Room(Charge);

impl Store {
    pub fn reserve(&'static self, bytes: u64) -> Option<Room> {
        (bytes <= self.largest_in_memory).then(|| self.make_room(bytes, 0).map(Room))?
    }

    /// The same for memory that is in use already.
    pub fn reserve_regardless(&'static self, bytes: u64) -> Room {
        Room(self.make_room_regardless(bytes, 0))
    }

    /// Notes a request that memory could not answer, and returns whether the key has had one lately.
    pub fn recalls(&self, key: Key<'_>) -> bool {
        self.shard(key).lock().recalls_disk_hit(key.tag())
    }
}

impl Room {
    /// For files that are loaded before there is a store, which must then be told with [`Store::reserve_regardless`].
    pub fn uncounted() -> Self {
        static UNCOUNTED: LazyLock<Budget> = LazyLock::new(|| Budget::new(u64::MAX));
        Self(UNCOUNTED.charge_regardless(0))
    }

    /// Blocks. A file that cannot be mapped safely is copied.
    pub fn load(self, file: &LocalFile, maps: bool) -> io::Result<Blocks> {
        let (Self(mut charge), length) = (self, file.version.length);
        let mapping = (maps && length > 0).then(|| Mapping::new(file.file.try_clone()?)).and_then(Result::ok);
        let starts = (0..length as usize).step_by(BLOCK_BYTES);
        let ranges = starts.map(|start| start..(start + BLOCK_BYTES).min(length as usize));
        let all = match mapping.filter(|mapping| mapping.bytes().len() as u64 == length) {
            Some(mapping) => {
                let whole = blocks::seal_mapping(mapping, charge);
                ranges.map(|range| whole.slice(range)).collect()
            }
            None => {
                let copy = |range: std::ops::Range<usize>| {
                    let mut data = vec![0; range.len()];
                    file.file
                        .read_exact_at(&mut data, range.start as u64)
                        .or_else(|error| file.check().and(Err(error)))?;
                    Ok(blocks::seal(data, charge.split_off(range.len() as u64)))
                };
                ranges.map(copy).collect::<io::Result<_>>()?
            }
        };
        file.check().map(|()| Blocks::new(all))
    }
}
