//! Answering a request with the response to another query, where that says `No-Vary-Search`.

use super::Lookup;
use crate::filter;
use crate::http::{Name, ResponseHead, split_once};
use crate::policy::reuse::{self, Reuse};
use crate::policy::variance::Variance;
use crate::policy::{Refusal, redirects};
use crate::route::Reads;
use crate::runtime::Tick;
use crate::serve::Exchange;
use crate::serve::deliver::Report;
use crate::serve::response::{Held, Response};
use crate::store::{Entry, Ticket};

/// The origin speaks only for itself, and not for a rule that reads the query.
fn applies_to(exchange: &Exchange) -> bool {
    exchange.profile().rules.heeds_no_vary_search && !exchange.audience().reads().has(Reads::QUERY)
}

/// Nor does it speak for server-side includes, which can show the query.
fn variance_of(head: &ResponseHead, exchange: &Exchange) -> Option<Variance> {
    let fields = head.fields.view();
    let counts = fields.has(Name::NoVarySearch)
        && applies_to(exchange)
        && !redirects::is_redirect(head.status)
        && !filter::chain_for(head, exchange.route()).syntaxes.ssi;
    counts.then(|| Variance::of(fields))?
}

/// For a response that is about to be stored.
pub(super) fn enrol(head: &ResponseHead, exchange: &Exchange, ticket: &Ticket) -> Result<(), Refusal> {
    variance_of(head, exchange).map_or(Ok(()), |variance| ticket.enrol(exchange.key(), variance))
}

fn query_of(key: &[u8]) -> &[u8] {
    split_once(key, b'?').1.unwrap_or_default()
}

impl Lookup<'_> {
    /// After a search. A response is validated only for its own query, so another's must be fresh.
    pub(super) async fn answer_by_equivalent(&self) -> Option<Box<Response>> {
        let (exchange, own) = (self.exchange, self.found.entry.as_deref());
        let (profile, key) = (exchange.profile(), exchange.key().text);
        let is_fresh = |entry: &Entry| {
            reuse::decide(&entry.freshness, self.presented, &self.directives, Tick::now(), &profile.rules)
                == Reuse::Fresh
        };
        if !applies_to(exchange) || own.is_some_and(is_fresh) {
            return None;
        }
        for member in self.store.equivalents.of(key) {
            let other = self.store.key(&member.key);
            let found = match profile.outcome.uses_disk {
                true => self.store.search(other, self.presented).await,
                false => self.store.find(other, self.presented),
            };
            let report = if found.is_from_disk() { Report::DiskHit } else { Report::Hit };
            let will_do = |entry: &Entry| {
                member.vouches_for(entry)
                    && is_fresh(entry)
                    && !entry.is_sliced()
                    && own.is_none_or(|own| own.freshness.born < entry.freshness.born)
                    && variance_of(&entry.head(), exchange)
                        .is_some_and(|variance| variance.equates(query_of(key), query_of(other.text)))
            };
            if let Some(entry) = found.entry.filter(|entry| will_do(entry)) {
                entry.count_use();
                return Some(Response::stored(exchange, Held::complete(entry), report).into());
            }
        }
        None
    }
}
