//! How purges travel. Each server holds a log of them, which every node appends to and follows.
//!
//! ```text
//! "purges" run                epoch u64 | position u64      a hint of how far the log goes
//! "purges" epoch position     node u64 | (length u32 | purge)...
//! ```
//!
//! An entry is added only where there is none, so the log has no holes. A response on that server
//! carries the position that its node had reached when the fetch began, and is void if a later entry
//! covers it. A server that has lost its log gets a new epoch, which voids all of its responses.
//! So does each [`Term`] of Redis, as a snapshot or a replica may lack the newest entries.

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;

use super::endpoint::Unavailable;
use super::protocol::{Command, Reply};
use super::server::{Server, value_of};
use super::term::Term;
use crate::runtime::{Tick, Waiters, random, until};
use crate::store::disk::Decoder;
use crate::store::purge::{Bans, Verdict};
use crate::store::{Entry, Purge, Store};

pub(super) const HEAD: &[u8] = b"purges";
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// A node that is further behind than this empties its cache.
const KEPT_ENTRIES: u64 = 65_536;
const ENTRY_LIFETIME: Duration = Duration::from_secs(7 * 86_400);
const ENTRY_BYTES: usize = 32 * 1024;
const READ_BATCH: u64 = 64;
/// Beyond this many, the older half is forgotten, and with it the responses from before.
const BAN_LIMIT: usize = 131_072;
/// What waits for a server that is down. Beyond it, everything is purged instead.
const UNSENT_LIMIT_BYTES: usize = 4 << 20;

static NODE: LazyLock<[u8; 8]> = LazyLock::new(random);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Position {
    pub(super) epoch: u64,
    pub(super) number: u64,
}

impl Position {
    pub(super) fn encode(self) -> Vec<u8> {
        [self.epoch, self.number].map(u64::to_le_bytes).concat()
    }

    pub(super) fn decode(input: &mut Decoder<'_>) -> Option<Self> {
        Some(Self { epoch: input.u64()?, number: input.u64().filter(|number| *number < 1 << 60)? })
    }

    fn at(self, number: u64) -> Self {
        Self { number, ..self }
    }

    fn key(self) -> Vec<u8> {
        [HEAD, &self.encode()].concat()
    }
}

struct State {
    /// All up to here is in `bans`. `None` until the log has been read.
    position: Option<Position>,
    /// A response from before this may be covered by an entry that is not known.
    horizon: u64,
    bans: Bans,
    /// Up to where this node's own tiers have had the log applied. `None` if they hold nothing yet.
    applied: Option<Position>,
    term: Term,
    /// Whether this node has written to the log of the present epoch.
    has_appended: bool,
    /// The log may lack a purge that was acknowledged, so it is to get a purge of everything.
    owes_full_purge: bool,
    unsent: VecDeque<Vec<u8>>,
    unsent_bytes: usize,
    rounds_begun: u64,
    rounds_ended: u64,
    last_good_round: u64,
    is_wanted: bool,
    follower: Waiters,
    waiters: Waiters,
}

pub(super) struct PurgeLog {
    pub(super) server: Arc<Server>,
    state: Mutex<State>,
}

impl PurgeLog {
    pub(super) fn new(server: Arc<Server>, applied: Option<Position>) -> Self {
        let state = State {
            position: None,
            horizon: 0,
            bans: Bans::new(&random()),
            applied,
            term: Term::default(),
            has_appended: false,
            owes_full_purge: false,
            unsent: VecDeque::new(),
            unsent_bytes: 0,
            rounds_begun: 0,
            rounds_ended: 0,
            last_good_round: 0,
            is_wanted: false,
            follower: Waiters::default(),
            waiters: Waiters::default(),
        };
        Self { server, state: state.into() }
    }

    pub(super) fn position(&self) -> Option<Position> {
        self.state.lock().position
    }

    pub(super) fn applied(&self) -> Option<Position> {
        self.state.lock().applied
    }

    pub(super) fn announce(&self, purge: &Purge) {
        let (mut state, mut encoded) = (self.state.lock(), purge.encode());
        if state.unsent_bytes + encoded.len() > UNSENT_LIMIT_BYTES {
            (state.unsent, state.unsent_bytes, encoded) = (VecDeque::new(), 0, Purge::ALL.encode());
        }
        state.unsent_bytes += encoded.len();
        state.unsent.push_back(encoded);
    }

    pub(super) fn has_unsent(&self) -> bool {
        self.state.lock().unsent_bytes > 0
    }

    /// Whether no entry that is known covers a response that was fetched at `seen`.
    pub(super) fn allows(&self, entry: &Entry, seen: Position) -> bool {
        let state = self.state.lock();
        state
            .position
            .is_some_and(|own| own.epoch == seen.epoch && (state.horizon..=own.number).contains(&seen.number))
            && state.bans.verdict(entry, seen.number) == Verdict::Clear
    }

    /// Waits for a round that begins after this call: it sends our purges, and reads the others'.
    pub(super) async fn catch_up(&self) -> bool {
        let (deadline, mut wanted) = (Tick::after(2 * self.server.timeout), None);
        while self.server.is_up() {
            let parker = {
                let mut state = self.state.lock();
                let round = *wanted.get_or_insert(state.rounds_begun + 1);
                if state.rounds_ended >= round {
                    return state.last_good_round >= round;
                }
                state.is_wanted |= state.rounds_begun < round;
                state.follower.wake_all();
                state.waiters.join()
            };
            if until(deadline, parker.park()).await.is_err() {
                break;
            }
        }
        false
    }

    /// Waits until the purges that came while this node was stopped are applied, or cannot be read.
    pub(super) async fn first_round(&self, deadline: Tick) {
        let parker = {
            let mut state = self.state.lock();
            (state.rounds_ended == 0).then(|| state.waiters.join())
        };
        if let Some(parker) = parker {
            let _ = until(deadline, parker.park()).await;
        }
    }

    /// Only this task speaks to the log.
    pub(super) async fn follow(&self, store: &Store) {
        loop {
            {
                let mut state = self.state.lock();
                (state.rounds_begun, state.is_wanted) = (state.rounds_begun + 1, false);
            }
            let term = self.term();
            let mut is_good = self.round(store).await.is_ok();
            if self.term() != term {
                is_good = self.round(store).await.is_ok();
            }
            let parker = {
                let state = &mut *self.state.lock();
                state.rounds_ended = state.rounds_begun;
                state.last_good_round = if is_good { state.rounds_begun } else { state.last_good_round };
                // Whatever is fetched from now on may be purged by entries that cannot be read yet.
                state.applied.get_or_insert(Position { epoch: 0, number: 0 });
                state.waiters.wake_all();
                state.follower = Waiters::default();
                (!state.is_wanted).then(|| state.follower.join())
            };
            if let Some(parker) = parker {
                let _ = until(Tick::after(POLL_INTERVAL), parker.park()).await;
            }
        }
    }

    async fn round(&self, store: &Store) -> Result<(), Unavailable> {
        let mut count = self.state.lock().unsent.len();
        loop {
            let next = self.read_to_end(store).await?;
            if std::mem::take(&mut self.state.lock().owes_full_purge) {
                self.announce(&Purge::ALL);
                count = self.state.lock().unsent.len();
            }
            let Some(batch) = self.take_batch(&mut count) else { return Ok(()) };
            let sent = self.append(next, &batch).await;
            let mut state = self.state.lock();
            if matches!(sent, Ok(true)) {
                state.has_appended = true;
                state.unsent_bytes = state.unsent.iter().map(Vec::len).sum();
            } else {
                // Another node took the place, or it is not known what happened.
                count += batch.len();
                batch.into_iter().rev().for_each(|purge| state.unsent.push_front(purge));
                sent?;
            }
        }
    }

    fn take_batch(&self, count: &mut usize) -> Option<Vec<Vec<u8>>> {
        let (mut state, mut bytes) = (self.state.lock(), 0);
        let batch: Vec<_> = std::iter::from_fn(|| {
            let purge = state.unsent.pop_front_if(|_| *count > 0 && bytes < ENTRY_BYTES)?;
            (*count, bytes) = (*count - 1, bytes + purge.len());
            Some(purge)
        })
        .collect();
        (!batch.is_empty()).then_some(batch)
    }

    async fn append(&self, at: Position, batch: &[Vec<u8>]) -> Result<bool, Unavailable> {
        let mut entry = NODE.to_vec();
        batch.iter().for_each(|purge| entry.extend((purge.len() as u32).to_le_bytes().iter().chain(purge)));
        let head = self.head_key();
        match self.run(&[Command::Add(&at.key(), &entry, Some(ENTRY_LIFETIME))]).await?[..] {
            [Reply::Done] => {}
            // A full server still deletes. Without a head, no node takes a response from it.
            [Reply::Refused(_)] => return self.run(&[Command::Remove(&head)]).await.and(Err(Unavailable)),
            // It may be one that cannot be read, and so must be stepped over.
            _ => return self.put_head(at).await.map(|()| false),
        }
        let oldest = at.at(at.number.saturating_sub(KEPT_ENTRIES)).key();
        self.run(&[Command::Put(&head, &at.encode(), None), Command::Remove(&oldest)]).await.map(|_| true)
    }

    fn term(&self) -> Term {
        self.state.lock().term.clone()
    }

    /// Fails if the term has changed, as the commands were meant for the log of the one before.
    async fn run(&self, commands: &[Command<'_>]) -> Result<Vec<Reply>, Unavailable> {
        let (replies, term) = self.server.run_with_term(commands).await?;
        let mut state = self.state.lock();
        if state.term != term {
            state.term = term;
            return Err(Unavailable);
        }
        Ok(replies)
    }

    async fn get_all(&self, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>, Unavailable> {
        let commands: Vec<_> = keys.iter().map(|key| Command::Get(key)).collect();
        keys.iter().zip(self.run(&commands).await?).map(|(key, reply)| value_of(key, reply)).collect()
    }

    async fn put_head(&self, head: Position) -> Result<(), Unavailable> {
        let replies = self.run(&[Command::Put(&self.head_key(), &head.encode(), None)]).await?;
        (replies == [Reply::Done]).then_some(()).ok_or(Unavailable)
    }

    fn head_key(&self) -> Vec<u8> {
        // A cluster's log moves between processes, and must not leave a head behind with each.
        if self.server.is_cluster() {
            return HEAD.into();
        }
        [HEAD, &self.state.lock().term.run_id].concat()
    }

    /// Returns where the next entry goes.
    async fn read_to_end(&self, store: &Store) -> Result<Position, Unavailable> {
        let mut count = 1;
        loop {
            let own = self.position();
            let numbers =
                own.iter().flat_map(|own| (own.number..=own.number + count).map(|number| own.at(number)));
            let keys: Vec<_> = std::iter::once(self.head_key()).chain(numbers.map(Position::key)).collect();
            let mut values = self.get_all(&keys).await?.into_iter();
            let head = values.next().flatten().and_then(|head| Position::decode(&mut Decoder(&head)));
            let has_own_entry = values.next().flatten().is_some();
            let (mut own, head) = match (own, head) {
                // After a failback. Every node picks the same successor, so they cannot undo each other's.
                (_, Some(head)) if !self.term().owns(head.epoch) => {
                    // A node of version 0.1 may still be writing to the log that is replaced.
                    self.state.lock().owes_full_purge = true;
                    self.put_head(self.start_of_epoch(head.epoch)).await?;
                    continue;
                }
                // The server has come back with an older copy of its data.
                (Some(own), Some(head))
                    if own.epoch == head.epoch && head.number < own.number && !has_own_entry =>
                {
                    self.put_head(self.start_of_epoch(u64::from_le_bytes(random()))).await?;
                    continue;
                }
                (Some(own), Some(head)) if own.epoch == head.epoch => (own, head),
                (_, Some(head)) => {
                    self.join(head, store);
                    continue;
                }
                (_, None) => {
                    self.begin_epoch().await?;
                    continue;
                }
            };
            for entry in values {
                if entry.is_none() && own.number >= head.number {
                    return Ok(own.at(own.number + 1));
                }
                own.number += 1;
                self.absorb(own, entry.as_deref().and_then(decode), store);
            }
            count = (head.number.saturating_sub(own.number) + 1).min(READ_BATCH);
            if head.number > own.number + KEPT_ENTRIES {
                self.join(head, store);
            }
        }
    }

    fn start_of_epoch(&self, seed: u64) -> Position {
        Position { epoch: self.term().epoch(seed), number: 0 }
    }

    async fn begin_epoch(&self) -> Result<(), Unavailable> {
        let head = self.start_of_epoch(u64::from_le_bytes(random()));
        let key = self.head_key();
        if self.run(&[Command::Add(&key, &head.encode(), None)]).await? == [Reply::Done] {
            return Ok(());
        }
        // Another node may have been quicker. Otherwise what is there is of no use.
        let found = self.get_all(&[key]).await?.pop().flatten();
        if found.and_then(|found| Position::decode(&mut Decoder(&found))).is_none() {
            self.put_head(head).await?;
        }
        Ok(())
    }

    /// Starts to read a log from its oldest entry.
    fn join(&self, head: Position, store: &Store) {
        let (mut state, start) = (self.state.lock(), head.at(head.number.saturating_sub(KEPT_ENTRIES)));
        // The log that this node followed is lost, with whatever it had not read of it.
        let has_missed_some = state.applied.is_some_and(|applied| ![0, head.epoch].contains(&applied.epoch));
        if has_missed_some {
            tracing::warn!(
                "the shared cache {} may have lost purges, so the cache is emptied",
                self.server.name
            );
            // The old primary may have taken purges from this node after the others had left it.
            state.owes_full_purge |= std::mem::take(&mut state.has_appended);
        }
        (state.position, state.horizon, state.bans) = (Some(start), start.number, Bans::new(&random()));
        let applied = state
            .applied
            .map_or(head, |applied| if applied.epoch == head.epoch { applied } else { head.at(0) });
        state.applied = Some(head.at(applied.number.max(start.number)));
        drop(state);
        if has_missed_some || applied.number < start.number {
            store.purge_for_others(&Purge::ALL);
        }
    }

    /// `entry` is `None` if it has been lost, and so could have said anything.
    fn absorb(&self, at: Position, entry: Option<(bool, Vec<Purge>)>, store: &Store) {
        let (is_own, purges) = entry.unwrap_or((false, vec![Purge::ALL]));
        let mut state = self.state.lock();
        purges.iter().for_each(|purge| _ = state.bans.add_purge(purge, at.number));
        if state.bans.len() > BAN_LIMIT {
            state.horizon = state.horizon.midpoint(at.number + 1);
            let horizon = state.horizon;
            state.bans.forget_up_to(horizon);
        }
        state.position = Some(at);
        let is_new = state.applied.is_none_or(|applied| applied.number < at.number);
        drop(state);
        if is_new {
            purges.iter().filter(|_| !is_own).for_each(|purge| store.purge_for_others(purge));
            self.state.lock().applied = Some(at);
        }
    }
}

/// With whether it is this node's own.
pub(super) fn decode(entry: &[u8]) -> Option<(bool, Vec<Purge>)> {
    let (mut input, mut purges) = (Decoder(entry), Vec::new());
    let is_own = input.u64()?.to_le_bytes() == *NODE;
    while !input.0.is_empty() {
        let length = input.u32()? as usize;
        purges.push(Purge::decode(input.0.split_off(..length)?)?);
    }
    Some((is_own, purges))
}
