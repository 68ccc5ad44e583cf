//! The record of all that the test has done to make a request fail. Nothing else excuses a failure.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::resource::Stamp;
use super::world::Question;
use crate::harness::PATIENCE;

/// The origin cannot see when the cache reads the end of a body that was cut. Until then, requests still join it.
const UNNOTICED: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    HangUp,
    ServerError,
    CutBody,
    /// No fault, unless a client is in the middle of another version: the rest of that is no longer to be had.
    SliceOf(Stamp),
}

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub cause: Cause,
    pub url: usize,
    /// The request that the fetch was made for.
    pub question: u64,
    at: Instant,
}

struct Outage {
    node: usize,
    ended: Option<Instant>,
}

#[derive(Default)]
pub struct Faults {
    injected: Mutex<VecDeque<Fault>>,
    outages: Mutex<Vec<Outage>>,
}

impl Faults {
    /// To be called before the cache can see the fault.
    pub fn record(&self, cause: Cause, url: usize, question: u64) {
        let mut injected = self.injected.lock().unwrap();
        while injected.front().is_some_and(|oldest| oldest.at.elapsed() > 2 * PATIENCE) {
            injected.pop_front();
        }
        injected.push_back(Fault { cause, url, question, at: Instant::now() });
    }

    /// Those in fetches of `url` that can have reached `question`. Of another's fetch that is only a cut body: a
    /// request that waited for a head in vain must fetch for itself.
    pub fn met_by(&self, question: &Question, url: usize) -> Vec<Fault> {
        let is_shared =
            |fault: &Fault| fault.cause == Cause::CutBody && question.began < fault.at + UNNOTICED;
        let is_met =
            |fault: &&Fault| fault.url == url && (fault.question == question.number || is_shared(fault));
        self.injected.lock().unwrap().iter().filter(is_met).copied().collect()
    }

    /// `restart` kills the node, and returns when it listens again.
    pub fn during_outage(&self, node: usize, restart: impl FnOnce()) {
        self.outages.lock().unwrap().push(Outage { node, ended: None });
        restart();
        self.outages.lock().unwrap().last_mut().unwrap().ended = Some(Instant::now());
    }

    /// Whether a connection that was opened then can have been to a process that has been killed.
    pub fn was_killed_since(&self, node: usize, opened: Instant) -> bool {
        let outages = self.outages.lock().unwrap();
        let last = outages.iter().rfind(|outage| outage.node == node);
        last.is_some_and(|outage| outage.ended.is_none_or(|ended| opened <= ended))
    }
}
