//! A connection's timers. One deadline stands for all, and is moved only when it has to be.

use std::future::{Pending, pending};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use super::connection::Link;
use super::frame::Code;
use super::session::{Phase, Session};
use crate::runtime::{Cut, Socket, Tick, Until, until_or};

const LONGEST_LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// The deadline may be this much early. It also says which idle connections are closed first.
const SLACK: Duration = Duration::from_secs(1);
/// For a client to answer a `PING`, or to read why it has failed.
const ANSWER_WAIT: Duration = Duration::from_secs(2);
/// A client that has had more than this may need long to read what its kernel holds.
const QUICKLY_READ_BYTES: u64 = 64 * 1024;

pub(super) struct Watch {
    timer: Option<(Tick, Cut, Until<Pending<()>>)>,
    /// The phase that was last seen, and since when.
    phase: (Phase, Tick),
    /// What had been sent when the last `PING` was. Answers to the client's own do not count.
    confirming_bytes: u64,
    /// While it looks at intervals, when it last did.
    looked_at: Option<Tick>,
    /// What the client's kernel was last seen to have, and since when it has taken no more.
    delivered: (u64, Tick),
}

impl Watch {
    pub(super) fn new(now: Tick) -> Self {
        Self {
            timer: None,
            phase: (Phase::AwaitingPreface, now),
            confirming_bytes: u64::MAX,
            looked_at: None,
            delivered: (0, now),
        }
    }

    /// Ready when the connection is to be closed.
    #[inline]
    pub(super) fn poll(&mut self, context: &mut Context<'_>, link: &Link, socket: &Socket) -> Poll<()> {
        let session = &mut *link.session.borrow_mut();
        loop {
            if link.front.is_draining.get() {
                session.warn();
            }
            let wanted = self.deadline(link, session);
            let cut = if session.sender.streams.0.is_empty() { Cut::Shedding } else { Cut::Drain };
            self.timer
                .take_if(|(armed, own_cut, _)| wanted < *armed || *armed + SLACK < wanted || *own_cut != cut);
            let (armed, _, timer) =
                self.timer.get_or_insert_with(|| (wanted, cut, until_or(cut, wanted, pending())));
            let _ = std::task::ready!(Pin::new(timer).poll(context));
            let now = Tick::now();
            let is_shed = now < *armed && !link.front.is_draining.get();
            self.timer = None;
            if is_shed && socket.unacknowledged_bytes() == 0 {
                return Poll::Ready(());
            }
            if wanted <= now && self.look(link, session, socket, now) {
                return Poll::Ready(());
            }
        }
    }

    #[inline]
    fn deadline(&mut self, link: &Link, session: &Session) -> Tick {
        let phase = session.phase();
        if phase != self.phase.0 {
            self.phase = (phase, Tick::now());
            if phase == Phase::Confirming {
                self.confirming_bytes =
                    session.sender.taken_bytes + session.sender.output.queued_bytes() as u64;
            }
        }
        let terms = link.terms.get();
        let is_watched = phase > Phase::Open || session.sender.has_streams_to_watch();
        let next = if is_watched {
            *self.looked_at.get_or_insert_with(Tick::now) + LONGEST_LOOK_INTERVAL.min(terms.stall_timeout / 4)
        } else {
            self.looked_at = None;
            if phase < Phase::Open { Tick::NEVER } else { link.active_at.get() + terms.idle_timeout }
        };
        next.min(link.head_deadline.get())
    }

    /// Returns whether the connection is to be closed.
    fn look(&mut self, link: &Link, session: &mut Session, socket: &Socket, now: Tick) -> bool {
        let terms = link.terms.get();
        if link.head_deadline.get() <= now {
            link.head_deadline.set(Tick::NEVER);
            session.fail(Some(Code::NoError));
        }
        let delivered_bytes = link.flushed_bytes.get().saturating_sub(socket.unacknowledged_bytes().into());
        let delivered_bytes = delivered_bytes.min(self.confirming_bytes);
        let sent_bytes = session.sender.taken_bytes.min(self.confirming_bytes);
        let is_all_delivered = delivered_bytes == sent_bytes;
        // A write that waits has a stall limit of its own.
        let is_writing = link.flushed_bytes.get() < sent_bytes;
        if delivered_bytes != self.delivered.0 || is_writing {
            self.delivered = (delivered_bytes, now);
        }
        let unmoved = now.since(self.delivered.1);
        if let Some(looked_at) = &mut self.looked_at {
            let elapsed = now.since(std::mem::replace(looked_at, now));
            session.sender.pass_time(elapsed, delivered_bytes, terms.stall_timeout);
        }

        let in_phase = now.since(self.phase.1);
        let is_idle = is_all_delivered && session.sender.streams.0.is_empty();
        match session.phase() {
            _ if !is_all_delivered && unmoved >= terms.stall_timeout => return true,
            Phase::Open if !is_idle => link.active_at.set(now),
            Phase::Open if link.active_at.get() + terms.idle_timeout <= now => session.close(),
            Phase::Warned if in_phase >= ANSWER_WAIT / 2 => session.close(),
            Phase::Confirming if is_all_delivered => {
                let patience =
                    if delivered_bytes > QUICKLY_READ_BYTES { terms.stall_timeout } else { Duration::ZERO };
                return unmoved >= patience.max(ANSWER_WAIT);
            }
            Phase::Failed if self.phase.0 == Phase::Failed => return in_phase >= ANSWER_WAIT,
            _ => {}
        }
        false
    }
}
