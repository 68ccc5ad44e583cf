//! `ProxyPassReverse` and its kin: an origin's own names in a response become the public ones.

use crate::config::Upstream;
use crate::http::uri::Site;
use crate::http::{Name, OwnedFields, split_once};
use crate::route::Profile;
use crate::route::profile::Reversal;

/// `site` is how the server names itself to this client.
pub fn apply(fields: &mut OwnedFields, profile: &Profile, upstream: &Upstream, site: Site<'_>) {
    let rewritten = fields.view().iter().enumerate().filter_map(|(position, field)| match field.name {
        Name::Location | Name::ContentLocation => {
            Some((position, public_url(field.value, profile, upstream, site)?))
        }
        Name::SetCookie => Some((position, public_cookie(field.value, profile))),
        _ => None,
    });
    for (position, value) in rewritten.collect::<Vec<_>>() {
        fields.edit().replace(position, &value);
    }
}

pub fn may_apply(fields: &OwnedFields, profile: &Profile) -> bool {
    let names = [Name::Location, Name::ContentLocation, Name::SetCookie];
    !profile.reversals.is_empty() && names.iter().any(|name| fields.view().has(*name))
}

fn public_url(url: &[u8], profile: &Profile, upstream: &Upstream, site: Site<'_>) -> Option<Vec<u8>> {
    let path = profile.reversals.iter().find_map(|reversal| match &**reversal {
        Reversal::Url { internal, public } => {
            let rest = match internal.strip_prefix(&upstream.name).filter(|_| upstream.is_pool()) {
                Some(path) => upstream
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

fn public_cookie(cookie: &[u8], profile: &Profile) -> Vec<u8> {
    let mut parts = cookie.split(|&byte| byte == b';');
    let mut public = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let (name, value) = split_once(part, b'=');
        let (is, value) = (
            |known: &str| name.trim_ascii().eq_ignore_ascii_case(known.as_bytes()),
            value.unwrap_or_default(),
        );
        let replacement = profile.reversals.iter().find_map(|reversal| match &**reversal {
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
