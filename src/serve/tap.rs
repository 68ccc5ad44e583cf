//! Reading a response that is being written to a sink, so that filters can pull from it.
//!
//! The writer runs only while the reader asks for more, and stops at each flush until all is taken.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;

use bytes::{Bytes, BytesMut};
use futures_lite::future;

use super::client::Settled;
use super::{Broken, Outline, Report, Sink};
use crate::filter::compress::Sequel;
use crate::http::{OwnedFields, ResponseHead, parse_decimal, split_once};
use crate::route::profile::ConnectionTerms;
use crate::store::Gathering;

const BATCH_BYTES: usize = 64 * 1024;

/// The start of a response.
pub(super) struct Opening {
    pub(super) head: ResponseHead,
    pub(super) has_body: bool,
    /// `None` for a page of our own.
    pub(super) report: Option<Report>,
    pub(super) settled: Settled,
}

#[derive(Default)]
struct Pipe {
    interims: Vec<ResponseHead>,
    opening: Option<Opening>,
    pieces: std::collections::VecDeque<Bytes>,
    /// What was copied since the last piece.
    tail: BytesMut,
    queued_bytes: usize,
    own_bytes: usize,
    is_ended: bool,
    trailers: Option<OwnedFields>,
}

impl Pipe {
    fn seal_tail(&mut self) {
        if !self.tail.is_empty() {
            self.pieces.push_back(self.tail.split().freeze());
        }
    }
}

pub(super) struct PipeSink {
    pipe: Rc<RefCell<Pipe>>,
    head: Vec<u8>,
    report: Option<Report>,
    settled: Settled,
}

impl Sink for PipeSink {
    fn follow(&mut self, _: &ConnectionTerms) {}

    fn note(&mut self, report: Report) {
        self.report = Some(report);
    }

    fn settle(&mut self, settled: Settled) {
        self.settled = settled;
    }

    fn interim(&mut self, head: &ResponseHead) {
        self.pipe.borrow_mut().interims.push(head.clone());
    }

    fn head(&mut self) -> &mut Vec<u8> {
        &mut self.head
    }

    fn end_head(&mut self, outline: Outline) {
        let (line, lines) = split_once(&self.head, b'\n');
        let (status, reason) = split_once(&line["HTTP/1.1 ".len()..], b' ');
        let length =
            if let Outline::Body(length) | Outline::Nothing(length) = outline { length } else { None };
        let fields = OwnedFields::from_lines(lines.unwrap_or_default());
        let mut head = ResponseHead::new(parse_decimal(status).unwrap_or(0) as u16, fields, length);
        head.reason = String::from_utf8_lossy(reason.unwrap_or_default().trim_ascii()).into_owned().into();
        let (has_body, mut pipe) = (matches!(outline, Outline::Body(_)), self.pipe.borrow_mut());
        pipe.opening = Some(Opening { head, has_body, report: self.report, settled: self.settled });
        pipe.is_ended = !has_body;
    }

    fn copy(&mut self, data: &[u8]) {
        let mut pipe = self.pipe.borrow_mut();
        pipe.tail.extend_from_slice(data);
        pipe.own_bytes += data.len();
        pipe.queued_bytes += data.len();
    }

    fn share(&mut self, data: Bytes) {
        let mut pipe = self.pipe.borrow_mut();
        if !data.is_empty() {
            pipe.seal_tail();
            pipe.queued_bytes += data.len();
            pipe.own_bytes += if data.is_unique() { data.len() } else { 0 };
            pipe.pieces.push_back(data);
        }
    }

    fn end_body(&mut self, trailers: Option<&OwnedFields>) {
        let mut pipe = self.pipe.borrow_mut();
        (pipe.is_ended, pipe.trailers) = (true, trailers.cloned());
    }

    fn queued_bytes(&self) -> usize {
        self.pipe.borrow().queued_bytes
    }

    async fn flush(&mut self) -> Result<(), Broken> {
        // It needs no waker: the reader polls again when it has taken what there is.
        future::poll_fn(|_| if self.queued_bytes() == 0 { Poll::Ready(Ok(())) } else { Poll::Pending }).await
    }
}

pub(super) struct Tap<'a, T> {
    pipe: Rc<RefCell<Pipe>>,
    writer: Pin<Box<dyn Future<Output = Result<T, Broken>> + 'a>>,
    result: Option<Result<T, Broken>>,
}

impl<'a, T> Tap<'a, T> {
    pub(super) fn new(write: impl AsyncFnOnce(&mut PipeSink) -> Result<T, Broken> + 'a) -> Self {
        let pipe = Rc::default();
        let mut sink =
            PipeSink { pipe: Rc::clone(&pipe), head: Vec::new(), report: None, settled: Settled::default() };
        Self { pipe, writer: Box::pin(async move { write(&mut sink).await }), result: None }
    }

    /// Runs the writer until `is_enough`, or to its end. Safe to drop.
    async fn run_until(&mut self, mut is_enough: impl FnMut(&mut Pipe) -> bool) {
        future::poll_fn(|context| {
            if self.result.is_none()
                && !is_enough(&mut self.pipe.borrow_mut())
                && let Poll::Ready(result) = self.writer.as_mut().poll(context)
            {
                self.result = Some(result);
            }
            if is_enough(&mut self.pipe.borrow_mut()) || self.result.is_some() {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        })
        .await;
    }

    /// `None` if the writer has ended without a response.
    pub(super) async fn opening(&mut self, mut interim: impl FnMut(ResponseHead)) -> Option<Opening> {
        self.run_until(|pipe| {
            pipe.interims.drain(..).for_each(&mut interim);
            pipe.opening.is_some()
        })
        .await;
        self.pipe.borrow_mut().opening.take()
    }

    /// Waits until [`Tap::take`] has something to say.
    pub(super) async fn wait(&mut self) {
        self.run_until(|pipe| pipe.queued_bytes > 0 || pipe.is_ended).await;
    }

    /// What can be had without waiting, up to about a block. A break shows after the data before it.
    pub(super) async fn take(&mut self) -> Result<(Vec<Bytes>, Sequel), Broken> {
        let (mut pieces, mut taken_bytes) = (Vec::new(), 0);
        while future::poll_once(self.wait()).await.is_some() {
            let mut pipe = self.pipe.borrow_mut();
            pipe.seal_tail();
            match pipe.pieces.pop_front_if(|_| taken_bytes < BATCH_BYTES) {
                Some(piece) => {
                    (pipe.queued_bytes, taken_bytes) =
                        (pipe.queued_bytes - piece.len(), taken_bytes + piece.len());
                    pieces.push(piece);
                }
                None if !pipe.pieces.is_empty() => return Ok((pieces, Sequel::More)),
                None if pipe.is_ended => return Ok((pieces, Sequel::End)),
                None if pieces.is_empty() => return Err(Broken),
                None => break,
            }
        }
        Ok((pieces, Sequel::Pause))
    }

    /// The same, after waiting. It tells only whether it is the end.
    pub(super) async fn next(&mut self) -> Result<(Vec<Bytes>, bool), Broken> {
        self.wait().await;
        self.take().await.map(|(pieces, sequel)| (pieces, sequel == Sequel::End))
    }

    /// `None` if the body breaks, or does not fit.
    pub(super) async fn gather(&mut self, body: &mut Gathering) -> Option<()> {
        loop {
            let (pieces, is_last) = self.next().await.ok()?;
            pieces.iter().try_for_each(|piece| body.push(piece))?;
            if is_last {
                return Some(());
            }
        }
    }

    /// How much of the body so far is not shared with the cache, which has paid for the rest.
    pub(super) fn own_bytes(&self) -> u64 {
        self.pipe.borrow().own_bytes as u64
    }

    pub(super) fn trailers(&self) -> Option<OwnedFields> {
        self.pipe.borrow_mut().trailers.take()
    }

    /// Whether the writer is still busy, as with an upload that outlasts its response.
    pub(super) fn is_running(&self) -> bool {
        self.result.is_none()
    }

    /// Once all has been taken.
    pub(super) async fn finish(mut self) -> Result<T, Broken> {
        self.run_until(|_| false).await;
        self.result.unwrap_or(Err(Broken))
    }
}
