//! Listening sockets: one per worker on the same address, with the kernel spreading connections.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{SocketFlags, acceptfrom_with};
use socket2::{Domain, Type};

use super::Socket;

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

/// Binds `count` listeners to `address`, and returns the address with its port filled in.
///
/// The first binds and listens without `SO_REUSEPORT`, so it fails if any other process holds the
/// port, even another quickhit. Only then is it opened to the rest of the group.
pub fn bind_group(mut address: SocketAddr, count: usize) -> io::Result<(SocketAddr, Vec<TcpListener>)> {
    let mut listeners = Vec::with_capacity(count);
    while listeners.len() < count {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            // So that `0.0.0.0` and `[::]` can both be given, whatever the system's default.
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(true)?;
        socket.set_reuse_port(!listeners.is_empty())?;
        socket.set_nonblocking(true)?;
        // Accepted sockets inherit this.
        socket.set_tcp_nodelay(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        socket.set_reuse_port(true)?;
        let listener = TcpListener::from(socket);
        address = listener.local_addr()?;
        listeners.push(listener);
    }
    Ok((address, listeners))
}

pub struct Listener(monoio::net::TcpListener);

impl Listener {
    pub fn new(listener: TcpListener) -> io::Result<Self> {
        monoio::net::TcpListener::from_std(listener).map(Self)
    }

    /// Waits until a connection may be pending. Safe to drop.
    pub async fn ready(&self) -> io::Result<()> {
        self.0.readable(false).await
    }

    /// Cheaper than an accept that finds nothing, which makes and destroys a socket.
    pub fn may_have_pending(&self) -> bool {
        let listener = PollFd::from_borrowed_fd(self.descriptor(), PollFlags::IN);
        poll(&mut [listener], Some(&Timespec::default())) != Ok(0)
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        // SAFETY: the listener keeps its descriptor open until it is dropped.
        unsafe { BorrowedFd::borrow_raw(self.0.as_raw_fd()) }
    }

    /// Takes one pending connection, if there is one.
    pub fn accept(&self) -> io::Result<Option<(Socket, IpAddr)>> {
        let (descriptor, peer) =
            match acceptfrom_with(self.descriptor(), SocketFlags::CLOEXEC | SocketFlags::NONBLOCK) {
                Err(Errno::AGAIN | Errno::CONNABORTED | Errno::INTR) => return Ok(None),
                result => result?,
            };
        let peer = SocketAddr::try_from(peer.ok_or(Errno::AFNOSUPPORT)?)?;
        let stream = monoio::net::TcpStream::from_std(descriptor.into())?;
        Ok(Some((Socket::new(stream), peer.ip().to_canonical())))
    }
}
