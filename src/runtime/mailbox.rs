//! Waking a task from any thread.
//!
//! monoio's wakers must stay on their worker. So a task parks in a numbered slot, and other threads
//! post that number to the worker's mailbox and ring its bell.

use std::cell::{OnceCell, RefCell};
use std::io::{self, Read, Write};
use std::marker::PhantomData;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};

use crossbeam_queue::SegQueue;
use slab::Slab;

struct Mailbox {
    /// Bounded by the number of waits: each posts its slot once.
    slots: SegQueue<usize>,
    /// Set while a byte is on its way, so that a burst of wakes costs one system call.
    rung: AtomicBool,
    bell: UnixStream,
}

impl Mailbox {
    fn post(&self, slot: usize) {
        self.slots.push(slot);
        self.ring();
    }

    fn ring(&self) {
        if !self.rung.swap(true, Ordering::SeqCst) {
            // Fails only when the worker is gone.
            let _ = (&self.bell).write(&[0]);
        }
    }
}

#[derive(Default)]
struct Slot {
    notified: bool,
    waker: Option<Waker>,
}

thread_local! {
    static MAILBOX: OnceCell<Arc<Mailbox>> = const { OnceCell::new() };
    static SLOTS: RefCell<Slab<Slot>> = const { RefCell::new(Slab::new()) };
    /// Slots of tasks that have given way. The mailbox's queue would allocate for them.
    static YIELDED: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

/// Gives this worker its mailbox, and returns the task that delivers from it.
pub(super) fn open() -> io::Result<impl Future<Output = ()>> {
    let (bell, mut ear) = UnixStream::pair()?;
    bell.set_nonblocking(true)?;
    ear.set_nonblocking(true)?;
    let readiness = monoio::net::UnixStream::from_std(ear.try_clone()?)?;
    let mailbox = Arc::new(Mailbox { slots: SegQueue::new(), rung: AtomicBool::new(false), bell });
    MAILBOX
        .with(|cell| cell.set(Arc::clone(&mailbox)))
        .map_err(|_| io::Error::other("this thread has already run a worker"))?;
    Ok(async move {
        loop {
            let _ = readiness.readable(false).await;
            let _ = ear.read(&mut [0; 16]);
            mailbox.rung.swap(false, Ordering::SeqCst);
            while let Some(slot) = mailbox.slots.pop() {
                notify(slot);
            }
            YIELDED.with_borrow_mut(|slots| slots.drain(..).for_each(notify));
        }
    })
}

fn notify(slot: usize) {
    let waker = SLOTS.with_borrow_mut(|slots| {
        let slot = slots.get_mut(slot)?;
        slot.notified = true;
        slot.waker.take()
    });
    if let Some(waker) = waker {
        waker.wake();
    }
}

fn own_mailbox() -> Arc<Mailbox> {
    MAILBOX.with(|cell| Arc::clone(cell.get().expect("tasks run on workers")))
}

/// A place for one task to wait. Slots are reused, so a wake can be spurious: check, then park again.
pub struct Parker {
    slot: usize,
    not_send: PhantomData<*const ()>,
}

impl Default for Parker {
    fn default() -> Self {
        Self { slot: SLOTS.with_borrow_mut(|slots| slots.insert(Slot::default())), not_send: PhantomData }
    }
}

impl Parker {
    pub async fn park(self) {
        std::future::poll_fn(|context| {
            SLOTS.with_borrow_mut(|slots| {
                let slot = &mut slots[self.slot];
                if slot.notified {
                    return Poll::Ready(());
                }
                slot.waker = Some(context.waker().clone());
                Poll::Pending
            })
        })
        .await;
    }
}

impl Drop for Parker {
    fn drop(&mut self) {
        let _ = SLOTS.try_with(|slots| slots.borrow_mut().remove(self.slot));
    }
}

/// Tasks, on any workers, that wait for the same thing. Keep it under the lock that guards that thing.
#[derive(Default)]
pub struct Waiters(Vec<(Arc<Mailbox>, usize)>);

impl Waiters {
    /// Adds the calling task. It should release the lock, then park.
    pub fn join(&mut self) -> Parker {
        let parker = Parker::default();
        self.0.push((own_mailbox(), parker.slot));
        parker
    }

    pub fn wake_all(&mut self) {
        for (mailbox, slot) in self.0.drain(..) {
            if MAILBOX.with(|own| own.get().is_some_and(|own| Arc::ptr_eq(own, &mailbox))) {
                notify(slot);
            } else {
                mailbox.post(slot);
            }
        }
    }
}

/// Lets every other task and the timers run. A task that merely woke itself would go first again.
pub async fn yield_to_others() {
    let parker = Parker::default();
    YIELDED.with_borrow_mut(|slots| slots.push(parker.slot));
    own_mailbox().ring();
    parker.park().await;
}
