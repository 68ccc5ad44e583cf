//! HTTP/2 (RFC 9113). `session` is the protocol, with no I/O, and `connection` runs it on a socket.

mod allowance;
mod backlog;
mod connection;
mod frame;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzzing;
mod hpack;
mod inlet;
mod outlet;
mod priority;
mod requests;
mod sender;
mod session;
mod stream;
mod upload;
mod watch;

pub use connection::{Shared, serve};
pub(super) use frame::PREFACE;
