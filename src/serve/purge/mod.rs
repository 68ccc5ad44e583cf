//! Purges by requests to the main port and by responses, and what they have in common with the admin port's.

pub(super) mod carried;
mod fields;
mod method;
mod order;
mod pattern;
mod refusal;
mod sender;
mod wildcard;

pub(super) use method::answer;
pub use order::Order;
pub use refusal::Refusal;
pub(super) use sender::{is_accepted, is_request, overrules_stored};
pub use wildcard::{OtherPattern, Reach};
