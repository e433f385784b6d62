//! Extends a wait for the fleet while inventories are still arriving.

use std::time::Duration;

use crate::scheduler::core::policy::{Config, Time};

/// Each listed copy extends the wait by this much, so 20,000 copies a second keep it from ending.
const WAIT_PER_COPY: Duration = Duration::from_micros(50);

/// The deadline `until`, extended for `copies`, to at most `warm_up` from now.
pub fn prolonged(until: Time, copies: usize, config: &Config, now: Time) -> Time {
    let earned = WAIT_PER_COPY.saturating_mul(copies.try_into().unwrap_or(u32::MAX));
    until.saturating_add(earned).min(now.saturating_add(config.warm_up))
}
