//! Cache mode: plays repeated jobs over a source far larger than the fleet through chunkherd, and
//! through independent LRU caches.

mod figures;
mod lru;
mod machine;
mod policies;
mod product;
#[cfg(test)]
mod tests;
mod workload;

use std::collections::BTreeMap;

use rayon::prelude::*;

pub use self::{
    figures::{Band, Figures},
    policies::POLICIES,
};
use self::{
    lru::{LruCaches, Routing},
    product::Product,
    workload::{Change, MEAN_SIZE, Object, ROUND, Round, UNIVERSE, Workload},
};
use super::{
    Error,
    setup::{count, number},
};
use crate::text::human;

/// A bound on memory.
const MAX_READS_PER_ROUND: usize = 20_000_000;

/// Everything that decides the figures.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "cache-experiment")]
pub struct Experiment {
    /// Workers at the start
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = count(1, 1000))]
    workers: usize,
    /// Objects that one worker has room for
    #[arg(long, value_name = "N", default_value_t = 5000, value_parser = count(10, 1_000_000))]
    room: usize,
    /// Rounds of 20 minutes, in each of which every job runs once. Two more show a reservation
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = count(0, 10_000))]
    rounds: usize,
    /// Jobs that repeat
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = count(1, 1000))]
    jobs: usize,
    /// What each job reads, as a share of the fleet's room
    #[arg(long, value_name = "SHARE", default_value_t = 0.2, value_parser = number(0.0, 100.0))]
    job_size: f64,
    /// The share of a job's objects that are new in each run
    #[arg(long, value_name = "SHARE", default_value_t = 0.05, value_parser = number(0.0, 1.0))]
    drift: f64,
    /// What each round's one-off scan reads, as a share of the fleet's room
    #[arg(long, value_name = "SHARE", default_value_t = 0.5, value_parser = number(0.0, 100.0))]
    scan_size: f64,
    /// Workers that join or fail in each round, in turn
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = count(0, 100))]
    changes: usize,
    /// The same seed gives the same figures
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

/// A fleet of caches, and whatever routes reads to them.
trait Caches: Send {
    fn change(&mut self, change: Change) -> Result<(), Error>;

    /// A job will read these in the next round.
    fn announce(&mut self, _objects: &[Object]) -> Result<(), Error> {
        Ok(())
    }

    fn pass_second(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// Returns whether a worker had a copy.
    fn read(&mut self, object: Object) -> bool;

    /// All but those of reads and hits.
    fn figures(&self) -> Figures;
}

/// One strategy on its way through the workload.
struct Run {
    caches: Box<dyn Caches>,
    /// By whether the read was announced, its misses and its hits.
    outcomes: [[u64; 2]; 2],
}

impl Experiment {
    /// The figures by strategy. Calls `progress` with the rounds that are done and those in all.
    pub fn run(
        &self,
        mut progress: impl FnMut(usize, usize),
    ) -> Result<BTreeMap<&'static str, Figures>, Error> {
        let per_round = self.jobs as f64 * self.job_size + self.scan_size;
        if self.part_of_room(per_round.max(1.0)) > MAX_READS_PER_ROUND {
            let what = "objects in the fleet's room, or in one round";
            return Err(Error::TooMany { what, limit: MAX_READS_PER_ROUND });
        }
        let lru = |routing| Box::new(LruCaches::new(self, routing));
        let mut runs = BTreeMap::from([
            ("chunkherd", self.start(Box::new(Product::new(self)))?),
            ("lru-random", self.start(lru(Routing::Random))?),
            ("lru-rendezvous", self.start(lru(Routing::Rendezvous))?),
        ]);
        let (mut workload, mut done) = (Workload::new(self), 0);
        let mut play = |round: Round| {
            progress(done, self.rounds + 2);
            done += 1;
            runs.par_iter_mut().try_for_each(|(_, run)| run.play(&round))
        };
        (0..self.rounds).try_for_each(|_| play(workload.round()))?;
        workload.finale().into_iter().try_for_each(play)?;
        let mut all: BTreeMap<_, _> =
            runs.into_iter().map(|(name, run)| (name, run.figures())).collect();
        all.entry("chunkherd").or_default().eviction = policies::compare(self.room, self.seed);
        Ok(all)
    }

    /// What is simulated, in a line.
    pub fn caption(&self) -> String {
        format!(
            "{} of {} over {}, on {} with room for {}",
            human::counted(self.rounds as u64 + 2, "round"),
            human::counted(self.jobs as u64, "job"),
            human::counted(UNIVERSE * self.room() as u64, "object"),
            human::counted(self.workers as u64, "worker"),
            human::count(self.room() as u64),
        )
    }

    fn start(&self, mut caches: Box<dyn Caches>) -> Result<Run, Error> {
        (0..self.workers).try_for_each(|number| caches.change(Change::Join(number)))?;
        Ok(Run { caches, outcomes: Default::default() })
    }

    /// The whole fleet's, in objects.
    fn room(&self) -> usize {
        self.workers * self.room
    }

    fn part_of_room(&self, share: f64) -> usize {
        (self.room() as f64 * share) as usize
    }

    fn capacity_bytes(&self) -> u64 {
        self.room as u64 * MEAN_SIZE
    }
}

impl Run {
    fn play(&mut self, round: &Round) -> Result<(), Error> {
        let seconds = ROUND.as_secs() as usize;
        for second in 0..seconds {
            let due = |all: usize| all * second / seconds..all * (second + 1) / seconds;
            for (number, &change) in round.changes.iter().enumerate() {
                if second == seconds * (2 * number + 1) / (2 * round.changes.len()) {
                    self.caches.change(change)?;
                }
            }
            self.caches.pass_second()?;
            if second == 0 {
                self.caches.announce(&round.announced)?;
            }
            for &(object, announced) in &round.reads[due(round.reads.len())] {
                self.outcomes[usize::from(announced)][usize::from(self.caches.read(object))] += 1;
            }
        }
        Ok(())
    }

    fn figures(&self) -> Figures {
        let [[misses, hits], [announced_misses, announced_hits]] = self.outcomes;
        let announced_reads = announced_misses + announced_hits;
        Figures {
            reads: misses + hits + announced_reads,
            hits: hits + announced_hits,
            announced_reads,
            announced_misses,
            ..self.caches.figures()
        }
    }
}
