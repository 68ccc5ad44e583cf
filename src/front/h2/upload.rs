//! A request's body on its way in, and the windows that limit it.

use std::time::Duration;

use super::frame::Code;
use crate::http::OwnedFields;
use crate::runtime::transit::Reservation;

/// What a client may upload ahead of the origin, on one stream and in all.
pub const STREAM_WINDOW_BYTES: u32 = 256 * 1024;
pub const CONNECTION_WINDOW_BYTES: u32 = 1024 * 1024;
/// Room is announced in steps of this size, unless the client is short of it.
const UPDATE_BYTES: u32 = 64 * 1024;

/// After an early answer, the rest of an upload is read and dropped, as some clients look for no response before
/// they have sent it all, and others take a reset for a failure. That ends after this silence, or this time.
const LINGER_SILENCE: Duration = Duration::from_secs(1);
const LINGER_LIMIT: Duration = Duration::from_secs(30);

pub struct Window {
    /// What the client knows that it may send.
    open_bytes: u32,
    freed_bytes: u32,
}

impl Window {
    pub fn new(open_bytes: u32) -> Self {
        Self { open_bytes, freed_bytes: 0 }
    }

    pub fn spend(&mut self, bytes: usize) -> Result<(), Code> {
        self.open_bytes = self.open_bytes.checked_sub(bytes as u32).ok_or(Code::FlowControl)?;
        Ok(())
    }

    /// Returns what to announce, if it is time.
    pub fn free(&mut self, bytes: usize) -> Option<u32> {
        self.freed_bytes += bytes as u32;
        let is_due = self.freed_bytes >= UPDATE_BYTES.min(self.open_bytes).max(1);
        is_due.then(|| {
            self.open_bytes += self.freed_bytes;
            std::mem::take(&mut self.freed_bytes)
        })
    }
}

#[derive(Default)]
pub struct Received {
    pub data: Vec<u8>,
    memory: Reservation,
}

pub struct Upload {
    pub window: Window,
    received: Received,
    /// Received, or handed on and not yet consumed. It takes up the windows until then.
    pub held_bytes: usize,
    /// Of a stated length.
    missing_bytes: Option<u64>,
    pub is_ended: bool,
    pub trailers: Option<OwnedFields>,
    /// How long nobody has wanted it, and how long the client has been silent since.
    lingering: Option<(Duration, Duration)>,
}

impl Upload {
    pub fn new(stated_bytes: Option<u64>) -> Box<Self> {
        Box::new(Self {
            window: Window::new(STREAM_WINDOW_BYTES),
            received: Received::default(),
            held_bytes: 0,
            missing_bytes: stated_bytes,
            is_ended: false,
            trailers: None,
            lingering: None,
        })
    }

    /// Returns how much of `data` it holds.
    pub fn add(&mut self, data: &[u8], is_last: bool) -> Result<usize, Code> {
        if let Some(missing) = &mut self.missing_bytes {
            // A client that has had its answer may stop short.
            let may_end = |rest: &u64| !is_last || *rest == 0 || self.lingering.is_some();
            *missing = missing.checked_sub(data.len() as u64).filter(may_end).ok_or(Code::Protocol)?;
        }
        self.is_ended = is_last;
        if let Some((_, silence)) = &mut self.lingering {
            *silence = Duration::ZERO;
            return Ok(0);
        }
        self.received.data.extend_from_slice(data);
        self.received.memory = Reservation::of(self.received.data.capacity());
        self.held_bytes += data.len();
        Ok(data.len())
    }

    /// `None` if there is no news.
    pub fn take(&mut self) -> Option<Received> {
        (self.is_ended || !self.received.data.is_empty()).then(|| std::mem::take(&mut self.received))
    }

    /// Drops what has come and what will. Returns how much it held.
    pub fn begin_lingering(&mut self) -> usize {
        self.lingering.get_or_insert_default();
        self.received = Received::default();
        std::mem::take(&mut self.held_bytes)
    }

    /// Returns whether it has lingered for long enough.
    pub fn pass_time(&mut self, elapsed: Duration) -> bool {
        self.lingering.as_mut().is_some_and(|(time, silence)| {
            let is_over = *time >= LINGER_LIMIT || *silence >= LINGER_SILENCE;
            *time += elapsed;
            *silence += elapsed;
            is_over
        })
    }
}
