//! Handing the ports and the disk cache over to a new process, which this one starts.
//!
//! ```text
//! old                                          new
//!                                         ◄──  "process ID", if a launcher has started it
//! descriptors, each with its name, "end"  ──►  reads its configuration, opens its ports and logs
//! stops writing to the disk               ◄──  "disk?"
//! "disk"                                  ──►  opens the disk, starts its workers
//! stops accepting and using its cache     ◄──  "ready"
//! "go"                                    ──►  accepts
//! ```
//!
//! Until "disk?", a failure costs nothing. Connections that come in between wait in the ports' queues.

use std::collections::VecDeque;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType, recvmsg, sendmsg, socketpair,
};
use rustix::process::Pid;

use super::launcher::{self, Successor};
use crate::runtime::inherited;
use crate::store::{Purge, Store};

const INTRODUCTION: &str = "process ";
const PURGES: &str = "purges";
const STEP_LIMIT: Duration = Duration::from_secs(60);
const PURGE_LIMIT: Duration = Duration::from_secs(5);
/// A key can be as long as a request's head.
const MESSAGE_LIMIT_BYTES: usize = 2 * crate::http::HEAD_LIMIT_BYTES;

pub(super) enum Failure {
    /// This process still has its ports.
    Early(io::Error),
    /// The new process ended just as this one gave them up.
    Late(io::Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Early(error)
    }
}

struct Channel(OwnedFd);

impl Channel {
    fn pair(limit: Duration) -> io::Result<(Self, OwnedFd)> {
        let (own, other) =
            socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        [Timeout::Recv, Timeout::Send]
            .into_iter()
            .try_for_each(|way| set_socket_timeout(&own, way, Some(limit)))?;
        Ok((Self(own), other))
    }

    fn send(&self, message: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        let mut room = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut room);
        if !descriptors.is_empty() {
            control.push(SendAncillaryMessage::ScmRights(descriptors));
        }
        rustix::io::retry_on_intr(|| {
            sendmsg(&self.0, &[IoSlice::new(message)], &mut control, SendFlags::NOSIGNAL)
        })?;
        Ok(())
    }

    fn receive(&self) -> io::Result<(Vec<u8>, Option<OwnedFd>)> {
        let (mut message, mut room) =
            (vec![0; MESSAGE_LIMIT_BYTES], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        let mut control = RecvAncillaryBuffer::new(&mut room);
        let receive =
            || recvmsg(&self.0, &mut [IoSliceMut::new(&mut message)], &mut control, RecvFlags::CMSG_CLOEXEC);
        let length = rustix::io::retry_on_intr(receive)?.bytes;
        message.truncate(length);
        let descriptor = control.drain().find_map(|part| {
            if let RecvAncillaryMessage::ScmRights(mut all) = part { all.next() } else { None }
        });
        if length == 0 {
            Err(io::Error::other("the other process has ended"))
        } else {
            Ok((message, descriptor))
        }
    }

    fn expect(&self, word: &str) -> io::Result<()> {
        check_step(&self.receive()?.0, word)
    }
}

fn check_step(message: &[u8], word: &str) -> io::Result<()> {
    if message == word.as_bytes() {
        Ok(())
    } else {
        Err(io::Error::other("the other process is out of step"))
    }
}

fn introduced(message: &[u8]) -> Option<Pid> {
    Pid::from_raw(str::from_utf8(message).ok()?.strip_prefix(INTRODUCTION)?.parse().ok()?)
}

/// Returns the new process's id. `stop` is called once it is ready. Blocks.
pub(super) fn hand_over(
    store: &'static Store,
    mut descriptors: Vec<(String, OwnedFd)>,
    stop: impl FnOnce(u32),
) -> Result<u32, Failure> {
    let ((channel, theirs), (purges, their_purges)) =
        (Channel::pair(STEP_LIMIT)?, Channel::pair(PURGE_LIMIT)?);
    descriptors.push((PURGES.into(), their_purges));
    let mut successor = Successor::start(theirs)?;

    let first = || {
        descriptors
            .into_iter()
            .try_for_each(|(name, descriptor)| channel.send(name.as_bytes(), &[descriptor.as_fd()]))?;
        channel.send(b"end", &[])?;
        let (message, _) = channel.receive()?;
        successor.launched = introduced(&message);
        if successor.launched.is_some() { channel.expect("disk?") } else { check_step(&message, "disk?") }
    };
    first().map_err(|error| successor.give_up(&error))?;
    let (mut unsent, mut unconfirmed) = (VecDeque::<Purge>::new(), 0);
    store.hand_over(Box::new(move |batch| {
        unsent.extend(batch);
        loop {
            (0..unconfirmed).try_for_each(|_| purges.expect("settled").map(|()| unconfirmed -= 1))?;
            let Some(purge) = unsent.front() else { return Ok(()) };
            purges.send(&purge.encode(), &[])?;
            unsent.pop_front();
            unconfirmed += 1;
        }
    }));
    let ready = channel.send(b"disk", &[]).and_then(|()| channel.expect("ready"));
    let released = ready.and_then(|()| store.deliver_to_successor()).and_then(|()| successor.release());
    let id = released.map_err(|error| successor.give_up(&error)).inspect_err(|_| store.take_back())?;
    store.retire();
    stop(id);
    channel.send(b"go", &[]).map(|()| id).map_err(Failure::Late)
}

/// The process that this one replaces.
pub struct Predecessor(Channel);

impl Predecessor {
    /// Takes what it has left, if there is one. Call it before opening any log or port.
    pub fn meet() -> io::Result<Option<Self>> {
        if !launcher::has_predecessor() {
            return Ok(None);
        }
        let channel = Channel(io::stdin().as_fd().try_clone_to_owned()?);
        if launcher::is_launched() {
            channel.send(format!("{INTRODUCTION}{}", std::process::id()).as_bytes(), &[])?;
        }
        while let (name, Some(descriptor)) = channel.receive()? {
            inherited::add(String::from_utf8_lossy(&name).into(), descriptor);
        }
        Ok(Some(Self(channel)))
    }

    pub(super) fn ask_for_disk(&self) -> io::Result<()> {
        self.0.send(b"disk?", &[])?;
        self.0.expect("disk")
    }

    /// Its last requests can still invalidate, for as long as it lives. The thread ends when it does.
    pub(super) fn heed_purges(&self, store: &'static Store) -> io::Result<JoinHandle<io::Result<()>>> {
        let channel = Channel(inherited::take(PURGES).pop().ok_or(io::ErrorKind::NotFound)?);
        let heed = move || -> io::Result<()> {
            loop {
                let purge = Purge::decode(&channel.receive()?.0).ok_or(io::ErrorKind::InvalidData)?;
                store.purge(&purge).map_err(io::Error::other)?;
                store.disk.iter().for_each(|disk| disk.settle_blocking());
                store.deliver_to_successor()?;
                channel.send(b"settled", &[])?;
            }
        };
        std::thread::Builder::new().name("predecessor".into()).spawn(heed)
    }

    /// If it has died meanwhile, the ports are ours all the same.
    pub(super) fn relieve(self) {
        let _ = self.0.send(b"ready", &[]).and_then(|()| self.0.expect("go"));
    }
}
