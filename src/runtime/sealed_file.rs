//! Bytes in a file that is only in memory, so that the kernel can send them without a copy.
//!
//! A socket goes on referring to the file's pages after `sendfile` has returned. That is safe only
//! because the file is sealed: pages of the heap, or of a file on disk, could change meanwhile.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create, sendfile};
use rustix::io::Errno;

use super::Socket;

/// With a head, it fits one of the kernel's 64 KiB packets. Where TCP paces, as under BBR, a call that
/// yields two packets also sets a timer, which costs more than a second call.
const PIECE_BYTES: u64 = 60 * 1024;
/// Before other connections get a turn.
const PIECE_LIMIT: usize = 32;

pub struct SealedFile(File);

impl SealedFile {
    /// Takes as long as a copy does.
    pub fn new(parts: &[impl AsRef<[u8]>]) -> io::Result<Self> {
        let mut file = File::from(memfd_create("body", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
        parts.iter().try_for_each(|part| file.write_all(part.as_ref()))?;
        fcntl_add_seals(&file, SealFlags::WRITE | SealFlags::SHRINK | SealFlags::GROW)?;
        Ok(Self(file))
    }

    /// Takes off the front of `range` what the socket accepts at once. It must be a non-blocking one, as accepted ones are.
    pub(super) fn send_now(&self, socket: &Socket, range: &mut Range<u64>) -> io::Result<()> {
        for _ in 0..PIECE_LIMIT {
            let length = (range.end - range.start).min(PIECE_BYTES) as usize;
            match sendfile(socket, &self.0, Some(&mut range.start), length) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(sent) if sent == length && !range.is_empty() => {}
                Ok(_) | Err(Errno::AGAIN | Errno::INTR) => break,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}
