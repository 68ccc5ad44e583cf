//! Where misses go: an HTTP/1.1 client with a pool of connections on each worker.

mod error;
mod exchange;
mod pool;
mod resolver;
mod response;

pub use error::OriginError;
pub use exchange::{Outgoing, Upload};
pub use pool::Client;
pub use resolver::Addresses;
pub use response::{Body, Response};
