//! mod_expires.

use std::sync::Arc;

use super::Context::Anywhere;
use super::{Context, Directive, directive};
use crate::config::values;
use crate::route::profile::{Lifetime, Overrides};

const INDEXES: Context = Anywhere(Overrides::INDEXES);
const DAY_SECONDS: u64 = 86_400;

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "ExpiresActive",
        "On|Off",
        INDEXES,
        "Add `Expires` and `max-age` to responses below 400 that have no `Expires`",
        |builder, words| {
            let on = values::switch(&words[0])?;
            builder.change(move |profile| profile.expiry.is_active = on)
        },
    ),
    directive(
        "ExpiresDefault",
        "LIFETIME",
        INDEXES,
        "`A3600`, `M3600`, or `\"access plus 1 month 2 days\"`. Times from modification are for local files only",
        |builder, words| {
            let lifetime = lifetime(&words[0])?;
            builder.change(move |profile| profile.expiry.default = Some(lifetime))
        },
    ),
    directive(
        "ExpiresByType",
        "TYPE LIFETIME",
        INDEXES,
        "The same for `image/png` or `image/*`",
        |builder, words| {
            let (media_type, lifetime) = (words[0].to_ascii_lowercase(), lifetime(&words[1])?);
            if !media_type.contains('/') {
                return Err(format!("{media_type:?} is not a media type such as text/css"));
            }
            builder.change(move |profile| {
                _ = Arc::make_mut(&mut profile.expiry.by_type).insert(media_type.clone(), lifetime)
            })
        },
    ),
];

/// Like httpd, it reads only as much of a word as tells it from the others.
fn lifetime(text: &str) -> Result<Lifetime, String> {
    let invalid = || format!("{text:?} is not a lifetime such as A3600 or \"access plus 1 hour\"");
    let lower = text.to_ascii_lowercase();
    let mut words = lower.split_whitespace().peekable();
    let (base, short) = words.next().and_then(|word| word.split_at_checked(1)).ok_or_else(invalid)?;
    let is_from_modification =
        values::one_of(base, &[("a", false), ("n", false), ("m", true)]).map_err(|_| invalid())?;
    let mut seconds = match short.parse::<u64>() {
        Ok(seconds) => seconds,
        Err(_) if !short.is_empty() && short.bytes().all(|byte| byte.is_ascii_alphabetic()) => 0,
        Err(_) => return Err(invalid()),
    };
    words.next_if(|word| word.starts_with('p'));
    while let Some(count) = words.next() {
        let (count, unit) = count.parse::<u64>().ok().zip(words.next()).ok_or_else(invalid)?;
        let units = [
            ("y", 365 * DAY_SECONDS),
            ("mo", 30 * DAY_SECONDS),
            ("w", 7 * DAY_SECONDS),
            ("d", DAY_SECONDS),
            ("h", 3600),
            ("mi", 60),
            ("s", 1),
        ];
        let (_, each) = units.iter().find(|(start, _)| unit.starts_with(start)).ok_or_else(invalid)?;
        seconds = seconds.saturating_add(count.saturating_mul(*each));
    }
    Ok(Lifetime { is_from_modification, seconds: seconds.min(i32::MAX as u64) as u32 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lifetimes() {
        for (text, is_from_modification, seconds) in [
            ("A300", false, 300),
            ("M0", true, 0),
            ("now", false, 0),
            ("access 1 week", false, 604_800),
            ("Access plus 1 day", false, 86_400),
            ("modification plus 1 month 2 minutes 3 s", true, 2_592_123),
            ("access plus 99999999999 years", false, i32::MAX as u32),
        ] {
            assert_eq!(lifetime(text), Ok(Lifetime { is_from_modification, seconds }), "{text}");
        }
        for text in
            ["", "A", "A1h", "A-1", "3600", "access plus 1", "access plus day", "access plus 1 m", "é"]
        {
            assert!(lifetime(text).is_err(), "{text}");
        }
    }
}
