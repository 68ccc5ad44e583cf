//! Purges that responses carry. They reach only the entries of the host that was asked.

use super::{Reach, Refusal};
use crate::http::uri::{self, Scheme, Site, Target};
use crate::http::{Field, ResponseHead};
use crate::policy::{groups, tags};
use crate::serve::Exchange;
use crate::store::{Purge, Selector, Ticket};
use crate::telemetry::counters::{self, Event};
use crate::telemetry::log::Quoted;

/// A response that names more empties its host instead, which takes two purges.
const PURGE_LIMIT: usize = 2048;

fn is_purge_field(field: &Field<'_>) -> bool {
    field.is(b"X-LiteSpeed-Purge") || field.is(b"X-LiteSpeed-Purge2")
}

fn is_group_invalidation(field: &Field<'_>) -> bool {
    field.is(b"Cache-Group-Invalidation")
}

#[inline]
pub(in crate::serve) fn is_in(head: &ResponseHead) -> bool {
    head.fields.view().iter().any(|field| is_purge_field(&field) || is_group_invalidation(&field))
}

/// Once, when the response arrives. `ticket` is the right to store it, which its own purges leave intact.
pub(in crate::serve) async fn apply(
    head: &mut ResponseHead,
    exchange: &Exchange,
    ticket: Option<&mut Ticket>,
) {
    let (terms, shared) = (&exchange.profile().purging, &exchange.service.shared);
    let mut reader = Reader { exchange, purges: Vec::new() };
    for field in head.fields.view().iter() {
        if terms.obeys_purge_fields && is_purge_field(&field) {
            field.value.split(|&byte| byte == b';').for_each(|group| reader.add_group(group));
        } else if terms.obeys_groups && is_group_invalidation(&field) && !exchange.head().method.is_safe() {
            groups::as_tags(field.value).for_each(|tag| reader.add_tag(&tag, false));
        }
    }
    if terms.obeys_purge_fields {
        head.fields.retain(|field| !is_purge_field(&field));
    }
    if reader.purges.is_empty() {
        return;
    }
    // No origin may use up the room that all purges share.
    if reader.purges.len() > PURGE_LIMIT || shared.store.is_short_of_bans() {
        reader.purges.clear();
        reader.add_prefix(b"/", false);
    }
    let result = match ticket {
        Some(ticket) => ticket.outlive(exchange.key(), &reader.purges),
        None => reader.purges.iter().try_for_each(|purge| shared.store.purge(purge)),
    };
    match result {
        Ok(()) => counters::count(Event::Purge, 1),
        Err(cause) => Refusal::Failed
            .record(format_args!("the purge in the response for {}", Quoted(exchange.key().text)), cause),
    }
    shared.settle().await;
}

struct Reader<'a> {
    exchange: &'a Exchange,
    purges: Vec<Purge>,
}

impl Reader<'_> {
    /// Nothing is stored for one visitor, so what follows `private` has nothing to remove.
    fn add_group(&mut self, group: &[u8]) {
        let mut is_soft = false;
        for item in tags::split(group).take_while(|item| !item.eq_ignore_ascii_case(b"private")) {
            if item.eq_ignore_ascii_case(b"stale") {
                is_soft = true;
            } else if !item.eq_ignore_ascii_case(b"public") && self.purges.len() <= PURGE_LIMIT {
                let softened = item.strip_suffix(b"~s").or_else(|| item.strip_suffix(b"~stale"));
                self.add_item(softened.unwrap_or(item), is_soft || softened.is_some());
            }
        }
    }

    fn add_item(&mut self, item: &[u8], is_soft: bool) {
        match item.strip_prefix(b"tag=").unwrap_or(item) {
            b"" => {}
            b"*" => self.add_prefix(b"/", is_soft),
            _ if item.starts_with(b"/") => self.add_url(item, is_soft),
            // Tags are compared as a whole, so a wildcard takes in them all.
            [b'*', ..] | [.., b'*'] => self.add_tag(Purge::ANY_TAG, is_soft),
            tag => self.add_tag(tag.strip_prefix(b"public:").unwrap_or(tag), is_soft),
        }
    }

    fn add_tag(&mut self, tag: &[u8], is_soft: bool) {
        let purge = Purge { selector: Selector::Tag, text: tag.into(), is_soft };
        self.purges.push(purge.within_host_of(self.exchange.key().text));
    }

    fn add_url(&mut self, url: &[u8], is_soft: bool) {
        let mut escaped = Vec::new();
        uri::encode_unsafe(url, &mut escaped);
        let target = Target::parse(&escaped);
        match Reach::of(target) {
            Ok(Reach::Prefix(path)) => self.add_prefix(path, is_soft),
            _ => {
                // Another path may have other rules for its key.
                let other = self.exchange.for_target(target);
                if let Some((_, keyed)) = Site::split(other.key().text) {
                    self.add_on_own_host(Selector::Key, keyed, is_soft);
                }
            }
        }
    }

    fn add_prefix(&mut self, path: &[u8], is_soft: bool) {
        self.add_on_own_host(Selector::KeyPrefix, &path[..path.len().min(1024)], is_soft);
    }

    fn add_on_own_host(&mut self, selector: Selector, target: &[u8], is_soft: bool) {
        let Some((site, _)) = Site::split(self.exchange.key().text) else { return };
        for scheme in [Scheme::Http, Scheme::Https] {
            let mut text = Vec::new();
            Site { scheme, ..site }.write(&mut text);
            text.extend_from_slice(target);
            self.purges.push(Purge { selector, text, is_soft });
        }
    }
}
