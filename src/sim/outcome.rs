//! What a simulation found. The table, the JSON and the report all come from here.

use itertools::Itertools;
use serde::{Serialize, Serializer};

use super::{histogram::Histogram, lineup::Name, setup::Setup, strategy::Work};
use crate::text::human;

/// Peaks this close count as the same.
const AS_EVEN: f64 = 0.02;

/// Every strategy's outcome on the same traffic. In JSON, one object keyed by strategy name.
pub struct Comparison {
    pub traffic: String,
    pub setup: Setup,
    pub epochs: usize,
    /// How many of the first epochs the means leave out.
    pub warm_up: usize,
    pub reading: Option<crate::text::input::Reading>,
    pub queries: u64,
    /// By chunk number, the queries of the last epoch that had any.
    pub last_queries: Vec<u32>,
    pub outcomes: Vec<Outcome>,
}

/// One strategy's figures. `None` stands for a ratio with nothing to divide by.
#[derive(Debug, Serialize)]
pub struct Outcome {
    #[serde(skip)]
    pub name: Name,
    pub peak_over_mean: Peak,
    pub latency: Latency,
    pub timeout_share: Option<f64>,
    pub downloads_per_epoch: f64,
    pub downloaded_bytes_per_epoch: f64,
    pub miss_share: Option<f64>,
    /// Bytes downloaded, over the bytes that the newcomer ends up with or the leaver had.
    pub moved_on_join: Option<f64>,
    pub moved_on_leave: Option<f64>,
    pub storage_spread: Option<f64>,
    pub passed_per_placement: Option<f64>,
    pub mean_copies: f64,
    pub epochs: Vec<EpochFigures>,
    /// By worker number, over the whole run.
    pub workers: Vec<Work>,
    /// By chunk number, at the end.
    #[serde(skip)]
    pub copies: Vec<u32>,
}

#[derive(Debug, Serialize)]
pub struct Peak {
    pub mean: Option<f64>,
    pub worst: Option<f64>,
}

#[derive(Debug, Serialize)]
pub struct Latency {
    pub p50_seconds: Option<f64>,
    pub p99_seconds: Option<f64>,
}

impl Latency {
    pub fn of(latencies: &Histogram) -> Self {
        Self { p50_seconds: latencies.quantile(0.5), p99_seconds: latencies.quantile(0.99) }
    }
}

#[derive(Debug, Serialize)]
pub struct EpochFigures {
    pub peak_over_mean: Option<f64>,
    pub latency: Latency,
    pub timeouts: u64,
    pub queries: u64,
    pub misses: u64,
    pub downloads: u64,
    pub downloaded_bytes: u64,
}

impl Serialize for Comparison {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer
            .collect_map(self.outcomes.iter().map(|outcome| (outcome.name.to_string(), outcome)))
    }
}

impl Comparison {
    /// What was simulated, in a line.
    pub fn caption(&self) -> String {
        let counted = |number: usize, noun| human::counted(number as u64, noun);
        format!(
            "{}: {} for {}, {}, {}, {}, replication factor {}, load {}",
            self.traffic,
            human::counted(self.queries, "query"),
            counted(self.last_queries.len(), "chunk"),
            counted(self.epochs, "epoch"),
            counted(self.setup.workers, "worker"),
            counted(self.setup.routers, "router"),
            self.setup.replication_factor,
            human::percent(self.setup.load),
        )
    }

    /// What the [`Outcome::HEADINGS`] mean.
    pub fn legend(&self) -> [(&'static str, String); 8] {
        let epochs = format!("epochs {} to {}", self.warm_up + 1, self.epochs);
        let imbalance = self.setup.imbalance;
        [
            (
                "peak, worst",
                format!("the busiest worker's cost over its share: mean and worst of {epochs}"),
            ),
            ("p50, p99", format!("latency in milliseconds, in {epochs}")),
            ("downloads", format!("copies downloaded per epoch, in {epochs}")),
            (
                "copies",
                "mean copies of a chunk; a rival that spends its budget has its best one"
                    .to_owned(),
            ),
            ("misses", "queries that found no finished copy where they were sent".to_owned()),
            (
                "join, leave",
                "bytes moved when one worker joins or leaves, over the minimum".to_owned(),
            ),
            ("storage", "the fullest worker's bytes over its share".to_owned()),
            (
                "passed",
                format!("full workers passed per placement, at an imbalance of {imbalance}"),
            ),
        ]
    }
}

impl Outcome {
    /// `>` marks a column of figures.
    pub const HEADINGS: [&str; 12] = [
        "strategy",
        ">peak",
        ">worst",
        ">p50",
        ">p99",
        ">downloads",
        ">copies",
        ">misses",
        ">join",
        ">leave",
        ">storage",
        ">passed",
    ];

    pub fn cells(&self) -> [String; 12] {
        let fixed = |figure: Option<f64>, places: usize| {
            figure.map_or("-".to_owned(), |figure| format!("{figure:.places$}"))
        };
        let milliseconds = |seconds: Option<f64>| match seconds.map(|seconds| seconds * 1e3) {
            Some(many) if many >= 100.0 => human::count(many.round() as u64),
            few => fixed(few, 1),
        };
        [
            self.name.to_string(),
            fixed(self.peak_over_mean.mean, 3),
            fixed(self.peak_over_mean.worst, 3),
            milliseconds(self.latency.p50_seconds),
            milliseconds(self.latency.p99_seconds),
            match self.downloads_per_epoch {
                few if few > 0.0 && few < 10.0 => format!("{few:.1}"),
                many => human::count(many.round() as u64),
            },
            format!("{:.3}", self.mean_copies),
            self.miss_share.map_or("-".to_owned(), human::percent),
            fixed(self.moved_on_join, 2),
            fixed(self.moved_on_leave, 2),
            fixed(self.storage_spread, 3),
            fixed(self.passed_per_placement, 3),
        ]
    }
}

/// Of each strategy's outcomes, keeps the one with the fewest downloads among those that are about as
/// even as its most even one.
pub fn at_best_budgets(outcomes: Vec<Outcome>) -> Vec<Outcome> {
    let peak = |outcome: &Outcome| outcome.peak_over_mean.mean.unwrap_or(1.0);
    let by_name = outcomes.into_iter().chunk_by(|outcome| outcome.name);
    let best = by_name.into_iter().filter_map(|(_, tried)| {
        let tried: Vec<_> = tried.collect();
        let lowest = tried.iter().map(peak).fold(f64::INFINITY, f64::min);
        let even = tried.into_iter().filter(|outcome| peak(outcome) <= lowest + AS_EVEN);
        even.min_by(|a, b| a.downloads_per_epoch.total_cmp(&b.downloads_per_epoch))
    });
    best.collect()
}
