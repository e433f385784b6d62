//! How long the scheduler waits for a fleet whose inventories are still coming in.

use std::time::Duration;

use crate::scheduler::core::policy::{Config, Time};

/// Each copy that an inventory brings makes a wait for the fleet this much longer, so that it
/// doesn't end while 20,000 a second are coming in. A worker that trickles gains next to nothing.
const WAIT_PER_COPY: Duration = Duration::from_micros(50);

/// The end of a wait for the fleet, after more copies have come. It is at most `warm_up` away.
pub fn prolonged(until: Time, copies: usize, config: &Config, now: Time) -> Time {
    let earned = WAIT_PER_COPY.saturating_mul(copies.try_into().unwrap_or(u32::MAX));
    until.saturating_add(earned).min(now.saturating_add(config.warm_up))
}
