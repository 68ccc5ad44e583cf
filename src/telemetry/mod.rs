//! What the server says about itself.

pub mod counters;
pub mod log;
pub mod output;
pub mod popular;
