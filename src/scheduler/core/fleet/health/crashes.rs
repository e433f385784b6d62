//! How much of the time one worker has been away without notice.

use std::time::Duration;

use crate::scheduler::core::policy::Time;

/// Time away is made up for by this many times as long in service.
const UPTIME_PER_DOWNTIME: u32 = 2;
/// Fewer crashes than this are bad luck.
const FEWEST_IN_A_LOOP: u32 = 3;

#[derive(Clone, Copy, Default)]
pub struct Crashes {
    /// Since `downtime` was last zero.
    count: u32,
    /// Time away that it hasn't made up for, as of `as_of`.
    downtime: Duration,
    as_of: Time,
    is_down: bool,
}

impl Crashes {
    /// Its stream has ended without a leave.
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

    /// The downtime, if it is that of a crash loop.
    pub fn loop_downtime(self) -> Option<Duration> {
        (self.count >= FEWEST_IN_A_LOOP).then_some(self.downtime)
    }
}
