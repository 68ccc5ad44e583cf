//! The streams of one connection.

use std::cell::RefCell;
use std::task::Waker;
use std::time::Duration;

use super::backlog::Backlog;
use super::priority::Priority;
use super::upload::Upload;

/// Tables that a worker keeps for reuse, by their room for streams.
const POOL_STREAMS: usize = 2048;

thread_local! {
    /// With the sum of their capacities.
    static POOL: RefCell<(Vec<Vec<Stream>>, usize)> = const { RefCell::new((Vec::new(), 0)) };
}

/// What follows the backlog.
pub enum Ending {
    NotYetKnown,
    Plain,
    /// As a field block.
    Trailers(Box<[u8]>),
    Broken,
    Sent,
}

pub struct Stream {
    pub number: u32,
    pub priority: Priority,
    /// What may be sent. A change of settings can make it negative.
    pub window_bytes: i64,
    pub backlog: Backlog,
    pub ending: Ending,
    /// `None` if the request ended with its head.
    pub upload: Option<Box<Upload>>,
    /// Whether the response is still being made. The stream stays until then, unless it is reset.
    pub is_attended: bool,
    /// Of the task that attends it.
    pub waker: Option<Waker>,
    /// Where its last frame ended, among all of the connection's bytes.
    pub sent_up_to: u64,
    /// How long the client has had all that, and has not asked for more.
    pub stalled: Duration,
}

impl Stream {
    pub fn new(number: u32, priority: Priority, window_bytes: u32, upload: Option<Box<Upload>>) -> Self {
        Self {
            number,
            priority,
            window_bytes: window_bytes.into(),
            backlog: Backlog::Empty,
            ending: Ending::NotYetKnown,
            upload,
            is_attended: true,
            waker: None,
            sent_up_to: 0,
            stalled: Duration::ZERO,
        }
    }

    pub fn is_uploading(&self) -> bool {
        self.upload.as_ref().is_some_and(|upload| !upload.is_ended)
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog.remaining_bytes() > 0
    }

    /// Whether both sides have ended it.
    pub fn is_closed(&self) -> bool {
        matches!(self.ending, Ending::Sent) && !self.is_uploading()
    }

    pub fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.wake();
    }
}

/// In the order of their numbers.
#[derive(Default)]
pub struct Streams(pub Vec<Stream>);

impl Streams {
    /// Its number must be above all others.
    #[inline]
    pub fn add(&mut self, stream: Stream) {
        if self.0.capacity() == 0 {
            POOL.with_borrow_mut(|(tables, room)| {
                self.0 = tables.pop().unwrap_or_default();
                *room -= self.0.capacity();
            });
        }
        self.0.push(stream);
    }

    #[inline]
    pub fn position(&self, number: u32) -> Option<usize> {
        match self.0.last() {
            Some(newest) if newest.number == number => Some(self.0.len() - 1),
            _ => self.0.binary_search_by_key(&number, |stream| stream.number).ok(),
        }
    }

    #[inline]
    pub fn get(&mut self, number: u32) -> Option<&mut Stream> {
        self.position(number).map(|position| &mut self.0[position])
    }

    /// So that an idle connection holds no table.
    #[inline]
    pub fn release_if_empty(&mut self) {
        if self.0.is_empty() && self.0.capacity() > 0 {
            let table = std::mem::take(&mut self.0);
            POOL.with_borrow_mut(|(tables, room)| {
                if *room + table.capacity() <= POOL_STREAMS {
                    *room += table.capacity();
                    tables.push(table);
                }
            });
        }
    }
}
