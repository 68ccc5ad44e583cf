//! One connection's task. It reads and writes at the same time, so that a reset or an urgent request is seen while
//! a write waits.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::hpack::encoder::KeptHeads;
use super::requests::Requests;
use super::session::{Phase, Session, Workspace};
use super::stream::Stream;
use super::watch::Watch;
use crate::front::Front;
use crate::route::profile::ConnectionTerms;
use crate::runtime::transit::{self, Reservation};
use crate::runtime::{BufferSize, Input, Socket, Tick};
use crate::serve::Peer;
use crate::telemetry::counters::{self, Event};

/// What is committed to one write. Whatever is more urgent waits behind it, so it grows only while writes are quick.
const SMALLEST_BATCH_BYTES: usize = 16 * 1024;
const LARGEST_BATCH_BYTES: usize = 256 * 1024;
const QUICK_WRITE: Duration = Duration::from_millis(10);
/// The same goes for what the kernel holds and cannot send yet, which would otherwise be megabytes.
const UNSENT_LIMIT_BYTES: u32 = 128 * 1024;
/// No more input is looked at while this much output waits.
const OUTPUT_LIMIT_BYTES: usize = 64 * 1024;

/// Nor while memory is short and its uploads hold this much.
const SCARCE_UPLOADS_LIMIT_BYTES: usize = 128 * 1024;

/// What the connections of one worker share. Never borrowed across a wait.
#[derive(Default)]
pub struct Shared {
    workspace: RefCell<Workspace>,
    pub(super) heads: RefCell<KeptHeads>,
}

/// What a connection's task shares with those of its streams.
pub(super) struct Link {
    pub(super) front: Rc<Front>,
    /// Never borrowed across a wait.
    pub(super) session: RefCell<Session>,
    /// Those of the last request's host.
    pub(super) terms: Cell<ConnectionTerms>,
    /// When a request last began or ended.
    pub(super) active_at: Cell<Tick>,
    /// When the greeting, or a head that has begun, must be complete.
    pub(super) head_deadline: Cell<Tick>,
    /// What the kernel has taken.
    pub(super) flushed_bytes: Cell<u64>,
    is_reading_paused: Cell<bool>,
    waker: RefCell<Option<Waker>>,
}

impl Link {
    /// Has the connection look for something to send.
    pub(super) fn wake(&self) {
        self.waker.borrow().iter().for_each(Waker::wake_by_ref);
    }

    pub(super) fn note_activity(&self) {
        self.active_at.set(Tick::now());
    }

    /// Waits until `look` finds something. `None` once the stream has gone.
    pub(super) fn poll_stream<T>(
        &self,
        number: u32,
        context: &Context<'_>,
        look: impl FnOnce(&mut Stream) -> Option<T>,
    ) -> Poll<Option<T>> {
        let session = &mut *self.session.borrow_mut();
        let Some(stream) = session.sender.streams.get(number) else { return Poll::Ready(None) };
        let found = look(stream);
        if found.is_none() {
            stream.waker.get_or_insert_with(|| context.waker().clone());
        }
        found.map_or(Poll::Pending, |found| Poll::Ready(Some(found)))
    }

    fn is_congested(&self) -> bool {
        self.session.borrow().sender.output.queued_bytes() >= OUTPUT_LIMIT_BYTES
    }
}

struct Connection {
    link: Rc<Link>,
    socket: Socket,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.link.session.borrow_mut().fail(None);
        self.link.waker.take();
        counters::count(Event::ConnectionClosed, 1);
    }
}

/// `input` holds what has arrived of the client's preface.
pub fn serve(front: Rc<Front>, socket: Socket, peer: Peer, mut input: Input) -> impl Future<Output = ()> {
    counters::count(Event::ConnectionOpened, 1);
    let now = Tick::now();
    let service = front.service();
    let link = Rc::new(Link {
        front,
        session: Session::new(now).into(),
        terms: service.config().hosts.main().connection.into(),
        active_at: now.into(),
        head_deadline: (now + service.config().header_timeout).into(),
        flushed_bytes: 0.into(),
        is_reading_paused: false.into(),
        waker: None.into(),
    });
    let connection = Connection { link, socket };
    let mut requests = Requests::new(peer);
    // Not an `async fn`, which would hold its arguments twice for the life of the connection.
    async move {
        let Connection { link, socket } = &connection;
        let mut reading = pin!(connection.read(&mut requests, &mut input));
        let mut writing = pin!(connection.write());
        let mut watch = Watch::new(now);
        let mut is_reading = true;
        let mut _waiting_output = Reservation::default();
        poll_fn(|context| {
            link.waker.borrow_mut().get_or_insert_with(|| context.waker().clone());
            loop {
                is_reading = is_reading && reading.as_mut().poll(context).is_pending();
                if writing.as_mut().poll(context).is_ready() {
                    return Poll::Ready(());
                }
                let before = link.session.borrow().sender.output.queued_bytes();
                if watch.poll(context, link, socket).is_ready() {
                    return Poll::Ready(());
                }
                let session = link.session.borrow();
                let waiting_bytes = session.sender.output.queued_bytes();
                let is_flushed = waiting_bytes == 0 && link.flushed_bytes.get() == session.sender.taken_bytes;
                if session.phase() == Phase::Confirmed || (!is_reading && is_flushed) {
                    return Poll::Ready(());
                }
                let may_read_on =
                    is_reading && link.is_reading_paused.get() && waiting_bytes < OUTPUT_LIMIT_BYTES;
                if waiting_bytes == before && !may_read_on {
                    _waiting_output = Reservation::of(waiting_bytes);
                    return Poll::Pending;
                }
            }
        })
        .await;
        // A write that was cut short may have left a record unfinished.
        if link.flushed_bytes.get() == link.session.borrow().sender.taken_bytes {
            socket.end_tls();
        }
    }
}

impl Connection {
    /// Ends with the client's side of the connection. It is polled again after the writer has made room.
    async fn read(&self, requests: &mut Requests, input: &mut Input) {
        let link = &self.link;
        loop {
            while !self.answer_arrived(requests, input) {
                link.is_reading_paused.set(true);
                poll_fn(|_| if link.is_congested() { Poll::Pending } else { Poll::Ready(()) }).await;
                link.is_reading_paused.set(false);
            }
            let mut size = BufferSize::Small;
            let upload_bytes = self.held_upload_bytes();
            if upload_bytes > 0 {
                if upload_bytes > SCARCE_UPLOADS_LIMIT_BYTES {
                    Box::pin(transit::room()).await;
                }
                size = transit::read_size();
            }
            if !matches!(self.socket.read(input, size).await, Ok(1..)) {
                return link.session.borrow_mut().fail(None);
            }
        }
    }

    #[inline]
    fn held_upload_bytes(&self) -> usize {
        let streams = &self.link.session.borrow().sender.streams.0;
        streams.iter().filter_map(|stream| stream.upload.as_ref()).map(|upload| upload.held_bytes).sum()
    }

    /// Returns false if it has stopped because too much output waits.
    fn answer_arrived(&self, requests: &mut Requests, input: &mut Input) -> bool {
        let link = &self.link;
        let now = Tick::now();
        let service = link.front.service();
        let workspace = &mut *link.front.http2.workspace.borrow_mut();
        let mut rest = input.bytes();
        let mut has_head_ended = false;
        link.session.borrow_mut().begin_input(now);
        let is_done = loop {
            if link.is_congested() {
                break false;
            }
            let Some(opened) = link.session.borrow_mut().receive(&mut rest, workspace) else { break true };
            has_head_ended = true;
            link.active_at.set(now);
            requests.answer(link, &service, opened, &workspace.assembly);
        };
        input.take(input.bytes().len() - rest.len());
        input.release_if_empty();

        let session = link.session.borrow();
        let is_greeted = session.phase() >= Phase::Open;
        let is_within_head =
            is_done && (session.is_within_head() || super::frame::begins_head(input.bytes()));
        if is_greeted && (has_head_ended || !is_within_head) {
            link.head_deadline.set(Tick::NEVER);
        }
        if is_within_head {
            link.head_deadline.update(|deadline| deadline.min(now + service.config().header_timeout));
        }
        is_done
    }

    /// Ends if a write fails. It is polled after everything that can give it work.
    async fn write(&self) {
        let link = &self.link;
        let mut batch_bytes = LARGEST_BATCH_BYTES / 2;
        let mut is_kernel_limited = false;
        loop {
            let (mut output, is_full) = poll_fn(|_| {
                let session = &mut *link.session.borrow_mut();
                let is_scarce = !session.sender.streams.0.is_empty() && transit::is_scarce();
                let is_full = session.fill(if is_scarce { SMALLEST_BATCH_BYTES } else { batch_bytes });
                match session.sender.output.queued_bytes() {
                    0 => Poll::Pending,
                    _ => Poll::Ready((session.sender.take_output(), is_full)),
                }
            })
            .await;
            if is_full && !std::mem::replace(&mut is_kernel_limited, true) {
                self.socket.limit_unsent(UNSENT_LIMIT_BYTES);
            }
            let began = is_full.then(Tick::now);
            if self.socket.flush(&mut output, link.terms.get().stall_timeout).await.is_err() {
                return;
            }
            let session = link.session.borrow();
            link.flushed_bytes.set(session.sender.taken_bytes);
            if let Some(began) = began {
                link.note_activity();
                let is_quick = link.active_at.get().since(began) < QUICK_WRITE;
                batch_bytes = if is_quick { batch_bytes + batch_bytes / 4 } else { batch_bytes / 2 };
                batch_bytes = batch_bytes.clamp(SMALLEST_BATCH_BYTES, LARGEST_BATCH_BYTES);
            }
            // Reading goes on for a while, as a close with bytes unread would destroy the `GOAWAY`.
            if session.phase() == Phase::Failed && session.sender.output.queued_bytes() == 0 {
                self.socket.close_write();
            }
        }
    }
}
