//! The record of purges that were not carried out. Most senders take any answer for success.

use std::fmt::Display;

use crate::telemetry::counters::{self, Event};
use crate::telemetry::log::Throttle;

/// Each kind has an allowance of its own, so that strangers cannot crowd out the site's own failures.
static FORBIDDEN_LINES: Throttle = Throttle::per_minute(10);
static NOT_UNDERSTOOD_LINES: Throttle = Throttle::per_minute(120);
static FAILED_LINES: Throttle = Throttle::per_minute(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Forbidden,
    NotUnderstood,
    /// The store could not take it, or could not confirm it.
    Failed,
}

impl Refusal {
    /// Of an answer that is no success.
    pub fn of_status(status: u16) -> Self {
        match status {
            401 | 403 => Self::Forbidden,
            500.. => Self::Failed,
            _ => Self::NotUnderstood,
        }
    }

    /// Whatever `subject` and `cause` repeat of the request must be quoted.
    pub fn record(self, subject: impl Display, cause: impl Display) {
        let (event, throttle) = match self {
            Self::Forbidden => (Event::PurgeForbidden, &FORBIDDEN_LINES),
            Self::NotUnderstood => (Event::PurgeNotUnderstood, &NOT_UNDERSTOOD_LINES),
            Self::Failed => (Event::PurgeFailed, &FAILED_LINES),
        };
        counters::count(event, 1);
        if let Some(omitted) = throttle.admit() {
            tracing::warn!("refused {subject}: {cause}{omitted}");
        }
    }
}
