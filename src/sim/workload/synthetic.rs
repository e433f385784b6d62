//! Made-up traffic.

use std::ops::Range;

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::SliceRandom};
use rand_distr::{Distribution, StandardNormal, weighted::WeightedAliasIndex};

use super::{Epoch, Workload};
use crate::sim::{
    Error,
    setup::{Setup, count, number},
    strategy::{Change, Queries},
};

/// The share of all queries that a flash crowd makes, and how many chunks it wants.
const CROWD_SHARE: f64 = 0.3;
const CROWD_CHUNKS: usize = 3;
/// Epochs from one change of the fleet to the next.
const CHURN_PERIOD: usize = 5;
/// The import after a scale-out has the new chunks of this many epochs.
const IMPORT_EPOCHS: usize = 20;
/// How many times as long a slow worker takes.
const SLOWDOWN: f64 = 10.0;
/// The share of all queries that a scan makes, and how many of them are for each chunk.
const SCAN_SHARE: f64 = 0.5;
const SCAN_RANGES: usize = 500;
/// No chunk is more than this many times the median size, or less than its inverse.
const SIZE_RANGE: f64 = 100.0;
/// Bounds on memory.
const MAX_CHUNKS: usize = 20_000_000;
const MAX_QUERIES: usize = 200_000_000;

#[derive(Clone, Debug, clap::Args)]
#[group(id = "made-up")]
#[command(next_help_heading = "Made-up traffic")]
pub struct Model {
    /// Kind of traffic
    #[arg(long, value_name = "KIND", default_value = "growing-chain")]
    pub workload: Kind,
    /// Chunks at the start
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = count(1, MAX_CHUNKS as u64))]
    pub chunks: usize,
    /// Clients
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = count(1, 1_000_000))]
    pub clients: usize,
    /// Queries that each client makes in an epoch
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = count(1, 1_000_000))]
    pub queries_per_client: usize,
    /// Chunks that a growing chain gains in an epoch
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = count(0, 1_000_000))]
    pub new_chunks: usize,
    /// How many times as popular each chunk of a chain is as the one before
    #[arg(long, value_name = "RATIO", default_value_t = 1.001, value_parser = number(1.0, 10.0))]
    pub growth: f64,
    /// The exponent of Zipf's law: 0 makes all chunks equally popular
    #[arg(long, value_name = "EXPONENT", default_value_t = 1.0, value_parser = number(0.0, 10.0))]
    pub skew: f64,
    /// The standard deviation of the logarithm of chunk sizes. Above 0, a query costs its chunk's size
    #[arg(long, value_name = "SIGMA", default_value_t = 0.0, value_parser = number(0.0, 5.0))]
    pub size_spread: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    /// Chunks keep arriving, and the newest are the most popular
    GrowingChain,
    /// A growing chain, and after the warm-up a quarter more workers join just before a large import
    ScaleOut,
    /// Steady popularity that follows Zipf's law
    Zipf,
    /// Zipf, but for the middle third of the run three cold chunks draw 30% of the queries
    FlashCrowd,
    /// Zipf, while every fifth epoch a worker joins, leaves, joins or fails, in turn
    Churn,
    /// Zipf, and after the warm-up one worker takes ten times as long
    SlowWorker,
    /// Zipf, and after the warm-up one worker lets every query time out, but keeps its stream
    FailingWorker,
    /// Zipf, while half of the queries read one cold chunk after another, each in 500 ranges
    Scan,
}

impl Model {
    pub fn generate(
        &self,
        setup: &Setup,
        epochs: usize,
        warm_up: usize,
        chunk_size: u64,
    ) -> Result<Workload, Error> {
        let is_chain = matches!(self.workload, Kind::GrowingChain | Kind::ScaleOut);
        if is_chain && self.chunks + self.new_chunks * (epochs + IMPORT_EPOCHS) > MAX_CHUNKS {
            return Err(Error::TooMany { what: "chunks", limit: MAX_CHUNKS });
        }
        if self.clients * self.queries_per_client > MAX_QUERIES {
            return Err(Error::TooMany { what: "queries in an epoch", limit: MAX_QUERIES });
        }
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(setup.seed);
        let mut by_rank: Vec<_> = (0..self.chunks as u32).collect();
        by_rank.shuffle(&mut rng);
        let weights = (1..=self.chunks).map(|rank| (rank as f64).powf(-self.skew)).collect();
        let mut generator = Generator {
            model: self.clone(),
            setup: setup.clone(),
            chunk_size,
            sizes: Vec::new(),
            warm_up,
            scanned: 0,
            ranks: WeightedAliasIndex::new(weights)?,
            by_rank,
            crowd: epochs / 3 * self.queries() + self.queries() / 2
                ..epochs * 2 / 3 * self.queries(),
            workers: (0..setup.workers).collect(),
            next_worker: setup.workers,
            rng,
        };
        let catalog = generator.add(self.chunks);
        let (queries, cost) =
            (self.queries() as f64, generator.clone().epoch(0).queries.total_cost());
        let epochs = (0..epochs).map(move |number| generator.epoch(number));
        Ok(Workload { reading: None, catalog, epochs: Box::new(epochs), queries, cost })
    }

    fn queries(&self) -> usize {
        self.clients * self.queries_per_client
    }
}

#[derive(Clone)]
struct Generator {
    model: Model,
    setup: Setup,
    chunk_size: u64,
    /// By chunk number.
    sizes: Vec<u64>,
    warm_up: usize,
    /// How many queries a scan has made.
    scanned: usize,
    ranks: WeightedAliasIndex<f64>,
    by_rank: Vec<u32>,
    /// The queries, counted over the whole run, during which a flash crowd is there. It comes in
    /// the middle of an epoch, as a real one would.
    crowd: Range<usize>,
    workers: Vec<usize>,
    next_worker: usize,
    rng: Xoshiro256PlusPlus,
}

impl Generator {
    fn epoch(&mut self, number: usize) -> Epoch {
        let changes = match self.model.workload {
            Kind::ScaleOut if number == self.warm_up => {
                let mut changes: Vec<_> =
                    (0..self.workers.len().div_ceil(4)).map(|_| self.join()).collect();
                changes.push(Change::Add(self.add(IMPORT_EPOCHS * self.model.new_chunks)));
                changes
            }
            Kind::GrowingChain | Kind::ScaleOut if number > 0 => {
                vec![Change::Add(self.add(self.model.new_chunks))]
            }
            Kind::Churn if number > 0 && number.is_multiple_of(CHURN_PERIOD) => {
                vec![self.churn(number / CHURN_PERIOD)]
            }
            Kind::SlowWorker if number == self.warm_up => vec![Change::SlowDown(0, SLOWDOWN)],
            Kind::FailingWorker if number == self.warm_up => vec![Change::FailQueries(0)],
            _ => Vec::new(),
        };
        let queries = self.model.queries();
        let accesses =
            (number * queries..(number + 1) * queries).map(|query| match self.model.workload {
                Kind::GrowingChain | Kind::ScaleOut => self.recent(self.sizes.len()),
                Kind::FlashCrowd if self.crowd.contains(&query) => self.crowded(),
                Kind::Scan => self.scanning(),
                _ => self.zipf(),
            });
        let chunks: Vec<_> = accesses.collect();
        let priced = chunks.iter().filter(|_| self.model.size_spread > 0.0);
        let costs = priced.map(|&chunk| self.sizes[chunk as usize] as f32).collect();
        Epoch { queries: Queries { chunks, costs }, changes }
    }

    /// Returns the sizes of the new chunks.
    fn add(&mut self, chunks: usize) -> Vec<u64> {
        let mut size = || match self.model.size_spread {
            0.0 => self.chunk_size,
            spread => {
                let factor = (spread * self.rng.sample::<f64, _>(StandardNormal)).exp();
                (self.chunk_size as f64 * factor.clamp(1.0 / SIZE_RANGE, SIZE_RANGE)).ceil() as u64
            }
        };
        let sizes: Vec<_> = (0..chunks).map(|_| size()).collect();
        self.sizes.extend(&sizes);
        sizes
    }

    /// The scan begins with the coldest chunk.
    fn scanning(&mut self) -> u32 {
        if !self.rng.random_bool(SCAN_SHARE) {
            return self.zipf();
        }
        let chunks = self.by_rank.len();
        self.scanned += 1;
        self.by_rank[chunks - 1 - (self.scanned - 1) / SCAN_RANGES % chunks]
    }

    /// A chunk of a chain. Its age is geometric, cut off at the chain's length.
    fn recent(&mut self, chunks: usize) -> u32 {
        let (rate, uniform) = (self.model.growth.ln(), self.rng.random::<f64>());
        let age = if rate > 0.0 {
            -(uniform * (-rate * chunks as f64).exp_m1()).ln_1p() / rate
        } else {
            uniform * chunks as f64
        };
        (chunks - 1).saturating_sub(age as usize) as u32
    }

    fn zipf(&mut self) -> u32 {
        self.by_rank[self.ranks.sample(&mut self.rng)]
    }

    fn crowded(&mut self) -> u32 {
        if !self.rng.random_bool(CROWD_SHARE) {
            return self.zipf();
        }
        let coldest = self.by_rank.len().saturating_sub(CROWD_CHUNKS)..self.by_rank.len();
        self.by_rank[self.rng.random_range(coldest)]
    }

    fn join(&mut self) -> Change {
        self.workers.push(self.next_worker);
        self.next_worker += 1;
        Change::Join(self.setup.worker(self.next_worker - 1))
    }

    fn churn(&mut self, turn: usize) -> Change {
        if turn % 2 == 1 {
            return self.join();
        }
        let worker = self.workers.swap_remove(self.rng.random_range(0..self.workers.len()));
        if turn % 4 == 2 { Change::Leave(worker) } else { Change::Fail(worker) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::tests::experiment;

    fn epochs(flags: &str, count: usize) -> Vec<Epoch> {
        let experiment = experiment(flags);
        experiment.source.model.generate(&experiment.setup, count, 0, 1).unwrap().epochs.collect()
    }

    fn share(epoch: &Epoch, is_counted: impl Fn(u32) -> bool) -> f64 {
        let counted = epoch.queries.chunks.iter().filter(|&&chunk| is_counted(chunk)).count();
        counted as f64 / epoch.queries.chunks.len() as f64
    }

    #[test]
    fn each_chunk_of_a_chain_is_more_popular_than_the_one_before() {
        let epochs = epochs("--chunks 5000 --clients 200", 2);
        assert_eq!(epochs[1].changes, [Change::Add(vec![1; 100])]);
        let expected = (1.0 - 1.001f64.powi(-1000)) / (1.0 - 1.001f64.powi(-5100));
        assert!((share(&epochs[1], |chunk| chunk >= 4100) - expected).abs() < 0.01);
        assert_eq!(epochs[1].queries.chunks.iter().max(), Some(&5099));
    }

    #[test]
    fn a_flash_crowd_comes_and_goes() {
        let epochs = epochs("--workload flash-crowd --chunks 1000 --clients 50 --skew 0", 6);
        let hottest =
            (0..1000).max_by_key(|&c| (share(&epochs[3], |other| other == c) * 1e4) as u32);
        let shares = epochs.iter().map(|epoch| share(epoch, |chunk| Some(chunk) == hottest));
        let twentieths: Vec<_> = shares.map(|share| (share * 20.0).round() as u32).collect();
        assert_eq!(twentieths, [0, 0, 1, 2, 0, 0]);
    }

    #[test]
    fn workers_join_leave_and_fail_in_turn() {
        let epochs = epochs("--workload churn --chunks 10 --clients 1 --workers 1", 21);
        let changes: Vec<_> = epochs.into_iter().flat_map(|epoch| epoch.changes).collect();
        let in_turn = matches!(
            changes[..],
            [Change::Join(_), Change::Leave(a), Change::Join(_), Change::Fail(b)] if a != b
        );
        assert!(in_turn, "{changes:?}");
    }
}
