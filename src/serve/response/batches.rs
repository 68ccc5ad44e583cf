//! Reading a body by what is at hand, for a filter that must know whether more would mean waiting.

use std::task::Poll;

use bytes::Bytes;
use futures_lite::future;

use super::{Body, Frame};
use crate::filter::compress::Sequel;
use crate::serve::{Broken, Pending};

const BATCH_BYTES: usize = 64 * 1024;

type Pulled = (Box<Body>, Result<Frame<'static>, Broken>);

/// Its methods are safe to drop. Trailers are left out, as they may describe bytes that a filter changes.
pub(in crate::serve) struct Batches(State);

enum State {
    Pulling(Pending<'static, Pulled>),
    Data(Box<Body>, Bytes),
    Ended,
    Broken,
}

impl State {
    fn pulling(mut body: Box<Body>) -> Self {
        Self::Pulling(Box::pin(async move {
            let frame = body.next().await.map(Frame::into_owned);
            (body, frame)
        }))
    }
}

impl Batches {
    pub(in crate::serve) fn new(body: Body) -> Self {
        Self(State::pulling(body.into()))
    }

    /// Waits until [`Batches::take`] has something to say.
    pub(in crate::serve) async fn wait(&mut self) {
        future::poll_fn(|context| {
            if let State::Pulling(pulling) = &mut self.0 {
                self.0 = match std::task::ready!(pulling.as_mut().poll(context)) {
                    (body, Ok(Frame::Data(data))) => State::Data(body, data.into_shared()),
                    (_, Ok(Frame::Trailers(_) | Frame::End)) => State::Ended,
                    (_, Err(Broken)) => State::Broken,
                };
            }
            Poll::Ready(())
        })
        .await;
    }

    /// What can be had without waiting, up to about a block. A break shows after the data before it.
    pub(in crate::serve) async fn take(&mut self) -> Result<(Vec<Bytes>, Sequel), Broken> {
        let mut pieces = Vec::new();
        let mut taken_bytes = 0;
        while future::poll_once(self.wait()).await.is_some() {
            match &self.0 {
                State::Ended => return Ok((pieces, Sequel::End)),
                State::Broken if pieces.is_empty() => return Err(Broken),
                State::Broken | State::Pulling(_) => break,
                State::Data(..) if taken_bytes >= BATCH_BYTES => return Ok((pieces, Sequel::More)),
                State::Data(..) => {}
            }
            if let State::Data(body, data) = std::mem::replace(&mut self.0, State::Broken) {
                taken_bytes += data.len();
                pieces.push(data);
                self.0 = State::pulling(body);
            }
        }
        Ok((pieces, Sequel::Pause))
    }

    /// The same, after waiting.
    pub(in crate::serve) async fn next(&mut self) -> Result<(Vec<Bytes>, Sequel), Broken> {
        self.wait().await;
        self.take().await
    }
}
