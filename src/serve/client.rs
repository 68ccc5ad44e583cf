//! The two directions of a client's connection, whatever protocol it speaks.

#![expect(async_fn_in_trait, reason = "these futures never leave their worker")]

use bytes::Bytes;

use super::Report;
use crate::http::{OwnedFields, ResponseHead};
use crate::route::profile::ConnectionTerms;
use crate::runtime::ReceiveError;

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
    WebSocket,
    /// After `CONNECT`.
    Tunnel,
}

/// The filters that a response has been through already, or does not need.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settled {
    pub includes: bool,
    pub coding: bool,
}

pub trait Sink {
    /// Takes on the limits of the host that the request is for.
    fn follow(&mut self, terms: &ConnectionTerms);
    /// What the cache did, for a sink that keeps a record.
    fn note(&mut self, _report: Report) {}
    /// For a sink that runs filters.
    fn settle(&mut self, _settled: Settled) {}
    /// Passes on a 1xx response if that can be done without waiting.
    fn interim(&mut self, head: &ResponseHead);
    /// Where to append the status line and the fields, in HTTP/1.1 syntax and without framing.
    fn head(&mut self) -> &mut Vec<u8>;
    fn end_head(&mut self, outline: Outline);
    fn copy(&mut self, data: &[u8]);
    fn share(&mut self, data: Bytes);
    fn end_body(&mut self, trailers: Option<&OwnedFields>);
    fn queued_bytes(&self) -> usize;
    /// Not safe to drop.
    async fn flush(&mut self) -> Result<(), Broken>;
}

/// A request's body.
pub trait Source {
    /// Waits until there is data or the body has ended. Safe to drop.
    async fn fill(&mut self) -> Result<(), ReceiveError>;
    fn data(&self) -> &[u8];
    /// Whether nothing follows [`Source::data`].
    fn is_last(&self) -> bool;
    fn trailers(&self) -> Option<&OwnedFields>;
    fn consume(&mut self);
    /// From now on, all that the client sends is data.
    fn become_tunnel(&mut self);
}

pub(super) struct NoBody;

impl Source for NoBody {
    async fn fill(&mut self) -> Result<(), ReceiveError> {
        Ok(())
    }

    fn data(&self) -> &[u8] {
        &[]
    }

    fn is_last(&self) -> bool {
        true
    }

    fn trailers(&self) -> Option<&OwnedFields> {
        None
    }

    fn consume(&mut self) {}

    fn become_tunnel(&mut self) {}
}
