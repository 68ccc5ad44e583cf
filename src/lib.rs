//! The inside of the quickhit server. It is public only for the binary, the tests and the
//! benchmarks, and can change in any release.

#![doc(hidden)]

mod access;
mod admin;
pub mod cli;
pub mod config;
mod filter;
mod front;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
pub mod http;
mod origin;
pub mod policy;
pub mod route;
pub mod runtime;
pub mod serve;
pub mod server;
pub mod store;
mod telemetry;
