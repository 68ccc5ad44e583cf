//! Whether a request may get an answer that is made for its sender alone.

use super::{Presented, cookies};
use crate::http::{Field, Name, split_once};

/// What makes a request personal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Credential {
    /// The field, or a login that the origin remembers for the connection.
    Authorization,
    /// One that is not known to serve analytics or advertising alone.
    Cookie,
    /// Another field, by its name.
    Field,
}

/// A set of kinds of credential.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Credentials(u8);

impl Credentials {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(0b111);

    pub fn has(self, kind: Credential) -> bool {
        self.0 & 1 << kind as u8 != 0
    }

    pub fn with(self, kind: Credential, is_member: bool) -> Self {
        Self(self.0 & !(1 << kind as u8) | u8::from(is_member) << kind as u8)
    }

    pub fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// The first of these that the origin will get with the request. Allocates nothing.
    #[inline]
    pub fn find_in(self, presented: &Presented<'_>) -> Option<Credential> {
        if self.has(Credential::Authorization) && presented.is_authorized() {
            Some(Credential::Authorization)
        } else if self.has(Credential::Cookie) && has_own_cookie(presented) {
            Some(Credential::Cookie)
        } else if self.has(Credential::Field) && has_credential_field(presented) {
            Some(Credential::Field)
        } else {
            None
        }
    }
}

fn has_credential_field(presented: &Presented<'_>) -> bool {
    let is_credential = |field: Field<'_>| field.name == Name::Other && names_credential(field.spelling);
    presented.believed_fields().any(is_credential)
}

/// Whether a field's name says that it holds a credential.
pub fn names_credential(name: &[u8]) -> bool {
    (0..name.len()).any(|start| {
        let words: &[&str] = match name[start].to_ascii_lowercase() {
            b'a' => &["auth"],
            b'b' => &["bearer"],
            b'c' => &["cert", "cookie", "credential", "csrf"],
            b'h' => &["hmac"],
            b'j' => &["jwt"],
            b'k' => &["key"],
            b'l' => &["login"],
            b'n' => &["nonce"],
            b'o' => &["oidc"],
            b'p' => &["passw"],
            b's' => &["secret", "sess", "signature"],
            b't' => &["ticket", "token"],
            b'x' => &["xsrf"],
            _ => &[],
        };
        let stands_here = |word: &&str| {
            name.get(start..start + word.len()).is_some_and(|part| part.eq_ignore_ascii_case(word.as_bytes()))
        };
        words.iter().any(stands_here)
    })
}

/// Whether it has any that the application itself may read.
fn has_own_cookie(presented: &Presented<'_>) -> bool {
    match presented.screening {
        Some(screening) => screening.has_own_cookie,
        None => !cookies::all(presented.fields()).all(is_for_analytics),
    }
}

pub(super) fn is_for_analytics(cookie: &[u8]) -> bool {
    let (name, value) = split_once(cookie, b'=');
    value.is_some() && is_analytics_name(name) && cookies::hidden_names(cookie).next().is_none()
}

pub(super) fn is_analytics_name(name: &[u8]) -> bool {
    let is_in_family = || {
        // Rails calls its own `_APPLICATION_session`.
        ANALYTICS_PREFIXES.iter().any(|prefix| name.starts_with(prefix.as_bytes()))
            && !name.ends_with(b"_session")
            && crate::http::is_token(name)
    };
    ANALYTICS_NAMES.iter().any(|known| known.as_bytes() == name) || is_in_family()
}

#[rustfmt::skip]
const ANALYTICS_NAMES: &[&str] = &[
    // Google
    "_ga", "_gid", "_gat", "__gads", "__gpi", "__eoi", "__gsas", "FPID", "FPLC", "FPAU", "FCNEC",
    "__utma", "__utmb", "__utmc", "__utmt", "__utmv", "__utmz",
    // Meta, Microsoft, TikTok, Pinterest, Snap, Reddit, LinkedIn, X
    "_fbp", "_fbc", "_uetsid", "_uetvid", "_uetmsclkid", "_clck", "_clsk", "_ttp", "_tt_enable_cookie",
    "_pin_unauth", "_epik", "_derived_epik", "_scid", "_scid_r", "_sctr", "_rdt_uuid", "li_fat_id", "_twclid",
    // HubSpot, Marketo, Klaviyo, Segment, Hotjar
    "__hstc", "__hssc", "__hssrc", "hubspotutk", "_mkto_trk", "__kla_id", "ajs_anonymous_id", "ajs_user_id",
    "_hjid", "_hjFirstSeen", "_hjTLDTest", "_hjAbsoluteSessionInProgress",
    // Adobe, Quantcast, Criteo, Chartbeat, Parse.ly
    "s_cc", "s_sq", "s_vi", "s_fid", "s_ecid", "__qca", "cto_bundle", "_cb", "_cb_svref", "_chartbeat2",
    "_parsely_visitor", "_parsely_session",
    // Jetpack and WooCommerce's attribution
    "tk_ai", "tk_or", "tk_lr", "tk_qs", "tk_r3d", "sbjs_session",
];

#[rustfmt::skip]
const ANALYTICS_PREFIXES: &[&str] = &[
    "_ga_", "_gat_", "_gac_", "_gcl_", "_dc_gtm_", "__utmt_", "_hjSession", "_hjIncludedIn", "_pk_id", "_pk_ses",
    "_pk_ref", "_ym_", "AMCV_", "AMCVS_", "amplitude_id", "sbjs_",
];

#[cfg(test)]
mod tests {
    use super::Credential::{Authorization, Cookie, Field};
    use super::*;
    use crate::policy::samples::Sample;

    #[test]
    fn what_makes_a_request_personal() {
        for (lines, expected) in [
            (
                include_str!("../../tests/browser-fields.txt")
                    .replace("Cookie", "Other")
                    .replace("Host", "Site")
                    .as_str(),
                None,
            ),
            ("Authorization: a", Some(Authorization)),
            ("Cookie:", None),
            ("Cookie: _ga=GA1.1.2; _ga_ABC=GS1; _fbp=1;", None),
            ("Cookie: __utmz=1.utmcsr=(direct)|utmccn=(direct)", None),
            ("Cookie: _ga=1; sid=2", Some(Cookie)),
            ("Cookie: _ga=1\nCookie: sid=2", Some(Cookie)),
            ("Cookie: _ga=1, sid=2", Some(Cookie)),
            ("Cookie: _ga_1 sid=2", Some(Cookie)),
            ("Cookie: _gallery=1", Some(Cookie)),
            ("Cookie: _ga_shop_session=1", Some(Cookie)),
            ("Cookie: _ga", Some(Cookie)),
            ("X-API-Key: a", Some(Field)),
            ("apikey: a", Some(Field)),
            ("PRIVATE-TOKEN: a", Some(Field)),
            ("X_Session_Id: a", Some(Field)),
            ("Cf-Access-Jwt-Assertion: a", Some(Field)),
            ("X-WP-Nonce: a", Some(Field)),
            // Neither reaches the origin.
            ("Proxy-Authorization: a", None),
            ("X-Token: a\nConnection: X-Token", None),
        ] {
            let sample = Sample::new(&format!("GET /\n{}", lines.trim_end()));
            assert_eq!(Credentials::ALL.find_in(&sample.presented()), expected, "{lines}");
        }
    }
}
