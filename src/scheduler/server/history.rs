//! What a leader remembers for operators alone. No plan depends on it, and none of it is stored.

use std::{
    collections::VecDeque,
    mem,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::SystemTime,
};

use super::activity::Activities;
use crate::{
    api::{EpochRecord, ReadTotals},
    routing::{combine, table::WorkerIx},
    scheduler::core::{
        cluster::{Cluster, EpochSummary},
        inspect,
        placement::PlanReport,
    },
};

const EPOCHS_KEPT: usize = 120;

#[derive(Clone, Default)]
pub struct SharedHistory(Arc<Mutex<History>>);

impl SharedHistory {
    pub fn lock(&self) -> MutexGuard<'_, History> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
pub struct History {
    /// The oldest first.
    pub epochs: VecDeque<EpochRecord>,
    /// These two are totals over the finished epochs.
    pub accesses: u64,
    pub planned: PlanReport,
    pub activities: Activities,
    /// The read totals at the end of the last epoch.
    reads: ReadTotals,
    /// The load of first choices by worker index: in the open epoch, and in the one before.
    open: Vec<f64>,
    previous: Vec<f64>,
}

impl History {
    /// The load by worker index, since the start of the last epoch that has ended.
    pub fn recent_loads(&self) -> Vec<f64> {
        let previous = self.previous.iter().chain(std::iter::repeat(&0.0));
        self.open.iter().zip(previous).map(|(open, past)| open + past).collect()
    }

    pub fn end_epoch(&mut self, cluster: &Cluster, summary: &EpochSummary) {
        let zeros = vec![0.0; self.open.len()];
        self.previous = mem::replace(&mut self.open, zeros);
        self.accesses = self.accesses.saturating_add(summary.accesses);
        self.planned += &summary.whole;
        if self.epochs.len() == EPOCHS_KEPT {
            self.epochs.pop_front();
        }
        let reads = self.activities.of_all().and_then(|all| all.total).unwrap_or_default();
        self.epochs.push_back(EpochRecord {
            epoch: summary.epoch,
            end_time: Some(SystemTime::now().into()),
            accesses: summary.accesses,
            query_imbalance: inspect::query_imbalance(&cluster.view(), &self.previous),
            byte_imbalance: inspect::byte_imbalance(&cluster.view()),
            fetches: summary.whole.fetches(),
            fetch_bytes: summary.whole.fetch_bytes(),
            drops: summary.whole.drops(),
            movements: inspect::movements(&summary.whole),
            reads: Some(combine(reads, mem::replace(&mut self.reads, reads), u64::saturating_sub)),
        });
    }

    pub fn count_load(&mut self, worker: WorkerIx, load: f64) {
        self.open.resize(self.open.len().max(worker.index() + 1), 0.0);
        self.open[worker.index()] += load;
    }
}
