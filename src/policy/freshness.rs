//! How old a response is and how long it stays fresh (RFC 9111 section 4.2).

use std::time::Duration;

use super::directives::{Directives, SECONDS_LIMIT, delta_seconds};
use super::{Credential, Credentials, Rules};
use crate::http::{Fields, Name, date};
use crate::runtime::{Moment, Tick};

/// When a request left and its response came back.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub requested: Tick,
    pub received: Moment,
}

/// All that a hit needs to know about time, worked out once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Freshness {
    /// When the age was zero.
    pub born: Tick,
    pub lifetime_seconds: u32,
    pub stale_while_revalidate_seconds: Option<u32>,
    pub stale_if_error_seconds: Option<u32>,
    /// It had lifetime left when the origin sent it, however long that took.
    pub sent_fresh: bool,
    pub never_stale: bool,
    pub immutable: bool,
    /// It does not answer a request that has any of these.
    pub barred: Credentials,
}

impl Freshness {
    pub(super) fn new(
        fields: Fields<'_>,
        directives: &Directives,
        lifetime_seconds: u32,
        timing: Timing,
    ) -> Self {
        let upstream_age = i64::from(fields.members(Name::Age).next().and_then(delta_seconds).unwrap_or(0));
        let apparent_age = match timing.received.unix_seconds - date_of(fields, timing.received) {
            // Dates have whole seconds, so a difference of one is only rounding.
            ..=1 => 0,
            seconds => seconds,
        };
        let born =
            (timing.requested.0 - upstream_age * 1000).min(timing.received.tick.0 - apparent_age * 1000);
        let allows_stale = directives.stale_while_revalidate.or(directives.stale_if_error).is_some();
        Self {
            born: Tick(born),
            lifetime_seconds,
            stale_while_revalidate_seconds: directives.stale_while_revalidate,
            stale_if_error_seconds: directives.stale_if_error,
            sent_fresh: upstream_age.max(apparent_age) < lifetime_seconds.into(),
            never_stale: directives.no_cache
                || directives.must_revalidate
                || directives.proxy_revalidate
                || (directives.s_maxage.is_some() && !allows_stale),
            immutable: directives.immutable,
            barred: Credentials::NONE.with(Credential::Authorization, !directives.allow_authorization()),
        }
    }

    /// Of a response that is not stored, and so has only an age.
    pub fn unstored(fields: Fields<'_>, timing: Timing) -> Self {
        Self::new(fields, &Directives::default(), 0, timing)
    }

    pub(super) fn age_milliseconds(&self, now: Tick) -> i64 {
        (now.0 - self.born.0).max(0)
    }

    /// The value of `Age`.
    pub fn age_seconds(&self, now: Tick) -> u32 {
        (self.age_milliseconds(now) / 1000).min(SECONDS_LIMIT.into()) as u32
    }

    /// Negative once stale.
    pub fn ttl_seconds(&self, now: Tick) -> i64 {
        i64::from(self.lifetime_seconds) - i64::from(self.age_seconds(now))
    }

    pub fn stale_at(&self) -> Tick {
        self.born + Duration::from_secs(self.lifetime_seconds.into())
    }
}

/// The response's `Date`, or when it arrived if that is missing or invalid.
pub(super) fn date_of(fields: Fields<'_>, received: Moment) -> i64 {
    date_in(fields, Name::Date, received).unwrap_or(received.unix_seconds)
}

pub(super) fn date_in(fields: Fields<'_>, name: Name, now: Moment) -> Option<i64> {
    date::parse(fields.only(name)?, now.unix_seconds)
}

/// The lifetime that the origin gave, in seconds (section 4.2.1).
pub(super) fn explicit_lifetime(
    fields: Fields<'_>,
    directives: &Directives,
    received: Moment,
) -> Option<u32> {
    directives.s_maxage.or(directives.max_age).or_else(|| {
        (!directives.targeted && fields.has(Name::Expires)).then(|| {
            // An invalid or repeated `Expires` is in the past (section 5.3).
            date_in(fields, Name::Expires, received)
                .map_or(0, |expires| saturate(expires - date_of(fields, received)))
        })
    })
}

/// A share of the time since `Last-Modified`, in seconds (section 4.2.2).
pub(super) fn heuristic_lifetime(fields: Fields<'_>, received: Moment, rules: &Rules) -> Option<u32> {
    let unchanged_seconds = date_of(fields, received) - date_in(fields, Name::LastModified, received)?;
    let share = saturate((unchanged_seconds as f64 * rules.last_modified_factor) as i64);
    Some(
        share
            .max(whole_seconds(rules.min_heuristic_lifetime))
            .min(whole_seconds(rules.max_heuristic_lifetime)),
    )
}

pub(super) fn whole_seconds(duration: Duration) -> u32 {
    duration.as_secs().min(SECONDS_LIMIT.into()) as u32
}

fn saturate(seconds: i64) -> u32 {
    seconds.clamp(0, SECONDS_LIMIT.into()) as u32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::samples::{self, NOW, date};
    use proptest::prelude::*;

    fn age_on_arrival(lines: &str) -> u32 {
        samples::freshness(&format!("Cache-Control: max-age=60\n{lines}")).age_seconds(NOW.tick)
    }

    #[test]
    fn the_upstream_age_counts() {
        for (value, age) in [
            ("59", 59),
            ("7, 9000", 7),
            ("7\nAge: 9000", 7),
            ("99999999999999999999999", SECONDS_LIMIT),
            ("abc", 0),
            ("-7", 0),
            ("7.0", 0),
            ("7;a=b", 0),
        ] {
            assert_eq!(age_on_arrival(&format!("Age: {value}")), age, "{value}");
        }
    }

    #[test]
    fn the_age_is_the_larger_of_date_and_age() {
        assert_eq!(age_on_arrival(&format!("Date: {}\nAge: 10", date(-30))), 30);
        assert_eq!(age_on_arrival(&format!("Date: {}\nAge: 40", date(-30))), 40);
        assert_eq!(age_on_arrival(&format!("Date: {}", date(30))), 0);
        assert_eq!(age_on_arrival(&format!("Date: {}", date(-1))), 0);
    }

    #[test]
    fn the_wait_for_the_origin_counts() {
        let response = samples::response(200, "Age: 1");
        let timing = Timing { requested: Tick(NOW.tick.0 - 5000), received: NOW };
        let freshness = Freshness::new(response.fields.view(), &Directives::default(), 3, timing);
        assert_eq!((freshness.age_seconds(NOW.tick), freshness.sent_fresh), (6, true));
    }

    #[test]
    fn lifetimes_in_order_of_rank() {
        let (soon, late) = (date(10), date(100));
        for (lines, lifetime) in [
            ("CDN-Cache-Control: max-age=1\nCache-Control: s-maxage=2".to_owned(), 1),
            ("Cache-Control: max-age=3, s-maxage=2".to_owned(), 2),
            (format!("Cache-Control: max-age=3\nExpires: {late}"), 3),
            (format!("Expires: {late}\nDate: {soon}"), 90),
            (format!("Expires: {late}\nDate: junk"), 100),
            (format!("Expires: {soon}\nDate: {late}"), 0),
            (format!("Expires: {late}\nExpires: {late}"), 0),
            ("Expires: 0".to_owned(), 0),
            ("Expires: Fri, 31 Dec 9999 23:59:59 GMT".to_owned(), SECONDS_LIMIT),
            (format!("Last-Modified: {}", date(-1000)), 100),
            (format!("Last-Modified: {}", date(-100_000_000)), 86_400),
            (format!("Last-Modified: {late}"), 0),
            (format!("CDN-Cache-Control: public\nExpires: {soon}\nContent-Type: text/css"), 3600),
            ("Cache-Control: max-age=60, no-cache".to_owned(), 0),
        ] {
            assert_eq!(samples::freshness(&lines).lifetime_seconds, lifetime, "{lines}");
        }
    }

    proptest! {
        #[test]
        fn age_and_ttl_add_up_and_never_run_back(age: u64, max_age: u64, skew in -1_i64 << 35..1 << 35, wait in 0_i64..1 << 40) {
            let lines = format!("Cache-Control: max-age={max_age}\nAge: {age}\nDate: {}", date(skew));
            let freshness = samples::freshness(&lines);
            let later = Tick(NOW.tick.0 + wait);
            prop_assert!(u64::from(freshness.age_seconds(NOW.tick)) >= age.min(SECONDS_LIMIT.into()));
            prop_assert!(freshness.age_seconds(later) >= freshness.age_seconds(NOW.tick));
            prop_assert_eq!(freshness.ttl_seconds(later) > 0, later < freshness.stale_at());
        }
    }
}
