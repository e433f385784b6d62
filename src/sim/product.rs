//! chunkherd itself, as a strategy.

use std::{sync::Arc, time::Duration};

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{
    Error,
    fleet::VirtualFleet,
    routers::Routers,
    setup::{Setup, Shuffle, Worker, chunk_id},
    strategy::{Activity, Change, Strategy},
};
use crate::{
    api::{Chunk, Hello},
    cluster::{Command, Config},
    placement::PlanReport,
    policy::Policy,
    routing::{Answer, Query, Routes, Traffic},
    table::{ChunkIx, WorkerIx},
};

/// Routers report their accesses and get new routes once a second, or in a long epoch this many
/// times.
const MOST_STEPS: u64 = 240;

pub struct Product {
    pub(super) fleet: VirtualFleet,
    epoch: Duration,
    routers: Routers,
    routes: Routes,
    /// By slot in `routes`, the worker's number.
    numbers: Vec<usize>,
    /// By chunk number.
    chunks: Vec<ChunkIx>,
    traffic: Traffic,
    planned: PlanReport,
}

impl Product {
    pub fn new(setup: &Setup) -> Self {
        let policy = Policy::new(setup.min_replicas as u16, setup.replication_factor);
        let policy = Policy { imbalance: setup.imbalance, ..policy };
        let config = Config { policy, max_workers: usize::MAX, ..Config::default() };
        Self {
            fleet: VirtualFleet::new(config, setup.bandwidth.as_u64()),
            epoch: setup.epoch(),
            routers: Routers::new(setup, Shuffle::LoadAware),
            routes: Routes::default(),
            numbers: Vec::new(),
            chunks: Vec::new(),
            traffic: Traffic::default(),
            planned: PlanReport::default(),
        }
    }

    fn add(&mut self, sizes: &[u64]) -> Result<(), Error> {
        let numbers = self.chunks.len()..self.chunks.len() + sizes.len();
        let chunks = numbers.clone().zip(sizes).map(|(number, &size)| Chunk {
            id: chunk_id(number),
            size_bytes: Some(size),
            ..Chunk::default()
        });
        self.fleet.cluster.execute(Command::AddChunks(chunks.collect()), self.fleet.now())?;
        let table = self.fleet.cluster.routes().table;
        self.chunks.extend(numbers.filter_map(|number| table.find(&chunk_id(number))));
        Ok(())
    }

    fn fetch_routes(&mut self) {
        let old = std::mem::replace(&mut self.routes, self.fleet.cluster.routes());
        if !Arc::ptr_eq(&old.fleet, &self.routes.fleet) {
            let fleet = &self.routes.fleet;
            let number =
                |slot| Worker::number_of(&fleet.endpoint(WorkerIx(slot as u16))?.worker_id);
            self.numbers =
                (0..fleet.slots()).map(|slot| number(slot).unwrap_or_default()).collect();
        }
    }

    fn route(&mut self, chunk: ChunkIx) {
        self.traffic.count(&self.routes.table, chunk, 1);
        let (worker, hit) =
            match self.routers.choose(&self.routes.fleet, self.routes.replicas(chunk)) {
                Some(replica) => (Some(self.numbers[replica.index()]), true),
                None => {
                    let worker = self.fall_back(chunk);
                    (
                        worker,
                        worker.is_some_and(|number| {
                            self.fleet.holds(number, self.routes.table.id(chunk))
                        }),
                    )
                }
            };
        self.fleet.activity.query(worker, hit);
    }

    /// The first fallback that would answer.
    fn fall_back(&self, chunk: ChunkIx) -> Option<usize> {
        let (query, mut answer) = (Query { peek: true, ..Query::default() }, Answer::default());
        // With no replica there is nothing to shuffle.
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(0);
        self.routes.locate_chunk(chunk, query, &self.traffic, rng, &mut answer);
        let mut numbers = answer.fallbacks.iter().map(|worker| self.numbers[worker.index()]);
        numbers.find(|&number| self.fleet.is_running(number))
    }
}

impl Strategy for Product {
    fn change(&mut self, change: &Change) -> Result<(), Error> {
        match change {
            Change::Add(sizes) => self.add(sizes)?,
            Change::Join(worker) => {
                let (worker_id, weight) = (worker.id(), Some(worker.weight));
                self.fleet.join(Hello { worker_id, weight, ..Hello::default() })?;
            }
            Change::Leave(number) => self.fleet.leave(*number)?,
            Change::Fail(number) => self.fleet.fail(*number),
        }
        Ok(())
    }

    fn serve(&mut self, accesses: &[u32]) -> Result<(), Error> {
        let (start, steps) = (self.fleet.now(), self.epoch.as_secs().min(MOST_STEPS) as usize);
        self.fleet.run_until(start)?;
        for step in 0..steps {
            self.fetch_routes();
            let due = accesses.len() * step / steps..accesses.len() * (step + 1) / steps;
            accesses[due].iter().for_each(|&number| self.route(self.chunks[number as usize]));
            self.fleet.run_until(start + self.epoch * (step + 1) as u32 / steps as u32)?;
            self.fleet.cluster.observe(&self.traffic.take_accesses().resolve(&self.routes.table));
            self.routers.report(&self.routes.fleet);
        }
        self.planned += &self.fleet.cluster.end_epoch(self.fleet.now()).whole;
        Ok(self.fleet.run_until(self.fleet.now())?)
    }

    fn settle(&mut self) -> Result<(), Error> {
        self.fleet.settle()?;
        self.fetch_routes();
        Ok(())
    }

    fn take_activity(&mut self) -> Activity {
        std::mem::take(&mut self.fleet.activity)
    }

    fn holders(&self, chunk: usize) -> Vec<usize> {
        self.routes
            .replicas(self.chunks[chunk])
            .map(|worker| self.numbers[worker.index()])
            .collect()
    }

    fn passed_per_placement(&self) -> Option<f64> {
        Some(self.planned.passed_over as f64 / self.planned.fetches().max(1) as f64)
    }
}
