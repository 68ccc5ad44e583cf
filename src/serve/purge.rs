//! The PURGE method, in the forms that plug-ins for other caches send.

use super::{OwnedRequest, Page, Service};
use crate::http::uri::{Scheme, Site, Target};
use crate::policy::key::KeyBuilder;
use crate::policy::tags;
use crate::store::{Purge, Selector};

const TAG_FIELDS: [&str; 7] =
    ["Surrogate-Key", "Cache-Tag", "Cache-Tags", "X-Cache-Tags", "xkey", "xkey-purge", "xkey-softpurge"];
const SOFT_FIELDS: [&str; 3] = ["Soft-Purge", "Fastly-Soft-Purge", "xkey-softpurge"];

pub(super) async fn answer(service: &Service, request: &OwnedRequest) -> Page {
    let visitor = request.with_facts(|facts| facts.visitor);
    if !visitor
        .is_some_and(|address| service.config().purgers.iter().any(|network| network.contains(&address)))
    {
        return Page::new(403, "purge", "this address is not in --purge-from");
    }
    let Some(purges) = read(request) else {
        return Page::new(400, "purge", "expected a URL, a prefix followed by .*, or some tags");
    };
    match service.shared.purge(&purges).await {
        Ok(text) => Page::new(200, "purge", "").saying(text),
        Err(error) => Page::new(error.status(), "purge", "").saying(error),
    }
}

fn read(request: &OwnedRequest) -> Option<Vec<Purge>> {
    let (presented, rules) = (request.presented(), &request.profile().rules);
    let (fields, Target { path, query }) = (presented.fields(), presented.request.target());
    let values = |names: &'static [&str]| names.iter().flat_map(move |name| fields.spelt(name.as_bytes()));
    let is_soft = values(&SOFT_FIELDS).any(|value| value != b"0");
    let purge = |selector, text: &[u8]| Purge { selector, text: text.into(), is_soft };
    if values(&TAG_FIELDS).next().is_some() {
        let purges: Vec<_> =
            values(&TAG_FIELDS).flat_map(tags::split).map(|tag| purge(Selector::Tag, tag)).collect();
        return (!purges.is_empty()).then_some(purges);
    }

    let is_regex = values(&["X-Purge-Method"]).any(|value| value.eq_ignore_ascii_case(b"regex"));
    let start = |text: &'_ [u8]| text.strip_suffix(b".*").or(text.strip_suffix(b"*")).map(<[u8]>::len);
    // A key's parameters are sorted, so a pattern in the query takes in every query.
    let prefix = start(path)
        .map(|length| &path[..length])
        .or((is_regex || query.and_then(start).is_some()).then_some(path));
    let marks: &[u8] = if is_regex { b"*+()[]{}|^$\\" } else { b"*" };
    let has_other_pattern = prefix.unwrap_or(path).iter().any(|byte| marks.contains(byte));
    if has_other_pattern || values(&["X-Magento-Tags-Pattern", "X-Purge-Regex"]).next().is_some() {
        return None;
    }
    let (selector, target) = match prefix {
        Some(path) => (Selector::KeyPrefix, Target { path, query: None }),
        None => (Selector::Key, Target { path, query }),
    };
    // Plug-ins send it in plain HTTP, whatever visitors use.
    let site = |scheme| Site { scheme, ..presented.site };
    Some(
        [Scheme::Http, Scheme::Https]
            .map(|scheme| purge(selector, KeyBuilder::default().build(site(scheme), target, rules)))
            .into(),
    )
}
