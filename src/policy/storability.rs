//! Whether a response may be stored, and on what terms (RFC 9111 section 3).

use super::authorship::{self, Author};
use super::directives::{Directive, Directives};
use super::freshness::{explicit_lifetime, heuristic_lifetime, whole_seconds};
use super::{
    Credential, Credentials, Freshness, Presented, Refusal, Rules, Timing, cookies, invalidation, redirects,
    screening, vary,
};
use crate::http::uri::Target;
use crate::http::{Field, Fields, Method, Name, ResponseHead, media_type, split_once};
use crate::runtime::Moment;

pub struct Terms {
    pub freshness: Freshness,
    withheld: Vec<Vec<u8>>,
    /// Not even the client that caused the fetch gets its `Set-Cookie`.
    pub drops_cookies: bool,
}

impl Terms {
    /// Whether a field is for the client that caused the fetch alone.
    pub fn withholds(&self, field: &Field<'_>, rules: &Rules) -> bool {
        is_withheld(field, &self.withheld, rules)
    }
}

fn is_withheld(field: &Field<'_>, named: &[Vec<u8>], rules: &Rules) -> bool {
    // Without these two, the stored body would be misread or given to the wrong request.
    !matches!(field.name, Name::Vary | Name::ContentEncoding)
        && (named.iter().any(|name| field.is(name))
            || rules.ignored_headers.iter().any(|name| field.is(name.as_bytes())))
}

/// `key` is where the response would be stored.
pub fn assess(
    response: &ResponseHead,
    presented: &Presented<'_>,
    key: &[u8],
    timing: Timing,
    rules: &Rules,
) -> Result<Terms, Refusal> {
    let (status, fields) = (response.status, response.fields.view());
    let directives = Directives::of(fields);
    let keeps = |name| {
        fields.has(name)
            && fields
                .iter()
                .any(|field| field.name == name && !is_withheld(&field, &directives.withheld, rules))
    };
    let explicit = explicit_lifetime(fields, &directives, timing.received);

    let method = presented.request.head.method;
    let answers_get = matches!(method, Method::Get | Method::Head)
        || (explicit.is_some() && invalidation::is_post_of_own_url(presented, response));
    if !answers_get || presented.screening.is_some_and(|screening| screening.lets_ignored_pass) {
        return Err(Refusal::Method);
    }
    let is_refused = rules.refused_statuses.iter().any(|statuses| statuses.contains(&status));
    if !may_be_stored(status) || is_refused || (directives.must_understand && !is_understood(status)) {
        return Err(Refusal::Status(status));
    }
    if redirects::leads_to_itself(response, presented) {
        return Err(Refusal::RedirectLoop);
    }
    if directives.no_store && !directives.must_understand && !rules.store_no_store {
        return Err(Refusal::NoStore);
    }
    if directives.is_for_one_visitor || (directives.private && !rules.store_private) {
        return Err(Refusal::Private);
    }
    // Two fields disagree, so the page must show no sign of being somebody's.
    if directives.has_lifted_ban && (presented.is_personal() || fields.has(Name::SetCookie)) {
        return Err(if presented.is_personal() { Refusal::Personal } else { Refusal::SetCookie });
    }
    if vary::matches_nothing(fields) {
        return Err(Refusal::VaryStar);
    }
    if is_for_other_variant(fields, presented, rules) {
        return Err(Refusal::OtherVariant);
    }
    let mut author = Author::of(response, &directives, presented, timing.received);
    let drops_cookies =
        rules.strips_set_cookie && author == Author::Origin && explicit > Some(0) && !directives.no_cache;
    if keeps(Name::SetCookie) && !rules.store_set_cookie && !drops_cookies {
        return Err(Refusal::SetCookie);
    }
    if is_event_stream(fields) {
        return Err(Refusal::EventStream);
    }

    let lifetime = match explicit {
        None if !rules.heuristic_statuses.contains(&status) => return Err(Refusal::Status(status)),
        _ if directives.no_cache => 0,
        Some(lifetime) => lifetime,
        None if let Some(lifetime) = operator_lifetime(fields, key, rules) => {
            author = Author::Operator;
            lifetime
        }
        None => guess_lifetime(response, key, timing, rules)?,
    };
    let page_limit = rules.max_page_lifetime.filter(|_| !authorship::is_asset(fields));
    let lifetime =
        rules.max_lifetime.into_iter().chain(page_limit).map(whole_seconds).fold(lifetime, u32::min);
    let mut freshness = Freshness::new(fields, &directives, lifetime, timing);
    if freshness.barred.find_in(presented).is_some() {
        return Err(Refusal::Authorization);
    }
    let stale_use = freshness.stale_while_revalidate_seconds.max(freshness.stale_if_error_seconds);
    // "Expired already" is how many sites mark a page that was made for one user.
    let is_expired_already = lifetime == 0 && stale_use.is_none();
    if author != Author::Origin || is_expired_already {
        let varies_on_cookie = vary::names(fields, rules).any(|name| Name::of(name) == Name::Cookie);
        let credentials = Credentials::ALL.with(Credential::Cookie, !varies_on_cookie);
        if let Some(credential) = credentials.find_in(presented) {
            check_personal(response, author, credential, rules)?;
            freshness.never_stale |= is_expired_already;
        }
        if author == Author::Guess && !authorship::is_asset(fields) {
            freshness.barred = freshness.barred.and(credentials);
        }
    }
    freshness.never_stale |= author == Author::Guess && forbids_guess(fields);
    let useful = lifetime > 0
        || keeps(Name::ETag)
        || keeps(Name::LastModified)
        || (stale_use > Some(0) && !freshness.never_stale);
    if !useful && !rules.store_expired {
        return Err(Refusal::Expired);
    }
    Ok(Terms { freshness, withheld: directives.withheld, drops_cookies })
}

fn is_for_other_variant(response: Fields<'_>, presented: &Presented<'_>, rules: &Rules) -> bool {
    let differs = |name: &String| {
        let sent = presented.fields().spelt(name.as_bytes());
        sent.clone().next().is_some() && sent.ne(response.spelt(name.as_bytes()))
    };
    rules.echoed_headers.iter().any(differs) || cookies::changes_selection(response, presented, rules)
}

/// For a response that states none. A page with a query is often one visitor's, or has an effect.
fn operator_lifetime(response: Fields<'_>, key: &[u8], rules: &Rules) -> Option<u32> {
    let names_page = |parameter: &[u8]| {
        rules.page_parameters.has(split_once(parameter, b'=').0) && !parameter.contains(&b';')
    };
    let lifetime = match (rules.page_lifetime, rules.asset_lifetime) {
        (page, asset) if (page.is_zero() && asset.is_zero()) || forbids_guess(response) => return None,
        (_, asset) if authorship::is_asset(response) => asset,
        (page, _) if screening::parameters(Target::parse(key)).all(names_page) => page,
        _ => return None,
    };
    Some(whole_seconds(lifetime)).filter(|seconds| *seconds > 0)
}

/// Whether the answer to a personal request may be stored, although the origin gave it no time to be shared in.
fn check_personal(
    response: &ResponseHead,
    author: Author,
    credential: Credential,
    rules: &Rules,
) -> Result<(), Refusal> {
    let fields = response.fields.view();
    match (author, credential) {
        (Author::Guess, Credential::Cookie) => Err(Refusal::Cookie),
        (Author::Operator, _)
            if authorship::is_asset(fields) && !authorship::is_marked_by_origin(response, rules) =>
        {
            Ok(())
        }
        // A date does not say whose page it is, so the origin would confirm this one to anybody.
        (Author::Origin, _) if fields.has(Name::ETag) || !fields.has(Name::LastModified) => Ok(()),
        (Author::Origin, _) if authorship::is_asset(fields) => Ok(()),
        (_, Credential::Authorization) => Err(Refusal::Authorization),
        _ => Err(Refusal::Personal),
    }
}

/// Whether a response states its lifetime, so that none has to be guessed.
pub fn has_explicit_lifetime(fields: Fields<'_>, timing: Timing) -> bool {
    explicit_lifetime(fields, &Directives::of(fields), timing.received).is_some()
}

/// The requests that a stored response with these fields does not answer.
pub fn barred_by(fields: Fields<'_>) -> Credentials {
    let directives = Directives::of(fields);
    let is_guessed = explicit_lifetime(fields, &directives, Moment::default()).is_none();
    if is_guessed && !authorship::is_asset(fields) {
        return Credentials::ALL;
    }
    Credentials::NONE.with(Credential::Authorization, !directives.allow_authorization())
}

/// Whether any of its fields, for caches or for browsers, calls some of it private.
pub fn is_private(fields: Fields<'_>) -> bool {
    Directives::of(fields).private || Directive::all(fields).any(|directive| directive.is("private"))
}

/// Whether the origin wants to be asked for each request.
pub fn needs_validation(fields: Fields<'_>) -> bool {
    let directives = Directives::of(fields);
    directives.no_cache || explicit_lifetime(fields, &directives, Moment::default()) == Some(0)
}

/// Checks a body's whole length against the operator's limits.
pub fn check_length(length: u64, rules: &Rules) -> Result<(), Refusal> {
    if length < rules.min_body_bytes {
        Err(Refusal::TooSmall)
    } else if rules.max_body_bytes.is_some_and(|limit| length > limit) {
        Err(Refusal::TooLarge)
    } else {
        Ok(())
    }
}

/// The lifetime of a response that states none.
fn guess_lifetime(
    response: &ResponseHead,
    key: &[u8],
    timing: Timing,
    rules: &Rules,
) -> Result<u32, Refusal> {
    let fields = response.fields.view();
    if key.contains(&b'?') {
        return Err(Refusal::Query);
    }
    if forbids_guess(fields) {
        return Ok(0);
    }
    if let Some(lifetime) = heuristic_lifetime(fields, timing.received, rules) {
        return Ok(lifetime);
    }
    if response.status == 200 && !fields.has(Name::ETag) && !rules.store_without_validator {
        return Err(Refusal::NoValidator);
    }
    // Frameworks put an ETag on everything, including what changes with each request.
    let wants_default = rules.has_chosen_default_lifetime || rules.store_without_validator;
    if fields.has(Name::ETag) && !wants_default && !authorship::is_asset(fields) {
        return Ok(0);
    }
    Ok(whole_seconds(rules.default_lifetime))
}

fn forbids_guess(fields: Fields<'_>) -> bool {
    fields.lists(Name::Pragma, b"no-cache")
}

/// 206, 304, 412, 416 and 417 answer one request's fields, not its URL. RFC 6585 bans its four.
fn may_be_stored(status: u16) -> bool {
    matches!(status, 200..=599) && !matches!(status, 206 | 304 | 412 | 416 | 417 | 428 | 429 | 431 | 511)
}

/// The statuses of RFC 9110, and 451.
fn is_understood(status: u16) -> bool {
    matches!(status, 200..=205 | 300..=303 | 307 | 308 | 400..=415 | 421 | 422 | 426 | 451 | 500..=505)
}

fn is_event_stream(fields: Fields<'_>) -> bool {
    fields
        .first(Name::ContentType)
        .is_some_and(|value| media_type(value).eq_ignore_ascii_case(b"text/event-stream"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::samples::{self, Sample};

    fn refusal(request: &str, status: u16, lines: &str) -> Option<Refusal> {
        Sample::new(request).assess(&samples::response(status, lines)).err()
    }

    #[test]
    fn by_response() {
        use Refusal::*;
        for (status, lines, expected) in [
            (200, "Cache-Control: max-age=60", None),
            (599, "Cache-Control: max-age=60", None),
            (206, "Cache-Control: max-age=60", Some(Status(206))),
            (429, "Cache-Control: max-age=60", Some(Status(429))),
            (404, "ETag: \"a\"", Some(Status(404))),
            (301, "Location: /elsewhere", None),
            (301, "Location: /", Some(RedirectLoop)),
            (200, "Server: a", Some(NoValidator)),
            (200, "Cache-Control: max-age=60, No-Store", Some(NoStore)),
            (200, "Cache-Control: max-age=60, no-store, must-understand", None),
            (599, "Cache-Control: max-age=60, no-store, must-understand", Some(Status(599))),
            (200, "Cache-Control: max-age=60, public, private", Some(Private)),
            (200, "Cache-Control: no-store\nCDN-Cache-Control: max-age=60", None),
            (200, "Cache-Control: max-age=60\nCDN-Cache-Control: private", Some(Private)),
            (200, "Cache-Control: max-age=60\nVary: a\nVary: , *", Some(VaryStar)),
            (200, "Cache-Control: max-age=60\nVary: a b", Some(VaryStar)),
            (200, "Cache-Control: max-age=60, public\nSet-Cookie: a", Some(SetCookie)),
            (200, "Cache-Control: max-age=60, no-cache=\"set-cookie\"\nSet-Cookie: a", None),
            (200, "Cache-Control: max-age=60\nContent-Type: text/event-stream; a=b", Some(EventStream)),
            (200, "Cache-Control: max-age=0", Some(Expired)),
            (200, "Cache-Control: no-cache", Some(Expired)),
            (200, "Cache-Control: no-cache\nETag: \"a\"", None),
            (200, "Cache-Control: max-age=0, stale-while-revalidate=9", None),
        ] {
            assert_eq!(refusal("GET /", status, lines), expected, "{status} {lines}");
        }
    }

    #[test]
    fn by_request() {
        use Refusal::*;
        for (request, lines, expected) in [
            ("GET /\nAuthorization: a", "Cache-Control: max-age=60", Some(Authorization)),
            ("GET /\nAuthorization: a", "Cache-Control: max-age=60, proxy-revalidate", Some(Authorization)),
            ("GET /\nAuthorization: a", "Cache-Control: max-age=60, public", None),
            ("GET /\nAuthorization: a", "Cache-Control: max-age=60, must-revalidate", None),
            ("GET /\nAuthorization: a", "Cache-Control: s-maxage=60", None),
            ("GET /?a", "ETag: \"a\"", Some(Query)),
            ("GET /?a", "Cache-Control: max-age=60", None),
            ("GET /\nCookie: a", "ETag: \"a\"", Some(Cookie)),
            ("GET /\nCookie: a", "ETag: \"a\"\nVary: cookie", None),
            ("GET /\nCookie: a", "Cache-Control: max-age=60", None),
            ("GET /\nCookie: _ga=1", "ETag: \"a\"", None),
            ("GET /\nCookie: a", "Last-Modified: Sun, 06 Nov 1994 08:49:37 GMT", Some(Cookie)),
            ("GET /\nCookie: a", "ETag: \"a\"\nContent-Type: text/css", Some(Cookie)),
            ("GET /\nCookie: a", "Cache-Control: no-cache\nETag: \"a\"", None),
            (
                "GET /\nCookie: a",
                "Cache-Control: no-cache\nLast-Modified: Sun, 06 Nov 1994 08:49:37 GMT",
                Some(Personal),
            ),
            ("GET /\nX-API-Key: a", "ETag: \"a\"", Some(Personal)),
            ("GET /\nAuthorization: a", "Cache-Control: public\nETag: \"a\"", Some(Authorization)),
            ("POST /a", "Cache-Control: max-age=60\nContent-Location: /a", None),
            ("POST /a", "Cache-Control: max-age=60\nContent-Location: /b", Some(Method)),
            ("POST /a", "ETag: \"a\"\nContent-Location: /a", Some(Method)),
            ("PUT /a", "Cache-Control: max-age=60\nContent-Location: /a", Some(Method)),
        ] {
            assert_eq!(refusal(request, 200, lines), expected, "{request} {lines}");
        }
    }

    #[test]
    fn an_edit_shares_only_assets_that_the_origin_did_not_mark() {
        use Refusal::*;
        const PAGE: &str = "Cache-Control: public, max-age=60";
        const ASSET: &str = "Cache-Control: public, max-age=60\nContent-Type: image/png";
        for (request, unedited, edited, expected) in [
            ("A: 1", "Cache-Control: no-store", PAGE, None),
            ("Cookie: a", "A: 1", PAGE, Some(Personal)),
            ("Cookie: a", "A: 1", ASSET, None),
            ("Cookie: a", "Cache-Control: no-cache", ASSET, None),
            ("Cookie: a", "Cache-Control: no-store", ASSET, Some(Personal)),
            ("Cookie: a", "Cache-Control: private, max-age=60", ASSET, Some(Personal)),
            ("Cookie: a", "Cache-Control: max-age=60", PAGE, None),
            ("Cookie: a", "Cache-Control: max-age=5", PAGE, Some(Personal)),
            ("Cookie: a", "Cache-Control: max-age=60\nVary: Cookie", PAGE, Some(Personal)),
            ("Cookie: a", "Cache-Control: max-age=60\nVary: *", PAGE, Some(Personal)),
            ("Cookie: a", "Cache-Control: max-age=60\nVary: User-Agent", PAGE, None),
            (
                "Cookie: a",
                "Cache-Control: max-age=0",
                "Cache-Control: max-age=0, stale-if-error=9",
                Some(Personal),
            ),
            ("Cookie: a", "A: 1", "Cache-Control: max-age=60\nVary: Cookie", None),
            ("Authorization: a", "Cache-Control: max-age=60", PAGE, Some(Authorization)),
            ("Authorization: a", "A: 1", ASSET, None),
        ] {
            let mut response = samples::response(200, edited);
            response.unedited = Some(samples::response(200, unedited).fields.into());
            let refusal = Sample::new(&format!("GET /\n{request}")).assess(&response).err();
            assert_eq!(refusal, expected, "{request} | {unedited} | {edited}");
        }
    }

    #[test]
    fn guesses() {
        let old = "Last-Modified: Sun, 06 Nov 1994 08:49:37 GMT";
        for (lines, lifetime) in [
            ("Content-Type: application/json", 0),
            ("Content-Type: Text/CSS; charset=utf-8", 3600),
            ("Content-Type: text/css\nPragma: no-cache", 0),
            (old, 86_400),
            (&format!("{old}\nPragma: no-cache"), 0),
        ] {
            assert_eq!(samples::freshness(lines).lifetime_seconds, lifetime, "{lines}");
        }
    }
}
