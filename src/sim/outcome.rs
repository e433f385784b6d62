//! What a simulation found. The table, the JSON and the report all come from here.

use serde::{Serialize, Serializer};

use super::{histogram::Histogram, lineup::Name, setup::Setup, strategy::Work};
use crate::text::human;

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
    pub fn legend(&self) -> [(&'static str, String); 7] {
        let epochs = format!("epochs {} to {}", self.warm_up + 1, self.epochs);
        let imbalance = self.setup.imbalance;
        [
            (
                "peak, worst",
                format!("the busiest worker's cost over its share: mean and worst of {epochs}"),
            ),
            ("p50, p99", format!("latency in milliseconds, in {epochs}")),
            ("downloads", format!("copies downloaded per epoch, in {epochs}")),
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
    pub const HEADINGS: [&str; 11] = [
        "strategy",
        ">peak",
        ">worst",
        ">p50",
        ">p99",
        ">downloads",
        ">misses",
        ">join",
        ">leave",
        ">storage",
        ">passed",
    ];

    pub fn cells(&self) -> [String; 11] {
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
            self.miss_share.map_or("-".to_owned(), human::percent),
            fixed(self.moved_on_join, 2),
            fixed(self.moved_on_leave, 2),
            fixed(self.storage_spread, 3),
            fixed(self.passed_per_placement, 3),
        ]
    }
}
