//! A response on its way to a client: a head, and a body that is pulled.

mod batches;
mod body;
mod origin;
mod stored;

use std::borrow::Cow;
use std::rc::Rc;
use std::sync::Arc;

use super::Exchange;
use super::deliver::{HeadView, Report};
use crate::http::{Coding, ResponseHead};
use crate::policy::browser::BrowserControl;
use crate::policy::{Freshness, tags};
use crate::route::Audience;
use crate::store::Entry;

pub(super) use batches::Batches;
pub(super) use body::{Body, Data, Frame, Producer, TO_THE_END};
pub(super) use origin::OriginBody;
pub(super) use stored::{Held, StoredBody};

pub(super) struct Response {
    /// The request that it answers, which may be one that was made in place of the client's.
    pub(super) exchange: Rc<Exchange>,
    pub(super) head: Head,
    /// Field lines for this client alone.
    pub(super) own_fields: Vec<u8>,
    pub(super) body: Body,
    /// Of the whole body. In answer to HEAD, what it would have been.
    pub(super) length: Option<u64>,
    /// One that a filter has put on the body. The head is still that of the plain one.
    pub(super) coding: Option<Coding>,
    /// What the client gets in place of its `Cache-Control`.
    pub(super) browser_control: Option<Arc<BrowserControl>>,
    /// For one that is made from an entry.
    pub(super) freshness: Option<Freshness>,
    pub(super) kind: Kind,
    pub(super) audience: Audience,
    pub(super) report: Report,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// The client's conditions and ranges are still to be applied.
    Whole,
    /// Whoever made it has seen them, or they do not apply.
    Final,
    /// To the protocol that `Upgrade` names.
    Switch,
    /// After `CONNECT`.
    Tunnel,
}

pub(super) enum Head {
    Stored(Arc<Entry>),
    Parsed(ResponseHead),
}

impl Head {
    pub(super) fn view(&self) -> HeadView<'_> {
        match self {
            Self::Stored(entry) => HeadView::Stored(entry),
            Self::Parsed(head) => HeadView::Parsed(head),
        }
    }

    pub(super) fn status(&self) -> u16 {
        match self {
            Self::Stored(entry) => entry.validators().status,
            Self::Parsed(head) => head.status,
        }
    }

    pub(super) fn parsed(&self) -> Cow<'_, ResponseHead> {
        match self {
            Self::Stored(entry) => Cow::Owned(entry.head()),
            Self::Parsed(head) => Cow::Borrowed(head),
        }
    }
}

impl Response {
    pub(super) fn new(exchange: &Rc<Exchange>, head: ResponseHead, body: Body, report: Report) -> Self {
        let length = head.content_length;
        Self::of(exchange, Head::Parsed(head), body, length, report)
    }

    pub(super) fn from_origin(
        exchange: &Rc<Exchange>,
        answer: Box<crate::origin::Response>,
        report: Report,
    ) -> Self {
        let crate::origin::Response { head, body, .. } = *answer;
        Self::new(exchange, head, Body::Origin(OriginBody::new(body, 0), Rc::clone(exchange)), report)
    }

    pub(super) fn stored(exchange: &Rc<Exchange>, mut held: Held, report: Report) -> Self {
        let entry = Arc::clone(&held.entry);
        let own_fields = std::mem::take(&mut held.own_fields);
        let body = StoredBody::new(exchange, held);
        let length = body.announced_length();
        let freshness = Some(entry.freshness);
        let response = Self::of(exchange, Head::Stored(entry), Body::Stored(body), length, report);
        Self { own_fields, freshness, kind: Kind::Whole, ..response }
    }

    fn of(exchange: &Rc<Exchange>, head: Head, body: Body, length: Option<u64>, report: Report) -> Self {
        let audience = Audience::default();
        audience.include(exchange.audience());
        Self {
            exchange: Rc::clone(exchange),
            head,
            own_fields: Vec::new(),
            body,
            length,
            coding: None,
            browser_control: None,
            freshness: None,
            kind: Kind::Final,
            audience,
            report,
        }
    }

    /// Those by which it can be purged, whether or not a field shows them, with spaces between.
    pub(super) fn tags(&self) -> Vec<u8> {
        match &self.head {
            Head::Stored(entry) => entry.tags().collect::<Vec<_>>().join(&b' '),
            Head::Parsed(head) => tags::of(head).collect::<Vec<_>>().join(&b' '),
        }
    }
}
