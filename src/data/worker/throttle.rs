//! A limit on bytes per second, shared by several tasks.

use std::{
    num::NonZeroU64,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::time::{Instant, sleep_until};

/// Unused time is kept for this long, so that pauses between pieces don't lower the rate.
const BURST: Duration = Duration::from_millis(100);
const TURNS_PER_SECOND: u64 = 256;
/// Those that give way still get one in this many bytes between them, so that none times out.
const LEAST_PART: u32 = 10;

pub struct Throttle {
    bytes_per_second: NonZeroU64,
    paid_until: Mutex<Instant>,
    /// Those that give way stand in this line first.
    behind: tokio::sync::Mutex<()>,
}

impl Throttle {
    pub fn new(bytes_per_second: NonZeroU64) -> Self {
        Self {
            bytes_per_second,
            paid_until: Mutex::new(Instant::now()),
            behind: Default::default(),
        }
    }

    /// The most to [`admit`](Self::admit) at once, so that no download is silent for long while the
    /// others have their turns.
    pub fn turn_bytes(&self) -> usize {
        (self.bytes_per_second.get() / TURNS_PER_SECOND).max(1).try_into().unwrap_or(usize::MAX)
    }

    /// Waits until `bytes` more are within the limit.
    pub async fn admit(&self, bytes: usize) {
        let due = {
            let mut paid_until = self.paid_until();
            let idle = paid_until.elapsed().saturating_sub(BURST);
            *paid_until += idle + self.cost(bytes);
            *paid_until
        };
        sleep_until(due).await;
    }

    /// Like [`admit`](Self::admit), with the time that other callers leave unused.
    pub async fn admit_behind_others(&self, bytes: usize) {
        let _turn = self.behind.lock().await;
        let latest = Instant::now() + self.cost(bytes) * (LEAST_PART - 1);
        let is_saved_at = || latest.min(*self.paid_until() + self.cost(bytes).min(BURST));
        while is_saved_at() > Instant::now() {
            sleep_until(is_saved_at()).await;
        }
        self.admit(bytes).await;
    }

    fn cost(&self, bytes: usize) -> Duration {
        Duration::from_secs_f64(bytes as f64 / self.bytes_per_second.get() as f64)
    }

    fn paid_until(&self) -> MutexGuard<'_, Instant> {
        self.paid_until.lock().unwrap_or_else(PoisonError::into_inner)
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

    #[tokio::test(start_paused = true)]
    async fn those_that_give_way_get_a_tenth_between_them_or_else_all() {
        for (has_rival, expected) in [(true, 90..=110), (false, 990..=1010)] {
            let (throttle, turns) = (Throttle::new(NonZeroU64::new(1000).unwrap()), Mutex::new(0));
            let behind = futures::future::join_all((0..8).map(|_| async {
                loop {
                    throttle.admit_behind_others(10).await;
                    *turns.lock().unwrap() += 1;
                }
            }));
            let rival = async {
                loop {
                    throttle.admit(10).await;
                }
            };
            tokio::select! {
                _ = behind => {}
                () = rival, if has_rival => {}
                () = tokio::time::sleep(Duration::from_secs(10)) => {}
            }
            assert!(expected.contains(&*turns.lock().unwrap()), "{turns:?}");
        }
    }
}
