//! Answering a connection's requests. A hit is answered on the spot, and any other request gets a task.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::time::Instant;

use futures_lite::future;

use super::backlog::Backlog;
use super::connection::Link;
use super::inlet::StreamInlet;
use super::outlet::StreamOutlet;
use super::session::{Opened, STREAM_LIMIT};
use super::stream::Ending;
use crate::http::assembly::Assembly;
use crate::runtime::{spawn, transit};
use crate::serve::{self, Broken, Exchange, Page, Peer, Quick, Service};

/// A fetch or a write can go on after its stream is reset, so resets must not make room without end.
const REQUEST_LIMIT: usize = 2 * STREAM_LIMIT;
/// For their heads together while memory is short, as a few bytes of HPACK can make a large one.
const SCARCE_HEADS_LIMIT_BYTES: usize = 96 * 1024;

/// A connection's requests in progress.
#[derive(Default)]
struct Load {
    requests: Cell<usize>,
    head_bytes: Cell<usize>,
}

/// One request's part of the load.
struct Share(Rc<Load>, usize);

impl Drop for Share {
    fn drop(&mut self) {
        self.0.requests.update(|requests| requests - 1);
        self.0.head_bytes.update(|bytes| bytes - self.1);
    }
}

pub(super) struct Requests {
    peer: Peer,
    load: Rc<Load>,
}

impl Requests {
    pub(super) fn new(peer: Peer) -> Self {
        Self { peer, load: Rc::default() }
    }

    #[inline]
    pub(super) fn answer(
        &mut self,
        link: &Rc<Link>,
        service: &Rc<Service>,
        opened: Opened,
        assembly: &Assembly,
    ) {
        let Opened { stream, refusal } = opened;
        let mut outlet = StreamOutlet::new(link, stream);
        let began = service.clock();
        let quick = match refusal {
            None => service.quick(assembly.request(), &self.peer, began, &mut outlet),
            Some(error) => {
                serve::refuse(service, &Page::bad_head(error), assembly.method(), &self.peer, &mut outlet);
                Quick::Answered
            }
        };
        match quick {
            Quick::Answered => {}
            Quick::Sending(cursor) => {
                if let Some(own) = link.session.borrow_mut().sender.streams.get(stream) {
                    own.backlog = Backlog::Blocks(cursor);
                }
            }
            Quick::Declined(exchange) => {
                return self.start(link, stream, exchange, began, assembly.request().bytes.len());
            }
        }
        link.session.borrow_mut().sender.leave(stream, Ending::Plain);
    }

    fn start(
        &mut self,
        link: &Rc<Link>,
        stream: u32,
        mut exchange: Rc<Exchange>,
        began: Option<Instant>,
        head_bytes: usize,
    ) {
        let load = &self.load;
        let all_bytes = load.head_bytes.get() + head_bytes;
        let has_room = all_bytes <= SCARCE_HEADS_LIMIT_BYTES || transit::has_room_for_state();
        if load.requests.get() == REQUEST_LIMIT || !has_room {
            return link.session.borrow_mut().refuse(stream);
        }
        load.requests.update(|requests| requests + 1);
        load.head_bytes.set(all_bytes);
        exchange.hold(Share(Rc::clone(load), head_bytes));
        self.peer.note_login(&mut exchange);
        spawn(Attendance { link: Rc::clone(link), stream }.respond(exchange, began));
    }
}

/// However a task ends, its stream does not wait for it.
struct Attendance {
    link: Rc<Link>,
    stream: u32,
}

impl Attendance {
    async fn respond(self, exchange: Rc<Exchange>, began: Option<Instant>) {
        let mut inlet = StreamInlet::new(&self.link, self.stream, exchange.head().framing);
        let mut outlet = StreamOutlet::new(&self.link, self.stream);
        // First, so that nothing is done or sent for a stream that has gone.
        let gone = poll_fn(|context| {
            self.link.poll_stream(self.stream, context, |_| None::<()>).map(|_| Err(Broken))
        });
        let _ = future::or(gone, serve::handle(exchange, began, &mut inlet, &mut outlet)).await;
    }
}

impl Drop for Attendance {
    /// A whole response has its ending by now.
    fn drop(&mut self) {
        self.link.session.borrow_mut().sender.leave(self.stream, Ending::Broken);
        self.link.note_activity();
        self.link.wake();
    }
}
