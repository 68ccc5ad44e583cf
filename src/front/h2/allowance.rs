//! The defence against floods. Frames that do no work for anyone use it up, and time and real traffic restore it.

use super::frame::Code;
use crate::runtime::Tick;

const FULL: i32 = 8192;
/// One point comes back for this much of a body, in either direction, and one each millisecond.
const BYTES_FOR_A_POINT: usize = 128;
const POINTS_FOR_A_RESPONSE: i32 = 4;

#[derive(Clone, Copy)]
pub enum Cost {
    /// A frame that is small and needs no answer.
    Chatter = 1,
    /// One that needs an answer or ends a stream early, or a small piece of a head.
    Nuisance = 8,
    Refusal = 32,
}

pub struct Allowance {
    points: i32,
    restored_at: Tick,
}

impl Allowance {
    pub fn new(now: Tick) -> Self {
        Self { points: FULL, restored_at: now }
    }

    pub fn spend(&mut self, cost: Cost) -> Result<(), Code> {
        self.points = self.points.saturating_sub(cost as i32);
        if self.points < 0 { Err(Code::EnhanceYourCalm) } else { Ok(()) }
    }

    pub fn pass_time(&mut self, now: Tick) {
        self.restore((now.0 - self.restored_at.0).clamp(0, FULL.into()) as i32);
        self.restored_at = now;
    }

    pub fn count_body(&mut self, bytes: usize) {
        self.restore((bytes / BYTES_FOR_A_POINT) as i32);
    }

    pub fn count_response(&mut self) {
        self.restore(POINTS_FOR_A_RESPONSE);
    }

    fn restore(&mut self, points: i32) {
        self.points = FULL.min(self.points + points);
    }
}
