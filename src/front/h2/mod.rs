//! HTTP/2, on the `h2` crate. Each stream becomes the same request that HTTP/1.1 would have made.

mod connection;
mod request;
mod sink;
mod source;
mod wire;

pub use connection::serve;
