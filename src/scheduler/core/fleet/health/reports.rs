//! What routers have said of one worker.
//!
//! Each report is one vote, however many queries it has. So a router with a bad link can't outvote
//! the routers that reach the worker, however busy it is.

use std::{collections::VecDeque, time::Duration};

use crate::{
    routing::{JITTER_SECONDS, Outcome, REPORTS_KEPT},
    scheduler::core::policy::Time,
};

/// A verdict uses the reports of this period, and older ones if those are too few.
const RECENT: Duration = Duration::from_secs(3);
const FEWEST_REPORTS: usize = 3;
const FEWEST_TIMED_QUERIES: u64 = 10;

/// Oldest first.
#[derive(Clone, Default)]
pub struct Reports(VecDeque<(Time, Outcome)>);

/// The seconds that routers have waited for a worker.
#[derive(Clone, Copy)]
pub struct Latency {
    pub per_query: f64,
    pub per_cost: Option<f64>,
}

impl Reports {
    pub fn add(&mut self, outcome: Outcome, now: Time) {
        if self.0.len() == REPORTS_KEPT {
            self.0.pop_front();
        }
        self.0.push_back((now, outcome));
    }

    /// Clears the reports once the latest is older than `memory`.
    pub fn expire(&mut self, memory: Duration, now: Time) {
        if self.0.back().is_some_and(|&(at, _)| at.saturating_add(memory) <= now) {
            self.0.clear();
        }
    }

    /// The share of recent reports with many failures.
    pub fn bad_share(&self) -> f64 {
        let recent = self.recent(|_| Some(1), 0).unwrap_or_default();
        let bad = recent.iter().filter(|outcome| outcome.is_bad()).count();
        bad as f64 / recent.len().max(1) as f64
    }

    /// The lower tercile of the recent reports' latencies.
    pub fn latency(&self) -> Option<Latency> {
        let timed = |it: &Outcome| (it.successes > 0 && it.seconds > 0.0).then_some(it.successes);
        let recent = self.recent(timed, FEWEST_TIMED_QUERIES)?;
        let per_query = |it: &Outcome| it.seconds / it.successes as f64 + JITTER_SECONDS;
        let per_cost = |it: &Outcome| Some(per_query(it) / it.mean_cost()?);
        Some(Latency {
            per_query: quantile(recent.iter().map(per_query), 3)?,
            per_cost: quantile(recent.iter().filter_map(per_cost), 3),
        })
    }

    /// The recent reports that `count` accepts. `None` if they are too few, or sum to under `fewest`.
    fn recent(&self, count: impl Fn(&Outcome) -> Option<u64>, fewest: u64) -> Option<Vec<Outcome>> {
        let since = self.0.back()?.0.saturating_sub(RECENT);
        let (mut recent, mut queries) = (Vec::new(), 0);
        let is_enough = |reports, queries| reports >= FEWEST_REPORTS && queries >= fewest;
        for &(at, outcome) in self.0.iter().rev() {
            if at < since && is_enough(recent.len(), queries) {
                break;
            } else if let Some(more) = count(&outcome) {
                recent.push(outcome);
                queries += more;
            }
        }
        is_enough(recent.len(), queries).then_some(recent)
    }
}

impl Latency {
    /// The median of each measure.
    pub fn usual(all: impl Iterator<Item = Self> + Clone) -> Option<Self> {
        Some(Self {
            per_query: quantile(all.clone().map(|latency| latency.per_query), 2)?,
            per_cost: quantile(all.filter_map(|latency| latency.per_cost), 2),
        })
    }

    /// The ratio to `usual`: per query or per cost, whichever is lower, as time may not follow cost.
    pub fn over(self, usual: Self) -> f64 {
        let by_cost = self.per_cost.zip(usual.per_cost).map(|(own, usual)| own / usual);
        (self.per_query / usual.per_query).min(by_cost.unwrap_or(f64::INFINITY))
    }
}

/// The `1 / parts` quantile, rounded down.
fn quantile(values: impl Iterator<Item = f64>, parts: usize) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    let position = values.len().checked_sub(1)? / parts;
    Some(*values.select_nth_unstable_by(position, f64::total_cmp).1)
}
