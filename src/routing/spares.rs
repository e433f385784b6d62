//! Where spare copies probably are, and how the probes for them went.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::spare_filter::SpareFilter;
use crate::{api::ProbeCount, routing::table::WorkerIx};

/// The survival curve has this many age intervals. Only the scheduler knows their bounds, so
/// routers need no clock.
pub const AGE_INTERVALS: usize = 100;

/// What is known of one worker's spares.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SpareEstimate {
    pub filter: SpareFilter,
    pub odds: Odds,
}

/// How likely a copy in a filter is to be there still.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Odds {
    pub age_interval: u8,
    /// Zero when a probe isn't worth its cost.
    pub probability: f32,
}

/// By worker slot.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SpareEstimates(Vec<Option<SpareEstimate>>);

impl SpareEstimates {
    pub fn get(&self, worker: WorkerIx) -> Option<&SpareEstimate> {
        self.0.get(worker.index())?.as_ref()
    }

    pub fn set(&mut self, worker: WorkerIx, estimate: SpareEstimate) {
        self.0.resize(self.slots().max(worker.index() + 1), None);
        self.0[worker.index()] = Some(estimate);
    }

    /// One past the highest slot.
    pub fn slots(&self) -> usize {
        self.0.len()
    }

    /// The odds that the worker has a spare of the ID with this hash, if they are worth a probe.
    #[inline]
    pub fn odds(&self, worker: WorkerIx, hash: u64) -> Option<Odds> {
        let SpareEstimate { filter, odds } = self.get(worker)?;
        (odds.probability > 0.0 && filter.lists(hash)).then_some(*odds)
    }
}

/// The hits and misses of each age interval.
pub struct Probes([[AtomicU64; 2]; AGE_INTERVALS]);

impl Default for Probes {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Default::default()))
    }
}

impl Probes {
    /// Counts one probe.
    pub fn count(&self, age_interval: u32, hit: bool) {
        self.add(&ProbeCount { age_interval, hits: hit.into(), misses: (!hit).into() });
    }

    /// Counters stop at their maximum. An interval that doesn't exist is ignored.
    pub fn add(&self, probes: &ProbeCount) {
        let counters = self.0.get(probes.age_interval as usize).into_iter().flatten();
        for (counter, amount) in counters.zip([probes.hits, probes.misses]) {
            counter.update(Relaxed, Relaxed, |count| count.saturating_add(amount));
        }
    }

    /// Takes what was counted since the last call.
    pub fn take(&self) -> Vec<ProbeCount> {
        let taken = (0..).zip(&self.0).map(|(age_interval, [hits, misses])| ProbeCount {
            age_interval,
            hits: hits.swap(0, Relaxed),
            misses: misses.swap(0, Relaxed),
        });
        taken.filter(|count| count.hits > 0 || count.misses > 0).collect()
    }
}
