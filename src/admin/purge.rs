//! `POST /purge`.

use std::collections::BTreeSet;

use super::{Parameters, Reply, View};
use crate::config::describe::Trial;
use crate::config::values;
use crate::http::uri::{self, Site};
use crate::policy::tags;
use crate::store::{Purge, Selector};

pub(super) async fn answer(view: &View, parameters: &Parameters) -> Reply {
    let purges = match read(view, parameters) {
        Ok(purges) => purges,
        Err(cause) => return Reply::text(400, cause),
    };
    match view.shared.purge(&purges).await {
        Ok(text) => Reply::text(200, text),
        Err(error) => Reply::text(error.status(), error),
    }
}

/// Nothing is purged unless all of the request makes sense.
fn read(view: &View, parameters: &Parameters) -> Result<Vec<Purge>, String> {
    let is_soft = parameters
        .all("soft")
        .last()
        .map(values::switch)
        .transpose()
        .map_err(|cause| format!("soft: {cause}"))?;
    let mut purges = Vec::new();
    let mut add = |selector, text: &[u8]| {
        purges.push(Purge { selector, text: text.into(), is_soft: is_soft == Some(true) })
    };
    for (name, value) in &parameters.0 {
        let spelling = as_sent(value);
        match name.as_str() {
            "soft" => {}
            "all" if values::switch(value) == Ok(true) => add(Selector::All, b""),
            "all" => return Err("all must be 1".into()),
            "tag" if tags::split(value.as_bytes()).next().is_none() => return Err("tag is empty".into()),
            "tag" => tags::split(value.as_bytes()).for_each(|tag| add(Selector::Tag, tag)),
            "url" | "prefix" => {
                let (is_url, is_path) = (name == "url", spelling.starts_with('/'));
                let mut texts = BTreeSet::from_iter(keys(view, &spelling, is_url)?);
                // Some clients send accents as they are.
                texts.extend(keys(view, value.trim(), is_url).unwrap_or_default());
                for text in &texts {
                    match (Site::split(text).filter(|_| is_path), is_url) {
                        (Some((_, target)), true) => add(Selector::Target, target),
                        (Some((_, target)), false) => add(Selector::TargetPrefix, target),
                        (None, true) => add(Selector::Key, text),
                        (None, false) => add(Selector::KeyPrefix, text),
                    }
                }
            }
            _ => {
                return Err(format!(
                    "{name:?} is not one of url, prefix, tag, all and soft. Is an & in the URL not escaped?"
                ));
            }
        }
    }
    if purges.is_empty() { Err("expected url=, prefix=, tag= or all=1".into()) } else { Ok(purges) }
}

/// Every key that the URL could have, or that URLs with the prefix could start with.
fn keys(view: &View, text: &str, is_url: bool) -> Result<Vec<Vec<u8>>, String> {
    // A key's parameters are sorted, so a prefix cannot tell them apart.
    let text = if is_url { text } else { text.split_inclusive('?').next().unwrap_or_default() };
    let (config, mut keys) = (&view.shared.config, Vec::new());
    // Each host can have its own rules for keys.
    for address in &view.addresses {
        let trial = Trial::new(config, text, &[*address])?;
        keys.extend(is_url.then(|| trial.key()).into_iter().chain([trial.verbatim_key()]));
        if is_url && text.starts_with('/') {
            keys.extend(config.hosts.profiles().map(|profile| trial.key_by(&profile.rules)));
        }
    }
    Ok(keys)
}

/// A URL as a browser would send it, for one that was typed with spaces or accents.
pub(super) fn as_sent(url: &str) -> String {
    let mut escaped = Vec::new();
    uri::encode_unsafe(url.trim().as_bytes(), &mut escaped);
    String::from_utf8_lossy(&escaped).into()
}
