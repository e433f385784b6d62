//! The fleet as it was last published to routers.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use super::{worker::Worker, workers::Workers};
use crate::{
    api::{Presence, RouteDataset, RouteWorker},
    rendezvous::hash_id,
    routing::{RouteFleet, table::WorkerIx},
    scheduler::core::{
        catalog::{Drift, MAX_REWRITTEN},
        policy::{Policy, Revalidation, Time},
    },
};

/// Changes of utilization are published after this delay, if they reach `UTILIZATION_STEP`.
const UTILIZATION_DELAY: Duration = Duration::from_secs(1);
const UTILIZATION_STEP: f64 = 0.03;

#[derive(Clone)]
pub struct Published {
    pub fleet: Arc<RouteFleet>,
    pub stale_at: Option<Time>,
    /// The rewritten keys that the published datasets include.
    rewritten: Option<Arc<BTreeSet<String>>>,
}

impl Default for Published {
    fn default() -> Self {
        Self { fleet: Arc::default(), stale_at: Some(Time::ZERO), rewritten: None }
    }
}

impl Published {
    pub fn invalidate(&mut self) {
        self.stale_at = Some(Time::ZERO);
    }

    pub fn compare_utilization(&mut self, worker: WorkerIx, utilization: f64, now: Time) {
        let shown = self.fleet.worker(worker).map_or(0.0, |shown| shown.utilization);
        if (utilization - shown).abs() >= UTILIZATION_STEP {
            self.stale_at.get_or_insert(now + UTILIZATION_DELAY);
        }
    }

    pub fn refresh(
        &mut self,
        workers: &Workers,
        slots: usize,
        policy: &Policy,
        drift: &Drift,
        now: Time,
    ) {
        let rewritten = self.rewritten.replace(Arc::clone(drift.rewritten()));
        let has_datasets = rewritten.is_some_and(|shown| Arc::ptr_eq(&shown, drift.rewritten()));
        if self.stale_at.take_if(|at| *at <= now).is_none() && has_datasets {
            return;
        }
        let mut shown = vec![None; slots];
        for (at, worker) in workers.iter().filter(|(_, worker)| worker.registered) {
            shown[at.index()] = Some(route_worker(at, worker, policy));
        }
        let datasets = match has_datasets {
            true => Arc::clone(self.fleet.datasets()),
            false => route_datasets(policy, drift.rewritten()).into(),
        };
        self.fleet = Arc::new(RouteFleet::new(shown, datasets));
    }
}

fn route_datasets(policy: &Policy, rewritten: &BTreeSet<String>) -> Vec<RouteDataset> {
    let is_trusted = rewritten.len() < MAX_REWRITTEN;
    let datasets = policy.datasets.iter().map(|dataset| RouteDataset {
        prefix: dataset.prefix.clone(),
        on_demand: dataset.on_demand,
        revalidate_after: match dataset.revalidation {
            Revalidation::After(period) => period.try_into().ok(),
            Revalidation::EveryReadByKey | Revalidation::Never => None,
        },
        cost_is_size: dataset.cost_is_size,
        served_by: dataset.served_by.clone(),
        always_confirm: dataset.revalidation == Revalidation::EveryReadByKey
            || !(is_trusted || dataset.write_once.is_empty()),
        write_once: if is_trusted { dataset.write_once.clone() } else { Vec::new() },
        rewritten: Vec::new(),
    });
    let mut datasets: Vec<_> = datasets.collect();
    for key in rewritten {
        datasets[policy.dataset_of(key).index()].rewritten.push(hash_id(key.as_bytes()));
    }
    datasets.iter_mut().for_each(|dataset| dataset.rewritten.sort_unstable());
    datasets
}

fn route_worker(at: WorkerIx, worker: &Worker, policy: &Policy) -> RouteWorker {
    let hello = &worker.hello;
    let presence = match (worker.is_routable(), worker.is_serving()) {
        (true, _) => Presence::Serving,
        (false, true) => Presence::Departing,
        (false, false) => Presence::Away,
    };
    let excluded =
        (0..).zip(&policy.datasets).filter(|(_, set)| worker.drained || !set.admits(&hello.labels));
    RouteWorker {
        slot: at.0.into(),
        endpoint: Some(worker.endpoint()),
        weight: hello.weight.unwrap_or(1.0),
        utilization: worker.utilization,
        presence: presence.into(),
        unwell: worker.health.verdict().is_unwell,
        slowness: worker.health.verdict().slowness,
        keeps_stripes: hello.keeps_stripes,
        excluded_datasets: excluded.map(|(position, _)| position).collect(),
    }
}
