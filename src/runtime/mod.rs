//! Sockets, files, buffers, tasks, mailboxes and the clock. The only module that names monoio.

mod clock;
pub mod cpu;
mod deadline;
mod driver;
pub mod file;
pub mod file_status;
mod flight;
pub mod heap;
pub mod helpers;
pub mod identity;
mod incoming;
pub mod inherited;
mod input;
mod lent_buffers;
mod listener;
pub mod local_file;
mod mailbox;
mod mapping;
mod output;
mod queue;
pub mod resolver;
mod sealed_file;
pub mod secrets;
mod socket;
mod spool;
mod standing;
mod task;
mod tls;
pub mod transit;
mod watch;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub use clock::{Moment, Tick};
pub use deadline::{
    Cut, Expired, Until, expire_for_drain, expire_idle, sleep, until, until_or, until_or_shed,
};
pub use driver::{Driver, EventLoop, IoChoice, run_worker};
pub use flight::{Flight, Flights, Lead, Part, SharedFlight};
pub use incoming::{Incoming, ReceiveError};
pub use input::{BufferSize, Input};
pub use listener::{Listener, bind_group};
pub use mailbox::{Parker, Waiters, yield_to_others};
pub use mapping::Mapping;
pub use output::Output;
pub use queue::{Full, Queue};
pub use sealed_file::SealedFile;
pub use socket::{Hangup, Socket};
pub use spool::Spool;
pub use task::{Task, boxed, outlasting, spawn, start};
pub use tls::{Agreement, TlsNames};
pub use watch::Watch;

/// Sizes the pools of idle buffers that each worker keeps. They lie outside the memory for the cache.
pub fn size_pools(cache_bytes: u64, workers: usize) {
    let each = ((4 << 20) + cache_bytes / 32) / workers as u64;
    POOL_BYTES.store(each.clamp(1 << 20, 16 << 20) as usize, Relaxed);
}

/// For one worker: half for output, and a quarter for each size of input.
fn pool_bytes() -> usize {
    POOL_BYTES.load(Relaxed)
}

static POOL_BYTES: AtomicUsize = AtomicUsize::new(8 << 20);

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("Linux has a source of randomness");
    bytes
}
