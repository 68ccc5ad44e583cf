//! A connected socket that one task can read and write at the same time.
//!
//! A read waits for readiness and then copies at once, so it needs no buffer while it waits and can
//! be dropped without losing data. So can one from a [`Standing`] receive. A write hands its buffer to the ring.

use std::cell::{Cell, RefCell, UnsafeCell};
use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use monoio::buf::RawBuf;
use monoio::io::{AsyncReadRent, AsyncWriteRent};
use monoio::net::TcpStream;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, Shutdown, recv, send, sockopt};

use super::mailbox::yield_to_others;
use super::output::Batch;
use super::standing::Standing;
use super::tls::Tls;
use super::{BufferSize, Driver, Input, Output, SealedFile, Tick, until};

/// Under epoll a fast peer never makes a task wait, so it gives way after this many operations.
const TURN_LIMIT: u8 = 32;
/// How often a waiting write looks for progress within its limit.
const STALL_CHECKS: u32 = 4;
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// How often a socket with unread bytes is asked whether its peer has closed.
const HANGUP_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hangup {
    /// The peer sends no more. Nothing tells whether it still reads.
    HalfClosed,
    Reset,
}

pub struct Socket {
    standing: Standing,
    stream: UnsafeCell<TcpStream>,
    turn: Cell<u8>,
    pub(super) tls: Option<Box<RefCell<Tls>>>,
}

impl Socket {
    pub(super) fn new(stream: TcpStream) -> Self {
        Self { standing: Standing::new(true), stream: UnsafeCell::new(stream), turn: Cell::new(0), tls: None }
    }

    pub async fn connect(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect_addr(address).await?;
        stream.set_nodelay(true)?;
        Ok(Self::new(stream))
    }

    /// monoio's stream makes only calls that any stream socket takes.
    pub async fn connect_unix(path: &std::path::Path) -> io::Result<Self> {
        let socket = socket2::Socket::new(socket2::Domain::UNIX, socket2::Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        // With the backlog full, there is no event to wait for.
        while let Err(error) = socket.connect(&socket2::SockAddr::unix(path)?) {
            if error.kind() != io::ErrorKind::WouldBlock {
                return Err(error);
            }
            super::sleep(Duration::from_millis(5)).await;
        }
        Ok(Self { standing: Standing::new(false), ..Self::new(TcpStream::from_std(socket.into())?) })
    }

    fn stream(&self) -> &TcpStream {
        // SAFETY: see `stream_to_submit`, whose borrows never write.
        unsafe { &*self.stream.get() }
    }

    #[expect(clippy::mut_from_ref, reason = "monoio splits its streams in the same way")]
    fn stream_to_submit(&self) -> &mut TcpStream {
        // SAFETY: the socket stays on one thread, and monoio's `read`, `write` and `writev` use this
        // borrow only to clone the descriptor's handle into an operation; their futures do not keep
        // it. `TcpStream: Split` is monoio's promise that a read and a write may overlap.
        unsafe { &mut *self.stream.get() }
    }

    /// Appends to `input`, and returns how many bytes: 0 once the peer has closed its side.
    pub async fn read(&self, input: &mut Input, size: BufferSize) -> io::Result<usize> {
        match &self.tls {
            None => self.receive(input, size).await,
            Some(tls) => {
                input.release_if_empty();
                self.read_sealed(tls, input, size).await
            }
        }
    }

    pub(super) async fn receive(&self, input: &mut Input, size: BufferSize) -> io::Result<usize> {
        input.release_if_empty();
        if Driver::current() == Driver::Epoll {
            if self.turn_is_over() {
                yield_to_others().await;
            }
            return std::future::poll_fn(|context| self.poll_read_under_epoll(context, input, size)).await;
        }
        self.turn.set(0);
        let collected =
            std::future::poll_fn(|context| self.standing.poll_read(input, size, Some(context.waker())));
        if let Some(result) = collected.await {
            return result;
        }
        loop {
            self.stream().readable(true).await?;
            match self.receive_now(input, size) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return result.inspect(|&count| self.standing.count_read(self.as_fd(), count)),
            }
        }
    }

    /// A read that fails with `WouldBlock` rather than wait.
    pub fn read_now(&self, input: &mut Input, size: BufferSize) -> io::Result<usize> {
        match &self.tls {
            None => self.receive_now(input, size),
            Some(tls) => tls.borrow_mut().read_now(self, input, size),
        }
    }

    pub(super) fn receive_now(&self, input: &mut Input, size: BufferSize) -> io::Result<usize> {
        self.standing.catch_up();
        match self.standing.poll_read(input, size, None) {
            Poll::Ready(Some(result)) => return result,
            Poll::Pending => return Err(io::ErrorKind::WouldBlock.into()),
            Poll::Ready(None) => {}
        }
        let result = recv(self, input.spare(size), RecvFlags::DONTWAIT).map(|(count, _)| count);
        input.advance(result.unwrap_or(0));
        input.release_if_empty();
        Ok(result?)
    }

    /// monoio forgets that a socket was readable only when its own read finds nothing.
    fn poll_read_under_epoll(
        &self,
        context: &mut Context<'_>,
        input: &mut Input,
        size: BufferSize,
    ) -> Poll<io::Result<usize>> {
        let spare = input.spare(size);
        // SAFETY: under epoll the read is a system call inside the one poll below. The operation is
        // dropped right after it, while `spare` is still borrowed.
        let buffer = unsafe { RawBuf::new(spare.as_mut_ptr(), spare.len()) };
        let poll = pin!(self.stream_to_submit().read(buffer)).poll(context).map(|(result, _)| result);
        match poll {
            Poll::Ready(Ok(count)) => input.advance(count),
            Poll::Ready(Err(_)) => {}
            Poll::Pending => self.turn.set(0),
        }
        input.release_if_empty();
        poll
    }

    /// Sends all of `output`. Fails if the peer accepts nothing for `stall_limit`.
    pub async fn flush(&self, output: &mut Output, stall_limit: Duration) -> io::Result<()> {
        let mut rest = output.take();
        while let Some(mut batch) = self.next_batch(&mut rest)? {
            while !batch.is_sent() {
                if Driver::current() == Driver::Epoll && self.turn_is_over() {
                    yield_to_others().await;
                }
                let result;
                (result, batch) = if batch.gather() {
                    self.unless_stalled(stall_limit, pin!(self.stream_to_submit().writev(batch))).await?
                } else {
                    self.unless_stalled(stall_limit, pin!(self.stream_to_submit().write(batch))).await?
                };
                match result {
                    Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                    Ok(count) => batch.advance(count),
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                    // The ring does not always wait on a non-blocking socket.
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                        Box::pin(self.writable(stall_limit)).await?
                    }
                    Err(error) => return Err(error),
                }
            }
            batch.recycle();
        }
        Ok(())
    }

    /// What goes on the wire next: all of `rest`, or the records for its front.
    #[inline]
    fn next_batch(&self, rest: &mut Option<Batch>) -> io::Result<Option<Batch>> {
        let (Some(tls), Some(plain)) = (&self.tls, &mut *rest) else { return Ok(rest.take()) };
        let mut sealed = tls.borrow_mut().seal_front(plain)?;
        rest.take_if(|plain| plain.is_sent()).into_iter().for_each(Batch::recycle);
        Ok(sealed.take())
    }

    /// Like [`Socket::send_now`], but the bytes wait to share a packet with what follows. Not for TLS.
    pub fn send_with_next(&self, output: &mut Output) {
        let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL | SendFlags::MORE;
        output.offer(|bytes| send(self, bytes, flags).unwrap_or(0));
    }

    /// Sends all of `range`, as [`Socket::flush`] does. Not for TLS.
    pub async fn send_file(
        &self,
        (file, range): (&SealedFile, &mut Range<u64>),
        stall_limit: Duration,
    ) -> io::Result<()> {
        loop {
            // Nothing here need wait, on either driver.
            if self.turn_is_over() {
                yield_to_others().await;
            }
            file.send_now(self, range)?;
            if range.is_empty() {
                return Ok(());
            }
            self.writable(stall_limit).await?;
        }
    }

    async fn writable(&self, stall_limit: Duration) -> io::Result<()> {
        let has_room = || poll(&mut [PollFd::new(self, PollFlags::OUT)], Some(&Timespec::default())) != Ok(0);
        let room = async {
            self.stream().writable(false).await?;
            // Once the peer has closed its side, every poll on the ring ends at once.
            let mut pause = Duration::from_millis(1);
            while !has_room() {
                // Boxed, as a timer would double the size of every connection.
                Box::pin(super::sleep(pause)).await;
                pause = LONGEST_PAUSE.min(pause * 2);
            }
            Ok(())
        };
        self.unless_stalled(stall_limit, pin!(room)).await?
    }

    /// The kernel completes a write only when much of its buffer has drained, which can be megabytes.
    /// So a slow peer is told from a stopped one by watching the buffer.
    async fn unless_stalled<F: Future>(
        &self,
        limit: Duration,
        mut write: Pin<&mut F>,
    ) -> io::Result<F::Output> {
        let interval = (Tick(0) + limit).0 / i64::from(STALL_CHECKS);
        let mut queued = None;
        let mut idle_checks = 0;
        while idle_checks < STALL_CHECKS {
            if let Ok(output) = until(Tick(Tick::now().0 + interval), write.as_mut()).await {
                return Ok(output);
            }
            let now_queued = self.unacknowledged_bytes();
            idle_checks = if queued.replace(now_queued) == Some(now_queued) { idle_checks + 1 } else { 0 };
        }
        Err(io::ErrorKind::TimedOut.into())
    }

    /// What has been written and the peer's kernel does not have yet.
    pub fn unacknowledged_bytes(&self) -> u32 {
        let mut bytes: libc::c_int = 0;
        // SAFETY: the descriptor is open, and this request writes one `int` through the pointer.
        unsafe { libc::ioctl(self.stream().as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        bytes.unsigned_abs()
    }

    /// Makes writes wait while the kernel has this much that it cannot send yet.
    pub fn limit_unsent(&self, bytes: u32) {
        let _ = socket2::SockRef::from(self).set_tcp_notsent_lowat(bytes);
    }

    /// Sends as much of `output` as the kernel takes at once. An error is left for the next flush.
    pub fn send_now(&self, output: &mut Output) {
        match &self.tls {
            None => output
                .offer(|bytes| send(self, bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL).unwrap_or(0)),
            Some(tls) => tls.borrow_mut().offer(self, output),
        }
    }

    fn turn_is_over(&self) -> bool {
        self.turn.set((self.turn.get() + 1) % TURN_LIMIT);
        self.turn.get() == 0
    }

    pub fn local_address(&self) -> io::Result<SocketAddr> {
        self.stream().local_addr()
    }

    pub fn hangup(&self) -> Option<Hangup> {
        let mut request = [PollFd::new(self, PollFlags::RDHUP)];
        poll(&mut request, Some(&Timespec::default())).ok()?;
        let events = request[0].revents();
        if events.intersects(PollFlags::ERR | PollFlags::HUP) {
            Some(Hangup::Reset)
        } else {
            events.contains(PollFlags::RDHUP).then_some(Hangup::HalfClosed)
        }
    }

    /// It reads nothing.
    pub async fn wait_for_hangup(&self) -> Hangup {
        loop {
            let _ = self.stream().readable(false).await;
            if let Some(hangup) = self.hangup() {
                return hangup;
            }
            super::sleep(HANGUP_INTERVAL).await;
        }
    }

    /// Whether the peer has neither closed nor sent anything.
    pub fn is_quiet(&self) -> bool {
        let peek = || recv(self, &mut [0; 1], RecvFlags::DONTWAIT | RecvFlags::PEEK) == Err(Errno::AGAIN);
        self.standing.catch_up();
        self.tls.as_ref().is_none_or(|tls| !tls.borrow_mut().has_unread())
            && self.standing.is_quiet().unwrap_or_else(peek)
    }

    /// Tells a TLS peer that it has had everything. Call it before an orderly close.
    pub fn end_tls(&self) {
        self.tls.iter().for_each(|tls| tls.borrow_mut().close(self));
    }

    /// Tells the peer that nothing more will be sent.
    pub fn close_write(&self) {
        self.end_tls();
        // Fails only if the connection is already gone.
        let _ = rustix::net::shutdown(self, Shutdown::Write);
    }

    /// While set, closing the socket in any way, even by the process dying, resets the connection.
    pub fn reset_on_close(&self, reset: bool) {
        let _ = sockopt::set_socket_linger(self, reset.then_some(Duration::ZERO));
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the stream keeps its descriptor open until it is dropped.
        unsafe { BorrowedFd::borrow_raw(self.stream().as_raw_fd()) }
    }
}
