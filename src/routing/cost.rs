//! What queries cost, and the load that this comes to.
//!
//! A *cost* is in whatever unit the routers agree on. A *load* is a cost over the mean cost, so the
//! mean query has a load of one, as has a query with no cost.

use std::{
    ops::AddAssign,
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use crate::api::id::BadField;

/// No query has more than this load, or less than its inverse. So one wild number does little harm.
const MAX_LOAD: f64 = 1000.0;
/// Sums of this many stay finite as `f32`.
const MAX_COST: f64 = 1e24;
/// A router's mean goes by its latest queries: at least this many, and at most twice as many.
const QUERIES_PER_PERIOD: f64 = 4096.0;

/// Refuses what can't be a cost or a time.
pub fn check_amount(field: &str, amount: f64) -> Result<(), BadField> {
    let problem = || format!("must be finite and not negative, and is {amount:?}");
    is_amount(amount).then_some(()).ok_or_else(|| BadField::new(field, problem()))
}

pub fn is_amount(amount: f64) -> bool {
    amount.is_finite() && amount >= 0.0
}

/// Some queries, and what is known of their cost.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    pub queries: u64,
    /// How many of them have a cost, and the sum of those.
    pub priced: u64,
    pub cost: f64,
}

impl Usage {
    /// `cost` is that of all the queries together.
    #[inline]
    pub fn new(queries: u64, cost: Option<f64>) -> Self {
        match cost {
            Some(cost) if queries > 0 => {
                Self { queries, priced: queries, cost: cost.min(MAX_COST) }
            }
            _ => queries.into(),
        }
    }
}

impl From<u64> for Usage {
    #[inline]
    fn from(queries: u64) -> Self {
        Self { queries, priced: 0, cost: 0.0 }
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.queries = self.queries.saturating_add(other.queries);
        self.priced = self.priced.saturating_add(other.priced);
        self.cost += other.cost;
    }
}

/// The mean cost of the queries in this period and the one before. Older ones leave no trace.
#[derive(Clone, Copy, Default)]
pub struct MeanCost {
    open: Period,
    closed: Period,
}

#[derive(Clone, Copy, Default)]
struct Period {
    queries: f64,
    cost: f64,
}

impl MeanCost {
    #[inline]
    pub fn add(&mut self, usage: Usage) {
        if usage.priced > 0 {
            let (queries, mean) = (usage.priced as f64, self.get());
            let most = if mean > 0.0 { queries * mean * MAX_LOAD } else { f64::INFINITY };
            self.open.cost += usage.cost.min(most);
            self.open.queries += queries;
        }
    }

    /// A period without a cost says nothing, and goes on.
    pub fn end_period(&mut self) {
        if self.open.queries > 0.0 {
            self.closed = std::mem::take(&mut self.open);
        }
    }

    #[inline]
    pub fn load(&self, usage: Usage) -> f64 {
        if usage.priced == 0 { usage.queries as f64 } else { load(usage, self.get()) }
    }

    /// Zero until some query has cost anything.
    fn get(&self) -> f64 {
        (self.open.cost + self.closed.cost) / (self.open.queries + self.closed.queries).max(1.0)
    }
}

/// A [`MeanCost`] that lookups on every thread share, without waiting for each other.
#[derive(Default)]
pub struct SharedMeanCost {
    periods: Mutex<MeanCost>,
    /// The bits of its latest value.
    mean: AtomicU64,
}

impl SharedMeanCost {
    /// The load of one query. Its cost goes into the mean, unless another thread's is doing so.
    #[inline]
    pub fn weigh(&self, cost: Option<f64>) -> f64 {
        if cost.is_none() {
            return 1.0;
        }
        let usage = Usage::new(1, cost);
        if let Ok(mut periods) = self.periods.try_lock() {
            periods.add(usage);
            // The first periods are short, since nothing bounds the very first cost.
            if periods.open.queries >= (2.0 * periods.closed.queries).min(QUERIES_PER_PERIOD) {
                periods.end_period();
            }
            self.mean.store(periods.get().to_bits(), Relaxed);
        }
        load(usage, self.get())
    }

    /// What the queries cost in all, with the mean for those that have no cost. `None` if none has.
    pub fn cost(&self, usage: Usage) -> Option<f64> {
        let unpriced = usage.queries.saturating_sub(usage.priced) as f64;
        // A router that learns costs only afterwards, and has no attempts, has no mean of its own.
        let mean = || Some(self.get()).filter(|&mean| mean > 0.0);
        let own_mean = || usage.cost / usage.priced as f64;
        (usage.priced > 0).then(|| usage.cost + unpriced * mean().unwrap_or_else(own_mean))
    }

    pub fn get(&self) -> f64 {
        f64::from_bits(self.mean.load(Relaxed))
    }
}

fn load(Usage { queries, priced, cost }: Usage, mean: f64) -> f64 {
    if mean <= 0.0 {
        return queries as f64;
    }
    let bounded = (cost / mean).clamp(priced as f64 / MAX_LOAD, priced as f64 * MAX_LOAD);
    queries.saturating_sub(priced) as f64 + bounded
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_without_a_cost_counts_as_the_mean() {
        let mut mean = MeanCost::default();
        assert_eq!(mean.load(Usage::new(3, Some(0.0))), 3.0);
        [10.0, 30.0].into_iter().for_each(|cost| mean.add(Usage::new(1, Some(cost))));
        mean.add(100.into());
        assert_eq!(mean.load(Usage { queries: 3, priced: 1, cost: 10.0 }), 2.5);
    }

    #[test]
    fn one_huge_cost_is_soon_forgotten_whether_it_comes_first_or_later() {
        for (before, forgotten_within) in [(0, 10), (10, 100), (10_000, 0)] {
            let mean = SharedMeanCost::default();
            let weigh = |queries| (0..queries).map(|_| mean.weigh(Some(5.0))).last();
            weigh(before);
            assert!(mean.weigh(Some(f64::MAX)) <= MAX_LOAD);
            let load = weigh(forgotten_within + 1).unwrap();
            assert!((0.8..=1.0).contains(&load), "{load} after {before}");
        }
    }
}
