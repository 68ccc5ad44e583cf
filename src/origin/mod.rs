//! Where misses go: an HTTP/1.1 client with a pool of connections on each worker, or local files.

mod backend;
mod client;
mod error;
mod exchange;
pub mod files;
pub mod health;
mod login_schemes;
mod logins;
mod pool;
mod remote;
mod request;
mod response;
mod strangers;
mod trust;

use crate::runtime::resolver::Addresses;
pub use backend::Backend;
pub use client::Client;
pub use error::OriginError;
pub use exchange::{Awaited, Upload};
pub use login_schemes::{has_connection_login, is_ntlm_message};
pub use logins::{Caller, Logins, Owner};
pub use pool::Pool;
pub use request::{FieldList, Host, Progress, Request, RequestBody, Session, Stage};
pub use response::{Body, Response};
pub use strangers::{Strangers, Terms};
pub use trust::load_system_roots;
