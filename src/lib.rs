//! The inside of the quickhit server. It is public only for the binary, the tests and the
//! benchmarks, and can change in any release.

#![doc(hidden)]

pub mod config;
pub mod http;
pub mod policy;
pub mod runtime;
mod telemetry;
