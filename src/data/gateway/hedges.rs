//! When a late read is also sent to the next replica, and how many may be.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use crate::routing::{JITTER_SECONDS, LatencyQuantile};

/// A little above what the budget covers, so that some of that is left for the reads that are stuck.
const LATE_QUANTILE: f32 = 0.96;
const READS_PER_HEDGE: u32 = 20;
const MOST_SAVED: u32 = 50;
/// With fewer answers of about its size, no read is known to be late.
const FEWEST_SAMPLES: u32 = 10;

pub struct Hedges {
    late: LatencyQuantile,
    /// The reads that no hedge has been paid for with.
    credit: AtomicU32,
}

impl Default for Hedges {
    fn default() -> Self {
        Self { late: LatencyQuantile::new(LATE_QUANTILE), credit: AtomicU32::new(0) }
    }
}

impl Hedges {
    /// A read has had its first byte from a replica, after this long.
    pub fn observe(&self, cost: Option<f64>, waited: Duration) {
        self.late.add(cost, waited.as_secs_f64());
        self.credit.update(Relaxed, Relaxed, |reads| (reads + 1).min(MOST_SAVED * READS_PER_HEDGE));
    }

    /// How long a read of this cost may wait before it is late.
    pub fn delay(&self, cost: Option<f64>) -> Option<Duration> {
        Duration::try_from_secs_f64(self.late.get(cost, FEWEST_SAMPLES)? + JITTER_SECONDS).ok()
    }

    /// Takes one hedge from the budget, if it has one.
    pub fn spend(&self) -> bool {
        self.credit.try_update(Relaxed, Relaxed, |reads| reads.checked_sub(READS_PER_HEDGE)).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_read_in_twenty_is_hedged_at_most_and_quiet_times_save_up_few() {
        let hedges = Hedges::default();
        let read = || hedges.observe(None, Duration::from_millis(1));
        assert_eq!((0..1000).filter(|_| (read(), hedges.spend()).1).count(), 50);
        (0..100_000).for_each(|_| read());
        assert_eq!((0..1000).filter(|_| hedges.spend()).count(), MOST_SAVED as usize);
    }
}
