//! HTTP/1.1 and 1.0 (RFC 9112).

mod connection;
mod sink;
mod source;

pub use connection::{serve, turn_away};
