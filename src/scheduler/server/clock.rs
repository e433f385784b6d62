//! The cluster's time.

use std::time::{Duration, Instant, SystemTime};

/// The time since the Unix epoch, so that a stored time means the same after a restart. It reads
/// the wall clock once, and so never jumps.
#[derive(Clone, Copy)]
pub struct Clock {
    started: Instant,
    at_start: Duration,
}

impl Clock {
    pub fn start() -> Self {
        let at_start = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { started: Instant::now(), at_start }
    }

    pub fn now(self) -> Duration {
        self.at_start + self.started.elapsed()
    }
}
