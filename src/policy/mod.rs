//! RFC 9111 as pure functions. No I/O; time is an argument.

pub mod authorship;
pub mod browser;
pub mod conditions;
pub mod cookies;
mod directives;
mod freshness;
pub mod groups;
pub mod invalidation;
pub mod key;
mod names;
mod personal;
mod presented;
pub mod redirects;
mod refusal;
mod request_directives;
pub mod reuse;
mod rules;
pub mod scope;
pub mod screening;
pub mod slicing;
pub mod steering;
pub mod storability;
pub mod tags;
pub mod validation;
pub mod variance;
pub mod vary;

#[cfg(test)]
pub mod samples;

pub use freshness::{Freshness, Timing};
pub use names::NameList;
pub use personal::{Credential, Credentials};
pub use presented::{Presented, is_forwarding_claim};
pub use refusal::{REASONS, Refusal};
pub use request_directives::RequestDirectives;
pub use rules::{Pattern, Rules};
