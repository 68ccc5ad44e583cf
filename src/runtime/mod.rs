//! Sockets, files, buffers, tasks, mailboxes and the clock. The only module that names monoio.

mod clock;
pub mod cpu;
mod deadline;
mod driver;
pub mod file;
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
mod standing;
mod task;
mod tls;
mod watch;

pub use clock::{Moment, Tick};
pub use deadline::{Expired, expire_idle, sleep, until, until_or_shed};
pub use driver::{Driver, IoChoice, run_worker};
pub use flight::{Flight, Flights, Lead, Part, SharedFlight};
pub use incoming::{Incoming, ReceiveError};
pub use input::{BufferSize, Input};
pub use listener::{Listener, bind_group};
pub use mailbox::{Parker, Waiters, yield_to_others};
pub use mapping::Mapping;
pub use output::Output;
pub use queue::{Full, Queue};
pub use sealed_file::SealedFile;
pub use socket::Socket;
pub use task::{Task, spawn, start};
pub use tls::TlsNames;
pub use watch::Watch;

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("Linux has a source of randomness");
    bytes
}
