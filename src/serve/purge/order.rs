//! All that one purge request asks for, and what its sender is told.

use std::ops::Range;

use crate::serve::Shared;
use crate::store::inspect::Presence;
use crate::store::{Purge, PurgeError};

#[derive(Default)]
pub struct Order {
    purges: Vec<Purge>,
    /// For each single URL that was named, its purges: one for each key that it could have.
    urls: Vec<Range<usize>>,
}

impl Order {
    /// Purges of tags, of prefixes or of everything, which do not search.
    pub fn add(&mut self, purges: impl IntoIterator<Item = Purge>) {
        self.purges.extend(purges);
    }

    /// The purges of one URL.
    pub fn add_url(&mut self, purges: impl IntoIterator<Item = Purge>) {
        let start = self.purges.len();
        self.purges.extend(purges);
        self.urls.push(start..self.purges.len());
    }

    pub fn len(&self) -> usize {
        self.purges.len()
    }

    pub fn is_empty(&self) -> bool {
        self.purges.is_empty()
    }

    /// Returns what to tell the client.
    pub async fn carry_out(&self, shared: &Shared) -> Result<String, PurgeError> {
        let urls: Vec<_> = self.urls.iter().map(|range| &self.purges[range.clone()]).collect();
        let presences = shared.store.presences(&urls).await;
        let done = shared.purge(&self.purges).await?;
        let remarks = remarks(&presences, shared.store.shared.is_some());
        Ok(if remarks.is_empty() { done } else { format!("{done} ({})", remarks.join("; ")) })
    }
}

/// None if something was stored for every URL.
fn remarks(presences: &[Presence], has_shared_tier: bool) -> Vec<String> {
    let urls_that_are = |kind: Presence| {
        let count = presences.iter().filter(|presence| **presence == kind).count();
        match (count, presences.len()) {
            (0, _) => None,
            (_, 1) => Some("this URL".to_owned()),
            (count, total) => Some(format!("{count} of {total} URLs")),
        }
    };
    let place = if has_shared_tier { " on this node" } else { "" };
    let mut remarks = Vec::new();
    if let Some(urls) = urls_that_are(Presence::Absent) {
        remarks.push(format!("nothing was stored{place} for {urls}"));
    }
    if let Some(urls) = urls_that_are(Presence::Unknown) {
        remarks.push(format!("it is not known whether anything was stored{place} for {urls}"));
    }
    if has_shared_tier && !remarks.is_empty() {
        remarks.push("the shared cache and other nodes were not searched".into());
    }
    remarks
}
