//! Builds a route table from the messages of `WatchRoutes`.

use std::sync::Arc;

use super::{
    fleet::RouteFleet,
    routes::Routes,
    shuffle::Handicaps,
    spare_filter::SpareFilter,
    spares::{Odds, SpareEstimate, SpareEstimates},
};
use crate::{
    api::{
        Route, RouteDataset, RouteSpares, RouteWorker, WatchRoutesResponse,
        content::Content,
        id::{BadField, check_id},
    },
    routing::table::{
        ChunkCopy, ChunkIx, CopyLists, DatasetIx, Listing, Note, State, Table, WorkerIx,
    },
};

/// The scheduler broke the contract of `WatchRoutes`. The mirror needs a fresh snapshot.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadUpdate {
    #[error("worker slot {0} is out of range")]
    Slot(u32),
    #[error("a worker's weight is {0}")]
    Weight(f64),
    #[error(transparent)]
    Field(#[from] BadField),
}

/// A route table in the making.
///
/// A chunk keeps its index from one snapshot to the next, so accesses that were counted by index
/// outlast a reconnection.
#[derive(Default)]
pub struct Mirror {
    table: Table,
    copies: CopyLists,
    workers: Vec<Option<RouteWorker>>,
    datasets: Arc<[RouteDataset]>,
    /// `None` when `workers` or `datasets` have changed since it was made.
    fleet: Option<Arc<RouteFleet>>,
    spares: Arc<SpareEstimates>,
    handicaps: Handicaps,
    has_content: bool,
    /// During a snapshot, whether it has listed each chunk of the table before it.
    listed: Vec<bool>,
}

impl Mirror {
    /// Returns the new table when `update` completes one.
    pub fn apply(&mut self, update: WatchRoutesResponse) -> Result<Option<Routes>, BadUpdate> {
        if update.snapshot {
            self.listed = vec![false; self.table.end()];
            (self.workers, self.spares, self.handicaps) = Default::default();
        }
        if update.snapshot || !update.datasets.is_empty() {
            (self.datasets, self.fleet) = (update.datasets.into(), None);
        }
        if !update.handicaps.is_empty() {
            self.handicaps = update.handicaps.into();
        }
        for slot in update.removed_workers {
            *self.slot(slot)? = None;
        }
        for worker in update.workers {
            if !(worker.weight.is_finite() && worker.weight > 0.0) {
                return Err(BadUpdate::Weight(worker.weight));
            }
            let slot = self.slot(worker.slot)?;
            *slot = Some(worker);
        }
        for news in &update.spares {
            self.set_spares(news)?;
        }
        for id in &update.removed_chunks {
            if let Some(chunk) = self.table.find(id) {
                self.forget(chunk);
            }
        }
        let mut copies = Vec::new();
        for route in &update.routes {
            self.set_route(route, &mut copies)?;
        }
        Ok(update.complete.then(|| self.complete(update.epoch, update.cleared_generation)))
    }

    fn forget(&mut self, chunk: ChunkIx) {
        self.table.forget(chunk);
        self.copies.set(chunk.index(), &[]);
    }

    fn slot(&mut self, slot: u32) -> Result<&mut Option<RouteWorker>, BadUpdate> {
        let index = worker_ix(slot)?.index();
        self.workers.resize(self.workers.len().max(index + 1), None);
        self.fleet = None;
        Ok(&mut self.workers[index])
    }

    fn set_spares(&mut self, news: &RouteSpares) -> Result<(), BadUpdate> {
        let worker = worker_ix(news.slot)?;
        let filter = match &news.snapshot {
            Some(message) => SpareFilter::try_from(message)?,
            None => self.spares.get(worker).map(|old| old.filter.clone()).unwrap_or_default(),
        };
        let age_interval = news.age_interval.try_into().unwrap_or(u8::MAX);
        let odds = Odds { age_interval, probability: news.probability };
        Arc::make_mut(&mut self.spares).set(worker, SpareEstimate { filter, odds });
        Ok(())
    }

    fn set_route(&mut self, route: &Route, copies: &mut Vec<ChunkCopy>) -> Result<(), BadUpdate> {
        copies.clear();
        for (slots, state) in [
            (&route.held, State::Held),
            (&route.outgoing, State::Retiring),
            (&route.incoming, State::Fetching),
        ] {
            for &slot in slots {
                copies.push(ChunkCopy::planned(worker_ix(slot)?, state));
            }
        }
        let id = &route.chunk_id;
        check_id("a route's chunk_id", id)?;
        let content = route.content.as_ref().map(Content::of_unnamed).transpose()?;
        self.has_content = content.is_some();
        let content = content.unwrap_or(Content { size: route.size_bytes, ..Content::default() });
        let known = self.table.find(id);
        let listing = if route.on_demand { Listing::OnDemand } else { Listing::Catalog };
        let chunk = known.unwrap_or_else(|| self.table.insert(id));
        let dataset = DatasetIx::matching(id, self.datasets.iter().map(|d| d.prefix.as_str()));
        let entry = self.table.entry(chunk);
        if (entry.dataset, entry.listing, entry.size) != (dataset, listing, content.size) {
            let entry = self.table.entry_mut(chunk);
            (entry.dataset, entry.listing, entry.size) = (dataset, listing, content.size);
        }
        self.table.set_note(chunk, &Note::new(content, route.generation).encode());
        if self.copies.get(chunk.index()) != copies.as_slice() {
            self.copies.set(chunk.index(), copies);
        }
        if let Some(listed) = self.listed.get_mut(chunk.index()) {
            *listed = true;
        }
        Ok(())
    }

    fn complete(&mut self, epoch: u64, cleared_generation: u64) -> Routes {
        let listed = std::mem::take(&mut self.listed);
        let unlisted: Vec<_> = (listed.into_iter().zip(self.table.entries()))
            .filter_map(|(listed, (chunk, entry))| (!listed && entry.is_routed()).then_some(chunk))
            .collect();
        unlisted.into_iter().for_each(|chunk| self.forget(chunk));
        let fleet = self.fleet.get_or_insert_with(|| {
            Arc::new(RouteFleet::new(self.workers.clone(), self.datasets.clone()))
        });
        let (table, spares) = (self.table.clone(), self.spares.clone());
        let (fleet, handicaps) = (fleet.clone(), self.handicaps.clone());
        Routes {
            table,
            copies: self.copies.clone(),
            fleet,
            spares,
            handicaps,
            epoch,
            has_content: self.has_content,
            cleared_generation,
            warming: false,
            corrected: Arc::default(),
        }
    }
}

fn worker_ix(slot: u32) -> Result<WorkerIx, BadUpdate> {
    u16::try_from(slot).map(WorkerIx).map_err(|_| BadUpdate::Slot(slot))
}
