//! Pauses between attempts to reach the scheduler or a source.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_secs(3);

/// Doubles up to a limit, with jitter so that a fleet doesn't return all at once.
#[derive(Default)]
pub(crate) struct Backoff {
    failures: u32,
}

impl Backoff {
    /// Starts over if the attempt that has just ended held for a while. A stream that opens and
    /// breaks at once is still a failure.
    pub fn held_for(&mut self, lifetime: Duration) {
        if lifetime > LONGEST {
            self.failures = 0;
        }
    }

    pub fn next_pause(&mut self) -> Duration {
        let limit = FIRST.saturating_mul(2u32.saturating_pow(self.failures)).min(LONGEST);
        self.failures = self.failures.saturating_add(1);
        rand::random_range(limit / 2..=limit)
    }
}
