//! Purge requests: the PURGE method, and what it has in common with the admin port's.

mod fields;
mod method;
mod order;
mod refusal;
mod wildcard;

pub(super) use method::answer;
pub use order::Order;
pub use refusal::Refusal;
pub use wildcard::{OtherPattern, Reach};
