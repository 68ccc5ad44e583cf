//! Where misses go: an HTTP/1.1 client with a pool of connections on each worker, or local files.

mod error;
mod exchange;
pub mod files;
mod pool;
mod resolver;
mod response;

pub use error::OriginError;
pub use exchange::{Outgoing, Upload};
pub use pool::Client;
pub use resolver::Addresses;
pub use response::{Body, Response};
