//! When a plan is worth waiting for.

use std::time::Duration;

use crate::scheduler::core::policy::Time;

/// After a join, a plan waits for this much quiet, so that a fleet that starts at once isn't given
/// to its quickest member first. So does another try at copies that found no room.
const QUIET: Duration = Duration::from_millis(300);
/// Such a plan can cost more in a large catalog, and so is worth a longer wait.
const PATIENCE_PER_CHUNK: Duration = Duration::from_nanos(500);

#[derive(Clone, Default)]
pub struct Schedule {
    /// While workers are joining: when the plan is made if no more do, and at the latest.
    hold: Option<(Time, Time)>,
    pub retry_at: Option<Time>,
}

impl Schedule {
    pub fn next_plan(&self, has_work: bool) -> Option<Time> {
        let due = if has_work { Time::ZERO } else { self.retry_at? };
        Some(self.hold.map_or(due, |(until, _)| due.max(until)))
    }

    pub fn wait_for_more_workers(&mut self, chunks: usize, now: Time) {
        let latest = self.hold.map_or(now + 2 * QUIET + patience(chunks), |(_, latest)| latest);
        self.hold = Some((latest.min(now + QUIET), latest));
    }

    pub fn retry_later(&mut self, chunks: usize, now: Time) {
        self.retry_at.get_or_insert(now + patience(chunks));
    }

    pub fn planned(&mut self, is_finished: bool) {
        self.hold = None;
        self.retry_at.take_if(|_| is_finished);
    }
}

fn patience(chunks: usize) -> Duration {
    QUIET + PATIENCE_PER_CHUNK * chunks as u32
}
