//! A front's means of sending one response. Only the front knows what the bytes on the wire look like.

#![expect(async_fn_in_trait, reason = "these futures never leave their worker")]

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::Report;
use crate::http::{FieldLines, OwnedFields, ResponseHead};
use crate::route::profile::ConnectionTerms;
use crate::store::{Entry, Section};

/// The response cannot be completed. The client must see that, and not a clean end.
#[derive(Clone, Copy, Debug)]
pub struct Broken;

/// What follows a head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outline {
    /// No body. In answer to HEAD, the length that it would have had.
    Nothing(Option<u64>),
    /// A body, and its length if that is known.
    Body(Option<u64>),
    /// To the protocol that `Upgrade` names.
    Switch,
    /// After `CONNECT`.
    Tunnel,
}

pub trait Outlet {
    /// Whether it may have to hold back even a small body. A hit then leaves it all of one that is in blocks.
    const PACES_BODIES: bool = false;

    /// Takes on the limits of the host that the request is for.
    fn follow(&mut self, terms: &ConnectionTerms);
    /// What the cache did, for an outlet that keeps a record.
    fn note(&mut self, _report: Report) {}
    /// Passes on a 1xx response if that can be done without waiting.
    fn interim(&mut self, head: &ResponseHead);

    /// Begins the head. Its fields follow, without any that frame the body.
    fn status(&mut self, status: u16, reason: &[u8]);
    /// The same with all of an entry's fields.
    fn stored_head(&mut self, entry: &Entry) {
        self.status(entry.validators().status, entry.reason());
        self.fields(entry.fields(Section::General, Section::Body));
    }
    fn fields(&mut self, lines: FieldLines<'_>);
    fn field_with(&mut self, name: &[u8], write_value: impl FnOnce(&mut Vec<u8>));
    fn field(&mut self, name: &[u8], value: &[u8]) {
        self.field_with(name, |out| out.extend_from_slice(value));
    }
    fn end_head(&mut self, outline: Outline);

    fn copy(&mut self, data: &[u8]);
    /// For all that a hit sends of a small body that lies in its entry. An outlet that may have to keep it can keep the entry.
    fn copy_stored(&mut self, entry: &Arc<Entry>, range: Range<usize>) {
        self.copy(&entry.inline_body()[range]);
    }
    fn share(&mut self, data: Bytes);
    fn end_body(&mut self, trailers: Option<&OwnedFields>);
    fn queued_bytes(&self) -> usize;
    /// Once the future is dropped, the response is broken.
    async fn flush(&mut self) -> Result<(), Broken>;
}
