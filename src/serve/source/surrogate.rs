//! Telling an origin that it may use ESI, and remembering where it did.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::codings::{Offer, PLAIN};
use crate::origin::FieldList;
use crate::policy::{Presented, steering};
use crate::serve::Exchange;

const SLOTS: usize = 4096;

/// The hashes of paths whose last response asked for ESI. Forgetting one can cost a second request.
static ESI_PATHS: [AtomicU64; SLOTS] = [const { AtomicU64::new(0) }; SLOTS];

fn slot_and_hash(exchange: &Exchange) -> (&'static AtomicU64, u64) {
    let hash = exchange.service.shared.store.key(&exchange.route().path).hash();
    (&ESI_PATHS[hash as usize % SLOTS], hash)
}

pub(super) fn has_asked_for_esi(exchange: &Exchange) -> bool {
    let (slot, hash) = slot_and_hash(exchange);
    slot.load(Relaxed) == hash
}

pub(super) fn note_esi(exchange: &Exchange, asks: bool) {
    let (slot, hash) = slot_and_hash(exchange);
    if asks != (slot.load(Relaxed) == hash) {
        slot.store(if asks { hash } else { 0 }, Relaxed);
    }
}

/// Whether a response that asks for ESI would get it.
pub(super) fn offers_esi(exchange: &Exchange) -> bool {
    let routed = &exchange.routed;
    routed.is_filtered
        && !routed.is_switching
        && exchange.profile().filters.offers_esi(exchange.route().name())
}

/// The operator's and ours, in one line, as some applications read no more. A client's own is left out.
#[inline]
pub(super) fn add_capabilities(
    exchange: &Exchange,
    presented: &Presented<'_>,
    offer: Offer<'_>,
    list: &mut FieldList<'_>,
) {
    let profile = exchange.profile();
    let has_edits = !(profile.request_edits.is_empty() && profile.early_edits.is_empty());
    if !profile.rules.steering.surrogate || !(has_edits || presented.is_filtered) {
        return;
    }
    // Markup in a compressed body calls for a second request.
    let can_expand = offers_esi(exchange) && (offer == PLAIN || exchange.can_be_repeated());
    let operators = presented.fields().spelt(steering::CAPABILITY_FIELD).filter(|_| has_edits);
    let all: Vec<_> = operators.chain(can_expand.then_some(steering::CAPABILITY)).collect();
    if !all.is_empty() {
        list.add(steering::CAPABILITY_FIELD, &all.join(&b", "[..]));
    }
}
