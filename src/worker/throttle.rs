//! A limit on bytes per second, shared by several tasks.

use std::{
    num::NonZeroU64,
    sync::{Mutex, PoisonError},
    time::Duration,
};

use tokio::time::{Instant, sleep_until};

/// Unused time is kept for this long, so that pauses between pieces don't lower the rate.
const BURST: Duration = Duration::from_millis(100);
const TURNS_PER_SECOND: u64 = 256;

pub struct Throttle {
    bytes_per_second: NonZeroU64,
    paid_until: Mutex<Instant>,
}

impl Throttle {
    pub fn new(bytes_per_second: NonZeroU64) -> Self {
        Self { bytes_per_second, paid_until: Mutex::new(Instant::now()) }
    }

    /// The most to [`admit`](Self::admit) at once, so that no download is silent for long while the
    /// others have their turns.
    pub fn turn_bytes(&self) -> usize {
        (self.bytes_per_second.get() / TURNS_PER_SECOND).max(1).try_into().unwrap_or(usize::MAX)
    }

    /// Waits until `bytes` more are within the limit.
    pub async fn admit(&self, bytes: usize) {
        let cost = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second.get() as f64);
        let due = {
            let mut paid_until = self.paid_until.lock().unwrap_or_else(PoisonError::into_inner);
            let idle = paid_until.elapsed().saturating_sub(BURST);
            *paid_until += idle + cost;
            *paid_until
        };
        sleep_until(due).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn tasks_share_the_rate_and_idleness_earns_only_a_burst() {
        let throttle = Throttle::new(NonZeroU64::new(1000).unwrap());
        tokio::time::sleep(Duration::from_secs(60)).await;
        let start = Instant::now();
        futures::future::join_all((0..8).map(|_| throttle.admit(500))).await;
        assert_eq!(start.elapsed(), Duration::from_secs(4) - BURST);
    }
}
