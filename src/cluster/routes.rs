//! What routers are shown.

use std::{sync::Arc, time::Duration};

use super::{Cluster, Time, worker::Worker};
use crate::{
    api::{Endpoint, Presence, RouteDataset, RouteWorker},
    routing::{Fleet, Routes},
    table::WorkerIx,
};

/// Changes of utilization are gathered for this long, and smaller ones than this are ignored.
const UTILIZATION_DELAY: Duration = Duration::from_secs(1);
const UTILIZATION_STEP: f64 = 0.03;

/// The fleet as routers last saw it.
#[derive(Clone)]
pub(super) struct ShownFleet {
    fleet: Arc<Fleet>,
    pub stale_at: Option<Time>,
}

impl Default for ShownFleet {
    fn default() -> Self {
        Self { fleet: Arc::default(), stale_at: Some(Time::ZERO) }
    }
}

impl ShownFleet {
    pub fn invalidate(&mut self) {
        self.stale_at = Some(Time::ZERO);
    }
}

impl Cluster {
    /// A snapshot, which is consistent right after [`advance`](Self::advance).
    pub fn routes(&self) -> Routes {
        let (table, fleet) = (self.table().clone(), self.fleet.fleet.clone());
        let spares = self.spares.sightings.clone();
        let (epoch, warming) = (self.epoch, self.is_warming());
        Routes { table, fleet, spares, handicaps: Arc::default(), epoch, warming }
    }

    pub fn shown_fleet(&self) -> &Fleet {
        &self.fleet.fleet
    }

    /// The worker's copies have begun or ceased to count.
    pub(super) fn presence_changed(&mut self, worker: WorkerIx) {
        self.changed_presence.push(worker);
        self.fleet.invalidate();
    }

    pub(super) fn utilization_changed(&mut self, worker: WorkerIx, now: Time) {
        let shown = self.fleet.fleet.worker(worker).map_or(0.0, |shown| shown.utilization);
        if (self.workers[worker].utilization - shown).abs() >= UTILIZATION_STEP {
            self.fleet.stale_at.get_or_insert(now + UTILIZATION_DELAY);
        }
    }

    pub(super) fn show_fleet(&mut self, now: Time) {
        if self.fleet.stale_at.take_if(|at| *at <= now).is_none() {
            return;
        }
        let mut workers = vec![None; self.planner.roster().slots()];
        for (at, worker) in self.workers.iter().filter(|(_, worker)| worker.registered) {
            workers[at.index()] = Some(self.route_worker(at, worker));
        }
        let datasets = self.planner.policy().datasets.iter();
        let datasets = datasets.map(|dataset| RouteDataset {
            prefix: dataset.prefix.clone(),
            on_demand: dataset.on_demand,
        });
        self.fleet.fleet = Arc::new(Fleet::new(workers, datasets.collect()));
    }

    fn route_worker(&self, at: WorkerIx, worker: &Worker) -> RouteWorker {
        let hello = &worker.hello;
        let presence = match (worker.is_routable(), worker.is_serving()) {
            (true, _) => Presence::Serving,
            (false, true) => Presence::Departing,
            (false, false) => Presence::Away,
        };
        let datasets = (0..).zip(&self.planner.policy().datasets);
        let excluded = datasets.filter(|(_, dataset)| !dataset.admits(&hello.labels));
        RouteWorker {
            slot: at.0.into(),
            endpoint: Some(Endpoint {
                worker_id: hello.worker_id.clone(),
                address: hello.address.clone(),
                zone: hello.zone.clone(),
            }),
            weight: self.planner.roster().member(at).weight,
            utilization: worker.utilization,
            presence: presence.into(),
            excluded_datasets: excluded.map(|(position, _)| position).collect(),
        }
    }
}
