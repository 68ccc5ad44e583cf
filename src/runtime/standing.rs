//! Standing receives. A socket that keeps getting short messages gets one multishot `recv`, which
//! spares each message a poll and a system call. monoio has none, so they run on a second ring.
//!
//! While one stands, nothing else may read the socket, or bytes would overtake each other. When it
//! ends, for whatever reason, its bytes are read first, and then the socket as before.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::task::{Poll, Waker};

use io_uring::types::{CancelBuilder, Fd};
use io_uring::{IoUring, cqueue, opcode};
use slab::Slab;

use super::lent_buffers::{self, BUFFER_BYTES, Chain, LentBuffers};
use super::{BufferSize, Input};

/// Short reads in a row that earn a standing receive: at first, and after one has ended.
const FIRST_READS: u8 = 4;
const LATER_READS: u8 = 32;
/// A socket with more unread buffers goes back to plain reads, which leave the rest with TCP.
const CHAIN_LIMIT: u16 = 4;
const RECEIVE_LIMIT: usize = 1 << 16;
const COMPLETION_ENTRIES: u32 = 2048;
/// `IORING_ENTER_GETEVENTS`.
const GET_EVENTS: u32 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Standing,
    Cancelled,
    /// With the socket's error, which the kernel reports only once.
    Ended(Option<i32>),
}

struct Receive {
    phase: Phase,
    chain: Chain,
    has_socket: bool,
    waker: Option<Waker>,
}

struct Ring {
    ring: IoUring,
    buffers: LentBuffers,
    /// By user data. A place is reused only after its last completion.
    receives: Slab<Receive>,
    /// A submission has failed. It must never run, as its descriptor may be another client's by then.
    is_jammed: bool,
}

thread_local! {
    static RING: RefCell<Option<Ring>> = const { RefCell::new(None) };
}

fn with_ring<T>(act: impl FnOnce(&mut Ring) -> T) -> Option<T> {
    RING.try_with(|ring| ring.borrow_mut().as_mut().map(act)).ok().flatten()
}

/// Gives this worker its second ring, and returns the task that collects from it. Needs Linux 6.0.
pub(super) fn open() -> io::Result<impl Future<Output = ()>> {
    let ring: IoUring = IoUring::builder()
        .setup_cqsize(COMPLETION_ENTRIES)
        .setup_single_issuer()
        .setup_coop_taskrun()
        .build(1)?;
    // SAFETY: the ring keeps its descriptor open for longer than this borrow.
    let descriptor = unsafe { BorrowedFd::borrow_raw(ring.as_raw_fd()) }.try_clone_to_owned()?;
    // monoio waits only on its own types. This one is polled, and nothing else.
    let readiness = monoio::net::UnixStream::from_std(descriptor.into())?;
    let (buffers, receives) = (LentBuffers::register(&ring)?, Slab::with_capacity(RECEIVE_LIMIT));
    RING.set(Some(Ring { ring, buffers, receives, is_jammed: false }));
    Ok(async move {
        loop {
            let _ = readiness.readable(false).await;
            with_ring(Ring::collect);
        }
    })
}

impl Ring {
    fn start(&mut self, socket: BorrowedFd<'_>) -> Option<u16> {
        if self.is_jammed || self.buffers.are_scarce() || self.receives.len() == RECEIVE_LIMIT {
            return None;
        }
        let place = self.receives.vacant_key();
        let entry = opcode::RecvMulti::new(Fd(socket.as_raw_fd()), lent_buffers::GROUP).build();
        // SAFETY: the entry points at no memory but the lent buffers, which are never freed.
        let is_queued = unsafe { self.ring.submission().push(&entry.user_data(place as u64)) }.is_ok();
        self.is_jammed = !is_queued || !matches!(self.ring.submit(), Ok(1));
        let receive =
            Receive { phase: Phase::Standing, chain: Chain::default(), has_socket: true, waker: None };
        (!self.is_jammed).then(|| self.receives.insert(receive) as u16)
    }

    fn cancel(&mut self, place: usize) {
        if self.receives[place].phase == Phase::Standing {
            self.receives[place].phase = Phase::Cancelled;
            // Fails if it has ended by itself. Either way, a last completion follows.
            let _ = self.ring.submitter().register_sync_cancel(None, CancelBuilder::user_data(place as u64));
        }
    }

    fn next_completion(&mut self) -> Option<cqueue::Entry> {
        let completion = self.ring.completion().next();
        if completion.is_some() || !self.ring.submission().cq_overflow() {
            return completion;
        }
        // SAFETY: the call submits nothing and takes no pointer.
        let _ = unsafe { self.ring.submitter().enter::<()>(0, 0, GET_EVENTS, None) };
        self.ring.completion().next()
    }

    fn collect(&mut self) {
        while let Some(completion) = self.next_completion() {
            let (place, result) = (completion.user_data() as usize, completion.result());
            let receive = &mut self.receives[place];
            if let Some(buffer) = cqueue::buffer_select(completion.flags()) {
                self.buffers.append(&mut receive.chain, buffer, result.max(0) as usize);
            }
            if !cqueue::more(completion.flags()) {
                let is_about_socket = result < 0 && ![libc::ENOBUFS, libc::ECANCELED].contains(&-result);
                receive.phase = Phase::Ended(is_about_socket.then_some(-result));
            }
            receive.waker.take().into_iter().for_each(Waker::wake);
            if !receive.has_socket {
                self.abandon(place);
            } else if receive.chain.length > CHAIN_LIMIT {
                self.cancel(place);
            }
        }
    }

    /// A receive keeps its socket open, so it must not outlast the descriptor.
    fn abandon(&mut self, place: usize) {
        let receive = &mut self.receives[place];
        receive.has_socket = false;
        self.buffers.discard(&mut receive.chain);
        match receive.phase {
            Phase::Ended(_) => drop(self.receives.remove(place)),
            _ => self.cancel(place),
        }
    }
}

/// One socket's standing receive, or how far it is from one.
pub(super) struct Standing {
    place: Cell<Option<u16>>,
    short_reads: Cell<u8>,
    /// Zero for never.
    needed_reads: Cell<u8>,
}

impl Standing {
    /// Only TCP gets one. On a Unix socket, some kernels miss a close that comes with the last data.
    pub(super) fn new(is_tcp: bool) -> Self {
        let needed_reads = if is_tcp { FIRST_READS } else { 0 };
        Self { place: None.into(), short_reads: 0.into(), needed_reads: needed_reads.into() }
    }

    /// Notes a plain read, and starts a receive once that seems worth its two system calls.
    pub(super) fn count_read(&self, socket: BorrowedFd<'_>, bytes: usize) {
        let short_reads =
            if (1..BUFFER_BYTES).contains(&bytes) { self.short_reads.get().saturating_add(1) } else { 0 };
        self.short_reads.set(short_reads);
        if short_reads > 0 && short_reads == self.needed_reads.get() {
            self.place.set(with_ring(|ring| ring.start(socket)).flatten());
            self.short_reads.set(0);
            self.needed_reads.set(LATER_READS);
        }
    }

    /// Appends what has been collected to `input`. `None` means that the socket itself is to be read.
    pub(super) fn poll_read(
        &self,
        input: &mut Input,
        size: BufferSize,
        waker: Option<&Waker>,
    ) -> Poll<Option<io::Result<usize>>> {
        // Dropped after the ring's borrow: it may be the last hold on a task that has sockets.
        let mut replaced = None;
        let read = |place: u16| {
            with_ring(|ring| {
                let receive = &mut ring.receives[place.into()];
                replaced = receive.waker.take();
                if receive.chain.length > 0 {
                    let count = ring.buffers.take(&mut receive.chain, input.spare(size));
                    input.advance(count);
                    return Poll::Ready(Some(Ok(count)));
                }
                if let Phase::Ended(error) = receive.phase {
                    ring.receives.remove(place.into());
                    self.place.set(None);
                    return Poll::Ready(error.map(|code| Err(io::Error::from_raw_os_error(code))));
                }
                receive.waker = waker.cloned().or_else(|| replaced.take());
                Poll::Pending
            })
        };
        self.place.get().and_then(read).unwrap_or(Poll::Ready(None))
    }

    /// For a look that does not wait for the collecting task.
    pub(super) fn catch_up(&self) {
        self.place.get().and_then(|_| with_ring(Ring::collect));
    }

    /// Whether the receive has nothing to report. `None` means that the socket itself is to be asked.
    pub(super) fn is_quiet(&self) -> Option<bool> {
        let place = self.place.get()?;
        with_ring(|ring| {
            let receive = &ring.receives[place.into()];
            match receive.phase {
                Phase::Ended(None) if receive.chain.length == 0 => None,
                phase => Some(phase == Phase::Standing && receive.chain.length == 0),
            }
        })?
    }
}

impl Drop for Standing {
    fn drop(&mut self) {
        if let Some(place) = self.place.get() {
            let waker = with_ring(|ring| {
                let waker = ring.receives[place.into()].waker.take();
                ring.abandon(place.into());
                waker
            });
            drop(waker);
        }
    }
}
