//! What one router has seen of each worker's speed, and what it still waits for there.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{
    counters::{Counters, Pair},
    quantile::LatencyQuantile,
};
use crate::routing::table::WorkerIx;

/// Added to both of two latencies before they are compared. Less than this is noise.
pub const JITTER_SECONDS: f64 = 0.002;
/// A failure counts as an answer that is this many times as slow as usual. None counts as slower.
const MOST_SLOWNESS: f32 = 1024.0;
/// The weight of the latest answer in a worker's slowness.
const SMOOTHING: f32 = 0.3;
/// What each [fading](Latencies::fade) leaves of its logarithm.
const FADE: f32 = 0.97;

pub struct Latencies {
    usual: LatencyQuantile,
    /// By slot, how many queries wait for their first byte, and their load.
    waiting: Counters,
    /// By slot, the logarithm of its slowness, as the amount of a [`Pair`].
    slowness: Counters,
    /// A router that never tells of its queries pays nothing for all this.
    is_used: AtomicBool,
}

impl Default for Latencies {
    fn default() -> Self {
        let (waiting, slowness, is_used) = Default::default();
        Self { usual: LatencyQuantile::new(0.5), waiting, slowness, is_used }
    }
}

impl Latencies {
    #[inline]
    pub fn is_used(&self) -> bool {
        self.is_used.load(Relaxed)
    }

    /// A query of this load has been sent. [`stop_waiting`](Self::stop_waiting) must follow.
    pub fn start_waiting(&self, worker: WorkerIx, load: f64) {
        if !self.is_used() {
            self.is_used.store(true, Relaxed);
        }
        self.waiting.at(worker.index()).update(Relaxed, Relaxed, |bits| {
            let Pair(queries, sum) = bits.into();
            Pair(queries.saturating_add(1), sum + load as f32).into()
        });
    }

    pub fn stop_waiting(&self, worker: WorkerIx, load: f64) {
        self.waiting.at(worker.index()).update(Relaxed, Relaxed, |bits| match bits.into() {
            // Rounding errors end with the last query.
            Pair(..=1, _) => 0,
            Pair(queries, sum) => Pair(queries - 1, (sum - load as f32).max(0.0)).into(),
        });
    }

    /// The first byte of a query has come after `seconds`.
    pub fn observe(&self, worker: WorkerIx, cost: Option<f64>, seconds: f64) {
        let usual = self.usual(cost).unwrap_or(seconds);
        self.usual.add(cost, seconds);
        self.learn(worker, ((seconds + JITTER_SECONDS) / (usual + JITTER_SECONDS)) as f32);
    }

    pub fn observe_failure(&self, worker: WorkerIx) {
        self.learn(worker, MOST_SLOWNESS);
    }

    /// The median latency of queries of about this cost, on any worker.
    pub fn usual(&self, cost: Option<f64>) -> Option<f64> {
        self.usual.get(cost, 1)
    }

    /// The load of the queries that wait for the worker.
    #[inline]
    pub fn waiting(&self, worker: WorkerIx) -> f32 {
        Pair::from(self.waiting.at(worker.index()).load(Relaxed)).1
    }

    /// How many times as long as usual its latest answers took.
    #[inline]
    pub fn slowness(&self, worker: WorkerIx) -> f32 {
        Pair::from(self.slowness.at(worker.index()).load(Relaxed)).1.exp2()
    }

    /// Forgets a little, so that a worker which is avoided gets another chance.
    pub fn fade(&self, worker: WorkerIx) {
        self.revise(worker, |logarithm| logarithm * FADE);
    }

    fn learn(&self, worker: WorkerIx, slowness: f32) {
        let sample = slowness.clamp(0.5, MOST_SLOWNESS).log2();
        self.revise(worker, |logarithm| logarithm + SMOOTHING * (sample - logarithm));
    }

    fn revise(&self, worker: WorkerIx, change: impl Fn(f32) -> f32) {
        let revised = |bits| Pair(0, change(Pair::from(bits).1)).into();
        self.slowness.at(worker.index()).update(Relaxed, Relaxed, revised);
    }
}
