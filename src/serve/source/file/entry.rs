//! Making an entry of a file: its head, how long it lasts, and whether its bytes come into memory.

use std::rc::Rc;
use std::sync::Arc;

use super::locate::{self, Found};
use crate::filter::{self, Maker, compress};
use crate::http::{Method, Name, OwnedFields, ResponseHead, date};
use crate::origin::files::{FileError, OpenedBytes};
use crate::policy::conditions::Modified;
use crate::policy::{Freshness, Refusal, Timing, storability, vary};
use crate::route::profile::EtagParts;
use crate::runtime::helpers::offload;
use crate::runtime::local_file::{FileVersion, LocalFile};
use crate::runtime::{Moment, Tick, spawn};
use crate::serve::source::html;
use crate::serve::{Exchange, Service};
use crate::store::{Blocks, Content, Description, Entry, FileSource, INLINE_LIMIT_BYTES, OwnedKey, Ticket};

/// A file up to this size is read whole for its first request. A larger one is sent from the file, and
/// mapped in the background at its second.
const EAGER_BYTES: u64 = 8 << 20;
/// Taken off an entry's one second, so that a change shows within a second even to a client that is quick to ask.
const MARGIN_MILLISECONDS: i64 = 100;

type Made = (Arc<Entry>, Result<(), Refusal>);

pub(super) struct Making {
    service: Rc<Service>,
    key: OwnedKey,
    variant: Vec<u8>,
    head: ResponseHead,
    freshness: Freshness,
    modified: Modified,
    source: FileSource,
    found: Found,
    /// The client asks for the whole body, and is not likely to have it.
    wants_all: bool,
}

impl Making {
    /// `exchange` is the client's. For an index, `found` has another.
    pub(super) fn new(exchange: &Exchange, found: Found, began: Moment) -> Self {
        let service = &exchange.service;
        let key = OwnedKey::from(exchange.key());
        let mut presented = exchange.presented();
        presented.partition = found.place.partition.as_deref().unwrap_or(presented.partition);
        let profile = found.exchange.profile();
        let version = found.version;
        let head = head(&found, began);
        let timing = Timing { requested: began.tick, received: began };
        let fields = head.fields.view();
        let terms = match exchange.profile().outcome.refusal.or(profile.outcome.refusal) {
            Some(refusal) => Err(refusal),
            None => storability::check_length(version.length, &profile.rules).and_then(|()| {
                storability::assess(&head, &presented, key.view().text, timing, &profile.rules)
            }),
        };
        // These guard against pages that were made for one user, which a file never is.
        let refusal = terms.as_ref().err().copied().filter(|refusal| {
            !matches!(
                refusal,
                Refusal::Query
                    | Refusal::NoValidator
                    | Refusal::Cookie
                    | Refusal::Personal
                    | Refusal::Authorization
                    | Refusal::Expired
                    | Refusal::Status(_)
            )
        });
        let own = (terms.ok().map(|terms| terms.freshness)).filter(|freshness| {
            freshness.lifetime_seconds > 1 && storability::has_explicit_lifetime(fields, timing)
        });
        let brief = Freshness {
            born: Tick(began.tick.0 - MARGIN_MILLISECONDS),
            lifetime_seconds: 1,
            never_stale: true,
            ..Freshness::default()
        };
        let source = FileSource {
            version,
            is_settled: version.is_settled(began),
            has_turned_hot: false,
            is_kept: service.shared.files.is_kept(&found.exchange.route().target),
            has_own_lifetime: own.is_some(),
            refusal,
        };
        let asks_in_part =
            [Name::Range, Name::IfNoneMatch, Name::IfModifiedSince].map(|name| presented.fields().has(name));
        Self {
            service: Rc::clone(service),
            key,
            variant: vary::variant(&head, &presented, &profile.rules),
            freshness: own.unwrap_or(brief),
            modified: Modified::of(fields, began),
            source,
            wants_all: exchange.head().method == Method::Get && !asks_in_part.contains(&true),
            head,
            found,
        }
    }

    /// Without a ticket, the entry is for this request alone.
    pub(super) async fn make(
        mut self,
        previous: Option<&Entry>,
        ticket: Option<Ticket>,
    ) -> Result<Made, FileError> {
        let known = previous.and_then(|entry| Some((entry, entry.file()?)));
        if let Some((entry, known)) =
            known.filter(|(_, known)| known.is_settled && known.version == self.source.version)
        {
            // A copy that has had a hit gives way to a mapping, which shares the kernel's pages.
            let turns_hot =
                entry.has_been_used() && self.may_map() && !known.has_turned_hot && ticket.is_some();
            self.source.has_turned_hot = known.has_turned_hot || turns_hot;
            let mapped = if turns_hot { self.map_again().await } else { None };
            let next = self.entry(mapped.map_or(entry.content(), Content::Blocks));
            return Ok(commit(
                if compress::forbids(self.head.fields.view()) { next } else { next.succeeding(entry) },
                ticket,
            ));
        }
        let file = match self.found.bytes.take().ok_or(FileError::Changed)? {
            OpenedBytes::Small(bytes) => return Ok(self.commit(Content::Inline(&bytes), ticket)),
            OpenedBytes::Mapped(blocks) if blocks.length() > INLINE_LIMIT_BYTES as u64 => {
                return Ok(self.commit(Content::Blocks(blocks), ticket));
            }
            OpenedBytes::Mapped(blocks) => return Ok(self.commit(Content::Inline(blocks.first()), ticket)),
            OpenedBytes::Unread(file) => file,
        };

        let (store, length) = (self.service.shared.store, self.source.version.length);
        let from_file = Arc::new(self.entry(Content::Local(Arc::clone(&file))));
        if length > store.largest_body_bytes(false) {
            return Ok((from_file, Err(Refusal::TooLarge)));
        }
        let is_expected =
            self.source.has_own_lifetime || self.source.is_kept || (self.wants_all && length <= EAGER_BYTES);
        let Some(ticket) = ticket.filter(|_| is_expected || store.recalls(self.key.view())) else {
            return Ok((from_file, Err(Refusal::Cold)));
        };
        self.source.has_turned_hot = !is_expected && self.may_map();
        if length <= EAGER_BYTES {
            return Ok(match self.load(file, self.source.has_turned_hot).await? {
                Ok(blocks) => self.commit(Content::Blocks(blocks), Some(ticket)),
                Err(refusal) => (from_file, Err(refusal)),
            });
        }
        spawn(async move {
            if let Ok(Ok(blocks)) = self.load(file, self.source.has_turned_hot).await {
                drop(self.commit(Content::Blocks(blocks), Some(ticket)));
            }
        });
        Ok((from_file, Ok(())))
    }

    /// A mapping makes writers wait for a moment, which is not worth it for a small file, nor for one
    /// that will not be looked at again for long.
    fn may_map(&self) -> bool {
        self.source.version.length > INLINE_LIMIT_BYTES as u64
            && !self.source.is_kept
            && !self.source.has_own_lifetime
    }

    async fn map_again(&self) -> Option<Arc<Blocks>> {
        let opened = self.service.shared.files.open(locate::wanted(&self.found.exchange)).await.ok()?;
        match opened.bytes {
            OpenedBytes::Unread(file) if opened.version == self.source.version => {
                self.load(file, true).await.ok()?.ok()
            }
            _ => None,
        }
    }

    async fn load(
        &self,
        file: Arc<LocalFile>,
        maps: bool,
    ) -> Result<Result<Arc<Blocks>, Refusal>, FileError> {
        let shared = &self.service.shared;
        let Some(_loading) = shared.files.claim(&self.found.exchange.route().target) else {
            return Ok(Err(Refusal::Superseded));
        };
        let Some(room) = shared.store.reserve(file.version.length) else {
            return Ok(Err(Refusal::MemoryFull));
        };
        Ok(Ok(offload(move || room.load(&file, maps)).await?.into()))
    }

    fn entry(&self, content: Content<'_>) -> Entry {
        let Self { key, variant, head, freshness, modified, .. } = self;
        let description =
            Description { key: key.view(), variant, head, freshness: *freshness, modified: *modified };
        Entry::new(description, content).of_file(self.source)
    }

    fn commit(&self, content: Content<'_>, ticket: Option<Ticket>) -> Made {
        commit(self.entry(content), ticket)
    }
}

fn commit(entry: Entry, ticket: Option<Ticket>) -> Made {
    match ticket {
        Some(ticket) => ticket.commit(entry),
        None => (entry.into(), Err(Refusal::Protected)),
    }
}

fn head(found: &Found, now: Moment) -> ResponseHead {
    let (exchange, version, now) = (&found.exchange, &found.version, now.unix_seconds);
    let (settings, path) = (&exchange.profile().files, &exchange.route().target);
    let mut media = settings.types.describe(path.rsplit(|&byte| byte == b'/').next().unwrap_or_default());
    if let by_rule @ [_, ..] = &exchange.route().media_type[..] {
        media.content_type = Some(String::from_utf8_lossy(by_rule).into_owned());
    }
    let mut tag = etag(version, settings.etag, now);
    // Translations that were written together can have one size and one time, and they share a URL.
    if settings.negotiation.is_on && !media.languages.is_empty() && tag.pop().is_some() {
        tag += &format!(";{}\"", html::link(media.languages.join(".").as_bytes()));
    }
    let mut fields = OwnedFields::default();
    for (name, value) in [
        ("Date", date::format(now)),
        ("Last-Modified", date::format(version.modified_seconds().clamp(0, now))),
        ("ETag", tag.into()),
        ("Accept-Ranges", b"bytes".into()),
        ("Content-Type", media.content_type.unwrap_or_default().into()),
        ("Content-Encoding", media.encodings.join(", ").into()),
        ("Content-Language", media.languages.join(", ").into()),
    ] {
        if !value.is_empty() {
            fields.push(name.as_bytes(), &value);
        }
    }
    let (mut head, maker) =
        (ResponseHead::new(200, fields, Some(version.length)), Maker::File(version.modified_seconds()));
    exchange.with_facts(|facts| filter::edit_response(&mut head, maker, exchange.route(), facts, now));
    head
}

/// In httpd's format, so that what browsers hold stays valid after a move from it.
fn etag(version: &FileVersion, parts: EtagParts, now: i64) -> String {
    let numbers = [
        (parts.inode, version.inode),
        (parts.size, version.length),
        (parts.time, version.modified_microseconds() as u64),
    ];
    let numbers: Vec<_> =
        numbers.iter().filter(|(is_used, _)| *is_used).map(|(_, number)| format!("{number:x}")).collect();
    // The file may change again without its time changing.
    let weakness = if version.modified_seconds() >= now { "W/" } else { "" };
    if numbers.is_empty() { String::new() } else { format!("{weakness}\"{}\"", numbers.join("-")) }
}
