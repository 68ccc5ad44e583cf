//! An entry as bytes. Times count from 1970, so that they mean the same after a restart.
//!
//! ```text
//!  0 checksum u32     4 length u32          8 sequence u64
//! 16 born, ms i64    24 stored, ms i64     32 modified, s i64     40 body length u64
//! 48 lifetime u32    52 stale-while-revalidate u32    56 stale-if-error u32    (seconds; all ones for none)
//! 60 flags u32       64 status u32         68 seven section starts u32         96 start and end of the ETag u32
//! 104 key | variant | head | body, unless it is in a file; then zeros to a multiple of 8
//! ```

use super::catalog::ALIGNMENT;
use super::{Decoder, checksum};
use crate::policy::conditions::Modified;
use crate::policy::{Credential, Credentials, Freshness};
use crate::runtime::Tick;
use crate::store::entry::Layout;
use crate::store::{Content, Entry, Key};

const HEADER_BYTES: usize = 104;
const NO_WINDOW: u32 = u32::MAX;
/// A response that seems to come from further in the future than this was stored under a wrong clock.
const CLOCK_TOLERANCE_MILLISECONDS: i64 = 2000;

#[derive(Clone)]
pub(in crate::store) struct Record {
    pub(in crate::store) sequence: u64,
    pub(in crate::store) stored_milliseconds: i64,
    pub(in crate::store) freshness: Freshness,
    pub(in crate::store) body_bytes: u64,
    modified: Modified,
    pub(in crate::store) layout: Layout,
    /// As an entry holds them.
    bytes: Vec<u8>,
}

impl Record {
    pub(in crate::store) fn key(&self) -> &[u8] {
        &self.bytes[..self.layout.starts[0] as usize]
    }

    pub(in crate::store) fn is_from_the_future(&self) -> bool {
        self.freshness.born.0 > Tick::now().0 + CLOCK_TOLERANCE_MILLISECONDS
    }

    pub(in crate::store) fn into_entry(self, key: Key<'_>) -> Entry {
        let mut entry = Entry::assemble(
            self.bytes,
            self.layout,
            key.hash,
            self.freshness,
            self.modified,
            Content::Inline(&[]),
        );
        (entry.sequence, entry.disk_sequence) = (self.sequence, self.sequence);
        entry
    }

    /// `epoch_milliseconds` turns a tick into a time since 1970.
    pub(in crate::store) fn encode(
        hash: u64,
        entry: &Entry,
        has_file: bool,
        epoch_milliseconds: i64,
    ) -> Vec<u8> {
        let (described, layout) = entry.described();
        let (freshness, modified, body_bytes) =
            (&entry.freshness, entry.validators().modified, entry.length().unwrap_or(0));
        let length = HEADER_BYTES + described.len() + if has_file { 0 } else { body_bytes as usize };
        let flags = [
            freshness.sent_fresh,
            freshness.never_stale,
            freshness.immutable,
            !freshness.barred.has(Credential::Authorization),
            modified.is_strong,
            freshness.barred.has(Credential::Cookie),
            freshness.barred.has(Credential::Field),
        ];
        let flags = flags.iter().rev().fold(0, |bits, &flag| bits << 1 | u32::from(flag));
        let windows = [freshness.stale_while_revalidate_seconds, freshness.stale_if_error_seconds]
            .map(|window| window.unwrap_or(NO_WINDOW));
        let [born, stored] = [freshness.born, Tick::now()].map(|tick| tick.0 + epoch_milliseconds);

        let mut out = Vec::with_capacity(length.next_multiple_of(ALIGNMENT));
        out.extend([0, length as u32].map(u32::to_le_bytes).as_flattened());
        out.extend(entry.sequence.to_le_bytes());
        out.extend([born, stored, modified.unix_seconds].map(i64::to_le_bytes).as_flattened());
        out.extend(body_bytes.to_le_bytes());
        out.extend(
            [freshness.lifetime_seconds, windows[0], windows[1], flags, layout.status.into()]
                .map(u32::to_le_bytes)
                .as_flattened(),
        );
        out.extend(layout.starts.map(u32::to_le_bytes).as_flattened());
        out.extend(layout.etag.map(u32::to_le_bytes).as_flattened());
        out.extend_from_slice(described);
        match entry.content() {
            Content::Inline(body) if !has_file => out.extend_from_slice(body),
            Content::Blocks(blocks) if !has_file => {
                blocks.all().iter().for_each(|block| out.extend_from_slice(block))
            }
            _ => {}
        }
        out.resize(length.next_multiple_of(ALIGNMENT), 0);
        let sum = checksum(hash, &out[4..]);
        out[..4].copy_from_slice(&sum.to_le_bytes());
        out
    }

    /// `None` if the bytes are damaged.
    pub(in crate::store) fn decode(hash: u64, mut bytes: Vec<u8>, epoch_milliseconds: i64) -> Option<Self> {
        let mut input = Decoder(&bytes);
        if input.u32()? != checksum(hash, input.0) {
            return None;
        }
        let (length, sequence) = (input.u32()? as usize, input.u64()?);
        let [born, stored_milliseconds, modified] =
            [input.u64()?, input.u64()?, input.u64()?].map(u64::cast_signed);
        let (body_bytes, lifetime_seconds) = (input.u64()?, input.u32()?);
        let windows = [input.u32()?, input.u32()?].map(|window| (window != NO_WINDOW).then_some(window));
        let (flags, status) = (input.u32()?, input.u32()?.try_into().ok()?);
        let mut layout = Layout { starts: [0; 7], etag: [0; 2], status };
        for offset in layout.starts.iter_mut().chain(&mut layout.etag) {
            *offset = input.u32()?;
        }
        if length > bytes.len()
            || !layout.fits(length.checked_sub(HEADER_BYTES)?)
            || born.unsigned_abs() > 1 << 60
        {
            return None;
        }
        bytes.truncate(length);
        bytes.drain(..HEADER_BYTES);

        let flag = |bit: u32| flags >> bit & 1 == 1;
        let freshness = Freshness {
            born: Tick(born - epoch_milliseconds),
            lifetime_seconds,
            stale_while_revalidate_seconds: windows[0],
            stale_if_error_seconds: windows[1],
            sent_fresh: flag(0),
            never_stale: flag(1),
            immutable: flag(2),
            barred: Credentials::NONE
                .with(Credential::Authorization, !flag(3))
                .with(Credential::Cookie, flag(5))
                .with(Credential::Field, flag(6)),
        };
        let modified = Modified { unix_seconds: modified, is_strong: flag(4) };
        Some(Record { sequence, stored_milliseconds, freshness, body_bytes, modified, layout, bytes })
    }
}
