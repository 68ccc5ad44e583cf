//! Whether a stored response may answer a request now (RFC 9111 sections 4 and 4.2.4, RFC 5861).

use super::{Freshness, Presented, RequestDirectives, Rules};
use crate::runtime::Tick;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    Fresh,
    /// Stale, within the request's `max-stale`.
    StaleAccepted,
    /// Stale, within `stale-while-revalidate`.
    StaleWhileRevalidating,
    /// Stale: the origin must be asked.
    Expired,
    /// Fresh, but the request demands more: the origin must be asked.
    Doubted,
    /// Not for this request at all, even after validation.
    Forbidden,
}

pub fn decide(
    freshness: &Freshness,
    presented: &Presented<'_>,
    directives: &RequestDirectives,
    now: Tick,
    rules: &Rules,
) -> Reuse {
    if freshness.barred.find_in(presented).is_some() {
        return Reuse::Forbidden;
    }
    let fresh = now < freshness.stale_at();
    let young_enough = directives.max_age.is_none_or(|limit| {
        // A reload cannot improve on an immutable response (RFC 8246).
        freshness.age_milliseconds(now) < milliseconds(limit) || (fresh && freshness.immutable)
    });
    let lasts =
        directives.min_fresh.is_none_or(|margin| now.0 + milliseconds(margin) < freshness.stale_at().0);
    let acceptable = young_enough && lasts && !directives.no_cache;
    if fresh {
        if acceptable { Reuse::Fresh } else { Reuse::Doubted }
    } else if !acceptable {
        Reuse::Expired
    } else if directives.max_age.is_none()
        && (directives.max_stale.is_none() || is_within(directives.max_stale, freshness, now, rules))
        && is_within(freshness.stale_while_revalidate_seconds, freshness, now, rules)
    {
        Reuse::StaleWhileRevalidating
    } else if is_within(directives.max_stale, freshness, now, rules) {
        Reuse::StaleAccepted
    } else {
        Reuse::Expired
    }
}

/// Whether an [`Reuse::Expired`] response may stand in while another request refreshes it.
pub fn during_refresh(
    freshness: &Freshness,
    directives: &RequestDirectives,
    now: Tick,
    rules: &Rules,
) -> bool {
    let content_with_stale = !directives.no_cache
        && directives.max_age.or(directives.min_fresh).or(directives.max_stale).is_none();
    // An origin that names a window has also said where it ends.
    let window = freshness.stale_while_revalidate_seconds.or(Some(u32::MAX));
    content_with_stale && is_within(window, freshness, now, rules)
}

/// Whether a response that needed validation may stand in for an origin that failed.
pub fn after_error(freshness: &Freshness, directives: &RequestDirectives, now: Tick, rules: &Rules) -> bool {
    let window = (freshness.stale_if_error_seconds.max(directives.stale_if_error))
        .or(rules.stale_on_error.then_some(u32::MAX));
    // Even against the request's `no-cache`: someone who reloads is not helped by an error page.
    window.is_some() && (now < freshness.stale_at() || is_within(window, freshness, now, rules))
}

/// Whether a response may answer a request that was waiting for it. It is newer than that request,
/// so the time that the origin took does not count against it.
pub fn after_waiting(
    freshness: &Freshness,
    presented: &Presented<'_>,
    directives: &RequestDirectives,
    now: Tick,
    rules: &Rules,
) -> bool {
    match decide(freshness, presented, directives, now, rules) {
        Reuse::Fresh | Reuse::StaleAccepted | Reuse::StaleWhileRevalidating => true,
        Reuse::Expired if freshness.never_stale => false,
        Reuse::Expired | Reuse::Doubted => {
            freshness.sent_fresh && !directives.no_cache && directives.min_fresh.is_none()
        }
        Reuse::Forbidden => false,
    }
}

fn is_within(window_seconds: Option<u32>, freshness: &Freshness, now: Tick, rules: &Rules) -> bool {
    !freshness.never_stale
        && now < freshness.stale_at() + rules.max_stale
        && window_seconds.is_some_and(|window| now.0 < freshness.stale_at().0 + milliseconds(window))
}

fn milliseconds(seconds: u32) -> i64 {
    i64::from(seconds) * 1000
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::samples::{self, NOW, Sample};
    use proptest::prelude::*;

    fn judge<T>(
        rule: impl Fn(&Freshness, &RequestDirectives, Tick, &Rules) -> T,
        response: &str,
        request: &str,
        age: i64,
    ) -> T {
        let rules = samples::rules();
        let directives =
            RequestDirectives::of(Sample::new(&format!("GET /\n{request}")).presented().fields(), &rules);
        let freshness = samples::freshness(&format!("Cache-Control: {response}"));
        rule(&freshness, &directives, Tick(NOW.tick.0 + age * 1000), &rules)
    }

    fn decision(response: &str, request: &str, age: i64) -> Reuse {
        let sample = Sample::new(&format!("GET /\n{request}"));
        judge(
            |freshness, directives, now, rules| {
                decide(freshness, &sample.presented(), directives, now, rules)
            },
            response,
            request,
            age,
        )
    }

    #[test]
    fn decisions() {
        use Reuse::*;
        for (response, request, age, expected) in [
            ("max-age=60", "A: 1", 59, Fresh),
            ("max-age=60", "A: 1", 60, Expired),
            ("max-age=60, no-cache", "A: 1", 0, Expired),
            ("max-age=60", "Authorization: a", 0, Forbidden),
            ("max-age=60, public", "Authorization: a", 0, Fresh),
            ("max-age=60", "Cookie: sid=1\nX-API-Key: 2", 0, Fresh),
            ("public\nContent-Type: image/png", "Cookie: sid=1\nX-API-Key: 2", 0, Fresh),
            ("public", "Cookie: _ga=1", 0, Expired),
            ("public", "Cookie: sid=1", 0, Forbidden),
            ("public\nVary: Cookie", "Cookie: sid=1", 0, Expired),
            ("public", "X-API-Key: 2", 0, Forbidden),
            ("public", "Authorization: a", 0, Forbidden),
            ("max-age=60", "Cache-Control: no-cache", 0, Doubted),
            ("max-age=60", "Pragma: no-cache", 0, Doubted),
            ("max-age=60", "Pragma: no-cache\nCache-Control: other", 0, Fresh),
            ("max-age=60", "Cache-Control: max-age=0", 0, Doubted),
            ("max-age=60", "Cache-Control: max-age=10", 9, Fresh),
            ("max-age=60", "Cache-Control: max-age=10", 11, Doubted),
            ("max-age=60, immutable", "Cache-Control: max-age=0", 9, Fresh),
            ("max-age=60, immutable", "Cache-Control: no-cache", 9, Doubted),
            ("max-age=60, immutable", "Cache-Control: max-age=0", 61, Expired),
            ("max-age=60", "Cache-Control: min-fresh=30", 29, Fresh),
            ("max-age=60", "Cache-Control: min-fresh=30", 31, Doubted),
            ("max-age=60", "Cache-Control: max-stale=10", 69, StaleAccepted),
            ("max-age=60", "Cache-Control: max-stale=10", 71, Expired),
            ("max-age=60", "Cache-Control: max-stale", 86_000, StaleAccepted),
            ("max-age=60", "Cache-Control: max-stale", 87_000, Expired),
            ("max-age=60", "Cache-Control: max-stale, max-age=65", 66, Expired),
            ("s-maxage=60", "Cache-Control: max-stale", 61, Expired),
            ("s-maxage=60, stale-while-revalidate=10", "A: 1", 69, StaleWhileRevalidating),
            ("max-age=60, stale-while-revalidate=10", "A: 1", 71, Expired),
            ("max-age=60, stale-while-revalidate=10", "Cache-Control: max-age=99", 61, Expired),
        ] {
            assert_eq!(decision(response, request, age), expected, "{response} | {request} | {age}");
        }
    }

    #[test]
    fn standing_in() {
        for (response, request, age, refresh, error) in [
            ("max-age=60", "A: 1", 1000, true, true),
            ("max-age=60", "A: 1", 90_000, false, false),
            ("max-age=60", "Cache-Control: no-cache", 61, false, true),
            ("max-age=60", "Cache-Control: max-age=0", 61, false, true),
            ("s-maxage=60", "A: 1", 61, false, false),
            ("s-maxage=60, stale-if-error=10", "A: 1", 69, true, true),
            ("max-age=60, stale-if-error=10", "A: 1", 71, true, false),
            ("max-age=60, stale-while-revalidate=10", "A: 1", 71, false, true),
        ] {
            let found =
                (judge(during_refresh, response, request, age), judge(after_error, response, request, age));
            assert_eq!(found, (refresh, error), "{response} | {request} | {age}");
        }
    }

    proptest! {
        #[test]
        fn nothing_lifts_a_ban_on_stale_content(
            ban in "no-cache|must-revalidate|proxy-revalidate",
            wish in "max-stale|stale-if-error=9999|max-age=9999|only-if-cached",
            age in 60_i64..200,
        ) {
            let response = format!("max-age=60, stale-while-revalidate=999, stale-if-error=999, {ban}");
            let request = format!("Cache-Control: {wish}");
            prop_assert_eq!(decision(&response, &request, age), Reuse::Expired);
            prop_assert!(!judge(during_refresh, &response, &request, age));
            prop_assert!(!judge(after_error, &response, &request, age));
        }
    }
}
