//! Deadlines: one table and one sweeper per worker.
//!
//! Nearly every wait ends long before its deadline, so arming one is a slab insert, not a timer.

use std::cell::RefCell;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use slab::Slab;

use super::Tick;

/// How late a deadline can fire.
const SWEEP_INTERVAL: Duration = Duration::from_millis(25);

/// What can end a wait before its deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cut {
    Nothing,
    /// The server's stop.
    Drain,
    /// That, or a shortage of descriptors. It is for an idle connection.
    Shedding,
}

struct Wait {
    deadline: Tick,
    cut: Cut,
    /// Taken when the wait expires.
    waker: Option<Waker>,
}

struct Table {
    waits: Slab<Wait>,
    /// No wait expires before this.
    earliest: Tick,
}

thread_local! {
    static TABLE: RefCell<Table> =
        const { RefCell::new(Table { waits: Slab::new(), earliest: Tick::NEVER }) };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expired;

impl From<Expired> for std::io::Error {
    fn from(_: Expired) -> Self {
        std::io::ErrorKind::TimedOut.into()
    }
}

struct Slot(usize);

impl Drop for Slot {
    fn drop(&mut self) {
        let _ = TABLE.try_with(|table| table.borrow_mut().waits.remove(self.0));
    }
}

pin_project_lite::pin_project! {
    pub struct Until<F> {
        #[pin]
        future: F,
        deadline: Tick,
        cut: Cut,
        slot: Option<Slot>,
    }
}

/// Runs `future`, and drops it if `deadline` comes first.
pub fn until<F: Future>(deadline: Tick, future: F) -> Until<F> {
    until_or(Cut::Nothing, deadline, future)
}

/// The same for the wait of an idle connection, which [`expire_idle`] can cut short.
pub fn until_or_shed<F: Future>(deadline: Tick, future: F) -> Until<F> {
    until_or(Cut::Shedding, deadline, future)
}

pub fn until_or<F: Future>(cut: Cut, deadline: Tick, future: F) -> Until<F> {
    Until { future, deadline, cut, slot: None }
}

impl<F: Future> Future for Until<F> {
    type Output = Result<F::Output, Expired>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        if let Poll::Ready(output) = this.future.poll(context) {
            *this.slot = None;
            return Poll::Ready(Ok(output));
        }
        TABLE.with_borrow_mut(|table| {
            let Some(Slot(slot)) = this.slot else {
                let (deadline, waker) = (*this.deadline, Some(context.waker().clone()));
                table.earliest = table.earliest.min(deadline);
                *this.slot = Some(Slot(table.waits.insert(Wait { deadline, cut: *this.cut, waker })));
                return Poll::Pending;
            };
            match &mut table.waits[*slot].waker {
                Some(waker) => {
                    waker.clone_from(context.waker());
                    Poll::Pending
                }
                None => Poll::Ready(Err(Expired)),
            }
        })
    }
}

pub async fn sleep(duration: Duration) {
    monoio::time::sleep(duration).await;
}

/// Ends the waits of up to `limit` idle connections, those nearest their deadline first.
pub fn expire_idle(limit: usize) {
    TABLE.with_borrow_mut(|table| {
        let waits = table.waits.iter_mut().map(|(_, wait)| wait);
        let mut idle: Vec<_> =
            waits.filter(|wait| wait.cut == Cut::Shedding && wait.waker.is_some()).collect();
        idle.sort_unstable_by_key(|wait| wait.deadline);
        idle.into_iter().take(limit).filter_map(|wait| wait.waker.take()).for_each(Waker::wake);
    });
}

pub fn expire_for_drain() {
    TABLE.with_borrow_mut(|table| {
        let waits = table.waits.iter_mut().filter(|(_, wait)| wait.cut != Cut::Nothing);
        waits.filter_map(|(_, wait)| wait.waker.take()).for_each(Waker::wake);
    });
}

pub(super) async fn sweep_forever() {
    loop {
        sleep(SWEEP_INTERVAL).await;
        let now = Tick::now();
        TABLE.with_borrow_mut(|table| {
            if table.earliest > now {
                return;
            }
            table.earliest = Tick::NEVER;
            for (_, wait) in &mut table.waits {
                if wait.deadline > now {
                    table.earliest = table.earliest.min(wait.deadline);
                } else if let Some(waker) = wait.waker.take() {
                    waker.wake();
                }
            }
        });
    }
}
