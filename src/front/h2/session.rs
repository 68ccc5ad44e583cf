//! One connection as a state machine with no I/O: bytes go in, requests come out, and frames gather in its sender.

use std::ops::Range;

use super::allowance::Cost;
use super::frame::{self, Code, FIRST_WINDOW_BYTES, Frame, LARGEST, PREFACE, flag, kind, setting};
use super::hpack::{Decoder, TABLE_BYTES};
use super::priority::Priority;
use super::sender::Sender;
use super::stream::Stream;
use super::upload::{CONNECTION_WINDOW_BYTES, STREAM_WINDOW_BYTES, Upload};
use crate::http::assembly::{Assembly, Fault};
use crate::http::{HEAD_LIMIT_BYTES, RequestError};
use crate::runtime::Tick;
use crate::runtime::transit::Reservation;

pub const STREAM_LIMIT: usize = 128;
/// A head that is somewhat too large still gets its 431.
const BLOCK_LIMIT_BYTES: usize = 2 * HEAD_LIMIT_BYTES;
/// `DATA` with less is chatter, and a `CONTINUATION` with less a nuisance.
const SMALL_FRAME_BYTES: usize = 8;
const WARNING: [u8; 8] = *b"warning ";
const FAREWELL: [u8; 8] = *b"farewell";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    AwaitingPreface,
    AwaitingSettings,
    Open,
    /// The client has been told to open no more streams. Those on their way are still taken.
    Warned,
    /// Only the open streams go on.
    Closing,
    /// All is sent. The answer to a last `PING` will show that the client has read it.
    Confirming,
    Confirmed,
    /// What is in the output may still be sent.
    Failed,
}

/// A stream that needs a response. Its request is in the workspace's assembly.
pub struct Opened {
    pub stream: u32,
    pub refusal: Option<RequestError>,
}

/// What the sessions of a worker share, as none needs it across a wait.
#[derive(Default)]
pub struct Workspace {
    pub assembly: Assembly,
    scratch: Vec<u8>,
}

/// What the `HEADERS` frame said of its block.
#[derive(Clone, Copy)]
struct Opening {
    stream: u32,
    is_ended: bool,
    depends_on_itself: bool,
}

struct UnfinishedBlock {
    opening: Opening,
    bytes: Vec<u8>,
    _memory: Reservation,
}

pub struct Session {
    pub sender: Sender,
    phase: Phase,
    decoder: Decoder,
    block: Option<Box<UnfinishedBlock>>,
    first_window_bytes: u32,
    last_stream: u32,
    /// The last that a `GOAWAY` promises to answer.
    last_accepted: u32,
    /// The numbers that the client has most lately left out.
    skipped: Range<u32>,
    /// For a stream that has not opened yet.
    early_priority: Option<(u32, Priority)>,
    /// The last stream from before this read, and how many after it have been reset already.
    last_settled: u32,
    hasty_resets: usize,
}

impl Session {
    pub fn new(now: Tick) -> Self {
        let settings = [
            (setting::MAX_CONCURRENT_STREAMS, STREAM_LIMIT as u32),
            (setting::INITIAL_WINDOW_SIZE, STREAM_WINDOW_BYTES),
            (setting::MAX_HEADER_LIST_SIZE, HEAD_LIMIT_BYTES as u32),
            (setting::NO_RFC7540_PRIORITIES, 1),
        ];
        let settings = settings.map(|(name, value)| [&name.to_be_bytes()[..], &value.to_be_bytes()].concat());
        let mut sender = Sender::new(now);
        sender.frame(kind::SETTINGS, 0, 0, &settings.concat());
        sender.frame(
            kind::WINDOW_UPDATE,
            0,
            0,
            &(CONNECTION_WINDOW_BYTES - FIRST_WINDOW_BYTES).to_be_bytes(),
        );
        Self {
            sender,
            phase: Phase::AwaitingPreface,
            decoder: Decoder::default(),
            block: None,
            first_window_bytes: FIRST_WINDOW_BYTES,
            last_stream: 0,
            last_accepted: 0,
            skipped: 0..0,
            early_priority: None,
            last_settled: 0,
            hasty_resets: 0,
        }
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn is_within_head(&self) -> bool {
        self.block.is_some()
    }

    /// Call it for each read.
    pub fn begin_input(&mut self, now: Tick) {
        self.sender.allowance.pass_time(now);
        self.last_settled = self.last_stream;
        self.hasty_resets = 0;
    }

    /// Takes frames off the front of `input`, up to one that opens a stream. `None` means that more must arrive.
    #[inline]
    pub fn receive(&mut self, input: &mut &[u8], workspace: &mut Workspace) -> Option<Opened> {
        while self.phase != Phase::Failed {
            let frame = match self.phase {
                Phase::AwaitingPreface if PREFACE.starts_with(input) && input.len() < PREFACE.len() => {
                    return None;
                }
                Phase::AwaitingPreface => self.take_preface(input),
                _ => Frame::take(input),
            };
            match frame.transpose()?.and_then(|frame| self.heed(frame, workspace)) {
                Ok(None) => {}
                Ok(opened) => return opened,
                Err(code) => self.fail(Some(code)),
            }
        }
        *input = &[];
        None
    }

    fn take_preface<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Frame<'a>>, Code> {
        *input = input.strip_prefix(PREFACE).ok_or(Code::Protocol)?;
        self.phase = Phase::AwaitingSettings;
        Frame::take(input)
    }

    #[inline]
    fn heed(&mut self, frame: Frame<'_>, workspace: &mut Workspace) -> Result<Option<Opened>, Code> {
        if self.phase == Phase::AwaitingSettings {
            (frame.kind == kind::SETTINGS && !frame.has(flag::ACKNOWLEDGES))
                .then_some(())
                .ok_or(Code::Protocol)?;
            self.phase = Phase::Open;
        }
        if let Some(block) = self.block.take() {
            return self.continue_block(block, frame, workspace);
        }
        match (frame.kind, frame.stream) {
            (kind::HEADERS, 1..) => return self.begin_block(frame, workspace),
            (kind::DATA, 1..) => self.take_data(frame)?,
            (kind::PRIORITY, 1..) => self.ignore_old_priority(frame)?,
            (kind::RESET, 1..) => self.take_reset(frame)?,
            (kind::SETTINGS, 0) => self.take_settings(frame)?,
            (kind::PING, 0) => self.take_ping(frame)?,
            (kind::GO_AWAY, 0) if frame.payload.len() < 8 => return Err(Code::FrameSize),
            // It only forbids pushes. The client closes the connection when it is done.
            (kind::GO_AWAY, 0) => self.sender.allowance.spend(Cost::Nuisance)?,
            (kind::WINDOW_UPDATE, _) => self.take_window_update(frame)?,
            (kind::PRIORITY_UPDATE, 0) => self.take_priority(frame)?,
            (kind::PUSH_PROMISE | kind::PRIORITY_UPDATE, _) | (..=kind::CONTINUATION, _) => {
                return Err(Code::Protocol);
            }
            _ => self.sender.allowance.spend(Cost::Chatter)?,
        }
        Ok(None)
    }

    #[inline]
    fn begin_block(&mut self, frame: Frame<'_>, workspace: &mut Workspace) -> Result<Option<Opened>, Code> {
        let mut block = frame.content()?;
        let mut depends_on_itself = false;
        if frame.has(flag::PRIORITY) {
            let ([parent @ .., _weight], rest) = block.split_first_chunk::<5>().ok_or(Code::FrameSize)?;
            depends_on_itself = frame::number(*parent) == frame.stream;
            block = rest;
        }
        let opening =
            Opening { stream: frame.stream, is_ended: frame.has(flag::END_STREAM), depends_on_itself };
        if frame.has(flag::END_HEADERS) {
            return self.end_block(opening, block, workspace);
        }
        self.block = Some(Box::new(UnfinishedBlock {
            opening,
            bytes: block.into(),
            _memory: Reservation::of(block.len()),
        }));
        Ok(None)
    }

    fn continue_block(
        &mut self,
        mut block: Box<UnfinishedBlock>,
        frame: Frame<'_>,
        workspace: &mut Workspace,
    ) -> Result<Option<Opened>, Code> {
        if frame.kind != kind::CONTINUATION || frame.stream != block.opening.stream {
            return Err(Code::Protocol);
        }
        if block.bytes.len() + frame.payload.len() > BLOCK_LIMIT_BYTES {
            return Err(Code::EnhanceYourCalm);
        }
        block.bytes.extend_from_slice(frame.payload);
        if frame.has(flag::END_HEADERS) {
            return self.end_block(block.opening, &block.bytes, workspace);
        }
        if frame.payload.len() < SMALL_FRAME_BYTES {
            self.sender.allowance.spend(Cost::Nuisance)?;
        }
        block._memory = Reservation::of(block.bytes.capacity());
        self.block = Some(block);
        Ok(None)
    }

    #[inline]
    fn end_block(
        &mut self,
        opening: Opening,
        block: &[u8],
        workspace: &mut Workspace,
    ) -> Result<Option<Opened>, Code> {
        let Workspace { assembly, scratch } = workspace;
        assembly.begin();
        self.decoder.decode(block, scratch, |item| assembly.add(item))?;
        match opening.stream {
            number if number % 2 == 0 => Err(Code::Protocol),
            number if number > self.last_stream => self.open(opening, assembly),
            _ => self.take_trailers(opening, assembly).map(|()| None),
        }
    }

    #[inline]
    fn open(&mut self, opening: Opening, assembly: &mut Assembly) -> Result<Option<Opened>, Code> {
        let number = opening.stream;
        if number > self.last_stream + 2 {
            self.skipped = self.last_stream + 1..number;
        }
        self.last_stream = number;
        let streams = &self.sender.streams.0;
        let is_full = streams.len() >= STREAM_LIMIT
            && streams.iter().filter(|stream| !stream.is_closed()).count() >= STREAM_LIMIT;
        if is_full || self.phase >= Phase::Closing {
            return self.reset(number, Code::Refused).map(|()| None);
        }
        self.last_accepted = number;
        let (stated_bytes, refusal) = match assembly.finish(opening.is_ended) {
            Ok(stated_bytes) if !opening.depends_on_itself => (stated_bytes, None),
            Err(Fault::Refused(error)) => {
                self.sender.allowance.spend(Cost::Nuisance).map(|()| (None, Some(error)))?
            }
            _ => return self.reset(number, Code::Protocol).map(|()| None),
        };
        let updated =
            self.early_priority.take_if(|(stream, _)| *stream == number).map(|(_, priority)| priority);
        let priority =
            updated.or_else(|| assembly.priority().map(Priority::parse)).unwrap_or(Priority::UNSTATED);
        let upload = (!opening.is_ended).then(|| Upload::new(stated_bytes));
        self.sender.streams.add(Stream::new(number, priority, self.first_window_bytes, upload));
        Ok(Some(Opened { stream: number, refusal }))
    }

    fn take_trailers(&mut self, opening: Opening, assembly: &Assembly) -> Result<(), Code> {
        let number = opening.stream;
        let Some(position) = self.sender.streams.position(number) else {
            return match number {
                _ if self.skipped.contains(&number) => Err(Code::Protocol),
                _ if number <= self.sender.last_reset => self.sender.allowance.spend(Cost::Nuisance),
                _ => Err(Code::StreamClosed),
            };
        };
        let stream = &mut self.sender.streams.0[position];
        let Some(upload) = stream.upload.as_mut().filter(|upload| !upload.is_ended) else {
            return if stream.is_closed() {
                Err(Code::StreamClosed)
            } else {
                self.reset(number, Code::StreamClosed)
            };
        };
        let trailers = assembly.finish_trailers().ok().filter(|_| opening.is_ended);
        if trailers.is_none() || upload.add(&[], true).is_err() {
            return self.reset(number, Code::Protocol);
        }
        upload.trailers = trailers;
        stream.wake();
        self.sender.settle(position);
        Ok(())
    }

    /// A frame for a stream that has never been open ends the connection.
    fn check_opened(&self, number: u32) -> Result<(), Code> {
        if number > self.last_stream || number.is_multiple_of(2) { Err(Code::Protocol) } else { Ok(()) }
    }

    fn take_data(&mut self, frame: Frame<'_>) -> Result<(), Code> {
        let number = frame.stream;
        self.check_opened(number)?;
        let data = frame.content()?;
        let sender = &mut self.sender;
        sender.upload_window.spend(frame.payload.len())?;
        sender.allowance.count_body(data.len());
        if data.len() < SMALL_FRAME_BYTES {
            sender.allowance.spend(Cost::Chatter)?;
        }
        let is_late = number <= sender.last_reset;
        let result = match sender.streams.get(number) {
            None if is_late => Ok(0),
            Some(stream) => {
                stream.wake();
                let upload =
                    stream.upload.as_mut().filter(|upload| !upload.is_ended).ok_or(Code::StreamClosed);
                upload.and_then(|upload| {
                    upload.window.spend(frame.payload.len())?;
                    upload.add(data, frame.has(flag::END_STREAM))
                })
            }
            None => Err(Code::StreamClosed),
        };
        if let Err(code) = result {
            self.reset(number, code)?;
        }
        self.sender.free_upload(number, frame.payload.len() - result.unwrap_or(0));
        self.sender.streams.position(number).into_iter().for_each(|position| self.sender.settle(position));
        Ok(())
    }

    fn ignore_old_priority(&mut self, frame: Frame<'_>) -> Result<(), Code> {
        let code = match frame.exactly::<5>() {
            Ok([parent @ .., _weight]) if frame::number(parent) != frame.stream => {
                return self.sender.allowance.spend(Cost::Chatter);
            }
            Ok(_) => Code::Protocol,
            Err(code) => code,
        };
        // A stream that is not open cannot be reset.
        self.check_opened(frame.stream).map_err(|_| code)?;
        self.reset(frame.stream, code)
    }

    fn take_priority(&mut self, frame: Frame<'_>) -> Result<(), Code> {
        let (number, value) = frame.payload.split_first_chunk().ok_or(Code::FrameSize)?;
        let number = frame::number(*number);
        let priority = Priority::parse(value);
        match self.sender.streams.get(number) {
            Some(stream) => stream.priority = priority,
            None if number.is_multiple_of(2) => return Err(Code::Protocol),
            None if number > self.last_stream => self.early_priority = Some((number, priority)),
            None => {}
        }
        self.sender.allowance.spend(Cost::Chatter)
    }

    fn take_reset(&mut self, frame: Frame<'_>) -> Result<(), Code> {
        frame.exactly::<4>()?;
        self.check_opened(frame.stream)?;
        let was_open = self.sender.forget(frame.stream);
        self.hasty_resets += usize::from(frame.stream > self.last_settled);
        if self.hasty_resets > STREAM_LIMIT {
            return Err(Code::EnhanceYourCalm);
        }
        self.sender.allowance.spend(if was_open { Cost::Nuisance } else { Cost::Chatter })
    }

    fn take_settings(&mut self, frame: Frame<'_>) -> Result<(), Code> {
        self.sender.allowance.spend(Cost::Nuisance)?;
        if frame.has(flag::ACKNOWLEDGES) {
            return frame.exactly::<0>().map(drop);
        }
        let (settings, []) = frame.payload.as_chunks::<6>() else { return Err(Code::FrameSize) };
        let mut window_bytes = self.first_window_bytes;
        for [high, low, value @ ..] in settings {
            self.sender.allowance.spend(Cost::Chatter)?;
            match (u16::from_be_bytes([*high, *low]), u32::from_be_bytes(*value)) {
                (setting::HEADER_TABLE_SIZE, bytes) => {
                    self.sender.owes_table_size |= (bytes as usize) < TABLE_BYTES
                }
                (setting::ENABLE_PUSH | setting::NO_RFC7540_PRIORITIES, 2..) => return Err(Code::Protocol),
                (setting::MAX_FRAME_SIZE, ..0x4000 | 0x100_0000..) => return Err(Code::Protocol),
                (setting::INITIAL_WINDOW_SIZE, bytes @ ..=LARGEST) => window_bytes = bytes,
                (setting::INITIAL_WINDOW_SIZE, _) => return Err(Code::FlowControl),
                _ => {}
            }
        }
        let change = i64::from(window_bytes)
            - i64::from(std::mem::replace(&mut self.first_window_bytes, window_bytes));
        self.sender.streams.0.iter_mut().try_for_each(|stream| widen(&mut stream.window_bytes, change))?;
        self.sender.frame(kind::SETTINGS, flag::ACKNOWLEDGES, 0, &[]);
        Ok(())
    }

    fn take_ping(&mut self, frame: Frame<'_>) -> Result<(), Code> {
        match (frame.has(flag::ACKNOWLEDGES), frame.exactly()?, self.phase) {
            (false, payload, _) => self.sender.frame(kind::PING, flag::ACKNOWLEDGES, 0, &payload),
            (true, WARNING, Phase::Warned) => self.close(),
            (true, FAREWELL, Phase::Confirming) => self.phase = Phase::Confirmed,
            (true, ..) => {}
        }
        self.sender.allowance.spend(Cost::Nuisance)
    }

    fn take_window_update(&mut self, frame: Frame<'_>) -> Result<(), Code> {
        self.sender.allowance.spend(Cost::Chatter)?;
        let increment = frame::number(frame.exactly()?);
        let apply = |window: &mut i64| {
            if increment == 0 { Err(Code::Protocol) } else { widen(window, increment.into()) }
        };
        if frame.stream == 0 {
            return apply(&mut self.sender.window_bytes);
        }
        self.check_opened(frame.stream)?;
        match self.sender.streams.get(frame.stream).map(|stream| apply(&mut stream.window_bytes)) {
            Some(Err(code)) => self.reset(frame.stream, code),
            _ => Ok(()),
        }
    }

    /// For the client's own doing, which it must not be able to repeat without end.
    fn reset(&mut self, number: u32, code: Code) -> Result<(), Code> {
        self.sender.reset(number, code);
        self.sender.allowance.spend(if code == Code::Refused { Cost::Refusal } else { Cost::Nuisance })
    }

    /// For a stream that nothing has been done for. The client may ask again.
    pub fn refuse(&mut self, number: u32) {
        if let Err(code) = self.reset(number, Code::Refused) {
            self.fail(Some(code));
        }
    }

    fn go_away(&mut self, last: u32, code: Code) {
        self.sender.frame(kind::GO_AWAY, 0, 0, [last, code as u32].map(u32::to_be_bytes).as_flattened());
    }

    /// Begins to close in such a way that no request on its way is lost (RFC 9113 section 6.8).
    pub fn warn(&mut self) {
        if self.phase == Phase::Open {
            self.phase = Phase::Warned;
            self.go_away(LARGEST, Code::NoError);
            self.sender.frame(kind::PING, 0, 0, &WARNING);
        }
    }

    pub fn close(&mut self) {
        if matches!(self.phase, Phase::Open | Phase::Warned) {
            self.phase = Phase::Closing;
            self.go_away(self.last_accepted, Code::NoError);
        }
    }

    /// Ends every stream. With a code, the client is told.
    pub fn fail(&mut self, code: Option<Code>) {
        if std::mem::replace(&mut self.phase, Phase::Failed) != Phase::Failed {
            code.into_iter().for_each(|code| self.go_away(self.last_accepted, code));
            self.sender.streams.0.clear();
            self.block = None;
        }
    }

    /// As [`Sender::fill`].
    #[inline]
    pub fn fill(&mut self, limit_bytes: usize) -> bool {
        let is_full = self.sender.fill(limit_bytes);
        self.sender.streams.release_if_empty();
        if self.phase == Phase::Closing && self.sender.streams.0.is_empty() {
            self.phase = Phase::Confirming;
            self.sender.frame(kind::PING, 0, 0, &FAREWELL);
        }
        is_full
    }
}

fn widen(window_bytes: &mut i64, change: i64) -> Result<(), Code> {
    *window_bytes += change;
    if *window_bytes > LARGEST.into() { Err(Code::FlowControl) } else { Ok(()) }
}
