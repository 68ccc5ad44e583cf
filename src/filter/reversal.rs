//! `ProxyPassReverse` and its kin: an origin's own names in a response become the public ones.

use std::sync::Arc;

use crate::config::Upstream;
use crate::http::uri::Site;
use crate::http::{Field, Name, OwnedFields, split_once};
use crate::route::Profile;
use crate::route::facts::Facts;
use crate::route::profile::Reversal;

/// `upstreams` begins with the one that has answered. `site` is how the server names itself to this client.
pub fn apply<'a>(
    fields: &mut OwnedFields,
    profile: &Profile,
    upstreams: impl Iterator<Item = &'a Upstream> + Clone,
    site: Site<'_>,
    facts: Facts<'_>,
) {
    let rewritten = fields.view().iter().enumerate().filter_map(|(position, field)| {
        let is_cookie = field.name == Name::SetCookie;
        let is_of_kind = |reversal: &&Arc<Reversal>| is_for_urls(reversal) != is_cookie;
        let reversals = || -> Vec<_> {
            profile
                .reversals
                .iter()
                .filter(is_of_kind)
                .map(|reversal| filled(reversal, profile, facts))
                .collect()
        };
        if is_cookie {
            return Some((position, public_cookie(field.value, &reversals())));
        }
        names_url(&field).then_some(())?;
        Some((position, public_url(field.value, &reversals(), profile, upstreams.clone(), site)?))
    });
    for (position, value) in rewritten.collect::<Vec<_>>() {
        fields.edit().replace(position, &value);
    }
}

/// `URI` takes a search, which a plain 200 is spared.
pub fn may_apply(fields: &OwnedFields, status: u16, profile: &Profile) -> bool {
    let names = [Name::Location, Name::ContentLocation, Name::SetCookie];
    !profile.reversals.is_empty()
        && (names.iter().any(|name| fields.view().has(*name))
            || (status != 200 && fields.view().spelt(b"URI").next().is_some()))
}

fn names_url(field: &Field<'_>) -> bool {
    matches!(field.name, Name::Location | Name::ContentLocation) || field.is(b"URI")
}

fn is_for_urls(reversal: &Reversal) -> bool {
    match reversal {
        Reversal::Interpolated(inner) => is_for_urls(inner),
        other => matches!(other, Reversal::Url { .. }),
    }
}

/// Variables are read after the lookup, so the response is then for this client alone.
fn filled(reversal: &Arc<Reversal>, profile: &Profile, facts: Facts<'_>) -> Arc<Reversal> {
    let fill = |text: &String| {
        let (mut rest, mut out) = (text.as_str(), Vec::new());
        while let Some((before, after)) = rest.split_once("${")
            && let Some((name, after)) = after.split_once('}')
            && profile.forwarding.interpolates == Some(true)
        {
            let mut value = Vec::new();
            facts.write_variable(name, "", &mut value);
            // It cannot end the line, or add to a cookie's attributes.
            value.retain(|byte| byte.is_ascii_graphic() && *byte != b';');
            out.extend(before.bytes().chain(value));
            rest = after;
        }
        String::from_utf8_lossy(&out).into_owned() + rest
    };
    let Reversal::Interpolated(inner) = &**reversal else { return Arc::clone(reversal) };
    Arc::new(match &**inner {
        Reversal::Url { internal, public } => {
            Reversal::Url { internal: fill(internal), public: fill(public) }
        }
        Reversal::CookiePath { internal, public } => {
            Reversal::CookiePath { internal: fill(internal), public: fill(public) }
        }
        Reversal::CookieDomain { internal, public } => {
            Reversal::CookieDomain { internal: fill(internal), public: fill(public) }
        }
        Reversal::Interpolated(_) => return Arc::clone(reversal),
    })
}

fn public_url<'a>(
    url: &[u8],
    reversals: &[Arc<Reversal>],
    profile: &Profile,
    upstreams: impl Iterator<Item = &'a Upstream> + Clone,
    site: Site<'_>,
) -> Option<Vec<u8>> {
    let path = reversals.iter().find_map(|reversal| match &**reversal {
        Reversal::Url { internal, public } => {
            let in_pool = |pool: &'a Upstream| {
                let path =
                    internal.strip_prefix(&pool.name).filter(|path| path.is_empty() || path.starts_with('/'));
                Some((pool, path.filter(|_| pool.is_pool())?))
            };
            let pool = internal.starts_with("balancer://").then(|| upstreams.clone().find_map(in_pool));
            let rest = match pool.flatten() {
                Some((pool, path)) => pool
                    .members
                    .iter()
                    .find_map(|member| after_internal(url, (member.url() + path).as_bytes())),
                None => after_internal(url, internal.as_bytes()),
            };
            Some([public.as_bytes(), rest?].concat())
        }
        _ => None,
    })?;
    if Site::split(&path).is_some() && !path.starts_with(b"/") {
        return Some(path);
    }
    let mut public = Vec::new();
    if profile.rules.key_base.is_none() {
        site.write(&mut public);
    } else if matches!(path[..], [b'/', b'/' | b'\\' | b'\t', ..]) {
        // Every host name gets this response, so it names none. `/.` keeps the path from reading as one.
        public.extend_from_slice(b"/.");
    } else if !path.starts_with(b"/") {
        public.push(b'/');
    }
    public.extend_from_slice(&path);
    Some(public)
}

/// `internal` is a URL, or a path at any site.
fn after_internal<'a>(url: &'a [u8], internal: &[u8]) -> Option<&'a [u8]> {
    let Some((origin, start)) = Site::split(internal) else {
        return Site::split(url).map_or(url, |(_, path)| path).strip_prefix(internal);
    };
    let (named, rest) = Site::split(url).or_else(|| Site::split_network_path(origin.scheme, url))?;
    let rest = if rest.is_empty() && start == b"/" { b"/" } else { rest };
    rest.strip_prefix(start).filter(|_| named.is(origin))
}

fn public_cookie(cookie: &[u8], reversals: &[Arc<Reversal>]) -> Vec<u8> {
    let mut parts = cookie.split(|&byte| byte == b';');
    let mut public = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let (name, value) = split_once(part, b'=');
        let (is, value) = (
            |known: &str| name.trim_ascii().eq_ignore_ascii_case(known.as_bytes()),
            value.unwrap_or_default(),
        );
        let replacement = reversals.iter().find_map(|reversal| match &**reversal {
            Reversal::CookiePath { internal, public }
                if is("path") && value.starts_with(internal.as_bytes()) =>
            {
                Some(public)
            }
            Reversal::CookieDomain { internal, public }
                if is("domain") && value.eq_ignore_ascii_case(internal.as_bytes()) =>
            {
                Some(public)
            }
            _ => None,
        });
        public.push(b';');
        public.extend(replacement.map_or(part.to_vec(), |value| [name, b"=", value.as_bytes()].concat()));
    }
    public
}
