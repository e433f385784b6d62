//! Runs a [`Scheme`] as a strategy.
//!
//! The scheme is followed at once, as a hash function is: queries go to a new holder from the
//! start, and miss until its download is done.

use super::{Chunk, Scheme, proportional};
use crate::{
    api::{Presence, RouteWorker},
    rendezvous::hash_id,
    routing::{RouteFleet, table::WorkerIx},
    sim::{
        Error,
        routers::{Known, Routers},
        setup::{Setup, Worker, chunk_id},
        strategy::{Activity, Change, Queries, Strategy},
    },
};

/// How many copies each chunk gets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Copies {
    /// The whole part of the replication factor.
    Fixed,
    Proportional,
}

#[derive(Clone, Copy)]
struct Holding {
    worker: usize,
    /// When its download ends, in seconds.
    ready: f64,
}

pub struct Baseline {
    scheme: Box<dyn Scheme>,
    copies: Copies,
    setup: Setup,
    workers: Vec<Worker>,
    workers_changed: bool,
    chunks: Vec<Chunk>,
    holdings: Vec<Vec<Holding>>,
    /// How long the routers have run. It stands still while the fleet settles.
    now: f64,
    /// By worker number, when its last download ends.
    busy_until: Vec<f64>,
    fleet: RouteFleet,
    routers: Routers,
    activity: Activity,
}

impl Baseline {
    pub fn new(scheme: Box<dyn Scheme>, copies: Copies, setup: &Setup, routers: Routers) -> Self {
        Self {
            scheme,
            copies,
            setup: setup.clone(),
            workers: Vec::new(),
            workers_changed: false,
            chunks: Vec::new(),
            holdings: Vec::new(),
            now: 0.0,
            busy_until: Vec::new(),
            fleet: RouteFleet::default(),
            routers,
            activity: Activity::default(),
        }
    }

    fn follow_scheme(&mut self) {
        let workers_changed = std::mem::take(&mut self.workers_changed);
        if workers_changed {
            self.scheme.set_workers(&self.workers);
            self.fleet = fleet(&self.workers);
        }
        let (replication_factor, min_replicas) =
            (self.setup.replication_factor, self.setup.min_replicas());
        let most = self.workers.len();
        match self.copies {
            Copies::Fixed => {
                let copies = most.min(replication_factor as usize);
                self.chunks.iter_mut().for_each(|chunk| chunk.copies = copies);
            }
            Copies::Proportional => {
                proportional::apportion(&mut self.chunks, replication_factor, min_replicas, most);
            }
        }
        let everything = self.scheme.review(&self.chunks) || workers_changed;
        let mut holders = Vec::new();
        for number in 0..self.chunks.len() {
            if everything || self.holdings[number].len() != self.chunks[number].copies {
                holders.clear();
                self.scheme.place(&self.chunks[number], &mut holders);
                self.move_copies(number, &holders);
            }
        }
    }

    fn move_copies(&mut self, chunk: usize, holders: &[usize]) {
        let (holdings, size) = (&mut self.holdings[chunk], self.chunks[chunk].size);
        for dropped in holdings.extract_if(.., |holding| !holders.contains(&holding.worker)) {
            self.activity.worker(dropped.worker).drops += 1;
        }
        for &worker in holders {
            if holdings.iter().all(|holding| holding.worker != worker) {
                let start = self.busy_until[worker].max(self.now);
                let ready = start + size as f64 / self.setup.bandwidth.as_u64() as f64;
                self.busy_until[worker] = ready;
                holdings.push(Holding { worker, ready });
                self.activity.worker(worker).fetch(size);
            }
        }
    }
}

impl Strategy for Baseline {
    fn change(&mut self, change: &Change) -> Result<(), Error> {
        self.routers.change(change);
        match change {
            Change::SlowDown(..) | Change::FailQueries(_) => {}
            Change::Add(sizes) => {
                for &size in sizes {
                    let hash = hash_id(chunk_id(self.chunks.len()).as_bytes());
                    self.chunks.push(Chunk { hash, size, ..Chunk::default() });
                    self.holdings.push(Vec::new());
                }
            }
            Change::Join(worker) => {
                self.workers.push(*worker);
                self.busy_until.resize(self.busy_until.len().max(worker.number + 1), 0.0);
                self.workers_changed = true;
            }
            Change::Leave(number) | Change::Fail(number) => {
                if let Some(at) = self.workers.iter().position(|worker| worker.number == *number) {
                    self.workers.swap_remove(at);
                    self.workers_changed = true;
                }
            }
        }
        Ok(())
    }

    fn serve(&mut self, queries: &Queries) -> Result<(), Error> {
        self.follow_scheme();
        self.chunks.iter_mut().for_each(|chunk| chunk.recent = 0);
        let numbers: Vec<_> = (0..self.busy_until.len()).collect();
        let known = Known { fleet: &self.fleet, numbers: &numbers };
        for due in self.setup.split_by_reports(queries.len()) {
            self.now += self.setup.report_interval().as_secs_f64();
            for at in due.clone() {
                let (chunk, cost) = queries.get(at);
                let now = self.routers.next_arrival(known, due.end - at, self.now);
                let mut holdings = self.holdings[chunk].iter();
                let replicas = holdings.clone().map(|holding| WorkerIx(holding.worker as u16));
                let worker = self.routers.send(known, replicas, cost, &mut self.activity);
                let is_hit = holdings.any(|it| Some(it.worker) == worker && it.ready <= now);
                self.activity.misses += u64::from(!is_hit);
                let (chunk, cost) = (&mut self.chunks[chunk], cost.unwrap_or(1.0).max(1.0) as u64);
                chunk.recent = chunk.recent.saturating_add(cost);
                chunk.all_time += 1;
            }
            self.routers.report(known, self.now);
        }
        Ok(())
    }

    fn settle(&mut self) -> Result<(), Error> {
        self.follow_scheme();
        self.chunks.iter_mut().for_each(|chunk| chunk.recent = 0);
        self.busy_until.fill(self.now);
        self.holdings.iter_mut().flatten().for_each(|holding| holding.ready = self.now);
        Ok(())
    }

    fn take_activity(&mut self) -> Activity {
        std::mem::take(&mut self.activity)
    }

    fn holders(&self, chunk: usize) -> Vec<usize> {
        self.holdings[chunk].iter().map(|holding| holding.worker).collect()
    }

    fn passed_per_placement(&self) -> Option<f64> {
        self.scheme.passed_per_placement()
    }
}

/// The workers as the shuffle sees them, each in the slot of its number.
fn fleet(workers: &[Worker]) -> RouteFleet {
    let mut slots = vec![None; workers.iter().map(|worker| worker.number + 1).max().unwrap_or(0)];
    for &Worker { number, weight } in workers {
        let (slot, presence) = (number as u32, Presence::Serving.into());
        slots[number] = Some(RouteWorker { slot, weight, presence, ..RouteWorker::default() });
    }
    RouteFleet::new(slots, Vec::new())
}
