//! Reading a body from its pieces. Those that are missing or damaged come from the origin, provided that it still
//! has the same version. A run of them is one request.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;

use super::run::{Remainder, Run};
use crate::filter::Maker;
use crate::http::Name;
use crate::http::range::RangeSpec;
use crate::origin::{self, OriginError};
use crate::policy::slicing::{self, PartVerdict};
use crate::policy::vary;
use crate::runtime::{Lead, Part, Tick, spawn, transit};
use crate::serve::cache::admission;
use crate::serve::cache::machine::{Readiness, patience_for_others};
use crate::serve::response::{Frame, OriginBody};
use crate::serve::source::codings;
use crate::serve::source::origin::{self as source, Question};
use crate::serve::{Broken, Exchange};
use crate::store::disk::Unreadable;
use crate::store::{Arrival, Entry, PIECE_BYTES, PieceWriter, Pieces, Reader, Step, lend};

/// Pieces that are looked for before the head is sent, and to find where a run ends.
const SURVEY_PIECES: usize = 256;
/// Supplies in a row that may bring nothing.
const FAILURE_LIMIT: u8 = 3;

type PieceLead = Lead<u64, Arrival>;

/// Bytes that are on their way from the origin.
struct Supply {
    covers: Range<u64>,
    channel: Channel,
}

enum Channel {
    /// One piece, which others can read too, and which is then kept.
    Shared(Reader),
    /// At this client's pace, and for nobody else.
    Own(Box<OriginBody>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The request can still go to the origin as it is, which beats any makeshift.
    BeforeHead,
    WithinBody,
}

pub(in crate::serve) struct PieceReader {
    exchange: Rc<Exchange>,
    entry: Arc<Entry>,
    pieces: Pieces,
    ready: VecDeque<Bytes>,
    supply: Option<Supply>,
    failures: u8,
    /// The origin gives less than a piece at a time.
    is_capped: bool,
    /// The run that this reader last began waits for it for as long as it holds this.
    interest: Rc<Remainder>,
}

impl PieceReader {
    pub(in crate::serve) fn new(exchange: &Rc<Exchange>, entry: &Arc<Entry>, pieces: Pieces) -> Box<Self> {
        let exchange = Rc::clone(exchange);
        Box::new(Self {
            exchange,
            entry: Arc::clone(entry),
            pieces,
            ready: VecDeque::new(),
            supply: None,
            failures: 0,
            is_capped: false,
            interest: Rc::default(),
        })
    }

    /// `body` holds the bytes of `part`, and `lead` is for the first piece of that.
    pub(super) fn begin_with(&mut self, body: origin::Body, part: Range<u64>, lead: Option<PieceLead>) {
        self.supply = Some(self.supply_from(body, part, lead));
    }

    pub(super) async fn prepare(&mut self, ranges: &[Range<u64>], may_fetch: bool) -> Readiness {
        if self.supply.is_some() {
            return Readiness::Fetching;
        }
        // What a personal request fetches may not be fit to join the rest, and that must show before the head.
        let is_thorough = !may_fetch || self.is_for_one();
        let mut unsurveyed = if is_thorough { usize::MAX } else { SURVEY_PIECES };
        let mut readiness = Readiness::Stored;
        for range in ranges {
            let mut position = range.start;
            while position < range.end && unsurveyed > 0 {
                unsurveyed -= 1;
                let index = position / PIECE_BYTES;
                let arrival =
                    self.pieces.arrivals().find(&index).and_then(|flight| flight.outcome().flatten());
                if self.pieces.has(index).await
                    || arrival.as_ref().is_some_and(|arrival| arrival.stream.is_complete())
                {
                    position = self.pieces.range_of(index).end;
                    continue;
                }
                if !may_fetch {
                    return Readiness::Unavailable;
                }
                readiness = Readiness::Fetching;
                // A fetch that began before this request says nothing of the origin's present version.
                if let Some(arrival) = arrival {
                    position = arrival.run_end.max(self.pieces.range_of(index).end);
                    continue;
                }
                return match self.obtain(position..range.end, false, Phase::BeforeHead).await {
                    Ok(supply) => {
                        self.supply = supply;
                        readiness
                    }
                    Err(Broken) if self.pieces.is_discarded() => Readiness::Outdated,
                    Err(Broken) => Readiness::Unavailable,
                };
            }
        }
        readiness
    }

    /// What an earlier read has brought beyond what it returned.
    pub(in crate::serve) fn take_ready(&mut self) -> Option<Bytes> {
        self.ready.pop_front()
    }

    /// Takes bytes off the front of `range`. Some may be left for [`PieceReader::take_ready`].
    pub(in crate::serve) async fn next(&mut self, range: &mut Range<u64>) -> Result<Bytes, Broken> {
        while self.failures < FAILURE_LIMIT {
            if let Some(supply) = self.supply.as_mut().filter(|supply| supply.covers.contains(&range.start)) {
                match supply.read(range, &self.exchange).await {
                    Some(data) => {
                        self.failures = 0;
                        self.supply.take_if(|supply| supply.covers.end <= range.start);
                        return Ok(data);
                    }
                    None => {
                        self.supply = None;
                        self.failures += 1;
                    }
                }
            }
            match self.pieces.read(range).await {
                Ok(blocks) => {
                    self.failures = 0;
                    self.ready = blocks.into();
                    return self.take_ready().ok_or(Broken);
                }
                Err(cause) => {
                    if cause == Unreadable::Failed && !self.entry.is_sliced() {
                        self.pieces.discard(&self.entry);
                    }
                    // Or it might hold the connection that the next needs.
                    self.supply = None;
                    self.supply =
                        match self.interest.take().filter(|(covers, _)| covers.contains(&range.start)) {
                            Some((covers, body)) => Some(Supply { covers, channel: Channel::Own(body) }),
                            None => {
                                self.obtain(range.clone(), cause == Unreadable::Failed, Phase::WithinBody)
                                    .await?
                            }
                        };
                    self.failures += u8::from(self.supply.is_none());
                }
            }
        }
        Err(Broken)
    }

    /// A supply for the front of `wanted`. `None` if it is worth looking again.
    async fn obtain(
        &mut self,
        wanted: Range<u64>,
        is_damaged: bool,
        phase: Phase,
    ) -> Result<Option<Supply>, Broken> {
        let validators = self.entry.validators();
        let is_complete = self.entry.length() == Some(self.pieces.length());
        if validators.status != 200 || !slicing::has_strong_validator(&validators) || !is_complete {
            return Err(Broken);
        }
        let index = wanted.start / PIECE_BYTES;
        let lead = match self.pieces.arrivals().join(index) {
            // After a failure, nothing more is left to depend on others or on memory.
            _ if self.failures > 0 || self.is_capped => None,
            Part::Leader(_) if !is_damaged && self.pieces.has(index).await => return Ok(None),
            Part::Leader(lead) => Some(lead),
            Part::Follower(flight) => {
                let patience =
                    patience_for_others(&self.exchange.presented(), source::timeout(&self.exchange));
                let arrival = flight.wait(Tick::after(patience)).await.flatten();
                match arrival.and_then(|arrival| arrival.stream.reader()) {
                    Some(reader) => {
                        return Ok(Some(Supply {
                            covers: self.pieces.range_of(index),
                            channel: Channel::Shared(reader),
                        }));
                    }
                    None if !is_damaged && self.pieces.has(index).await => return Ok(None),
                    None => None,
                }
            }
        };
        let start = if lead.is_some() { self.pieces.range_of(index).start } else { wanted.start };
        let end = self.end_of_run(index, wanted.end).await;
        self.interest = Rc::default();
        let (answer, part) = self.ask(start..end, phase).await?;
        self.is_capped |= part.end < self.pieces.range_of(index).end;
        if !part.contains(&wanted.start) {
            return Ok(None);
        }
        let is_shared = self.may_be_shared(&answer);
        // A date and a length can match although this piece was made for one user alone.
        let is_proven = answer.head.fields.view().has(Name::ETag) || !self.is_for_one();
        if !is_shared && (phase == Phase::BeforeHead || !is_proven) {
            return Err(Broken);
        }
        let lead = lead.filter(|_| is_shared && part.start == start);
        Ok(Some(self.supply_from(answer.body, part.start..part.end.min(end), lead)))
    }

    /// Where the next piece begins that need not be fetched, or else where the piece with the last wanted byte ends.
    async fn end_of_run(&self, first: u64, wanted_end: u64) -> u64 {
        let last = (wanted_end - 1) / PIECE_BYTES;
        for index in (first + 1..=last).take(SURVEY_PIECES) {
            if self.pieces.arrivals().find(&index).is_some() || self.pieces.has(index).await {
                return self.pieces.range_of(index).start;
            }
        }
        self.pieces.range_of(last).end
    }

    /// Tries each server of a pool, as their copies of a file can have different tags. Returns the bytes that the
    /// answer holds too.
    async fn ask(
        &self,
        wanted: Range<u64>,
        phase: Phase,
    ) -> Result<(Box<origin::Response>, Range<u64>), Broken> {
        let exchange = &self.exchange;
        let stored = self.entry.head();
        let servers = source::client_of(exchange).map_err(|_| Broken)?.server_count();
        let offer = Some(codings::offer_for_stored(stored.fields.view(), exchange));
        let mut avoided = Vec::new();
        let mut other_versions = 0;
        // Without If-Range, which would answer a change with all of the new body and a match with fewer fields to
        // compare. At last all of the body is asked for, as an origin that refuses a range may still give that.
        let range = RangeSpec::From { first: wanted.start, last: Some(wanted.end - 1) };
        let last_resort = (phase == Phase::WithinBody).then_some(None);
        for range in std::iter::repeat_n(Some(range), servers).chain(last_resort) {
            let mut answer = match source::ask(
                exchange,
                Question::Own { stored: None, range, offer, avoided: &avoided },
                None,
            )
            .await
            {
                Ok(answer) => answer,
                Err(error) => {
                    source::log_failure(exchange, &error);
                    if phase == Phase::BeforeHead { break } else { continue }
                }
            };
            source::edit(&mut answer.head, Maker::Origin, exchange);
            avoided.push(answer.body.server_position());
            let verdict = match answer.head.status {
                // Some say so of any range. The whole body will show whether it has shrunk.
                416 if phase == Phase::WithinBody => PartVerdict::Unusable,
                _ => slicing::compare_part(&stored, &answer.head, wanted.start),
            };
            match verdict {
                PartVerdict::Fits(part) if answer.head.status == 206 || phase == Phase::WithinBody => {
                    return Ok((answer, part));
                }
                // Before the head, an origin that no longer serves ranges is best asked as the client asks.
                PartVerdict::Fits(_) | PartVerdict::Outdates => other_versions += 1,
                PartVerdict::Unusable => {
                    source::log_failure(exchange, &OriginError::RefusedRange(answer.head.status))
                }
            }
            if other_versions == servers {
                self.pieces.discard(&self.entry);
                break;
            }
        }
        Err(Broken)
    }

    /// Whether the origin may make something else for this request than for others.
    fn is_for_one(&self) -> bool {
        self.exchange.presented().is_personal() || !self.exchange.may_store()
    }

    fn may_be_shared(&self, answer: &origin::Response) -> bool {
        let head = slicing::whole_head(&answer.head, self.pieces.length());
        admission::draft(&self.exchange, &head, answer.timing, u64::MAX)
            .is_ok_and(|draft| !vary::conflict(&draft.variant, self.entry.variant()))
    }

    /// With `lead`, the bytes of `part` become pieces for all, as far as memory allows.
    fn supply_from(&self, body: origin::Body, part: Range<u64>, lead: Option<PieceLead>) -> Supply {
        let store = self.exchange.service.shared.store;
        let body = OriginBody::new(body, part.start);
        let index = part.start / PIECE_BYTES;
        let first = self.pieces.range_of(index);
        let holds_piece = first.start == part.start && first.end <= part.end;
        let mut writer = lead
            .filter(|_| holds_piece)
            .map(|lead| PieceWriter::new(store, &self.pieces, index, lead, part.end));
        writer.take_if(|writer| !writer.reserve());
        let Some((reader, writer)) = writer.and_then(|writer| Some((writer.stream.reader()?, writer))) else {
            return Supply { covers: part, channel: Channel::Own(body.into()) };
        };
        let interest = Rc::downgrade(&self.interest);
        let key = self.entry.key().text.to_vec();
        spawn(Run { store, pieces: self.pieces.clone(), body, end: part.end, interest, key }.pump(writer));
        Supply { covers: first, channel: Channel::Shared(reader) }
    }
}

impl Supply {
    /// Takes bytes off the front of `range`, which it covers. `None` if it has broken off.
    async fn read(&mut self, range: &mut Range<u64>, exchange: &Exchange) -> Option<Bytes> {
        let end = range.end.min(self.covers.end);
        let data = match &mut self.channel {
            Channel::Shared(reader) => loop {
                transit::room().await;
                match reader.take(&mut (range.start - self.covers.start..end - self.covers.start)) {
                    Step::Data(data) => break lend(data),
                    // The run's own timeout bounds this.
                    Step::Wait(parker) => parker.park().await,
                    _ => return None,
                }
            },
            Channel::Own(body) => {
                body.select(range.start..end);
                match body.next().await.inspect_err(|error| source::log_failure(exchange, error)).ok()? {
                    Frame::Data(data) => data.into_shared(),
                    _ => return None,
                }
            }
        };
        range.start += data.len() as u64;
        Some(data)
    }
}
