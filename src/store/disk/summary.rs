//! What recovery needs to know of a record. A segment's summary file has one of these for each.
//!
//! ```text
//!  0 checksum u32     4 variant tag u32     8 key hash u64     16 sequence u64
//! 24 offset u32      28 length u32         32 expires u32
//! 36 body u8 (0 in the record, 1 in a file, 2 in a file with holes)   37 levels u8   38 length u8   39 zero
//! 40 file id u64     48 body length u64
//! ```

use super::body_files::ObjectId;
use super::catalog::{Location, Slot, VariantTag};
use super::directory::Layout;
use super::{Decoder, checksum};

pub(super) const SUMMARY_BYTES: usize = 56;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FileName {
    pub(super) id: u64,
    pub(super) layout: Layout,
    /// The body is fetched in pieces, so some may be missing.
    pub(super) is_sliced: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Summary {
    pub(super) hash: u64,
    pub(super) tag: VariantTag,
    pub(super) sequence: u64,
    pub(super) offset: u32,
    pub(super) length: u32,
    /// When it stops being worth its space, in seconds since 1970.
    pub(super) expires: u32,
    pub(super) file: Option<FileName>,
    pub(super) body_bytes: u64,
}

impl Summary {
    pub(super) fn object(&self) -> ObjectId {
        ObjectId { hash: self.hash, sequence: self.sequence }
    }

    pub(super) fn location(&self, segment: u32) -> Location {
        Location { segment, offset: self.offset, length: self.length }
    }

    pub(super) fn slot(&self, segment: u32) -> Slot {
        Slot::new(self.hash, self.tag, self.sequence, self.location(segment), self.file.is_some())
    }

    pub(super) fn encode(&self, seed: u64, out: &mut Vec<u8>) {
        let start = out.len();
        let (kind, file_id) = self.file.map_or(([0; 4], 0), |file| {
            ([1 + u8::from(file.is_sliced), file.layout.levels, file.layout.length, 0], file.id)
        });
        out.extend([0, self.tag.0].map(u32::to_le_bytes).as_flattened());
        out.extend([self.hash, self.sequence].map(u64::to_le_bytes).as_flattened());
        out.extend([self.offset, self.length, self.expires].map(u32::to_le_bytes).as_flattened());
        out.extend(kind);
        out.extend([file_id, self.body_bytes].map(u64::to_le_bytes).as_flattened());
        let sum = checksum(seed, &out[start + 4..]);
        out[start..start + 4].copy_from_slice(&sum.to_le_bytes());
    }

    /// `None` for each entry that is damaged.
    pub(super) fn decode_all(seed: u64, bytes: &[u8]) -> impl Iterator<Item = Option<Self>> {
        bytes.chunks(SUMMARY_BYTES).map(move |entry| Self::decode(seed, entry))
    }

    fn decode(seed: u64, entry: &[u8]) -> Option<Self> {
        let mut input = Decoder(entry);
        if input.u32()? != checksum(seed, input.0) {
            return None;
        }
        let tag = VariantTag(input.u32()? & 0xff_ffff);
        let hash = input.u64()?;
        let sequence = input.u64()?;
        let offset = input.u32()?;
        let length = input.u32()?;
        let expires = input.u32()?;
        let [kind, levels, letters, _] = input.array()?;
        let id = input.u64()?;
        let file = (kind != 0).then_some(FileName {
            id,
            layout: Layout { levels, length: letters },
            is_sliced: kind == 2,
        });
        let summary = Self { hash, tag, sequence, offset, length, expires, file, body_bytes: input.u64()? };
        (Slot::can_hold(offset, length) && summary.body_bytes < 1 << 62).then_some(summary)
    }
}
