//! The sending half of a session: its streams, their windows, and the frames that wait for the socket.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::allowance::Allowance;
use super::backlog::Backlog;
use super::frame::{self, Code, FIRST_WINDOW_BYTES, HEADER_BYTES, PAYLOAD_LIMIT_BYTES, flag, kind};
use super::hpack::encoder;
use super::priority::Turns;
use super::stream::{Ending, Streams};
use super::upload::{CONNECTION_WINDOW_BYTES, Window};
use crate::runtime::{Output, Tick};
use crate::store::Entry;

/// Small hits go straight into the output until it holds this much.
const DIRECT_LIMIT_BYTES: usize = 32 * 1024;

pub struct Sender {
    pub output: Output,
    pub streams: Streams,
    pub allowance: Allowance,
    /// What may be sent, on all streams together.
    pub window_bytes: i64,
    pub upload_window: Window,
    /// The client has set the size of its table, so the next block must answer that.
    pub owes_table_size: bool,
    /// The highest stream that we have reset. Frames may still be on their way for it, and for any below it.
    pub last_reset: u32,
    /// What has left the output.
    pub taken_bytes: u64,
    /// Where the last `DATA` ended: now, and when time last passed.
    data_up_to: u64,
    watched_up_to: u64,
    turns: Turns,
}

impl Sender {
    pub fn new(now: Tick) -> Self {
        Self {
            output: Output::default(),
            streams: Streams::default(),
            allowance: Allowance::new(now),
            window_bytes: FIRST_WINDOW_BYTES.into(),
            upload_window: Window::new(CONNECTION_WINDOW_BYTES),
            owes_table_size: false,
            last_reset: 0,
            taken_bytes: 0,
            data_up_to: 0,
            watched_up_to: 0,
            turns: Turns::default(),
        }
    }

    pub fn frame(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let out = self.output.buffer();
        out.extend_from_slice(&frame::header(payload.len(), kind, flags, stream));
        out.extend_from_slice(payload);
    }

    /// Returns where it starts. Append its fields to the output, and nothing else until it is ended.
    #[inline]
    pub fn begin_block(&mut self) -> usize {
        let out = self.output.buffer();
        let start = out.len();
        out.extend_from_slice(&[0; HEADER_BYTES]);
        if std::mem::take(&mut self.owes_table_size) {
            out.push(encoder::EMPTY_TABLE);
        }
        start
    }

    #[inline]
    pub fn end_block(&mut self, start: usize, stream: u32, flags: u8) {
        let out = self.output.buffer();
        let length = out.len() - start - HEADER_BYTES;
        if length <= PAYLOAD_LIMIT_BYTES {
            let header = frame::header(length, kind::HEADERS, flags | flag::END_HEADERS, stream);
            return out[start..][..HEADER_BYTES].copy_from_slice(&header);
        }
        let block = out.split_off(start + HEADER_BYTES);
        out.truncate(start);
        let last = (length - 1) / PAYLOAD_LIMIT_BYTES;
        for (position, part) in block.chunks(PAYLOAD_LIMIT_BYTES).enumerate() {
            let (kind, flags) = if position == 0 { (kind::HEADERS, flags) } else { (kind::CONTINUATION, 0) };
            self.frame(kind, if position == last { flags | flag::END_HEADERS } else { flags }, stream, part);
        }
    }

    /// All of a small hit's body. It goes out at once if nothing stands in its way.
    #[inline]
    pub fn send_stored(&mut self, number: u32, entry: &Arc<Entry>, range: Range<usize>) {
        let Some((stream, others)) =
            self.streams.0.split_last_mut().filter(|(last, _)| last.number == number)
        else {
            return;
        };
        let is_clear = self.output.queued_bytes() < DIRECT_LIMIT_BYTES
            && !others.iter().any(|other| other.has_backlog());
        let room_bytes = self.window_bytes.min(stream.window_bytes).min(PAYLOAD_LIMIT_BYTES as i64);
        if !is_clear || range.len() as i64 > room_bytes {
            stream.backlog = Backlog::Inline(Arc::clone(entry), range);
            return;
        }
        stream.ending = Ending::Sent;
        self.window_bytes -= range.len() as i64;
        self.allowance.count_body(range.len());
        self.frame(kind::DATA, flag::END_STREAM, number, &entry.inline_body()[range]);
    }

    /// Says what follows a stream's backlog, unless that is known.
    pub fn end(&mut self, number: u32, ending: Ending) {
        let Some(position) = self.streams.position(number) else { return };
        let own = &mut self.streams.0[position].ending;
        if matches!(own, Ending::NotYetKnown) {
            *own = ending;
            self.settle(position);
        }
    }

    /// For a stream whose response has been made, as far as it will be.
    #[inline]
    pub fn leave(&mut self, number: u32, ending: Ending) {
        let Some(position) = self.streams.position(number) else { return };
        let stream = &mut self.streams.0[position];
        stream.is_attended = false;
        if matches!(stream.ending, Ending::NotYetKnown) {
            stream.ending = ending;
        }
        if let Some(upload) = &mut stream.upload {
            let held_bytes = upload.begin_lingering();
            self.free_upload(number, held_bytes);
        }
        self.settle(position);
    }

    /// Sends a stream's ending if that is due, and forgets a stream that is over.
    #[inline]
    pub fn settle(&mut self, position: usize) {
        let stream = &mut self.streams.0[position];
        let number = stream.number;
        if !matches!(stream.ending, Ending::NotYetKnown | Ending::Sent) && !stream.has_backlog() {
            match std::mem::replace(&mut stream.ending, Ending::Sent) {
                Ending::Broken => return self.reset(number, Code::Internal),
                Ending::Trailers(block) => {
                    let start = self.begin_block();
                    self.output.buffer().extend_from_slice(&block);
                    self.end_block(start, number, flag::END_STREAM);
                }
                _ => self.frame(kind::DATA, flag::END_STREAM, number, &[]),
            }
        }
        let stream = &self.streams.0[position];
        if stream.is_closed() && !stream.is_attended {
            self.allowance.count_response();
            self.streams.0.remove(position);
        }
    }

    pub fn reset(&mut self, number: u32, code: Code) {
        self.frame(kind::RESET, 0, number, &(code as u32).to_be_bytes());
        self.last_reset = self.last_reset.max(number);
        self.forget(number);
    }

    /// Returns whether it knew the stream.
    pub fn forget(&mut self, number: u32) -> bool {
        let Some(position) = self.streams.position(number) else { return false };
        let held_bytes =
            self.streams.0.remove(position).upload.as_ref().map_or(0, |upload| upload.held_bytes);
        self.free_upload(number, held_bytes);
        true
    }

    /// Lets the client send this much more.
    pub fn free_upload(&mut self, number: u32, bytes: usize) {
        let upload = self.streams.get(number).and_then(|stream| stream.upload.as_mut());
        let own = upload.filter(|upload| !upload.is_ended).and_then(|upload| upload.window.free(bytes));
        for (stream, increment) in [(number, own), (0, self.upload_window.free(bytes))] {
            increment
                .iter()
                .for_each(|bytes| self.frame(kind::WINDOW_UPDATE, 0, stream, &bytes.to_be_bytes()));
        }
    }

    /// Moves backlogs into the output. Returns true if it stopped because that holds `limit_bytes`.
    #[inline]
    pub fn fill(&mut self, limit_bytes: usize) -> bool {
        while !self.streams.0.is_empty() && self.window_bytes > 0 {
            if self.output.queued_bytes() >= limit_bytes {
                return true;
            }
            let ready =
                self.streams.0.iter().filter(|stream| stream.window_bytes > 0 && stream.has_backlog());
            let chosen = self.turns.choose(ready.map(|stream| (stream.number, stream.priority)));
            let Some(position) = chosen.and_then(|number| self.streams.position(number)) else { break };
            self.send_frame_of(position);
        }
        false
    }

    fn send_frame_of(&mut self, position: usize) {
        let stream = &mut self.streams.0[position];
        let remaining_bytes = stream.backlog.remaining_bytes();
        let room_bytes = self.window_bytes.min(stream.window_bytes) as usize;
        let count = remaining_bytes.min(room_bytes).min(PAYLOAD_LIMIT_BYTES);
        let is_last = count == remaining_bytes && matches!(stream.ending, Ending::Plain);
        let flags = if is_last { flag::END_STREAM } else { 0 };
        self.output.buffer().extend_from_slice(&frame::header(count, kind::DATA, flags, stream.number));
        stream.backlog.move_front(count, &mut self.output);
        self.window_bytes -= count as i64;
        stream.window_bytes -= count as i64;
        self.data_up_to = self.taken_bytes + self.output.queued_bytes() as u64;
        stream.sent_up_to = self.data_up_to;
        stream.stalled = Duration::ZERO;
        self.allowance.count_body(count);
        if is_last {
            stream.ending = Ending::Sent;
        }
        if count == remaining_bytes {
            stream.wake();
            self.settle(position);
        }
    }

    #[inline]
    pub fn take_output(&mut self) -> Output {
        self.taken_bytes += self.output.queued_bytes() as u64;
        std::mem::take(&mut self.output)
    }

    /// Whether [`Sender::pass_time`] has anything to look at.
    pub fn has_streams_to_watch(&self) -> bool {
        self.streams.0.iter().any(|stream| !stream.is_attended || stream.has_backlog())
    }

    /// Resets the streams that the client has neglected. It has received `delivered_bytes`, and cannot be expected
    /// to ask for more of a stream before it has had what was sent.
    pub fn pass_time(&mut self, elapsed: Duration, delivered_bytes: u64, stall_limit: Duration) {
        // A stream that only waits for its turn is not stalled.
        let has_moved = std::mem::replace(&mut self.watched_up_to, self.data_up_to) != self.data_up_to;
        let are_all_shut = !has_moved && self.window_bytes <= 0 && self.data_up_to <= delivered_bytes;
        for position in (0..self.streams.0.len()).rev() {
            let stream = &mut self.streams.0[position];
            let is_shut = stream.window_bytes <= 0 && stream.sent_up_to <= delivered_bytes;
            let is_stalled = stream.has_backlog() && (is_shut || are_all_shut);
            let has_stalled_too_long = is_stalled && stream.stalled >= stall_limit;
            stream.stalled = if is_stalled { stream.stalled + elapsed } else { Duration::ZERO };
            let has_lingered = matches!(stream.ending, Ending::Sent)
                && stream.upload.as_mut().is_some_and(|upload| upload.pass_time(elapsed));
            if has_stalled_too_long || has_lingered {
                let number = stream.number;
                self.reset(number, if has_lingered { Code::NoError } else { Code::Cancel });
            }
        }
    }
}
