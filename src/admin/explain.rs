//! `GET /explain`: what the configuration and the cache have to say about one URL.

use super::purge::as_sent;
use super::{Parameters, Reply, View};
use crate::config::describe::{Trial, table};
use crate::policy::{REASONS, Refusal, vary};
use crate::route::Destination;
use crate::runtime::Tick;
use crate::store::Variant;

pub(super) async fn answer(view: &View, parameters: &Parameters) -> Reply {
    let (config, store) = (&view.shared.config, view.shared.store);
    let url = parameters.all("url").next().ok_or("expected url=".to_owned());
    let trial = match url.and_then(|url| Trial::new(config, &as_sent(url), &view.addresses)) {
        Ok(trial) => trial,
        Err(cause) => return Reply::text(400, cause),
    };
    let (mut rows, text, now) = (trial.summary(config), trial.key(), Tick::now());
    if matches!(trial.route.destination, Destination::Origin(_) | Destination::File(_))
        && trial.route.profile.outcome.refusal.is_none()
    {
        let variants = store.variants(store.key(&text)).await;
        rows.extend(variants.iter().map(|variant| ("Stored", describe(variant, now))));
        match store.last_refusal(store.key(&text)) {
            Some((refusal, at)) => rows.extend(explain(refusal, &format!("{} s ago, ", now.since(at).as_secs()))),
            None if variants.is_empty() => rows.push(("Stored", "nothing. It has not been fetched lately, or was evicted or purged. Request it, and ask again".into())),
            None => {}
        }
    }
    if let Destination::Origin(upstream) = trial.route.destination
        && !trial.route.profile.has_application
    {
        rows.extend(view.shared.recognitions[upstream].advice().map(|advice| ("Advice", advice)));
    }
    Reply::text(200, table(&rows).trim_end())
}

fn explain(refusal: Refusal, when: &str) -> impl Iterator<Item = (&'static str, String)> {
    let (_, token, cause, remedy) = REASONS[refusal.number()];
    let status = if let Refusal::Status(status) = refusal { format!(" {status}") } else { String::new() };
    [("Refused", format!("{when}as {cause} ({token}{status})")), ("Remedy", remedy.into())]
        .into_iter()
        .filter(|(_, text)| !text.is_empty())
}

fn describe(Variant { entry, is_in_memory, is_on_disk }: &Variant, now: Tick) -> String {
    let tier = match (is_in_memory, is_on_disk) {
        (true, true) => "in memory and on disk",
        (true, false) => "in memory",
        _ => "on disk",
    };
    let (age, left) = (entry.freshness.age_seconds(now), entry.freshness.ttl_seconds(now));
    let state = match entry.file() {
        Some(source) if !source.has_own_lifetime => "checked against its file every second".into(),
        _ if left > 0 => format!("fresh for {left} s"),
        _ => format!("stale for {} s", -left),
    };
    let mut parts = vec![format!("{} {tier}", entry.validators().status), format!("age {age} s"), state];
    parts.extend(entry.length().filter(|_| *is_in_memory).map(|length| format!("{length} bytes")));
    parts.extend(vary::describe(entry.variant()).map(|selector| format!("for {selector}")));
    parts.extend(entry.tags().map(|tag| format!("tag {}", tag.escape_ascii())));
    parts.join(", ")
}
