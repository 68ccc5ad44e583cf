//! The journal's bytes.
//!
//! ```text
//! header:   0 checksum u32   4 format u32   8 secret, 16 bytes   24 removals known to be synced u64
//! removal:  0 checksum u32   4 kind u32     8 u64                16 u64
//! ```

use std::io::{self, Read};
use std::path::Path;

use crate::store::disk::directory::FORMAT;
use crate::store::disk::{Decoder, checksum, device};
use crate::store::purge::{Ban, Selector};

pub(super) const HEADER_BYTES: usize = 32;
pub(super) const REMOVAL_BYTES: usize = 24;

/// Something that must not come back after a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    Record {
        segment: u64,
        offset: u32,
    },
    Segment(u64),
    /// Every record of a key below a sequence. Used while recovery has yet to find them.
    Key {
        hash: u64,
        sequence: u64,
    },
    Ban(Ban),
}

impl Removal {
    /// The id or the sequence that it names.
    pub fn number(&self) -> u64 {
        match *self {
            Self::Record { segment: number, .. }
            | Self::Segment(number)
            | Self::Key { sequence: number, .. }
            | Self::Ban(Ban { sequence: number, .. }) => number,
        }
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let (kind, detail): (u32, u64) = match *self {
            Self::Record { offset, .. } => (1, offset.into()),
            Self::Segment(_) => (2, 0),
            Self::Key { hash, .. } => (3, hash),
            Self::Ban(ban) => {
                let kind = if ban.is_soft { 5 } else { 4 };
                let [low, high] = ban.length.to_le_bytes();
                (u32::from_le_bytes([kind, ban.selector as u8, low, high]), ban.hash)
            }
        };
        seal(&[&kind.to_le_bytes()[..], &self.number().to_le_bytes(), &detail.to_le_bytes()].concat(), out);
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = unseal(bytes)?;
        match (input.u32()?, input.u64()?, input.u64()?) {
            (1, segment, offset) => Some(Self::Record { segment, offset: offset.try_into().ok()? }),
            (2, segment, _) => Some(Self::Segment(segment)),
            (3, sequence, hash) => Some(Self::Key { hash, sequence }),
            (kind, sequence, hash) => {
                let [kind @ (4 | 5), selector, low, high] = kind.to_le_bytes() else { return None };
                let selector = Selector::numbered(selector)?;
                let length = u16::from_le_bytes([low, high]);
                Some(Self::Ban(Ban { selector, hash, length, is_soft: kind == 5, sequence }))
            }
        }
    }
}

pub(super) fn header(secret: &[u8; 16], synced_removals: usize) -> Vec<u8> {
    let mut header = Vec::new();
    seal(&[&FORMAT.to_le_bytes()[..], secret, &(synced_removals as u64).to_le_bytes()].concat(), &mut header);
    header
}

fn seal(payload: &[u8], out: &mut Vec<u8>) {
    out.extend(checksum(1, payload).to_le_bytes());
    out.extend_from_slice(payload);
}

fn unseal(bytes: &[u8]) -> Option<Decoder<'_>> {
    let mut input = Decoder(bytes);
    (input.u32()? == checksum(1, input.0)).then_some(input)
}

pub struct Contents {
    pub secret: [u8; 16],
    pub removals: Vec<Removal>,
}

/// `None` if the journal is missing or cannot be trusted.
pub fn read(path: &Path) -> io::Result<Option<Contents>> {
    let mut bytes = Vec::new();
    match device::open(path, false).and_then(|mut file| file.read_to_end(&mut bytes)) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Err(error),
        Err(_) => return Ok(None),
        Ok(_) => {}
    }
    let decode = || {
        let (header, rest) = bytes.split_at_checked(HEADER_BYTES)?;
        let mut header = unseal(header)?;
        let format = header.u32()?;
        let secret = header.array()?;
        let synced = header.u64()?;
        // Past the synced removals, a crash may have left one half written.
        let removals: Vec<_> = rest.chunks(REMOVAL_BYTES).map_while(Removal::decode).collect();
        let is_whole = removals.len() as u64 >= synced;
        ((1..=FORMAT).contains(&format) && is_whole).then_some(Contents { secret, removals })
    };
    Ok(decode())
}
