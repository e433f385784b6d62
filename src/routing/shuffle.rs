//! The load-aware shuffle.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rand::{Rng, seq::SliceRandom};

use super::{Fleet, counters::Counters};
use crate::table::WorkerIx;

/// How many of the shuffled replicas compete for first place.
const CONTENDERS: usize = 4;
/// All counts are halved after this many choices per worker.
const MEMORY: u64 = 512;
/// A saturated worker's queries count this many times more than an idle one's.
const SATURATION_PENALTY: f32 = 3.0;

/// How often each worker has been the first choice of late.
#[derive(Default)]
pub struct Loads {
    chosen: Counters,
    since_halving: AtomicU64,
}

impl Loads {
    /// Shuffles `replicas`, puts first the least loaded of the first few, and counts that choice.
    pub fn shuffle(&self, fleet: &Fleet, replicas: &mut [WorkerIx], rng: &mut impl Rng) {
        replicas.shuffle(rng);
        let loads = replicas.iter().take(CONTENDERS).map(|&worker| self.load(fleet, worker));
        let Some((least, _)) = loads.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)) else {
            return;
        };
        replicas.swap(0, least);
        self.chosen.at(replicas[0].index()).fetch_add(1, Relaxed);
        self.forget_slowly(fleet);
    }

    /// What the worker's load would be with one more query.
    fn load(&self, fleet: &Fleet, worker: WorkerIx) -> f32 {
        let gauge = fleet.gauge(worker);
        let chosen = self.chosen.at(worker.index()).load(Relaxed) + 1;
        let penalty = 1.0 + SATURATION_PENALTY * gauge.utilization * gauge.utilization;
        chosen as f32 * penalty / gauge.weight
    }

    fn forget_slowly(&self, fleet: &Fleet) {
        let period = MEMORY * fleet.serving() as u64;
        if self.since_halving.fetch_add(1, Relaxed) < period
            || self.since_halving.swap(0, Relaxed) < period
        {
            return;
        }
        for slot in 0..fleet.slots() {
            self.chosen.at(slot).update(Relaxed, Relaxed, |count| count / 2);
        }
    }
}
