//! Reading and writing files without blocking a worker: through its ring, or on a helper under epoll.
//! On other threads these simply block. All are safe to drop.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use monoio::buf::IoBufMut;
use rustix::io::{ReadWriteFlags, preadv2};

use super::Driver;
use super::helpers::offload;
use super::transit::Reservation;

/// Reads `length` bytes, or fewer if the file ends first.
pub async fn read_at(file: &Arc<File>, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut buffer = vec![0; length];
    // Data in the page cache is copied at once, which is cheaper than any round trip.
    if preadv2(file, &mut [IoSliceMut::new(&mut buffer)], offset, ReadWriteFlags::NOWAIT) == Ok(length) {
        return Ok(buffer);
    }
    let _reservation = Reservation::of(length);
    let mut filled = 0;
    if Driver::of_this_thread() != Some(Driver::Uring) {
        let file = Arc::clone(file);
        return offload(move || {
            while let count @ 1.. = file.read_at(&mut buffer[filled..], offset + filled as u64)? {
                filled += count;
            }
            buffer.truncate(filled);
            Ok(buffer)
        })
        .await;
    }
    let file = on_ring(file)?;
    while filled < length {
        let (result, slice) = file.read_at(buffer.slice_mut(filled..length), offset + filled as u64).await;
        buffer = slice.into_inner();
        match result? {
            0 => break,
            count => filled += count,
        }
    }
    buffer.truncate(filled);
    Ok(buffer)
}

pub async fn write_at(file: &Arc<File>, offset: u64, data: Bytes) -> io::Result<()> {
    let _reservation = Reservation::of(data.len());
    if Driver::of_this_thread() == Some(Driver::Uring) {
        return on_ring(file)?.write_all_at(data, offset).await.0;
    }
    let file = Arc::clone(file);
    offload(move || file.write_all_at(&data, offset)).await
}

/// The ring gets a descriptor of its own, which it keeps until the kernel is done with it.
fn on_ring(file: &File) -> io::Result<monoio::fs::File> {
    monoio::fs::File::from_std(file.try_clone()?)
}
