//! Chunks that are hot, short of copies, failing or orphaned.

use std::collections::BinaryHeap;

use crate::{
    api::{ChunkStatus, ChunkView, FetchTrouble},
    cluster::{Cluster, reconcile::Health},
    table::{ChunkIx, Listing},
};

/// A chunk's place in a listing. The default is before every chunk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// Falls as demand rises. Zero in the views that go by index alone.
    pub coldness: u64,
    pub chunk: ChunkIx,
}

impl Cluster {
    /// The first `limit` chunks of a view from `start` on. It may look at every chunk.
    pub fn chunks_in(
        &self,
        view: ChunkView,
        prefix: &str,
        start: Position,
        limit: usize,
    ) -> Vec<Position> {
        let wanted = |chunk| self.table().id(chunk).starts_with(prefix);
        let belongs = |chunk| match view {
            ChunkView::Short => self.healths.of(chunk) != Health::Sound,
            ChunkView::Failing => self.troubles.get(chunk).is_some(),
            ChunkView::Orphaned => self.table().entry(chunk).listing == Listing::Orphan,
            ChunkView::Hot | ChunkView::Unspecified => false,
        };
        if view == ChunkView::Hot {
            return self.hottest(wanted, start, limit);
        }
        let rest = (start.chunk.0..self.table().end() as u32).map(ChunkIx);
        let found = rest.filter(|&chunk| belongs(chunk) && wanted(chunk));
        found.take(limit).map(|chunk| Position { coldness: 0, chunk }).collect()
    }

    pub fn chunk_status(&self, chunk: ChunkIx) -> ChunkStatus {
        let entry = self.table().entry(chunk);
        let mut status = ChunkStatus {
            chunk_id: self.table().id(chunk).to_owned(),
            size_bytes: entry.size,
            replicas: self.replicas(chunk) as u32,
            ..ChunkStatus::default()
        };
        if entry.in_catalog() || entry.is_on_demand() {
            let dataset = self.planner.policy().dataset(entry.dataset);
            status.dataset.clone_from(&dataset.prefix);
            status.demand_share = self.planner.demand().evidence(chunk).share();
            status.min_replicas = if entry.in_catalog() { dataset.min_replicas.into() } else { 0 };
            status.target_replicas = entry.target.into();
            status.trouble = self.troubles.get(chunk).map(|trouble| FetchTrouble {
                failures: trouble.failures,
                worker_id: trouble.worker_id.clone(),
                reason: trouble.reason.clone(),
            });
        }
        status
    }

    fn hottest(
        &self,
        wanted: impl Fn(ChunkIx) -> bool,
        start: Position,
        limit: usize,
    ) -> Vec<Position> {
        let mut kept = BinaryHeap::new();
        for (chunk, _) in self.table().entries().filter(|(_, entry)| entry.is_routed()) {
            let accesses = self.planner.demand().accesses(chunk);
            // Positive floats sort as their bits do.
            let position = Position { coldness: !accesses.to_bits(), chunk };
            let has_place = kept.len() < limit || kept.peek().is_some_and(|&last| position < last);
            if accesses > 0.0 && position >= start && has_place && wanted(chunk) {
                kept.push(position);
                if kept.len() > limit {
                    kept.pop();
                }
            }
        }
        kept.into_sorted_vec()
    }
}
