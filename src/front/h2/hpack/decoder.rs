//! Decoding a client's field blocks. What is known of a field is kept with it in the table, so a field that a
//! browser repeats is checked only once.

use std::collections::VecDeque;
use std::sync::LazyLock;

use super::{STATIC_TABLE, TABLE_BYTES};
use crate::front::h2::frame::Code;
use crate::http::assembly::{Item, Role, is_value};
use crate::http::huffman;

/// What the protocol counts for an entry, beside its text.
const ENTRY_BYTES: usize = 32;
/// A block must be decoded to its end even if its request is refused. One that expands beyond this ends the connection.
const EXPANSION_LIMIT_BYTES: usize = 1 << 20;

static STATIC_ITEMS: LazyLock<[Item<'static>; 61]> = LazyLock::new(|| {
    STATIC_TABLE.map(|(text, name)| Item {
        role: Role::of(name.as_bytes()),
        is_sound: true,
        text: text.as_bytes(),
        name_bytes: name.len(),
    })
});

#[derive(Clone, Copy)]
struct Entry {
    start: u16,
    end: u16,
    name_bytes: u16,
    role: Role,
    is_sound: bool,
}

pub struct Decoder {
    /// Newest first.
    entries: VecDeque<Entry>,
    /// Their texts, oldest first, after those of some that have been evicted.
    texts: Vec<u8>,
    used_bytes: usize,
    limit_bytes: usize,
}

impl Default for Decoder {
    fn default() -> Self {
        Self { entries: VecDeque::new(), texts: Vec::new(), used_bytes: 0, limit_bytes: TABLE_BYTES }
    }
}

impl Decoder {
    #[inline]
    pub fn decode(
        &mut self,
        mut block: &[u8],
        scratch: &mut Vec<u8>,
        mut add: impl FnMut(Item<'_>),
    ) -> Result<(), Code> {
        let statics = &*STATIC_ITEMS;
        while let [0x20..=0x3f, ..] = block {
            self.limit_bytes =
                take_number(&mut block, 5).filter(|bytes| *bytes <= TABLE_BYTES).ok_or(Code::Compression)?;
            self.make_room(0);
        }
        let mut expanded_bytes = 0;
        while let Some(&first) = block.first() {
            let item = match first {
                0x80.. => take_number(&mut block, 7).and_then(|index| self.find(statics, index)),
                0x40.. => {
                    self.take_literal(statics, &mut block, 6, scratch).inspect(|item| self.insert(*item))
                }
                0x20.. => None,
                _ => self.take_literal(statics, &mut block, 4, scratch),
            };
            let item = item.ok_or(Code::Compression)?;
            expanded_bytes += item.text.len();
            if expanded_bytes > EXPANSION_LIMIT_BYTES {
                return Err(Code::EnhanceYourCalm);
            }
            add(item);
        }
        Ok(())
    }

    #[inline]
    fn find<'a>(&'a self, statics: &[Item<'static>; 61], index: usize) -> Option<Item<'a>> {
        let position = index.checked_sub(1)?;
        statics.get(position).copied().or_else(|| {
            let Entry { start, end, name_bytes, role, is_sound } =
                *self.entries.get(position - statics.len())?;
            Some(Item {
                role,
                is_sound,
                text: &self.texts[start.into()..end.into()],
                name_bytes: name_bytes.into(),
            })
        })
    }

    fn take_literal<'a>(
        &self,
        statics: &[Item<'static>; 61],
        block: &mut &[u8],
        index_bits: u8,
        text: &'a mut Vec<u8>,
    ) -> Option<Item<'a>> {
        text.clear();
        let role = match take_number(block, index_bits)? {
            0 => take_string(block, text).map(|()| Role::of(text))?,
            index => {
                let named = self.find(statics, index)?;
                text.extend_from_slice(&named.text[..named.name_bytes]);
                named.role
            }
        };
        let name_bytes = text.len();
        take_string(block, text)?;
        Some(Item { role, is_sound: is_value(&text[name_bytes..]), text, name_bytes })
    }

    /// Returns false if even an empty table has no room.
    fn make_room(&mut self, bytes: usize) -> bool {
        while self.used_bytes + bytes > self.limit_bytes {
            let Some(oldest) = self.entries.pop_back() else { return false };
            self.used_bytes -= usize::from(oldest.end - oldest.start) + ENTRY_BYTES;
        }
        true
    }

    fn insert(&mut self, item: Item<'_>) {
        let Item { role, is_sound, text, name_bytes } = item;
        if !self.make_room(text.len() + ENTRY_BYTES) {
            return;
        }
        if self.texts.len() + text.len() > self.texts.capacity() {
            let evicted = self.entries.back().map_or(self.texts.len() as u16, |oldest| oldest.start);
            self.texts.drain(..usize::from(evicted));
            for entry in &mut self.entries {
                entry.start -= evicted;
                entry.end -= evicted;
            }
            // No more than a whole table, however it grows.
            let needed = self.texts.len() + text.len();
            self.texts.reserve_exact(needed.next_power_of_two().max(256) - self.texts.len());
        }
        let start = self.texts.len() as u16;
        self.texts.extend_from_slice(text);
        let end = self.texts.len() as u16;
        self.entries.push_front(Entry { start, end, name_bytes: name_bytes as u16, role, is_sound });
        self.used_bytes += text.len() + ENTRY_BYTES;
    }
}

#[inline]
fn take_number(block: &mut &[u8], prefix_bits: u8) -> Option<usize> {
    let full = (1 << prefix_bits) - 1;
    let mut number = usize::from(*block.split_off_first()?) & full;
    if number < full {
        return Some(number);
    }
    for shift in [0, 7, 14, 21] {
        let byte = *block.split_off_first()?;
        number += usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

fn take_string(block: &mut &[u8], out: &mut Vec<u8>) -> Option<()> {
    let is_coded = *block.first()? >= 0x80;
    let length = take_number(block, 7)?;
    let string = block.split_off(..length)?;
    if is_coded {
        return huffman::decode(string, out);
    }
    out.extend_from_slice(string);
    Some(())
}
