//! Which stream sends next (RFC 9218).

use crate::http::split_once;

/// One frame in this many goes to whichever stream's turn it is, however little its urgency. A response that got
/// nothing for long would have its origin give up.
const TRICKLE_INTERVAL: u8 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Priority {
    /// From 0, the most urgent, to 7.
    urgency: u8,
    is_incremental: bool,
}

impl Priority {
    /// Streams of a client that says nothing take turns, so that no download holds up all that come after it.
    pub const UNSTATED: Self = Self { urgency: 3, is_incremental: true };

    /// Members that are unknown or out of range are ignored.
    pub fn parse(value: &[u8]) -> Self {
        let mut priority = Self { urgency: 3, is_incremental: false };
        for member in value.split(|byte| *byte == b',') {
            match split_once(member, b';').0.trim_ascii() {
                [b'u', b'=', digit @ b'0'..=b'7'] => priority.urgency = digit - b'0',
                b"i" | b"i=?1" => priority.is_incremental = true,
                b"i=?0" => priority.is_incremental = false,
                _ => {}
            }
        }
        priority
    }
}

#[derive(Default)]
pub struct Turns {
    last: u32,
    last_trickle: u32,
    frames: u8,
}

impl Turns {
    /// Of the streams that can send, in the order of their numbers. The most urgent go first. Among those, the
    /// incremental ones take turns with each other and with the oldest that is not.
    pub fn choose(&mut self, ready: impl Iterator<Item = (u32, Priority)> + Clone) -> Option<u32> {
        let urgency = ready.clone().map(|(_, priority)| priority.urgency).min()?;
        self.frames = (self.frames + 1) % TRICKLE_INTERVAL;
        let neglected = ready.clone().filter(|(_, priority)| priority.urgency > urgency);
        if self.frames == 0
            && let Some(stream) = next_after(&mut self.last_trickle, neglected.map(|(stream, _)| stream))
        {
            return Some(stream);
        }
        let urgent = ready.filter(|(_, priority)| priority.urgency == urgency);
        let oldest_whole = urgent.clone().find(|(_, priority)| !priority.is_incremental);
        let sharing =
            urgent.filter(|candidate| candidate.1.is_incremental || Some(*candidate) == oldest_whole);
        next_after(&mut self.last, sharing.map(|(stream, _)| stream))
    }
}

fn next_after(last: &mut u32, mut streams: impl Iterator<Item = u32> + Clone) -> Option<u32> {
    *last = streams.clone().find(|stream| stream > last).or_else(|| streams.next())?;
    Some(*last)
}

#[test]
fn urgency_comes_first_and_then_age_or_turns() {
    for (priorities, expected) in [
        (&["u=5, i", "u=0"][..], [3, 3, 3, 3]),
        (&["u=3", "", "u=9"], [1, 1, 1, 1]),
        (&["i", "u=3;x, i=?1", "u=4, i"], [1, 3, 1, 3]),
        (&["i, i=?0", "", "i"], [1, 5, 1, 5]),
    ] {
        let ready = (1..).step_by(2).zip(priorities.iter().map(|value| Priority::parse(value.as_bytes())));
        let mut turns = Turns::default();
        assert_eq!(expected.map(|_| turns.choose(ready.clone()).unwrap()), expected, "{priorities:?}");
    }
    let ready = [(1, Priority::parse(b"u=7")), (3, Priority::parse(b"u=0"))].into_iter();
    let mut turns = Turns::default();
    assert_eq!((0..64).filter(|_| turns.choose(ready.clone()) == Some(1)).count(), 2);
}
