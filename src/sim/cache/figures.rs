//! What one strategy did with the cache workload.

use std::collections::BTreeMap;

use serde::Serialize;

use super::policies::HitRates;
use crate::text::human;

/// Predictions are compared with outcomes in this many equal bands of probability.
const BANDS: f64 = 10.0;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Figures {
    pub reads: u64,
    /// Reads that found a copy on a worker.
    pub hits: u64,
    /// Downloaded for readers and for the plan.
    pub source_bytes: u64,
    /// The reads of the job that was announced.
    pub announced_reads: u64,
    pub announced_misses: u64,
    /// Probes for a spare that wasn't there.
    pub wasted_probes: u64,
    /// To and from the scheduler, apart from heartbeats.
    pub worker_messages: Messages,
    pub router_messages: Messages,
    /// The probes, by the percentage at which the band of their predicted probability starts.
    pub calibration: BTreeMap<u8, Band>,
    /// How one worker's eviction policy compares with others.
    pub eviction: HitRates,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Messages {
    pub count: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Band {
    pub probes: u64,
    pub predicted_hits: f64,
    pub hits: u64,
}

impl Messages {
    pub(super) fn count(&mut self, bytes: usize) {
        (self.count, self.bytes) = (self.count + 1, self.bytes + bytes as u64);
    }

    fn cell(self) -> String {
        match self.count {
            0 => "0".to_owned(),
            count => format!("{} ({})", human::count(count), human::bytes(self.bytes)),
        }
    }
}

impl Band {
    pub const HEADINGS: [&str; 4] = ["PREDICTION", ">PROBES", ">PREDICTED", ">OBSERVED"];

    /// The mean predicted probability, and the share of hits.
    pub fn rates(&self) -> [f64; 2] {
        [self.predicted_hits, self.hits as f64].map(|hits| hits / self.probes as f64)
    }

    pub fn cells(&self, percent: u8) -> [String; 4] {
        let [predicted, observed] = self.rates().map(|rate| format!("{rate:.3}"));
        let from = f64::from(percent) / 100.0;
        let band = format!("{from:.1} to {:.1}", from + 1.0 / BANDS);
        [band, human::count(self.probes), predicted, observed]
    }
}

impl Figures {
    pub const HEADINGS: [&str; 7] = [
        "STRATEGY",
        ">HIT RATE",
        ">FROM SOURCE",
        ">WASTED PROBES",
        ">WORKER MESSAGES",
        ">ROUTER MESSAGES",
        ">RESERVED JOB'S MISSES",
    ];

    pub fn cells(&self, name: &str) -> [String; 7] {
        let [misses, of] = [self.announced_misses, self.announced_reads].map(human::count);
        [
            name.to_owned(),
            human::percent(self.hits as f64 / self.reads as f64),
            human::bytes(self.source_bytes),
            human::count(self.wasted_probes),
            self.worker_messages.cell(),
            self.router_messages.cell(),
            format!("{misses} of {of}"),
        ]
    }

    pub(super) fn count_probe(&mut self, probability: f64, hit: bool) {
        let start = (probability * BANDS).floor().min(BANDS - 1.0) / BANDS;
        let band = self.calibration.entry((start * 100.0).round() as u8).or_default();
        band.probes += 1;
        band.predicted_hits += probability;
        band.hits += u64::from(hit);
        self.wasted_probes += u64::from(!hit);
    }
}
