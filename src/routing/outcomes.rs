//! How workers have answered, on its way to the scheduler.

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
    sync::{Mutex, MutexGuard, PoisonError},
};

use crate::{api::WorkerOutcome, routing::table::WorkerIx};

/// A worker's health goes by its latest reports, this many at most.
pub const REPORTS_KEPT: usize = 16;
/// One failure in this many queries makes a report a bad one.
const QUERIES_PER_FAILURE: u64 = 4;

/// One router's queries to one worker. The cost and the seconds are sums over the successes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Outcome {
    pub successes: u64,
    pub failures: u64,
    pub cost: f64,
    pub seconds: f64,
}

impl Outcome {
    pub const FAILURE: Self = Self { successes: 0, failures: 1, cost: 0.0, seconds: 0.0 };

    pub fn is_bad(self) -> bool {
        self.failures.saturating_mul(QUERIES_PER_FAILURE - 1) >= self.successes.max(1)
    }

    pub fn is_empty(self) -> bool {
        self.successes == 0 && self.failures == 0
    }

    /// `None` if the router has given none.
    pub fn mean_cost(self) -> Option<f64> {
        (self.successes > 0 && self.cost > 0.0).then(|| self.cost / self.successes as f64)
    }

    pub fn to_message(self, worker_id: String) -> WorkerOutcome {
        let Self { successes, failures, cost, seconds } = self;
        WorkerOutcome { worker_id, successes, failures, cost, seconds }
    }
}

impl From<&WorkerOutcome> for Outcome {
    fn from(&WorkerOutcome { successes, failures, cost, seconds, .. }: &WorkerOutcome) -> Self {
        Self { successes, failures, cost, seconds }
    }
}

/// Each router's word stays apart from the others', so that a busy one can't drown them out.
#[derive(Default)]
pub struct Outcomes(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    /// By slot.
    own: Vec<Outcome>,
    reported: BTreeMap<WorkerIx, VecDeque<Outcome>>,
}

impl Outcomes {
    /// Adds queries of this router's own.
    pub fn add(&self, worker: WorkerIx, outcome: Outcome) {
        let own = &mut self.lock().own;
        own.resize(own.len().max(worker.index() + 1), Outcome::default());
        let sum = &mut own[worker.index()];
        sum.successes += outcome.successes;
        sum.failures += outcome.failures;
        sum.cost = (sum.cost + outcome.cost).min(f64::MAX);
        sum.seconds += outcome.seconds;
    }

    /// Adds another router's report. One in which several workers all fail tells only of the router.
    pub fn add_report(&self, report: &[(WorkerIx, Outcome)]) {
        let report = report.iter().filter(|(_, outcome)| !outcome.is_empty());
        let first = report.clone().next().map(|&(worker, _)| worker);
        if report.clone().all(|(_, outcome)| outcome.is_bad())
            && report.clone().any(|&(worker, _)| Some(worker) != first)
        {
            return;
        }
        let reported = &mut self.lock().reported;
        for &(worker, outcome) in report {
            let latest = reported.entry(worker).or_default();
            if latest.len() == REPORTS_KEPT {
                latest.pop_front();
            }
            latest.push_back(outcome);
        }
    }

    /// Takes what was added since the last call.
    pub fn take(&self) -> Vec<(WorkerIx, Outcome)> {
        let Waiting { own, reported } = mem::take(&mut *self.lock());
        let own = own.into_iter().enumerate().map(|(slot, sum)| (WorkerIx(slot as u16), sum));
        let reported = reported
            .into_iter()
            .flat_map(|(worker, latest)| latest.into_iter().map(move |outcome| (worker, outcome)));
        own.filter(|(_, sum)| !sum.is_empty()).chain(reported).collect()
    }

    fn lock(&self) -> MutexGuard<'_, Waiting> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
