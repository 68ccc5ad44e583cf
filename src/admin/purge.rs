//! `POST /purge`.

use std::collections::BTreeSet;

use super::{Parameters, Reply, View};
use crate::config::describe::Trial;
use crate::config::values;
use crate::http::uri::{self, Scheme, Site, Target};
use crate::policy::tags;
use crate::serve::purge::{Order, OtherPattern, Reach};
use crate::store::inspect::Presence;
use crate::store::{Purge, Selector};

pub(super) async fn answer(view: &View, parameters: &Parameters) -> Reply {
    let order = match read(view, parameters).await {
        Ok(order) => order,
        Err(cause) => return Reply::text(400, cause),
    };
    match order.carry_out(&view.shared).await {
        Ok(text) => Reply::text(200, text),
        Err(error) => Reply::text(error.status(), error),
    }
}

/// Nothing is purged unless all of the request makes sense.
async fn read(view: &View, parameters: &Parameters) -> Result<Order, String> {
    let is_soft = parameters
        .all("soft")
        .last()
        .map(values::switch)
        .transpose()
        .map_err(|cause| format!("soft: {cause}"))?;
    let mut reader = Reader { view, is_soft: is_soft == Some(true), order: Order::default() };
    for (name, value) in &parameters.0 {
        match name.as_str() {
            "soft" => {}
            "all" if values::switch(value) == Ok(true) => {
                reader.order.add([reader.purge(Selector::All, b"")])
            }
            "all" => return Err("all must be 1".into()),
            "tag" => reader.add_tags(value)?,
            "url" => reader.add_url(value.trim()).await?,
            "prefix" => reader.add_prefix(value.trim())?,
            _ => {
                return Err(format!(
                    "{name:?} is not one of url, prefix, tag, all and soft. Is an & in the URL not escaped?"
                ));
            }
        }
    }
    if reader.order.is_empty() {
        Err("expected url=, prefix=, tag= or all=1".into())
    } else {
        Ok(reader.order)
    }
}

struct Reader<'a> {
    view: &'a View,
    is_soft: bool,
    order: Order,
}

impl Reader<'_> {
    fn purge(&self, selector: Selector, text: &[u8]) -> Purge {
        Purge { selector, text: text.into(), is_soft: self.is_soft }
    }

    fn add_tags(&mut self, list: &str) -> Result<(), String> {
        let purges: Vec<_> = tags::split(list.as_bytes()).map(|tag| self.purge(Selector::Tag, tag)).collect();
        if purges.is_empty() {
            return Err("tag is empty".into());
        }
        self.order.add(purges);
        Ok(())
    }

    async fn add_url(&mut self, url: &str) -> Result<(), String> {
        let purges = self.purges(url, true)?;
        let (site, target) = split(url);
        match Reach::of(target) {
            Ok(Reach::Prefix(path)) => return self.add_wildcard(site, path),
            Ok(Reach::Url) => {}
            // What is stored under exactly this text shows that it is a URL after all.
            Err(OtherPattern) if self.view.shared.store.presences(&[&purges]).await == [Presence::Stored] => {
            }
            Err(cause) => {
                return Err(format!("{url:?}: {cause}. If the * is part of the URL, purge it as a prefix"));
            }
        }
        self.order.add_url(purges);
        Ok(())
    }

    /// Only a final wildcard is one. Any other `*` in a prefix is meant as it stands.
    fn add_prefix(&mut self, prefix: &str) -> Result<(), String> {
        let purges = self.purges(prefix, false)?;
        let (site, target) = split(prefix);
        if let Ok(Reach::Prefix(path)) = Reach::of(Target { query: None, ..target }) {
            return self.add_wildcard(site, path);
        }
        self.order.add(purges);
        Ok(())
    }

    /// Under both schemes, as with PURGE.
    fn add_wildcard(&mut self, site: Option<Site<'_>>, path: &[u8]) -> Result<(), String> {
        let under = |scheme| {
            let mut prefix = Vec::new();
            site.iter().for_each(|site| Site { scheme, ..*site }.write(&mut prefix));
            prefix.extend_from_slice(path);
            String::from_utf8_lossy(&prefix).into_owned()
        };
        for prefix in BTreeSet::from([Scheme::Http, Scheme::Https].map(under)) {
            self.order.add(self.purges(&prefix, false)?);
        }
        Ok(())
    }

    /// Of a URL or a prefix, taken literally.
    fn purges(&self, text: &str, is_url: bool) -> Result<Vec<Purge>, String> {
        let mut all_keys = BTreeSet::from_iter(keys(self.view, &as_sent(text), is_url)?);
        // Some clients send accents as they are.
        all_keys.extend(keys(self.view, text, is_url).unwrap_or_default());
        let is_path = text.starts_with('/');
        let purge = |key: &Vec<u8>| match (Site::split(key).filter(|_| is_path), is_url) {
            (Some((_, target)), true) => self.purge(Selector::Target, target),
            (Some((_, target)), false) => self.purge(Selector::TargetPrefix, target),
            (None, true) => self.purge(Selector::Key, key),
            (None, false) => self.purge(Selector::KeyPrefix, key),
        };
        Ok(all_keys.iter().map(purge).collect())
    }
}

/// A path alone has no site.
fn split(url: &str) -> (Option<Site<'_>>, Target<'_>) {
    let url = url.split('#').next().unwrap_or_default().as_bytes();
    let (site, target) = Site::split(url).unzip();
    (site, Target::parse(target.unwrap_or(url)))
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
