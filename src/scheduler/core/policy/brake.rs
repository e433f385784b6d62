//! Suspends grace periods while a loss is implausibly large.

use std::time::Duration;

use super::Time;

#[derive(Clone, Copy, Default)]
pub struct Brake {
    engaged_at: Option<Time>,
    /// Grace periods run from here at the earliest.
    lifted_at: Time,
}

impl Brake {
    pub fn is_engaged(self) -> bool {
        self.engaged_at.is_some()
    }

    pub fn engaged_at(self) -> Option<Time> {
        self.engaged_at
    }

    pub fn set(&mut self, engaged: bool, now: Time) {
        if engaged {
            self.engaged_at.get_or_insert(now);
        } else if self.engaged_at.take().is_some() {
            self.lifted_at = now;
        }
    }

    /// When a grace period that began at `since` ends. `None` while the brake is engaged.
    pub fn expiry(self, since: Time, grace: Duration) -> Option<Time> {
        (!self.is_engaged()).then(|| since.max(self.lifted_at).saturating_add(grace))
    }
}
