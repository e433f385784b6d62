//! What the simulator asks of a strategy, whether that is the product or a baseline.

use super::{Error, histogram::Histogram, setup::Worker};

/// A change to the catalog or to the fleet.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// New chunks of these sizes.
    Add(Vec<u64>),
    Join(Worker),
    /// The worker with this number gives notice.
    Leave(usize),
    /// The worker with this number stops without a word, for good.
    Fail(usize),
    /// The worker with this number takes so many times as long for each query.
    SlowDown(usize, f64),
    /// The worker with this number answers no more queries, though its stream stays open.
    FailQueries(usize),
}

/// The queries of one epoch, in order.
#[derive(Debug, Default, PartialEq)]
pub struct Queries {
    pub chunks: Vec<u32>,
    /// One for each, or none if they are all alike.
    pub costs: Vec<f32>,
}

impl Queries {
    pub fn len(&self) -> usize {
        self.chunks.len()
    }

    pub fn get(&self, at: usize) -> (usize, Option<f64>) {
        (self.chunks[at] as usize, self.costs.get(at).map(|&cost| cost.into()))
    }

    pub fn total_cost(&self) -> f64 {
        (0..self.len()).map(|at| self.get(at).1.unwrap_or(1.0)).sum()
    }
}

pub trait Strategy: Send {
    fn change(&mut self, change: &Change) -> Result<(), Error>;

    /// Plays one epoch, with the queries spread evenly over it.
    fn serve(&mut self, queries: &Queries) -> Result<(), Error>;

    /// Lets time pass, without queries or the end of an epoch, until nothing is left to move.
    fn settle(&mut self) -> Result<(), Error>;

    /// What has happened since the last call.
    fn take_activity(&mut self) -> Activity;

    /// The numbers of the workers that hold a chunk, once settled.
    fn holders(&self, chunk: usize) -> Vec<usize>;

    /// For a strategy with a bound, how many full workers a copy passed on average.
    fn passed_per_placement(&self) -> Option<f64>;
}

/// What the fleet did over some stretch of a run.
#[derive(Clone, Debug, Default)]
pub struct Activity {
    /// By worker number.
    pub workers: Vec<Work>,
    /// Queries that found no finished copy where they were sent.
    pub misses: u64,
    /// Attempts that a failing worker never answered.
    pub timeouts: u64,
    pub latencies: Histogram,
}

/// What one worker did.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Work {
    pub queries: u64,
    pub cost: f64,
    pub fetches: u64,
    pub fetched_bytes: u64,
    pub drops: u64,
}

impl Activity {
    pub fn worker(&mut self, number: usize) -> &mut Work {
        if number >= self.workers.len() {
            self.workers.resize(number + 1, Work::default());
        }
        &mut self.workers[number]
    }

    pub fn serve(&mut self, number: usize, cost: f64, seconds: f64) {
        let work = self.worker(number);
        (work.queries, work.cost) = (work.queries + 1, work.cost + cost);
        self.latencies.count(seconds);
    }

    pub fn total(&self, field: fn(&Work) -> u64) -> u64 {
        self.workers.iter().map(field).fold(0, u64::saturating_add)
    }

    pub fn add(&mut self, other: &Self) {
        self.misses += other.misses;
        self.timeouts += other.timeouts;
        for (number, work) in other.workers.iter().enumerate() {
            let sum = self.worker(number);
            sum.queries += work.queries;
            sum.cost += work.cost;
            sum.fetches += work.fetches;
            sum.fetched_bytes = sum.fetched_bytes.saturating_add(work.fetched_bytes);
            sum.drops += work.drops;
        }
    }
}

impl Work {
    pub fn fetch(&mut self, bytes: u64) {
        self.fetches += 1;
        self.fetched_bytes = self.fetched_bytes.saturating_add(bytes);
    }
}
