//! When the next plan is made.

use std::time::Duration;

use crate::scheduler::core::policy::Time;

/// Debounces joins, so that the first worker of a starting fleet isn't given everything. Also delays
/// retries of copies that found no room.
const QUIET: Duration = Duration::from_millis(300);
/// Plans cost more in a large catalog, so the delay grows with it.
const DELAY_PER_CHUNK: Duration = Duration::from_nanos(500);

#[derive(Clone, Default)]
pub struct Schedule {
    /// While workers are joining: when to plan if no more join, and when at the latest.
    hold: Option<(Time, Time)>,
    pub retry_at: Option<Time>,
}

impl Schedule {
    pub fn next_plan(&self, has_work: bool) -> Option<Time> {
        let due = if has_work { Time::ZERO } else { self.retry_at? };
        Some(self.hold.map_or(due, |(until, _)| due.max(until)))
    }

    pub fn wait_for_more_workers(&mut self, chunks: usize, now: Time) {
        let latest = self.hold.map_or(now + 2 * QUIET + delay(chunks), |(_, latest)| latest);
        self.hold = Some((latest.min(now + QUIET), latest));
    }

    pub fn retry_later(&mut self, chunks: usize, now: Time) {
        self.retry_at.get_or_insert(now + delay(chunks));
    }

    pub fn planned(&mut self, is_finished: bool) {
        self.hold = None;
        self.retry_at.take_if(|_| is_finished);
    }
}

fn delay(chunks: usize) -> Duration {
    QUIET + DELAY_PER_CHUNK * chunks as u32
}
