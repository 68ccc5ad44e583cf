//! Field sections: an index of spans over the bytes of a head, borrowed or owned.

use super::{Name, list, write};

/// A place in the bytes of a head.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    /// Where `part`, a slice of `whole` or empty, lies in it.
    pub(super) fn locate(whole: &[u8], part: &[u8]) -> Self {
        if part.is_empty() {
            return Self::default();
        }
        let start = part.as_ptr().addr() - whole.as_ptr().addr();
        Self { start: start as u32, end: (start + part.len()) as u32 }
    }

    pub(super) fn append(whole: &mut Vec<u8>, part: &[u8]) -> Self {
        let start = whole.len() as u32;
        whole.extend_from_slice(part);
        Self { start, end: whole.len() as u32 }
    }

    pub(super) fn split_at(self, length: usize) -> (Self, Self) {
        let middle = self.start + length as u32;
        (Self { end: middle, ..self }, Self { start: middle, ..self })
    }

    pub(super) fn of(self, whole: &[u8]) -> &[u8] {
        &whole[self.start as usize..self.end as usize]
    }
}

#[derive(Clone, Copy, Debug)]
struct Line {
    name: Name,
    spelling: Span,
    value: Span,
}

impl Line {
    fn of(self, bytes: &[u8]) -> Field<'_> {
        Field { name: self.name, spelling: self.spelling.of(bytes), value: self.value.of(bytes) }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct FieldIndex {
    lines: Vec<Line>,
    /// A bit per [`Name`], so that asking for an absent field costs one test.
    present: u64,
}

impl FieldIndex {
    /// Indexes `parsed`, which points into `bytes`, reusing this index's capacity.
    pub(super) fn rebuild(&mut self, bytes: &[u8], parsed: &[httparse::Header<'_>]) {
        self.clear();
        for header in parsed {
            let spelling = header.name.as_bytes();
            let (spelling, name) = (Span::locate(bytes, spelling), Name::of(spelling));
            self.add(Line { name, spelling, value: Span::locate(bytes, header.value) });
        }
    }

    pub(super) fn clear(&mut self) {
        self.lines.clear();
        self.present = 0;
    }

    pub(super) fn add_spans(&mut self, name: Name, spelling: Span, value: Span) {
        self.add(Line { name, spelling, value });
    }

    fn add(&mut self, line: Line) {
        self.present |= line.name.bit();
        self.lines.push(line);
    }

    /// Copies `other` into this index's memory.
    pub(super) fn assign(&mut self, other: &Self) {
        self.lines.clone_from(&other.lines);
        self.present = other.present;
    }

    fn push(&mut self, bytes: &mut Vec<u8>, spelling: &[u8], value: &[u8]) {
        let name = Name::of(spelling);
        self.add(Line { name, spelling: Span::append(bytes, spelling), value: Span::append(bytes, value) });
    }

    fn retain(&mut self, bytes: &[u8], mut keep: impl FnMut(Field<'_>) -> bool) {
        self.lines.retain(|line| keep(line.of(bytes)));
        self.present = self.lines.iter().fold(0, |present, line| present | line.name.bit());
    }

    /// Forgets the hop-by-hop fields and those that `Connection` names. Done while parsing, so that
    /// the cache never decides on a field that the next hop will not see.
    pub(super) fn drop_hop_by_hop(&mut self, bytes: &[u8]) {
        if self.present & Name::HOP_BY_HOP == 0 {
            return;
        }
        for position in 0..self.lines.len() {
            if self.lines[position].name != Name::Connection {
                continue;
            }
            for option in list::members(self.lines[position].value.of(bytes)) {
                for line in &mut self.lines {
                    let named = option.eq_ignore_ascii_case(line.spelling.of(bytes));
                    if named && line.name != Name::Connection {
                        line.name = Name::KeepAlive;
                    }
                }
            }
        }
        self.retain(bytes, |field| !field.name.is_hop_by_hop());
    }

    pub(super) fn over<'a>(&'a self, bytes: &'a [u8]) -> Fields<'a> {
        Fields { bytes, index: self }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    pub name: Name,
    /// The name as the sender wrote it.
    pub spelling: &'a [u8],
    pub value: &'a [u8],
}

impl Field<'_> {
    pub fn is(&self, spelling: &[u8]) -> bool {
        self.spelling.eq_ignore_ascii_case(spelling)
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        write::field(out, self.spelling, self.value);
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Fields<'a> {
    bytes: &'a [u8],
    index: &'a FieldIndex,
}

impl<'a> Fields<'a> {
    pub fn iter(self) -> impl Iterator<Item = Field<'a>> + Clone {
        self.index.lines.iter().map(move |line| line.of(self.bytes))
    }

    pub fn has(self, name: Name) -> bool {
        self.index.present & name.bit() != 0
    }

    /// The value of each line with this name.
    pub fn all(self, name: Name) -> impl Iterator<Item = &'a [u8]> + Clone {
        let lines = if self.has(name) { &self.index.lines[..] } else { &[] };
        lines.iter().filter(move |line| line.name == name).map(move |line| line.value.of(self.bytes))
    }

    pub fn first(self, name: Name) -> Option<&'a [u8]> {
        self.all(name).next()
    }

    /// The value, unless the field is absent or repeated.
    pub fn only(self, name: Name) -> Option<&'a [u8]> {
        let mut values = self.all(name);
        values.next().filter(|_| values.next().is_none())
    }

    /// The same as [`Fields::all`], for any name.
    pub fn spelt(self, spelling: &[u8]) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.iter().filter(move |field| field.is(spelling)).map(|field| field.value)
    }

    /// The members of a list-valued field, across all its lines.
    pub fn members(self, name: Name) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.all(name).flat_map(list::members)
    }

    /// Whether a list-valued field holds `token`, in any letter case.
    #[inline(always)]
    pub fn lists(self, name: Name, token: &[u8]) -> bool {
        self.has(name) && self.has_member(name, token)
    }

    fn has_member(self, name: Name, token: &[u8]) -> bool {
        self.members(name).any(|member| member.eq_ignore_ascii_case(token))
    }
}

/// Fields as entries hold them: each as [`Field::write`] writes it.
#[derive(Clone, Copy, Debug, Default)]
pub struct FieldLines<'a>(pub &'a [u8]);

impl<'a> FieldLines<'a> {
    pub fn iter(self) -> impl Iterator<Item = Field<'a>> {
        let mut start = 0;
        memchr::memchr_iter(b'\n', self.0).chain([self.0.len()]).filter_map(move |end| {
            let (spelling, value) =
                super::split_once(&self.0[std::mem::replace(&mut start, end + 1)..end], b':');
            Some(Field { name: Name::of(spelling), spelling, value: value?.trim_ascii() })
        })
    }
}

/// The means to edit the fields of a request or a response.
pub struct FieldsMut<'a> {
    pub(super) bytes: &'a mut Vec<u8>,
    pub(super) index: &'a mut FieldIndex,
}

impl FieldsMut<'_> {
    pub fn view(&self) -> Fields<'_> {
        self.index.over(self.bytes)
    }

    pub fn push(&mut self, spelling: &[u8], value: &[u8]) {
        self.index.push(self.bytes, spelling, value);
    }

    pub fn retain(&mut self, keep: impl FnMut(Field<'_>) -> bool) {
        self.index.retain(self.bytes, keep);
    }

    /// Changes the value of the line at this place in [`Fields::iter`].
    pub fn replace(&mut self, position: usize, value: &[u8]) {
        self.index.lines[position].value = Span::append(self.bytes, value);
    }
}

/// A field section that owns its bytes.
#[derive(Clone, Debug, Default)]
pub struct OwnedFields {
    bytes: Vec<u8>,
    index: FieldIndex,
}

impl OwnedFields {
    /// Room for the few fields that a proxy adds, so that adding them does not reallocate.
    const SPARE_BYTES: usize = 96;
    const SPARE_LINES: usize = 3;

    pub(super) fn from_parsed(bytes: &[u8], parsed: &[httparse::Header<'_>]) -> Self {
        let lines = Vec::with_capacity(parsed.len() + Self::SPARE_LINES);
        let mut index = FieldIndex { lines, present: 0 };
        index.rebuild(bytes, parsed);
        let mut copy = Vec::with_capacity(bytes.len() + Self::SPARE_BYTES);
        copy.extend_from_slice(bytes);
        Self { bytes: copy, index }
    }

    /// Reads back lines that [`Field::write`] wrote.
    pub fn from_lines(lines: &[u8]) -> Self {
        let mut fields = Self::default();
        FieldLines(lines).iter().for_each(|field| fields.push(field.spelling, field.value));
        fields
    }

    pub fn view(&self) -> Fields<'_> {
        self.index.over(&self.bytes)
    }

    pub fn push(&mut self, spelling: &[u8], value: &[u8]) {
        self.edit().push(spelling, value);
    }

    pub fn edit(&mut self) -> FieldsMut<'_> {
        FieldsMut { bytes: &mut self.bytes, index: &mut self.index }
    }

    pub fn retain(&mut self, keep: impl FnMut(Field<'_>) -> bool) {
        self.index.retain(&self.bytes, keep);
    }

    pub fn remove(&mut self, name: Name) {
        if self.view().has(name) {
            self.retain(|field| field.name != name);
        }
    }

    pub fn set(&mut self, name: Name, value: &[u8]) {
        self.remove(name);
        self.push(name.text(), value);
    }

    pub(super) fn drop_hop_by_hop(&mut self) {
        self.index.drop_hop_by_hop(&self.bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connection_takes_the_fields_that_it_names_along() {
        let mut fields = OwnedFields::from_lines(
            b"X-A: 1\nConnection: x-a, connection\nCookie: c\nConnection: COOKIE\nTE: a\nX-B: 2\n",
        );
        fields.drop_hop_by_hop();
        let left: Vec<_> = fields.view().iter().map(|field| field.spelling).collect();
        assert_eq!(left, [b"X-B"]);
        assert!(!fields.view().has(Name::Cookie));
    }

    #[test]
    fn lists_span_lines() {
        let fields = OwnedFields::from_lines(b"Vary: a, b\nvary: ,C\n");
        assert_eq!(fields.view().members(Name::Vary).collect::<Vec<_>>(), [b"a", b"b", b"C"]);
        assert!(fields.view().lists(Name::Vary, b"c"));
        assert_eq!(fields.view().only(Name::Vary), None);
    }
}
