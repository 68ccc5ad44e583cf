//! HTTP/2, on the `h2` crate. Each stream becomes the same request that HTTP/1.1 would have made.

mod connection;
mod inlet;
mod outlet;
mod request;
mod wire;

pub use connection::serve;
