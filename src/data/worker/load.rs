//! How busy a worker is: the mean number of reads in progress, over the number that saturates it.

use std::{
    num::NonZeroU32,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::time::Instant;

/// The shortest time that a mean is taken over.
const WINDOW: Duration = Duration::from_secs(1);

pub struct Load {
    saturating_reads: NonZeroU32,
    state: Mutex<State>,
}

struct State {
    reads: u32,
    /// The integral of `reads` from `window_start` to `counted_until`.
    read_seconds: f64,
    window_start: Instant,
    counted_until: Instant,
    last_mean: f64,
}

/// One read in progress, until it is dropped.
pub struct Read(Arc<Load>);

impl Load {
    pub fn new(saturating_reads: NonZeroU32) -> Arc<Self> {
        let now = Instant::now();
        let state = State {
            reads: 0,
            read_seconds: 0.0,
            window_start: now,
            counted_until: now,
            last_mean: 0.0,
        };
        Arc::new(Self { saturating_reads, state: Mutex::new(state) })
    }

    pub fn begin_read(self: &Arc<Self>) -> Read {
        self.state_now().reads += 1;
        Read(Arc::clone(self))
    }

    /// At this moment.
    pub fn is_saturated(&self) -> bool {
        self.state_now().reads >= self.saturating_reads.get()
    }

    /// 1 is saturated.
    pub fn utilization(&self) -> f64 {
        let mut state = self.state_now();
        let window = state.counted_until - state.window_start;
        if window >= WINDOW {
            state.last_mean = std::mem::take(&mut state.read_seconds) / window.as_secs_f64();
            state.window_start = state.counted_until;
        }
        state.last_mean / f64::from(self.saturating_reads.get())
    }

    fn state_now(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Instant::now();
        state.read_seconds += f64::from(state.reads) * (now - state.counted_until).as_secs_f64();
        state.counted_until = now;
        state
    }
}

impl Drop for Read {
    fn drop(&mut self) {
        self.0.state_now().reads -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn reads_that_end_between_two_samples_count() {
        let load = Load::new(NonZeroU32::new(4).unwrap());
        let reads = [load.begin_read(), load.begin_read()];
        tokio::time::sleep(WINDOW).await;
        drop(reads);
        tokio::time::sleep(WINDOW).await;
        assert_eq!(load.utilization(), 0.25);
        tokio::time::sleep(WINDOW).await;
        assert_eq!(load.utilization(), 0.0);
    }
}
