//! Which requests go past the cache altogether.

use super::{Presented, Refusal, Rules, Wishes};
use crate::http::{Framing, Method, Name, uri};

/// Why the cache cannot answer this request, if it cannot. `scratch` saves an allocation.
pub fn bypass(
    presented: &Presented<'_>,
    wishes: &Wishes,
    rules: &Rules,
    scratch: &mut Vec<u8>,
) -> Option<Refusal> {
    let (head, fields) = (presented.request.head, presented.fields());
    if !covers(presented.request.target().path, rules, scratch) {
        Some(Refusal::Disabled)
    } else if wishes.no_store {
        Some(Refusal::RequestNoStore)
    } else if !matches!(head.method, Method::Get | Method::Head) {
        Some(Refusal::Method)
    } else if head.framing != Framing::EMPTY {
        // The origin might let the body shape the response, and the body is not in the key.
        Some(Refusal::RequestBody)
    } else if head.wants_websocket {
        Some(Refusal::Upgrade)
    } else if fields.has(Name::IfMatch) || fields.has(Name::IfUnmodifiedSince) {
        // Only the origin evaluates these (RFC 9111 section 4.3.2).
        Some(Refusal::Precondition)
    } else {
        None
    }
}

/// A path must pass both as it was sent and as the origin will probably read it, so that no other
/// spelling of a disabled path gets stored.
fn covers(path: &[u8], rules: &Rules, normalised: &mut Vec<u8>) -> bool {
    if rules.enabled.is_empty() && rules.disabled.is_empty() {
        return true;
    }
    uri::normalise_path(path, normalised);
    let as_sent = |prefix: &String| {
        let mut rest = uri::decoded(path);
        uri::decoded(prefix.as_bytes()).all(|byte| rest.next() == Some(byte))
    };
    let as_read = |prefix: &String| {
        let mut rest = normalised.iter();
        uri::decoded(prefix.as_bytes()).all(|byte| rest.next() == Some(&byte))
    };
    (rules.enabled.is_empty() || rules.enabled.iter().any(|prefix| as_sent(prefix) && as_read(prefix)))
        && !rules.disabled.iter().any(|prefix| as_sent(prefix) || as_read(prefix))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_slips_past_a_prefix() {
        let rules = Rules {
            enabled: vec!["/site".into()],
            disabled: vec!["/site/my%20admin".into()],
            ..Rules::default()
        };
        for (path, expected) in [
            ("/site/page", true),
            ("/sitemap", true),
            ("/other", false),
            ("/site/../other", false),
            ("/site/my%20admin/users", false),
            ("/site/%6dy%20admin", false),
            ("/site//my%20admin", false),
            ("/site/x/../my%20admin", false),
            ("/site/my%20admin/../page", false),
            ("*", false),
        ] {
            assert_eq!(covers(path.as_bytes(), &rules, &mut Vec::new()), expected, "{path}");
        }
    }
}
