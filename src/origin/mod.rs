//! Where misses go: an HTTP/1.1 client with a pool of connections on each worker, or local files.

mod backend;
mod client;
mod error;
mod exchange;
pub mod files;
pub mod health;
mod pool;
mod resolver;
mod response;
mod strangers;

pub use backend::Backend;
pub use client::Client;
pub use error::OriginError;
pub use exchange::{Outgoing, Upload};
pub use pool::Pool;
use resolver::Addresses;
pub use response::{Body, Response};
pub use strangers::Strangers;
