//! Detects crash loops, from a worker's unannounced downtime.

use std::time::Duration;

use crate::scheduler::core::policy::Time;

/// Downtime is paid off by this many times as much uptime.
const UPTIME_PER_DOWNTIME: u32 = 2;
const FEWEST_IN_A_LOOP: u32 = 3;

#[derive(Clone, Copy, Default)]
pub struct Crashes {
    /// Crashes since `downtime` was last zero.
    count: u32,
    /// The downtime that was not paid off at `as_of`.
    downtime: Duration,
    as_of: Time,
    is_down: bool,
}

impl Crashes {
    /// Records that the stream ended without a leave.
    pub fn crash(&mut self, most: Duration, now: Time) {
        self.advance(most, now);
        (self.count, self.is_down) = (self.count.saturating_add(1), true);
    }

    pub fn recover(&mut self, most: Duration, now: Time) {
        self.advance(most, now);
        self.is_down = false;
    }

    /// Accounts for the time until `now`. The downtime stops growing at `most`.
    pub fn advance(&mut self, most: Duration, now: Time) {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.as_of, now));
        if self.is_down {
            self.downtime = self.downtime.saturating_add(elapsed).min(most);
        } else {
            self.downtime = self.downtime.saturating_sub(elapsed / UPTIME_PER_DOWNTIME);
            self.count *= u32::from(!self.downtime.is_zero());
        }
    }

    /// The downtime, if the worker is in a crash loop.
    pub fn loop_downtime(self) -> Option<Duration> {
        (self.count >= FEWEST_IN_A_LOOP).then_some(self.downtime)
    }
}
