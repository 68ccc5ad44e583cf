//! HTTP/1.1 and 1.0 (RFC 9112).

mod connection;
mod inlet;
mod outlet;
mod presence;

pub use connection::{serve, turn_away};
