//! Jobs that repeat, with scans and changes to the fleet between their runs.

use std::time::Duration;

use rand::{
    RngExt, SeedableRng,
    rngs::Xoshiro256PlusPlus,
    seq::{IndexedRandom, SliceRandom},
};

use super::Experiment;
use crate::rendezvous::hash_id;

/// The source holds this many times what the fleet has room for.
pub const UNIVERSE: u64 = 10_000;
/// In a round every job runs once.
pub const ROUND: Duration = Duration::from_mins(20);
pub const PREFIX: &str = "lake/";
/// Sizes are spread evenly from half of this to one and a half times it.
pub const MEAN_SIZE: u64 = 4 << 20;
/// One read in this many is of a small set of objects that everyone needs.
const POPULAR_EVERY: usize = 20;
const POPULAR_OBJECTS: usize = 50;
/// The part of the fleet's room that the last job reserves.
const RESERVED_PART: usize = 4;

/// An object of the source, by its number.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Object(pub u64);

impl Object {
    pub fn id(self) -> String {
        format!("{PREFIX}{:012}", self.0)
    }

    pub fn size_of(id: &str) -> u64 {
        MEAN_SIZE / 2 + hash_id(id.as_bytes()).rotate_left(17) % MEAN_SIZE
    }
}

/// What happens in one [`ROUND`]. Its reads, and its changes, are spread evenly over it.
#[derive(Default)]
pub struct Round {
    /// As it begins, a job announces that it will read these in the next.
    pub announced: Vec<Object>,
    pub changes: Vec<Change>,
    /// Each with whether it was announced.
    pub reads: Vec<(Object, bool)>,
}

/// Workers are numbered from 0 as they join.
#[derive(Clone, Copy)]
pub enum Change {
    Join(usize),
    /// Without notice, and for good.
    Fail(usize),
}

pub struct Workload<'a> {
    experiment: &'a Experiment,
    rng: Xoshiro256PlusPlus,
    jobs: Vec<Vec<Object>>,
    popular: Vec<Object>,
    running: Vec<usize>,
    joined: usize,
}

impl<'a> Workload<'a> {
    pub fn new(experiment: &'a Experiment) -> Self {
        let mut workload = Self {
            experiment,
            rng: Xoshiro256PlusPlus::seed_from_u64(experiment.seed),
            jobs: Vec::new(),
            popular: Vec::new(),
            running: (0..experiment.workers).collect(),
            joined: experiment.workers,
        };
        let per_job = experiment.part_of_room(experiment.job_size);
        workload.jobs = (0..experiment.jobs).map(|_| workload.draw(per_job)).collect();
        workload.popular = workload.draw(POPULAR_OBJECTS);
        workload
    }

    /// The jobs and the scan come in any order, and each job reads in any order.
    pub fn round(&mut self) -> Round {
        let mut runs = vec![self.draw(self.experiment.part_of_room(self.experiment.scan_size))];
        for number in 0..self.jobs.len() {
            let new = self.draw((self.jobs[number].len() as f64 * self.experiment.drift) as usize);
            let job = &mut self.jobs[number];
            job[..new.len()].copy_from_slice(&new);
            job.shuffle(&mut self.rng);
            runs.push(job.clone());
        }
        runs.shuffle(&mut self.rng);
        let mut reads = Vec::new();
        for object in runs.concat() {
            if reads.len() % POPULAR_EVERY == 0 {
                reads.extend(self.popular.choose(&mut self.rng).map(|&object| (object, false)));
            }
            reads.push((object, false));
        }
        let changes = (0..self.experiment.changes).map(|_| self.change()).collect();
        Round { announced: Vec::new(), changes, reads }
    }

    /// Two more rounds. A job that is new in the second is announced in the first, and runs amid
    /// all the others. No worker fails in the second: a reservation is one copy.
    pub fn finale(&mut self) -> [Round; 2] {
        let objects = self.draw(self.experiment.room() / RESERVED_PART);
        let first = Round { announced: objects.clone(), ..self.round() };
        let mut second = self.round();
        second.changes.retain(|change| matches!(change, Change::Join(_)));
        let mut turns = [vec![true; objects.len()], vec![false; second.reads.len()]].concat();
        turns.shuffle(&mut self.rng);
        let (mut job, mut others) =
            (objects.into_iter().map(|o| (o, true)), second.reads.into_iter());
        let reads =
            turns.into_iter().filter_map(|own| if own { job.next() } else { others.next() });
        second.reads = reads.collect();
        [first, second]
    }

    /// Joins and failures take turns.
    fn change(&mut self) -> Change {
        if self.running.len() > self.experiment.workers {
            let victim = self.rng.random_range(0..self.running.len());
            return Change::Fail(self.running.swap_remove(victim));
        }
        self.running.push(self.joined);
        self.joined += 1;
        Change::Join(self.joined - 1)
    }

    fn draw(&mut self, count: usize) -> Vec<Object> {
        let universe = UNIVERSE * self.experiment.room() as u64;
        (0..count).map(|_| Object(self.rng.random_range(0..universe))).collect()
    }
}
