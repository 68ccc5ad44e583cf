//! A body that gives its next frame when it is asked, so that its reader sets the pace.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;

use super::{OriginBody, StoredBody};
use crate::http::OwnedFields;
use crate::runtime::transit;
use crate::serve::{Broken, Exchange, Pending, source};
use crate::store::Blocks;

/// The end of a range of a body whose length is not known.
pub(in crate::serve) const TO_THE_END: u64 = u64::MAX;

pub(in crate::serve) enum Frame<'a> {
    /// Never empty.
    Data(Data<'a>),
    /// They end the body too.
    Trailers(OwnedFields),
    End,
}

pub(in crate::serve) enum Data<'a> {
    /// From a buffer that the next frame reuses.
    Lent(&'a [u8]),
    Shared(Bytes),
}

impl Data<'_> {
    pub(in crate::serve) fn bytes(&self) -> &[u8] {
        match self {
            Self::Lent(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }

    pub(in crate::serve) fn into_shared(self) -> Bytes {
        match self {
            Self::Lent(bytes) => transit::share(bytes.to_vec()),
            Self::Shared(bytes) => bytes,
        }
    }
}

impl Frame<'_> {
    pub(in crate::serve) fn shared(data: Bytes) -> Self {
        Self::Data(Data::Shared(data))
    }

    pub(in crate::serve) fn into_owned(self) -> Frame<'static> {
        match self {
            Self::Data(data) => Frame::shared(data.into_shared()),
            Self::Trailers(trailers) => Frame::Trailers(trailers),
            Self::End => Frame::End,
        }
    }
}

/// What makes a body out of others.
pub(in crate::serve) trait Producer {
    fn next(&mut self) -> Pending<'_, Result<Frame<'static>, Broken>>;

    /// Does what can be done without waiting for input. Returns the length if that was all.
    fn prime(&mut self) -> Pending<'_, Option<u64>> {
        Box::pin(async { None })
    }
}

#[derive(Default)]
pub(in crate::serve) enum Body {
    #[default]
    Empty,
    Text(Bytes),
    /// What is left of a derived body.
    Blocks(Arc<Blocks>, Range<u64>),
    Stored(StoredBody),
    /// With the request, for the log.
    Origin(OriginBody, Rc<Exchange>),
    Made(Box<dyn Producer>),
}

impl Body {
    /// Once the future is dropped, the body is of no further use.
    pub(in crate::serve) async fn next(&mut self) -> Result<Frame<'_>, Broken> {
        match self {
            Self::Text(text) if !text.is_empty() => Ok(Frame::shared(std::mem::take(text))),
            Self::Blocks(blocks, range) if !range.is_empty() => Ok(Frame::shared(blocks.take(range))),
            Self::Empty | Self::Text(_) | Self::Blocks(..) => Ok(Frame::End),
            Self::Stored(stored) => stored.next().await,
            Self::Origin(body, exchange) => body.next().await.map_err(|error| {
                source::origin::log_failure(exchange, &error);
                Broken
            }),
            Self::Made(producer) => producer.next().await,
        }
    }

    /// Makes it give these bytes next, and then end. Only a stored body can go back. Returns false if it has
    /// no positions.
    pub(in crate::serve) fn select(&mut self, range: Range<u64>) -> bool {
        match self {
            Self::Blocks(_, own) => *own = range,
            Self::Stored(stored) => stored.select(range),
            Self::Origin(body, _) => body.select(range),
            Self::Empty | Self::Text(_) | Self::Made(_) => return false,
        }
        true
    }

    /// Whether the cache holds it in memory, so that holding on to its frames costs nothing more.
    pub(in crate::serve) fn is_resident(&self) -> bool {
        matches!(self, Self::Blocks(..)) || matches!(self, Self::Stored(stored) if stored.is_resident())
    }
}
