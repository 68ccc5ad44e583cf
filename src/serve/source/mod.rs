//! Where a response comes from when the cache has none: an origin, a file, a page of our own, or a tunnel.

pub(super) mod codings;
pub(super) mod file;
mod gathering;
mod html;
pub(super) mod origin;
mod page;
pub(super) mod pass;
pub(super) mod recognition;
mod restored;
mod sessions;
pub(super) mod status;
mod surrogate;
pub(super) mod tunnel;

pub use page::Page;
