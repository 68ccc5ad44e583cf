//! Bytes in a file that is only in memory, so that the kernel can send them without a copy.
//!
//! A socket goes on referring to the file's pages after `sendfile` has returned. That is safe only
//! because the file is sealed: pages of the heap, or of a file on disk, could change meanwhile.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create, sendfile};
use rustix::io::{Errno, ioctl_fionbio};

use super::{Driver, Socket};

pub struct SealedFile(File);

impl SealedFile {
    /// Takes as long as a copy does.
    pub fn new(parts: &[impl AsRef<[u8]>]) -> io::Result<Self> {
        let mut file = File::from(memfd_create("body", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
        parts.iter().try_for_each(|part| file.write_all(part.as_ref()))?;
        fcntl_add_seals(&file, SealFlags::WRITE | SealFlags::SHRINK | SealFlags::GROW)?;
        Ok(Self(file))
    }

    /// Takes off the front of `range` what the socket accepts at once.
    pub(super) fn send_now(&self, socket: &Socket, range: &mut Range<u64>) -> io::Result<()> {
        // `sendfile` has no flag for not waiting, and the ring's sockets are blocking ones.
        let set_waiting = |waits: bool| match Driver::current() {
            Driver::Uring => ioctl_fionbio(socket, !waits),
            Driver::Epoll => Ok(()),
        };
        set_waiting(false)?;
        let length = (range.end - range.start) as usize;
        let result = sendfile(socket, &self.0, Some(&mut range.start), length);
        set_waiting(true)?;
        match result {
            Ok(0) => Err(io::ErrorKind::WriteZero.into()),
            Ok(_) | Err(Errno::AGAIN | Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}
