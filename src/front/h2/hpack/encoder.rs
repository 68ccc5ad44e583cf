//! Encoding a response's fields. It uses only the static table, so a block depends on no other, and a stored
//! head can be encoded once for all connections.

use super::STATIC_TABLE;
use crate::http::assembly::is_about_connection;
use crate::http::{FieldLines, Name, write};
use crate::store::{Entry, Section};

/// Says that the table is empty from now on. A client that has made its table smaller must be told.
pub const EMPTY_TABLE: u8 = 0x20;
/// Where the names that are not pseudo-fields begin.
const FIRST_FIELD: usize = 14;

const SLOTS: usize = 128;
const SLOT_BYTES: usize = 2048;

pub fn status(out: &mut Vec<u8>, status: u16) {
    match [200, 204, 206, 304, 400, 404, 500].iter().position(|known| *known == status) {
        Some(position) => out.push(0x88 + position as u8),
        None => {
            out.push(8);
            value_with(out, |out| write::decimal(out, status));
        }
    }
}

/// One that HTTP/2 forbids is left out.
#[inline]
pub fn field_with(out: &mut Vec<u8>, name: &[u8], write_value: impl FnOnce(&mut Vec<u8>)) {
    // Every hit has these.
    match name {
        b"Age" => out.extend_from_slice(&[0x0f, 21 - 15]),
        b"Content-Length" => out.extend_from_slice(&[0x0f, 28 - 15]),
        b"Cache-Status" => out.extend_from_slice(b"\0\x0ccache-status"),
        _ if write_name(out, name) => {}
        _ => return,
    }
    value_with(out, write_value);
}

pub fn field(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    field_with(out, name, |out| out.extend_from_slice(value.trim_ascii()));
}

pub fn fields(out: &mut Vec<u8>, lines: FieldLines<'_>) {
    lines.iter().for_each(|line| field(out, line.spelling, line.value));
}

fn write_name(out: &mut Vec<u8>, name: &[u8]) -> bool {
    let is_named =
        |(_, known): &(&str, &str)| known.len() == name.len() && known.as_bytes().eq_ignore_ascii_case(name);
    match Name::of(name) {
        known if known == Name::Te || is_about_connection(known) => return false,
        _ => {}
    }
    match STATIC_TABLE[FIRST_FIELD..].iter().position(is_named) {
        Some(position) => out.extend_from_slice(&[0x0f, (FIRST_FIELD + position + 1 - 15) as u8]),
        None => {
            out.push(0);
            value_with(out, |out| out.extend(name.iter().map(u8::to_ascii_lowercase)));
        }
    }
    true
}

#[inline]
fn value_with(out: &mut Vec<u8>, write_value: impl FnOnce(&mut Vec<u8>)) {
    out.push(0x7f);
    let start = out.len();
    write_value(out);
    match out.len() - start {
        length @ ..0x7f => out[start - 1] = length as u8,
        length => extend_length(out, start, length - 0x7f),
    }
}

/// Puts the rest of a length before the value that begins at `start`.
fn extend_length(out: &mut Vec<u8>, start: usize, mut rest: usize) {
    let end = out.len();
    while rest >= 0x80 {
        out.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.push(rest as u8);
    let added = out.len() - end;
    out[start..].rotate_right(added);
}

/// The heads that a worker has lately encoded. One is known by its text, so none can be out of date.
pub struct KeptHeads {
    /// For each slot, the lengths of its text and of the block that follows that.
    lengths: [(u16, u16); SLOTS],
    slots: Vec<u8>,
}

impl Default for KeptHeads {
    fn default() -> Self {
        Self { lengths: [(0, 0); SLOTS], slots: vec![0; SLOTS * SLOT_BYTES] }
    }
}

impl KeptHeads {
    #[inline]
    pub fn write(&mut self, entry: &Entry, out: &mut Vec<u8>) {
        let text = entry.between(Section::StatusLine, Section::Body);
        let number = (entry.key().hash() as usize ^ text.len()) % SLOTS;
        let slot = &mut self.slots[number * SLOT_BYTES..][..SLOT_BYTES];
        let (text_bytes, block_bytes) = self.lengths[number];
        let (kept_text, kept_block) = slot.split_at(text_bytes.into());
        if kept_text == text {
            return out.extend_from_slice(&kept_block[..block_bytes.into()]);
        }
        let start = out.len();
        status(out, entry.validators().status);
        fields(out, entry.fields(Section::General, Section::Body));
        let block = &out[start..];
        if let Some(both) = slot.get_mut(..text.len() + block.len()) {
            both[..text.len()].copy_from_slice(text);
            both[text.len()..].copy_from_slice(block);
            self.lengths[number] = (text.len() as u16, block.len() as u16);
        }
    }
}
