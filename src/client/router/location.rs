//! The answer to one lookup.

use std::{fmt, iter, sync::Arc};

use arc_swap::Guard;

use crate::{
    api::{Chunk, Endpoint, RouteDataset, content::Content},
    routing::{Answer, Preference, Routes, Target, Traffic, table::WorkerIx},
};

/// Fallbacks enough to include every spare that is looked for.
const ALL_SPARES: usize = 16;

/// Where one chunk is. It keeps its route table alive, so hold it for a query and no longer.
pub struct Location {
    pub(super) routes: Guard<Arc<Routes>>,
    pub(super) target: Target,
    pub(super) replicas: Vec<WorkerIx>,
    /// What its query is expected to cost, and the load that the first replica has been charged with.
    pub(super) cost: Option<f64>,
    pub(super) load: f64,
    /// Set if the table is another cluster's.
    pub(super) delegate: Option<Delegate>,
}

/// The router of another cluster, which counts what is routed by its table.
pub(super) struct Delegate {
    pub serial: u64,
    pub traffic: Arc<Traffic>,
}

impl Location {
    /// The workers that have confirmed the chunk. Taking the first spreads load evenly.
    pub fn replicas(&self) -> impl Iterator<Item = &Endpoint> {
        self.replicas.iter().filter_map(|&worker| self.routes.fleet.endpoint(worker))
    }

    /// Up to `max` other workers, those most likely to have the chunk first. They are ranked only
    /// when the first is asked for, so chaining this after the replicas costs nothing.
    pub fn fallbacks(&self, max: usize) -> impl Iterator<Item = &Endpoint> {
        let ranked = iter::once_with(move || {
            let mut answer = Answer::default();
            answer.replicas.clone_from(&self.replicas);
            self.routes.order_fallbacks(self.target, max, &mut answer);
            answer.fallbacks
        });
        ranked.flatten().filter_map(|worker| self.routes.fleet.endpoint(worker))
    }

    /// Whether it is an on-demand object, and no chunk of the catalog.
    pub fn is_on_demand(&self) -> bool {
        self.routes.is_on_demand(self.target)
    }

    /// The workers that probably have a spare copy, the likeliest first. Ask them only for what
    /// they have, when no replica has served.
    pub fn spares(&self) -> impl Iterator<Item = (&Endpoint, Spare)> {
        let Answer { spares, fallbacks, .. } = self.without_replicas();
        let delegate = self.delegate.as_ref().map(|delegate| delegate.serial);
        spares.into_iter().filter_map(move |hint| {
            let worker = self.routes.fleet.endpoint(fallbacks[hint.fallback as usize])?;
            Some((
                worker,
                Spare { probability: hint.probability, age_interval: hint.age_interval, delegate },
            ))
        })
    }

    /// The workers to read an on-demand object through when no copy is found, best first. Every
    /// router has the same order, so the object is fetched once. Empty for a chunk of the catalog.
    pub fn read_through(&self) -> impl Iterator<Item = &Endpoint> {
        let workers = self.without_replicas().read_through.into_iter();
        workers.filter_map(|worker| self.routes.fleet.endpoint(worker))
    }

    #[cfg(feature = "cli")]
    pub(crate) fn with_cost(self, cost: Option<f64>) -> Self {
        Self { cost, ..self }
    }

    /// What the ID stands for, if it has a route and its router [was started](super::Router::start_with_content)
    /// to know that. The `id` is left empty.
    pub fn content(&self) -> Option<Chunk> {
        Some(self.borrowed_content()?.to_chunk(""))
    }

    pub(crate) fn borrowed_content(&self) -> Option<Content<'_>> {
        let Target::Routed(chunk) = self.target else { return None };
        self.routes.content(chunk)
    }

    /// The settings of the ID's dataset, which say [how fresh](RouteDataset::max_age_by_key) an
    /// answer must be.
    pub fn dataset(&self) -> Option<&RouteDataset> {
        self.routes.fleet.datasets().get(self.routes.dataset(self.target).index())
    }

    /// Whether it is an on-demand object whose stripes may each be looked up under their own IDs.
    pub fn is_striped(&self) -> bool {
        self.is_on_demand() && self.routes.fleet.is_striped(self.routes.dataset(self.target))
    }

    /// Whether its dataset has a worker that is away or leaving, and so is not asked to read through.
    #[cfg(feature = "cli")]
    pub(crate) fn has_absent_workers(&self) -> bool {
        let dataset = self.routes.dataset(self.target);
        let fleet = &self.routes.fleet;
        (0..fleet.slots()).filter_map(|slot| fleet.worker(WorkerIx(slot as u16))).any(|worker| {
            worker.presence() != crate::api::Presence::Serving
                && !worker.excluded_datasets.contains(&dataset.0.into())
        })
    }

    /// The counters that go by its table, given those of the router that was asked.
    pub(super) fn traffic_or<'a>(&'a self, own: &'a Arc<Traffic>) -> &'a Arc<Traffic> {
        self.delegate.as_ref().map_or(own, |it| &it.traffic)
    }

    /// Makes the choice that a peek has left open.
    pub(super) fn choose(&mut self, cost: Option<f64>, preference: Preference, own: &Arc<Traffic>) {
        let mut replicas = std::mem::take(&mut self.replicas);
        self.cost = cost.or(self.cost);
        self.load = self.routes.choose(
            &mut replicas,
            self.cost,
            preference,
            self.traffic_or(own),
            &mut rand::rng(),
        );
        self.replicas = replicas;
    }

    fn without_replicas(&self) -> Answer {
        let mut answer = Answer::default();
        self.routes.order_fallbacks(self.target, ALL_SPARES, &mut answer);
        answer
    }

    /// The scheduler's epoch, as of this table.
    pub fn epoch(&self) -> u64 {
        self.routes.epoch
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.replicas()).finish()
    }
}

/// A spare copy that a worker probably has. Tell [`Router::report_probe`](super::Router::report_probe)
/// whether it did.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Spare {
    probability: f32,
    pub(super) age_interval: u32,
    /// The serial of the router that counts its probes, if that is another cluster's.
    pub(super) delegate: Option<u64>,
}

impl Spare {
    /// That it is still there, from 0 to 1.
    pub fn probability(self) -> f32 {
        self.probability
    }
}
