//! What a client's request has in common with those that are made in its place.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use crate::http::{Request, ResponseHead};
use crate::origin::{Progress, Stage};
use crate::runtime::transit::StateReservation;
use crate::serve::Outlet;
use crate::serve::limits::Wait;

/// About what a request in progress takes, beside its head and its buffers.
const STATE_BYTES: usize = 6 * 1024;
/// 1xx responses are only hints, so an origin that floods loses some.
const INTERIM_LIMIT: usize = 16;
/// Nothing tells a client that has left from one that has only finished sending. Few do the second, and those expect
/// a prompt answer.
const HALF_CLOSE_GRACE: Duration = Duration::from_millis(750);
const QUEUED_HALF_CLOSE_GRACE: Duration = Duration::from_millis(150);

pub(in crate::serve) struct Visit {
    pub(in crate::serve) progress: Progress,
    /// Set if the request is over `--rate-limit`.
    pub(in crate::serve) must_wait: Cell<Option<Wait>>,
    pub(in crate::serve) has_paid_for_miss: Cell<bool>,
    /// Field lines that depend on which member of a pool has answered.
    pub(in crate::serve) own_fields: Cell<Vec<u8>>,
    interims: RefCell<Vec<ResponseHead>>,
    memory: Cell<StateReservation>,
    /// Its front's.
    pub(super) guard: Cell<Option<Box<dyn Any>>>,
}

impl Visit {
    /// `page_is_stuck` is for a fragment.
    pub(super) fn new(request: Request<'_>, page_is_stuck: Option<Rc<Cell<bool>>>) -> Rc<Self> {
        Rc::new(Self {
            progress: Progress { page_is_stuck, ..Progress::default() },
            must_wait: Cell::default(),
            has_paid_for_miss: Cell::default(),
            own_fields: Cell::default(),
            interims: RefCell::default(),
            guard: Cell::default(),
            memory: StateReservation::of(STATE_BYTES + request.bytes.len()).into(),
        })
    }

    /// It reaches the client when the request next waits.
    pub(in crate::serve) fn add_interim(&self, head: ResponseHead) {
        let mut interims = self.interims.borrow_mut();
        let is_awaited = head.status == 100 && interims.iter().all(|earlier| earlier.status != 100);
        if self.progress.page_is_stuck.is_none() && (interims.len() < INTERIM_LIMIT || is_awaited) {
            interims.push(head);
        }
    }

    pub(in crate::serve) fn pass_interims_to(&self, outlet: &mut impl Outlet) {
        if !self.interims.borrow().is_empty() {
            self.interims.take().iter().for_each(|head| outlet.interim(head));
        }
    }

    /// A tunnel can be open for days. Like an idle connection, it then counts only for its buffers.
    pub(in crate::serve) fn become_idle(&self) {
        self.memory.take();
    }

    pub(super) fn half_close_grace(&self) -> Duration {
        if self.progress.stage.get() == Stage::Queued { QUEUED_HALF_CLOSE_GRACE } else { HALF_CLOSE_GRACE }
    }
}
