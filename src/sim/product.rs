//! chunkherd itself, as a strategy.

use std::sync::Arc;

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{
    Error,
    fleet::VirtualFleet,
    routers::{Known, Routers},
    setup::{Setup, Worker, chunk_id},
    strategy::{Activity, Change, Queries, Strategy},
};
use crate::{
    api::{Chunk, Hello},
    routing::{
        Answer, Query, Routes, Traffic, Usage,
        table::{ChunkIx, WorkerIx},
    },
    scheduler::core::{
        cluster::{Command, Config},
        placement::PlanReport,
        policy::Policy,
    },
};

pub struct Product {
    pub(super) fleet: VirtualFleet,
    setup: Setup,
    routers: Routers,
    routes: Routes,
    /// By slot in `routes`, the worker's number.
    numbers: Vec<usize>,
    /// By chunk number.
    chunks: Vec<ChunkIx>,
    traffic: Traffic,
    /// How long the routers have run. The fleet's clock also runs while it settles.
    seconds: f64,
    planned: PlanReport,
}

impl Product {
    pub fn new(setup: &Setup, routers: Routers) -> Self {
        let policy = Policy::new(setup.min_replicas() as u16, setup.replication_factor);
        let policy = Policy { imbalance: setup.imbalance, ..policy };
        let config = Config { policy, max_workers: usize::MAX, ..Config::default() };
        Self {
            fleet: VirtualFleet::new(config, setup.bandwidth.as_u64()),
            setup: setup.clone(),
            routers,
            routes: Routes::default(),
            numbers: Vec::new(),
            chunks: Vec::new(),
            traffic: Traffic::default(),
            seconds: 0.0,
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

    /// Routes the first of `left` queries that come before the routers next report.
    fn route(&mut self, (number, cost): (usize, Option<f64>), left: usize) {
        let (chunk, known) =
            (self.chunks[number], Known { fleet: &self.routes.fleet, numbers: &self.numbers });
        self.routers.next_arrival(known, left, self.seconds);
        self.traffic.count(&self.routes.table, chunk, Usage::new(1, cost));
        let has_replica = self.routes.replicas(chunk).next().is_some();
        let fallback = (!has_replica).then(|| self.fall_back(chunk)).flatten();
        let workers = self.routes.replicas(chunk).chain(fallback);
        let worker = self.routers.send(known, workers, cost, &mut self.fleet.activity);
        let holds = |number| has_replica || self.fleet.holds(number, &self.routes.table.id(chunk));
        self.fleet.activity.misses += u64::from(!worker.is_some_and(holds));
    }

    /// The first fallback that would answer.
    fn fall_back(&self, chunk: ChunkIx) -> Option<WorkerIx> {
        let (query, mut answer) = (Query { peek: true, ..Query::default() }, Answer::default());
        // With no replica there is nothing to shuffle.
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(0);
        self.routes.locate_chunk(chunk, query, &self.traffic, rng, &mut answer);
        answer.fallbacks.into_iter().find(|it| self.fleet.is_running(self.numbers[it.index()]))
    }
}

impl Strategy for Product {
    fn change(&mut self, change: &Change) -> Result<(), Error> {
        self.routers.change(change);
        match change {
            Change::Add(sizes) => self.add(sizes)?,
            Change::Join(worker) => {
                let (worker_id, weight) = (worker.id(), Some(worker.weight));
                self.fleet.join(Hello { worker_id, weight, ..Hello::default() })?;
            }
            Change::Leave(number) => self.fleet.leave(*number)?,
            Change::Fail(number) => self.fleet.fail(*number),
            Change::SlowDown(..) | Change::FailQueries(_) => {}
        }
        Ok(())
    }

    fn serve(&mut self, queries: &Queries) -> Result<(), Error> {
        let (start, step) = (self.fleet.now(), self.setup.report_interval());
        self.fleet.run_until(start)?;
        for (number, due) in (1..).zip(self.setup.split_by_reports(queries.len())) {
            self.fetch_routes();
            self.seconds += step.as_secs_f64();
            due.clone().for_each(|at| self.route(queries.get(at), due.end - at));
            self.fleet.run_until(start + step * number)?;
            let (now, known) =
                (self.fleet.now(), Known { fleet: &self.routes.fleet, numbers: &self.numbers });
            self.fleet
                .cluster
                .observe(&self.traffic.take_accesses().resolve(&self.routes.table), now);
            self.fleet.cluster.observe_outcomes(&self.routers.report(known, self.seconds), now);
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
