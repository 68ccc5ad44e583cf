//! Which requests go past the cache altogether.

use super::{Presented, Refusal, RequestDirectives};
use crate::http::{Framing, Method, Name};

/// Why the cache cannot answer this request, if it cannot.
pub fn bypass(presented: &Presented<'_>, directives: &RequestDirectives) -> Option<Refusal> {
    let (head, fields) = (presented.request.head, presented.fields());
    if let Some(refusal) = presented.screening.and_then(|screening| screening.bypass) {
        Some(refusal)
    } else if directives.no_store {
        Some(Refusal::RequestNoStore)
    } else if !matches!(head.method, Method::Get | Method::Head) {
        Some(Refusal::Method)
    } else if head.framing != Framing::EMPTY {
        // The origin might let the body shape the response, and the body is not in the key.
        Some(Refusal::RequestBody)
    } else if presented.is_switching {
        Some(Refusal::Upgrade)
    } else if fields.has(Name::IfMatch) || fields.has(Name::IfUnmodifiedSince) {
        // Only the origin evaluates these (RFC 9111 section 4.3.2).
        Some(Refusal::Precondition)
    } else {
        None
    }
}
