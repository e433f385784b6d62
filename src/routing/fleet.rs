//! The workers, as routers see them.

use std::{
    collections::HashMap,
    sync::{Arc, OnceLock},
};

use crate::{
    api::{Endpoint, Presence, RouteDataset, RouteWorker, id::check_id},
    rendezvous::{Candidate, Ranker, Simd, hash_id},
    routing::table::{DatasetIx, WorkerIx},
};

/// The hash of a zone's name.
pub type Zone = u64;

/// `None` for the empty name.
#[inline]
pub fn zone_of(name: &str) -> Option<Zone> {
    (!name.is_empty()).then(|| hash_id(name.as_bytes()))
}

/// What a lookup reads of a worker, apart from the rest so that the whole fleet stays in cache.
#[derive(Clone, Copy, Default)]
pub struct Gauge {
    pub presence: Presence,
    pub weight: f32,
    pub utilization: f32,
    pub slowness: f32,
    pub unwell: bool,
    pub zone: Zone,
    /// Numbers the zones of the fleet from zero.
    pub zone_index: u16,
}

impl Gauge {
    /// Whether it is due a share of the load.
    pub fn has_share(self) -> bool {
        self.presence == Presence::Serving && !self.unwell
    }
}

#[derive(Default)]
pub struct RouteFleet {
    workers: Vec<Option<RouteWorker>>,
    gauges: Vec<Gauge>,
    slots_by_id: OnceLock<HashMap<String, WorkerIx>>,
    /// How many workers are due a share of the load, and their mean weight.
    sharing: usize,
    mean_weight: f32,
    has_slow: bool,
    /// Each with its index and its name.
    zones: HashMap<Zone, (u16, String)>,
    datasets: Arc<[RouteDataset]>,
    /// For each dataset, whether all of its serving workers keep stripes.
    is_striped: Vec<OnceLock<bool>>,
    /// For each dataset, its serving workers.
    rankers: Vec<OnceLock<Ranker<WorkerIx>>>,
}

impl RouteFleet {
    /// `workers` is indexed by slot.
    pub fn new(
        workers: Vec<Option<RouteWorker>>,
        datasets: impl Into<Arc<[RouteDataset]>>,
    ) -> Self {
        let datasets = datasets.into();
        let mut zones = HashMap::new();
        let mut gauge = |worker: &RouteWorker| {
            let name = worker.endpoint.as_ref().map_or("", |it| &it.zone);
            let (zone, next_index) = (hash_id(name.as_bytes()), zones.len() as u16);
            Gauge {
                zone,
                zone_index: zones.entry(zone).or_insert_with(|| (next_index, name.to_owned())).0,
                presence: worker.presence(),
                weight: worker.weight as f32,
                utilization: worker.utilization as f32,
                slowness: worker.slowness,
                unwell: worker.unwell,
            }
        };
        let gauges: Vec<_> = workers
            .iter()
            .map(|worker| worker.as_ref().map(&mut gauge).unwrap_or_default())
            .collect();
        let weights = gauges.iter().filter(|gauge| gauge.has_share()).map(|gauge| gauge.weight);
        let sharing = weights.clone().count();
        Self {
            mean_weight: if sharing > 0 { weights.sum::<f32>() / sharing as f32 } else { 1.0 },
            has_slow: gauges.iter().any(|gauge| gauge.unwell || gauge.slowness > 1.0),
            rankers: datasets.iter().map(|_| OnceLock::new()).collect(),
            is_striped: datasets.iter().map(|_| OnceLock::new()).collect(),
            slots_by_id: OnceLock::new(),
            workers,
            gauges,
            sharing,
            zones,
            datasets,
        }
    }

    pub fn find(&self, worker_id: &str) -> Option<WorkerIx> {
        let entry = |slot| Some((self.endpoint(slot)?.worker_id.clone(), slot));
        let slots = || (0..self.slots()).map(|slot| WorkerIx(slot as u16));
        self.slots_by_id.get_or_init(|| slots().filter_map(entry).collect()).get(worker_id).copied()
    }

    pub fn worker(&self, worker: WorkerIx) -> Option<&RouteWorker> {
        self.workers.get(worker.index())?.as_ref()
    }

    pub fn endpoint(&self, worker: WorkerIx) -> Option<&Endpoint> {
        self.worker(worker)?.endpoint.as_ref()
    }

    /// One past the highest slot.
    pub fn slots(&self) -> usize {
        self.workers.len()
    }

    /// How many workers are due a share of the load.
    pub fn sharing(&self) -> usize {
        self.sharing
    }

    #[inline]
    pub fn mean_weight(&self) -> f32 {
        self.mean_weight
    }

    pub fn zone_count(&self) -> usize {
        self.zones.len()
    }

    /// `None` for a zone that has no worker.
    pub fn zone_name(&self, zone: Zone) -> Option<&str> {
        self.zones.get(&zone).map(|(_, name)| &**name)
    }

    /// Whether any worker is slow or unwell.
    #[inline]
    pub fn has_slow(&self) -> bool {
        self.has_slow
    }

    /// Whether the dataset's queries cost their chunk's size, unless they say otherwise.
    #[inline]
    pub fn cost_is_size(&self, dataset: DatasetIx) -> bool {
        self.datasets.get(dataset.index()).is_some_and(|dataset| dataset.cost_is_size)
    }

    /// The dataset of `id`, if that is on demand.
    pub fn on_demand_dataset(&self, id: &str) -> Option<DatasetIx> {
        on_demand_dataset(self.datasets(), id)
    }

    /// The dataset of `id`, if another cluster serves that.
    #[inline]
    pub fn delegated_dataset(&self, id: &str) -> Option<&RouteDataset> {
        self.datasets.iter().find(|it| !it.served_by.is_empty() && id.starts_with(&it.prefix))
    }

    pub fn datasets(&self) -> &Arc<[RouteDataset]> {
        &self.datasets
    }

    #[inline]
    pub fn gauge(&self, worker: WorkerIx) -> Gauge {
        self.gauges.get(worker.index()).copied().unwrap_or_default()
    }

    pub(super) fn ranker(&self, dataset: DatasetIx) -> Option<&Ranker<WorkerIx>> {
        Some(self.rankers.get(dataset.index())?.get_or_init(|| {
            let candidates = self.serving(dataset).filter_map(|worker| {
                let hash = hash_id(worker.endpoint.as_ref()?.worker_id.as_bytes());
                Some(Candidate { tag: WorkerIx(worker.slot as u16), hash, weight: worker.weight })
            });
            Ranker::new(candidates, Simd::best())
        }))
    }

    /// Whether the dataset's large objects are routed by stripes.
    pub fn is_striped(&self, dataset: DatasetIx) -> bool {
        let all_keep_stripes =
            || self.serving(dataset).map(|it| it.keeps_stripes).min() == Some(true);
        self.is_striped.get(dataset.index()).is_some_and(|it| *it.get_or_init(all_keep_stripes))
    }

    fn serving(&self, dataset: DatasetIx) -> impl Iterator<Item = &RouteWorker> {
        self.workers.iter().flatten().filter(move |worker| {
            worker.presence() == Presence::Serving
                && !worker.excluded_datasets.contains(&dataset.0.into())
        })
    }
}

/// The one of `datasets` that `id` belongs to, if that is on demand and `id` is a valid ID.
pub fn on_demand_dataset(datasets: &[RouteDataset], id: &str) -> Option<DatasetIx> {
    let dataset = DatasetIx::matching(id, datasets.iter().map(|dataset| dataset.prefix.as_str()));
    (datasets.get(dataset.index())?.on_demand && check_id("", id).is_ok()).then_some(dataset)
}
