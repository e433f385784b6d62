//! What happens to a fleet, epoch by epoch. Every strategy is given the same.

mod synthetic;
mod trace;

use std::path::PathBuf;

use bytesize::ByteSize;

use self::{synthetic::Model, trace::Cut};
use super::{
    Error,
    routers::Pace,
    setup::{Setup, count, name_of, size},
    strategy::{Change, Queries},
};
use crate::text::input::{self, Needs, Trace};

const MAX_EPOCHS: usize = 100_000;

/// Where the traffic comes from.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Traffic")]
pub struct Source {
    /// Replay an access log: CSV, JSON Lines, or a server's own, gzipped or not; - for standard input
    #[arg(long, value_name = "FILE", conflicts_with = "made-up")]
    trace: Option<PathBuf>,
    /// Give each chunk the largest size that the trace has for it, and each query its own as its cost
    #[arg(long, requires = "trace")]
    trace_sizes: bool,
    /// Epochs to play [default: 100; a trace is cut into 20 equal parts]
    #[arg(long, value_name = "N", value_parser = count(1, MAX_EPOCHS as u64))]
    epochs: Option<usize>,
    /// First epochs to leave out of the means, up to half of all
    #[arg(long, value_name = "N", default_value_t = 3)]
    warm_up: usize,
    /// Size of a chunk
    #[arg(long, value_name = "SIZE", default_value = "32MB", value_parser = size)]
    chunk_size: ByteSize,
    #[command(flatten)]
    model: Model,
    #[command(flatten)]
    input: input::Options,
    #[command(flatten)]
    time: input::TimeOptions,
}

pub struct Workload {
    /// The sizes of the chunks that are in the catalog from the start.
    pub catalog: Vec<u64>,
    pub epochs: Box<dyn ExactSizeIterator<Item = Epoch>>,
    /// How its trace was read, if it has one.
    pub reading: Option<input::Reading>,
    /// What a usual epoch has.
    queries: f64,
    cost: f64,
}

impl Workload {
    /// The pace at which its queries come to the setup's load.
    pub fn pace(&self, setup: &Setup) -> Pace {
        let weight: f64 = (0..setup.workers).map(|number| setup.worker(number).weight).sum();
        let work = setup.load * weight * setup.epoch().as_secs_f64();
        Pace { per_cost: work / self.cost, per_query: work / self.queries }
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Epoch {
    /// These happen as it begins.
    pub changes: Vec<Change>,
    pub queries: Queries,
}

impl Source {
    pub fn workload(&self, setup: &Setup) -> Result<Workload, Error> {
        let chunk_size = self.chunk_size.as_u64();
        let Some(path) = &self.trace else {
            let epochs = self.epochs.unwrap_or(100);
            return self.model.generate(setup, epochs, self.warm_up(epochs), chunk_size);
        };
        let cut = match (self.epochs, setup.epoch_length) {
            (None, Some(length)) => Cut::ByTime(length),
            (epochs, _) => Cut::Parts(epochs.unwrap_or(20)),
        };
        let needs = Needs { seconds: matches!(cut, Cut::ByTime(_)), sizes: self.trace_sizes };
        let trace = Trace::open(path, &self.input, &self.time, needs)?;
        if self.trace_sizes && trace.sizes.iter().all(|&size| size == 0) {
            return Err(Error::NoSizes);
        }
        let workload = trace::replay(&trace, cut, chunk_size, setup.seed)?;
        Ok(Workload { reading: Some(trace.reading), ..workload })
    }

    pub fn warm_up(&self, epochs: usize) -> usize {
        self.warm_up.min(epochs / 2)
    }

    /// The trace's file name, or the kind of made-up traffic.
    pub fn name(&self) -> String {
        match &self.trace {
            Some(path) if path.as_os_str() == "-" => "standard input".to_owned(),
            Some(path) => path.file_name().unwrap_or_default().display().to_string(),
            None => name_of(self.model.workload),
        }
    }
}

impl Epoch {
    /// The sizes of the chunks that it adds.
    pub fn new_sizes(&self) -> impl Iterator<Item = u64> {
        self.changes
            .iter()
            .flat_map(|change| match change {
                Change::Add(sizes) => sizes.as_slice(),
                _ => &[],
            })
            .copied()
    }
}
