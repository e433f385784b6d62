//! Stops grace periods from running out while a loss is too large to be believed.

use std::time::Duration;

use super::Time;

#[derive(Clone, Copy, Default)]
pub struct Brake {
    engaged: bool,
    /// Grace periods run from here at the earliest.
    lifted_at: Time,
}

impl Brake {
    pub fn is_engaged(self) -> bool {
        self.engaged
    }

    pub fn set(&mut self, engaged: bool, now: Time) {
        if std::mem::replace(&mut self.engaged, engaged) && !engaged {
            self.lifted_at = now;
        }
    }

    /// When a grace period that began at `since` runs out, as things stand.
    pub fn expiry(self, since: Time, grace: Duration) -> Option<Time> {
        (!self.engaged).then(|| since.max(self.lifted_at).saturating_add(grace))
    }
}
