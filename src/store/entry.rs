//! A stored response: immutable, with its head already serialised.
//!
//! All but a large body is in one allocation. The fields are grouped so that the head of every
//! kind of answer is one slice:
//!
//! ```text
//! key | variant | status line | general | coding | Content-Type | whole only | small body
//!                             |-- 304 --|
//!                             |--- multipart 206 |
//!                             |------------- 206 ---------------|
//!               |----------------------- 200 --------------------------------|
//! ```
//!
//! Purge tags that no field shows go before the variant, as `SOH tags LF`. The record of what the origin said to
//! this cache alone is spelt as the first of them, with STX before it.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU32};
use std::sync::{Arc, OnceLock};

use super::budget::Charge;
use super::disk::OpenBody;
use super::{Blocks, Derived, DerivedBodies, FileSource, Form, Key, MemoryPieces, Stream};
use crate::http::{Field, FieldLines, Name, OwnedFields, ResponseHead, media_type, split_once, write};
use crate::policy::conditions::{Modified, Validators};
use crate::policy::{Freshness, Presented, tags, vary};
use crate::runtime::heap;
use crate::runtime::local_file::LocalFile;

/// Bodies up to this size sit beside their head, and a hit copies them.
pub const INLINE_LIMIT_BYTES: usize = 16 * 1024;
/// An entry's share of the index, the queues and the ghost.
const INDEX_BYTES: usize = 96;
pub(super) const EXTRAS_BYTES: usize = size_of::<Extras>();
const FREQUENCY_LIMIT: u8 = 3;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Section {
    Variant,
    StatusLine,
    General,
    Coding,
    ContentType,
    WholeOnly,
    Body,
}

impl Section {
    pub fn of(name: Name) -> Self {
        match name {
            Name::ContentEncoding | Name::ContentLanguage => Self::Coding,
            Name::Steering => Self::Variant,
            Name::ContentType => Self::ContentType,
            Name::ContentRange | Name::ContentMd5 | Name::ContentDigest => Self::WholeOnly,
            _ => Self::General,
        }
    }
}

#[derive(Clone)]
pub enum Content<'a> {
    Inline(&'a [u8]),
    Blocks(Arc<Blocks>),
    /// Still arriving. Such an entry is found through its fill, and is never in the index.
    Filling(Arc<Stream>),
    /// On disk. Such an entry holds the file open, and lasts only as long as its requests.
    File(Arc<OpenBody>),
    /// In memory, in pieces that are entries of their own and may be missing.
    Pieces(Arc<MemoryPieces>),
    /// A local file that is not in memory. Such an entry, too, lasts only as long as its requests.
    Local(Arc<LocalFile>),
}

impl Content<'_> {
    fn inline_bytes(&self) -> &[u8] {
        if let Self::Inline(bytes) = self { bytes } else { &[] }
    }

    fn detached(self) -> Content<'static> {
        match self {
            Self::Inline(_) => Content::Inline(&[]),
            Self::Blocks(blocks) => Content::Blocks(blocks),
            Self::Filling(stream) => Content::Filling(stream),
            Self::File(open) => Content::File(open),
            Self::Pieces(pieces) => Content::Pieces(pieces),
            Self::Local(file) => Content::Local(file),
        }
    }
}

pub(super) enum Standing {
    /// Not yet in the index, or evicted or replaced.
    Unlisted,
    Listed,
    /// Invalidated.
    Withdrawn,
}

/// What an entry says besides its body.
#[derive(Clone, Copy)]
pub struct Description<'a> {
    pub key: Key<'a>,
    pub variant: &'a [u8],
    pub head: &'a ResponseHead,
    pub freshness: Freshness,
    pub modified: Modified,
}

#[derive(Clone, Copy)]
pub(super) struct Layout {
    /// Where each [`Section`] starts.
    pub(super) starts: [u32; 7],
    /// The value of `ETag`; empty without one.
    pub(super) etag: [u32; 2],
    pub(super) status: u16,
}

impl Layout {
    /// Whether it can describe an entry of `length` bytes.
    pub(super) fn fits(&self, length: usize) -> bool {
        let ([.., line, general, coding, _, _, body], [etag_start, etag_end]) = (self.starts, self.etag);
        self.starts.is_sorted()
            && body as usize <= length
            && (general - line) as usize >= "HTTP/1.1 200 \r\n".len()
            && (self.etag == [0; 2] || [general, etag_start, etag_end, coding].is_sorted())
    }
}

/// What a small response from an origin does without.
#[derive(Clone)]
struct Extras {
    content: Content<'static>,
    file: Option<FileSource>,
    derived_bodies: OnceLock<Arc<DerivedBodies>>,
}

static NO_EXTRAS: Extras =
    Extras { content: Content::Inline(&[]), file: None, derived_bodies: OnceLock::new() };

pub struct Entry {
    bytes: Box<[u8]>,
    layout: Layout,
    hash: u64,
    pub freshness: Freshness,
    modified: Modified,
    extras: OnceLock<Box<Extras>>,
    /// Orders the fetches of one shard by when they began.
    pub(super) sequence: u64,
    /// The sequence under which it is on disk: an earlier one if a refresh was not worth writing.
    pub(super) disk_sequence: u64,
    /// Whether any lookup in memory has returned it.
    was_found: AtomicBool,
    pub(super) charge: Option<Charge>,
    /// A [`Standing`]. A hot handle is good only while the entry is listed.
    standing: AtomicU8,
    frequency: AtomicU8,
    /// How many bans there had been when it was last found to be under none.
    pub(super) vetted_at: AtomicU32,
    /// How many workers hold a hot handle.
    pub(super) handles: AtomicU16,
}

// With the counts of its `Arc`, it fills one of the allocator's size classes.
const _: () = assert!(size_of::<Entry>() <= 176);

impl Entry {
    pub fn new(description: Description<'_>, content: Content<'_>) -> Self {
        let Description { key, variant, head, freshness, modified } = description;
        // Each answer gets its own Age.
        let fields = head.fields.view().iter().filter(|field| field.name != Name::Age);
        let line_bytes = |field: Field<'_>| field.spelling.len() + field.value.len() + ": \r\n".len();
        let head_bytes =
            "HTTP/1.1 200 \r\n".len() + head.reason.len() + fields.clone().map(line_bytes).sum::<usize>();
        let mut bytes =
            Vec::with_capacity(key.text.len() + variant.len() + head_bytes + content.inline_bytes().len());
        let mut layout = Layout { starts: [0; 7], etag: [0; 2], status: head.status };

        bytes.extend_from_slice(key.text);
        layout.starts[Section::Variant as usize] = bytes.len() as u32;
        if let Some(record) = head.fields.view().first(Name::Steering) {
            bytes.extend([b"\x01\x02", record, b" ", &head.hidden_tags, b"\n"].concat());
        } else if !head.hidden_tags.is_empty() {
            bytes.extend(b"\x01".iter().chain(&head.hidden_tags).chain(b"\n"));
        }
        bytes.extend_from_slice(variant);
        layout.starts[Section::StatusLine as usize] = bytes.len() as u32;
        write::status_line(&mut bytes, head.status, head.reason.as_bytes());
        for section in [Section::General, Section::Coding, Section::ContentType, Section::WholeOnly] {
            layout.starts[section as usize] = bytes.len() as u32;
            for field in fields.clone().filter(|field| Section::of(field.name) == section) {
                field.write(&mut bytes);
                if field.name == Name::ETag && layout.etag == [0; 2] {
                    let end = bytes.len() - "\r\n".len();
                    layout.etag = [(end - field.value.len()) as u32, end as u32];
                }
            }
        }
        layout.starts[Section::Body as usize] = bytes.len() as u32;
        bytes.extend_from_slice(content.inline_bytes());
        Self::assemble(bytes, layout, key.hash, freshness, modified, content)
    }

    fn extras(&self) -> &Extras {
        self.extras.get().map_or(&NO_EXTRAS, |extras| extras)
    }

    fn edit_extras(&mut self, edit: impl FnOnce(&mut Extras)) {
        let mut extras = self.extras.take().unwrap_or_else(|| NO_EXTRAS.clone().into());
        edit(&mut extras);
        self.extras = extras.into();
    }

    pub fn of_file(mut self, source: FileSource) -> Self {
        self.edit_extras(|extras| extras.file = Some(source));
        self
    }

    /// Takes over what was made of the same body under an earlier head.
    pub fn succeeding(mut self, earlier: &Self) -> Self {
        if let Some(kept) = earlier.extras().derived_bodies.get().filter(|kept| kept.outlast_validation()) {
            self.edit_extras(|extras| extras.derived_bodies = Arc::clone(kept).into());
        }
        self
    }

    pub(super) fn derived_bodies(&self) -> &OnceLock<Arc<DerivedBodies>> {
        &self.extras.get_or_init(|| NO_EXTRAS.clone().into()).derived_bodies
    }

    pub fn derived(&self, form: Form) -> Option<&Derived> {
        self.extras().derived_bodies.get()?.get(form)
    }

    /// The local file that it was made from.
    pub fn file(&self) -> Option<&FileSource> {
        self.extras().file.as_ref()
    }

    /// The same response with its body in another form.
    pub(super) fn with_content(&self, content: Content<'_>) -> Self {
        let bytes = [&self.bytes[..self.start(Section::Body)], content.inline_bytes()].concat();
        let mut entry = Self::assemble(bytes, self.layout, self.hash, self.freshness, self.modified, content);
        let Extras { file, derived_bodies, .. } = self.extras();
        if file.is_some() || derived_bodies.get().is_some() {
            entry
                .edit_extras(|extras| (extras.file, extras.derived_bodies) = (*file, derived_bodies.clone()));
        }
        Self { sequence: self.sequence, disk_sequence: self.disk_sequence, ..entry }
    }

    /// For an entry that was read without its body.
    pub(super) fn set_content(&mut self, content: Content<'static>) {
        self.edit_extras(|extras| extras.content = content);
    }

    /// All but the body.
    pub(super) fn described(&self) -> (&[u8], Layout) {
        (&self.bytes[..self.start(Section::Body)], self.layout)
    }

    pub(super) fn assemble(
        bytes: Vec<u8>,
        layout: Layout,
        hash: u64,
        freshness: Freshness,
        modified: Modified,
        content: Content<'_>,
    ) -> Self {
        let extras = match content.detached() {
            Content::Inline(_) => OnceLock::new(),
            content => Box::new(Extras { content, ..NO_EXTRAS.clone() }).into(),
        };
        Self {
            bytes: bytes.into(),
            layout,
            hash,
            freshness,
            modified,
            extras,
            sequence: 0,
            disk_sequence: 0,
            was_found: AtomicBool::new(false),
            charge: None,
            standing: AtomicU8::new(Standing::Unlisted as u8),
            frequency: AtomicU8::new(0),
            vetted_at: AtomicU32::new(0),
            handles: AtomicU16::new(0),
        }
    }

    fn start(&self, section: Section) -> usize {
        self.layout.starts[section as usize] as usize
    }

    /// The bytes from the start of one section to the start of another.
    pub fn between(&self, first: Section, end: Section) -> &[u8] {
        &self.bytes[self.start(first)..self.start(end)]
    }

    /// The same for sections that hold fields.
    pub fn fields(&self, first: Section, end: Section) -> FieldLines<'_> {
        FieldLines(self.between(first, end))
    }

    pub fn reason(&self) -> &[u8] {
        let line = self.between(Section::StatusLine, Section::General);
        split_once(&line["HTTP/1.1 200 ".len()..], b'\r').0
    }

    pub fn is_coded(&self) -> bool {
        let lines = self.fields(Section::Coding, Section::ContentType);
        !lines.0.is_empty() && lines.iter().any(|field| field.name == Name::ContentEncoding)
    }

    pub fn has_validator(&self) -> bool {
        let mut general = self.fields(Section::General, Section::Coding).iter();
        general.any(|field| matches!(field.name, Name::ETag | Name::LastModified))
    }

    /// Whether parts of its body may have to be fetched.
    pub fn is_sliced(&self) -> bool {
        match &self.extras().content {
            Content::File(open) => open.is_sliced(),
            content => matches!(content, Content::Pieces(_)),
        }
    }

    /// What it takes that the cache has not paid for, as when it was read from disk for one request.
    pub fn unpaid_bytes(&self) -> usize {
        if self.charge.is_some() { 0 } else { self.bytes.len() }
    }

    pub fn media_type(&self) -> &[u8] {
        let (line, _) = split_once(self.between(Section::ContentType, Section::WholeOnly), b'\n');
        media_type(line.get("Content-Type:".len()..).unwrap_or_default())
    }

    pub fn key(&self) -> Key<'_> {
        Key { text: &self.bytes[..self.start(Section::Variant)], hash: self.hash }
    }

    pub fn variant(&self) -> &[u8] {
        self.hidden_tags_and_variant().1
    }

    fn hidden_tags_and_variant(&self) -> (&[u8], &[u8]) {
        match self.between(Section::Variant, Section::StatusLine) {
            [1, both @ ..] => {
                let (tags, variant) = split_once(both, b'\n');
                (tags, variant.unwrap_or_default())
            }
            variant => (&[], variant),
        }
    }

    /// See [`crate::policy::steering`]. Empty if it has none.
    pub fn steering(&self) -> &[u8] {
        match self.between(Section::Variant, Section::StatusLine) {
            [1, 2, rest @ ..] => &rest[..memchr::memchr2(b' ', b'\n', rest).unwrap_or(0)],
            _ => &[],
        }
    }

    fn hidden_tags(&self) -> &[u8] {
        match self.hidden_tags_and_variant().0 {
            [2, rest @ ..] => split_once(rest, b' ').1.unwrap_or_default(),
            tags => tags,
        }
    }

    /// With those of the fragments that have been put into it.
    pub fn tags(&self) -> impl Iterator<Item = &[u8]> {
        let page = match self.derived(Form::Expanded) {
            Some(Derived::Expanded(page, _)) => Some(page),
            _ => None,
        };
        self.own_tags().chain(page.into_iter().flat_map(|page| page.own_tags()))
    }

    fn own_tags(&self) -> impl Iterator<Item = &[u8]> {
        tags::split(self.hidden_tags()).chain(tags::in_lines(self.between(Section::General, Section::Coding)))
    }

    pub fn suits(&self, presented: &Presented<'_>) -> bool {
        vary::matches(self.variant(), presented)
    }

    pub fn validators(&self) -> Validators<'_> {
        let [start, end] = self.layout.etag.map(|offset| offset as usize);
        let etag = (start < end).then(|| &self.bytes[start..end]);
        Validators { status: self.layout.status, etag, etag_suffix: b"", modified: self.modified }
    }

    /// Empty if the body lies elsewhere.
    pub fn inline_body(&self) -> &[u8] {
        &self.bytes[self.start(Section::Body)..]
    }

    pub fn content(&self) -> Content<'_> {
        match &self.extras().content {
            Content::Inline(_) => Content::Inline(self.inline_body()),
            shared => shared.clone(),
        }
    }

    /// The length of the body, unless it is still arriving and was not announced.
    pub fn length(&self) -> Option<u64> {
        match &self.extras().content {
            Content::Inline(_) => Some((self.bytes.len() - self.start(Section::Body)) as u64),
            Content::Blocks(blocks) => Some(blocks.length()),
            Content::Filling(stream) => stream.length(),
            Content::File(open) => Some(open.length()),
            Content::Pieces(pieces) => Some(pieces.length),
            Content::Local(file) => Some(file.version.length),
        }
    }

    /// The head in a form that can be edited.
    pub fn head(&self) -> ResponseHead {
        let fields = OwnedFields::from_lines(self.between(Section::General, Section::Body));
        let mut head = ResponseHead::new(self.layout.status, fields, self.length());
        head.hidden_tags = self.hidden_tags().into();
        if !self.steering().is_empty() {
            head.fields.set(Name::Steering, self.steering());
        }
        head.reason = String::from_utf8_lossy(self.reason()).into_owned().into();
        head
    }

    /// The memory that is charged to the entry itself. Blocks carry their own charges.
    pub(super) fn own_bytes(&self) -> u64 {
        // Derived bodies come later and pay for themselves, so the sum never changes.
        let is_plain = matches!(self.extras(), Extras { content: Content::Inline(_), file: None, .. });
        let extras = if is_plain { 0 } else { EXTRAS_BYTES };
        (size_of::<Self>() + INDEX_BYTES + heap::rounded(self.bytes.len()) + extras) as u64
    }

    /// The memory that evicting the entry frees.
    pub(super) fn weight(&self) -> u64 {
        self.own_bytes()
            + if let Content::Blocks(blocks) = &self.extras().content { blocks.length() } else { 0 }
    }

    pub(super) fn is_listed(&self) -> bool {
        self.standing.load(SeqCst) == Standing::Listed as u8
    }

    /// Whether a request that has held on to this entry must no longer fall back on it.
    pub(super) fn is_withdrawn(&self) -> bool {
        self.standing.load(SeqCst) == Standing::Withdrawn as u8
    }

    pub(super) fn set_standing(&self, standing: Standing) {
        self.standing.store(standing as u8, SeqCst);
    }

    /// Returns whether this is the first time.
    pub(super) fn mark_found(&self) -> bool {
        !self.was_found() && !self.was_found.swap(true, Relaxed)
    }

    pub(super) fn was_found(&self) -> bool {
        self.was_found.load(Relaxed)
    }

    pub(super) fn frequency(&self) -> u8 {
        self.frequency.load(Relaxed)
    }

    pub fn has_been_used(&self) -> bool {
        self.frequency() > 0
    }

    pub(super) fn set_frequency(&self, frequency: u8) {
        self.frequency.store(frequency, Relaxed);
    }

    /// Counts a use for eviction. The count saturates, so hits on a hot entry only read it.
    pub fn count_use(&self) {
        let frequency = self.frequency();
        if frequency < FREQUENCY_LIMIT {
            self.set_frequency(frequency + 1);
        }
    }
}

#[test]
fn a_layout_fits_only_with_its_etag_among_the_general_fields() {
    let fits = |etag| Layout { starts: [1, 2, 20, 40, 40, 50, 50], etag, status: 200 }.fits(50);
    assert_eq!([[0, 0], [26, 38], [20, 40]].map(fits), [true; 3]);
    assert_eq!([[10, 15], [10, 30], [30, 45], [38, 26]].map(fits), [false; 4]);
}
