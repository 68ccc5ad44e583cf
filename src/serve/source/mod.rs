//! Where a response comes from when the cache has none: an origin, a file, a page of our own, or a tunnel.

pub(super) mod codings;
pub(super) mod file;
mod gathering;
pub(super) mod origin;
mod page;
pub(super) mod pass;
pub(super) mod recognition;
mod restored;
mod surrogate;
pub(super) mod tunnel;

pub use page::Page;
