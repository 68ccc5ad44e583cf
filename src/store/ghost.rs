//! S3-FIFO's memory of keys that were evicted lately.

use std::collections::VecDeque;

use hashbrown::HashTable;

use super::Tag;

#[derive(Default)]
pub(super) struct Ghost {
    order: VecDeque<Tag>,
    /// Each tag with the number of its latest place in `order`.
    members: HashTable<(Tag, u32)>,
    added: u32,
}

impl Ghost {
    pub(super) fn add(&mut self, tag: Tag, capacity: usize) {
        self.take(tag);
        self.members.insert_unique(tag.spread(), (tag, self.added), |(tag, _)| tag.spread());
        self.order.push_back(tag);
        self.added = self.added.wrapping_add(1);
        // Two at most, so that a fall in capacity is worked off without a pause.
        for _ in 0..self.order.len().saturating_sub(capacity).min(2) {
            let place = self.added.wrapping_sub(self.order.len() as u32);
            if let Some(oldest) = self.order.pop_front()
                && let Ok(member) =
                    self.members.find_entry(oldest.spread(), |&member| member == (oldest, place))
            {
                member.remove();
            }
        }
    }

    /// Forgets `tag`, and returns whether it was remembered.
    pub(super) fn take(&mut self, tag: Tag) -> bool {
        let member = self.members.find_entry(tag.spread(), |member| member.0 == tag);
        member.map(|member| member.remove()).is_ok()
    }
}
