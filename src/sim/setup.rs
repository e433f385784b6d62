//! What every strategy of one simulation has in common: the fleet, the budget and the routers.

use std::{ops::Range, time::Duration};

use bytesize::ByteSize;
use clap::builder::RangedU64ValueParser;

use crate::scheduler::core::policy::Policy;

/// Leaves room in a worker's number for those that join later.
const MAX_WORKERS: u64 = 10_000;
/// Routers report and get new routes once a second, or in a long epoch this many times.
const MOST_REPORTS: u64 = 240;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Fleet")]
pub struct Setup {
    /// Workers at the start
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = count(1, MAX_WORKERS))]
    pub workers: usize,
    /// Weights, repeated over the workers: 1,1,2 makes every third one twice as large
    #[arg(long, value_name = "LIST", default_value = "1", value_delimiter = ',', value_parser = number(0.01, 100.0))]
    pub weights: Vec<f64>,
    /// Mean copies per byte, at most
    #[arg(long, value_name = "COPIES", default_value_t = Policy::default().replication_factor, value_parser = number(1.0, 100.0))]
    pub replication_factor: f64,
    /// Fewest copies of any chunk [default: 2, or 1 at a replication factor of 2 or less]
    #[arg(long, value_name = "COPIES", value_parser = count(1, 100))]
    min_replicas: Option<usize>,
    /// How far over its fair share a worker may be filled
    #[arg(long, value_name = "SHARE", default_value_t = 0.05, value_parser = number(0.0, 10.0))]
    pub imbalance: f64,
    /// What one worker downloads in a second
    #[arg(long, value_name = "SIZE", default_value = "125MB", value_parser = size)]
    pub bandwidth: ByteSize,
    /// Virtual time per epoch [default: 60s]. With --trace and no --epochs, it cuts the trace by time
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    pub epoch_length: Option<Duration>,
    /// Routers, each of which sees only its own part of the queries
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = count(1, 1000))]
    pub routers: usize,
    /// How routers pick among replicas, for every strategy that is not named after its way
    #[arg(long, default_value = "load-aware")]
    pub shuffle: Rule,
    /// How busy the queries keep the fleet. At 0 routers see no latency, and none is reported
    #[arg(long, value_name = "SHARE", default_value_t = 0.5, value_parser = number(0.0, 2.0))]
    pub load: f64,
    /// How long peak-ewma remembers a latency, in mean service times
    #[arg(long, value_name = "TIMES", default_value_t = 1000.0, value_parser = number(0.1, 1e6))]
    pub ewma_decay: f64,
    /// The same seed gives the same figures
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
}

/// How a router picks among replicas.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Rule {
    /// At random
    Uniform,
    /// As chunkherd's routers do
    LoadAware,
    /// As the scheduler's Locate does, which sees outcomes but no open queries
    Locate,
    /// The one with the fewest of this router's open queries
    LeastOutstanding,
    /// The least recent latency, times one plus the open queries
    PeakEwma,
    /// The one that would finish first, by a view of every queue
    Oracle,
}

impl Setup {
    /// The scheduler's default, if that leaves a budget for hot chunks.
    pub fn min_replicas(&self) -> usize {
        let usual = Policy::default().datasets[0].min_replicas;
        let fitting = if self.replication_factor > usual.into() { usual } else { 1 };
        self.min_replicas.unwrap_or(fitting.into())
    }

    #[must_use]
    pub fn with_budget(&self, replication_factor: f64) -> Self {
        Self { replication_factor, min_replicas: Some(self.min_replicas()), ..self.clone() }
    }

    pub fn epoch(&self) -> Duration {
        self.epoch_length.unwrap_or(Duration::from_secs(60))
    }

    pub fn report_interval(&self) -> Duration {
        self.epoch() / self.reports() as u32
    }

    /// The positions of an epoch's queries that come before each of its reports.
    pub fn split_by_reports(&self, queries: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        let reports = self.reports();
        (0..reports).map(move |report| queries * report / reports..queries * (report + 1) / reports)
    }

    fn reports(&self) -> usize {
        self.epoch().as_secs().min(MOST_REPORTS) as usize
    }

    /// Workers are numbered from 0 as they first join.
    pub fn worker(&self, number: usize) -> Worker {
        Worker { number, weight: self.weights[number % self.weights.len()] }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Worker {
    pub number: usize,
    pub weight: f64,
}

impl Worker {
    pub fn id(self) -> String {
        format!("worker-{}", self.number)
    }

    pub fn number_of(id: &str) -> Option<usize> {
        id.strip_prefix("worker-")?.parse().ok()
    }
}

/// Chunks are numbered from 0 as they arrive.
pub fn chunk_id(number: usize) -> String {
    format!("blocks/{number:010}")
}

/// How a value is written on the command line.
pub fn name_of(value: impl clap::ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

pub fn count(min: u64, max: u64) -> RangedU64ValueParser<usize> {
    (min..=max).into()
}

pub fn number(min: f64, max: f64) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let value = text.parse().ok().filter(|value| (min..=max).contains(value));
        value.ok_or_else(|| format!("not a number from {min} to {max}"))
    }
}

pub fn size(text: &str) -> Result<ByteSize, &'static str> {
    let size =
        text.parse().ok().filter(|size| (ByteSize::b(1)..=ByteSize::gib(100)).contains(size));
    size.ok_or("not a size from 1B to 100GiB")
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let length = humantime::parse_duration(text).ok();
    let length = length.filter(|length| (1..=7 * 86_400).contains(&length.as_secs()));
    length.ok_or("not a duration from 1s to 7d")
}
