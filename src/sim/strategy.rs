//! What the simulator asks of a strategy, whether that is the product or a baseline.

use super::{Error, setup::Worker};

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
}

pub trait Strategy: Send {
    fn change(&mut self, change: &Change) -> Result<(), Error>;

    /// Plays one epoch, with queries for these chunks spread evenly over it.
    fn serve(&mut self, accesses: &[u32]) -> Result<(), Error>;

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
}

/// What one worker did.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Work {
    pub queries: u64,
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

    /// Counts a query, and the worker that it was sent to if there was one.
    pub fn query(&mut self, worker: Option<usize>, hit: bool) {
        self.misses += u64::from(!hit);
        if let Some(number) = worker {
            self.worker(number).queries += 1;
        }
    }

    pub fn total(&self, field: fn(&Work) -> u64) -> u64 {
        self.workers.iter().map(field).fold(0, u64::saturating_add)
    }

    pub fn add(&mut self, other: &Self) {
        self.misses += other.misses;
        for (number, work) in other.workers.iter().enumerate() {
            let sum = self.worker(number);
            sum.queries += work.queries;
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
