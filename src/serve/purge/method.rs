//! The PURGE method, in the forms that plug-ins for other caches send.

use super::fields::{Instructions, NotUnderstood, Style};
use super::{Order, Reach, Refusal};
use crate::http::uri::{Scheme, Site, Target};
use crate::policy::key::KeyBuilder;
use crate::serve::{Exchange, Page};
use crate::store::{Purge, Selector};
use crate::telemetry::log::Quoted;

/// Where WordPress's Nginx Helper asks for everything.
const ALL_PATH: &[u8] = b"/purgeall";

pub(in crate::serve) async fn answer(exchange: &Exchange) -> Page {
    let service = &exchange.service;
    let visitor = exchange.with_facts(|facts| facts.unrecorded().visitor());
    let purgers = &service.config().purgers;
    if !visitor.is_some_and(|address| purgers.iter().any(|network| network.contains(&address))) {
        return refuse(exchange, 403, "this address is not in --purge-from");
    }
    let order = match read(exchange) {
        Ok(order) => order,
        Err(cause) => return refuse(exchange, 400, cause),
    };
    match order.carry_out(&service.shared).await {
        Ok(text) => Page::new(200, "purge", "").saying(text),
        Err(error) => refuse(exchange, error.status(), error),
    }
}

fn refuse(exchange: &Exchange, status: u16, cause: impl std::fmt::Display) -> Page {
    let sent = exchange.sent();
    let mut url = Vec::new();
    sent.site.write(&mut url);
    sent.request.target().write(&mut url);
    let sender = match exchange.with_facts(|facts| facts.unrecorded().visitor()) {
        Some(visitor) => visitor.to_string(),
        None => format!("an unknown client of {}", exchange.peer.address),
    };
    Refusal::of_status(status).record(format_args!("PURGE {} from {sender}", Quoted(&url)), &cause);
    Page::new(status, "purge", "").saying(cause)
}

fn read(exchange: &Exchange) -> Result<Order, NotUnderstood> {
    let presented = exchange.presented();
    let target = presented.request.target();
    let Instructions { style, is_soft, clears_cache, tags } =
        Instructions::read(presented.fields(), exchange.sent().fields())?;
    let mut order = Order::default();

    let is_by_tags = tags.is_some() || style == Some(Style::Tags);
    if clears_cache && (is_by_tags || target.path != b"/") {
        return Err(NotUnderstood::Ambiguous("Clear-Cache means everything, so it takes no path or tags"));
    }
    if is_by_tags {
        order.add(tags.into_iter().flatten().map(|tag| Purge { is_soft: is_soft || tag.is_soft, ..tag }));
        return if order.is_empty() { Err(NotUnderstood::NoTags) } else { Ok(order) };
    }
    if clears_cache || target.path == ALL_PATH {
        order.add([Purge { is_soft, ..Purge::ALL }]);
        return Ok(order);
    }
    if target.path.ends_with(ALL_PATH) {
        return Err(NotUnderstood::Ambiguous("/purgeall is understood only as the whole path"));
    }

    // Plug-ins send it in plain HTTP, whatever visitors use.
    let under_both_schemes = |selector, target| {
        [Scheme::Http, Scheme::Https].map(|scheme| {
            let site = Site { scheme, ..presented.site };
            let text = KeyBuilder::default().build(site, target, &exchange.profile().rules).to_vec();
            Purge { selector, text, is_soft }
        })
    };
    let reach =
        if style == Some(Style::Expression) { Reach::of_expression(target) } else { Reach::of(target) };
    match reach? {
        Reach::Url => order.add_url(under_both_schemes(Selector::Key, target)),
        Reach::Prefix(path) => {
            order.add(under_both_schemes(Selector::KeyPrefix, Target { path, query: None }))
        }
    }
    Ok(order)
}
