//! Plays the same traffic through chunkherd and through the strategies that it is compared with.
//!
//! A [`workload`] is a list of epochs. Each [`strategy`] of the [`lineup`] serves them in virtual
//! time, and a [`run`] turns what it did into an [`Outcome`]. The product's strategy is the real
//! `Cluster`, with a [`fleet`] of virtual workers and the real shuffle in its [`routers`].

mod baseline;
pub mod cache;
mod fleet;
mod histogram;
mod lineup;
mod outcome;
mod product;
pub mod report;
mod routers;
mod run;
mod setup;
mod strategy;
#[cfg(test)]
mod tests;
mod workload;

use rayon::prelude::*;

pub use self::outcome::{Comparison, Outcome};
use self::{lineup::Lineup, run::Run, setup::Setup, workload::Source};
use crate::{routing::BadUpdate, scheduler::core::cluster::Rejection, text::input};

/// Everything that decides a simulation's figures.
#[derive(Clone, Debug, clap::Args)]
pub struct Experiment {
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    lineup: Lineup,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Trace(#[from] input::Error),
    #[error("that is more than {limit} {what}")]
    TooMany { what: &'static str, limit: usize },
    #[error("the trace spans {0} epochs, which is too many; pass a longer --epoch-length")]
    TooManyEpochs(usize),
    #[error(
        "the trace has no sizes; leave out --trace-sizes, or name the column with --size-column"
    )]
    NoSizes,
    #[error("--min-replicas is {0}, which is more than --replication-factor")]
    MinOverMean(usize),
    #[error("--skew leaves no chunk any demand")]
    Skew(#[from] rand_distr::weighted::Error),
    #[error("the scheduler refused: {0}")]
    Rejected(#[from] Rejection),
    #[error("the scheduler sent a bad route table: {0}")]
    Routes(#[from] BadUpdate),
}

impl Experiment {
    /// Calls `progress` with the epochs that are done and the epochs in all.
    pub fn run(&self, mut progress: impl FnMut(usize, usize)) -> Result<Comparison, Error> {
        let Self { source, setup, lineup } = self;
        if setup.min_replicas() as f64 > setup.replication_factor {
            return Err(Error::MinOverMean(setup.min_replicas()));
        }
        let workload = source.workload(setup)?;
        let epochs = workload.epochs.len();
        let (warm_up, pace) = (source.warm_up(epochs), workload.pace(setup));
        progress(0, epochs);
        let mut runs: Vec<_> = (lineup.entrants(setup).into_par_iter())
            .map(|(name, own)| {
                Run::start(name, lineup.build(name, &own, pace), setup, &workload.catalog)
            })
            .collect::<Result<_, _>>()?;

        let (mut sizes, mut latest, mut queries) = (workload.catalog, Vec::new(), 0);
        for (number, epoch) in workload.epochs.enumerate() {
            runs.par_iter_mut().try_for_each(|run| run.play(&epoch, number >= warm_up))?;
            sizes.extend(epoch.new_sizes());
            queries += epoch.queries.len() as u64;
            if epoch.queries.len() > 0 {
                latest = epoch.queries.chunks;
            }
            progress(number + 1, epochs);
        }

        let mut last_queries = vec![0; sizes.len()];
        latest.iter().for_each(|&chunk| last_queries[chunk as usize] += 1);
        let outcomes = runs.into_par_iter().map(|run| run.finish(&sizes, warm_up));
        Ok(Comparison {
            traffic: source.name(),
            reading: workload.reading,
            setup: setup.clone(),
            epochs,
            warm_up,
            queries,
            last_queries,
            outcomes: outcome::at_best_budgets(outcomes.collect::<Result<_, _>>()?),
        })
    }
}
