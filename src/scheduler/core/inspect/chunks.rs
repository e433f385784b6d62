//! Chunks that are hot, short of copies, failing or orphaned.

use std::collections::BinaryHeap;

use super::view::View;
use crate::{
    api::{ChunkStatus, ChunkView},
    routing::table::ChunkIx,
};

/// A chunk's place in a listing. The default is before every chunk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// Falls as demand rises. Zero in the listings that go by index alone.
    pub coldness: u64,
    pub chunk: ChunkIx,
}

/// The first `limit` chunks of a kind from `start` on, in O(chunks).
pub fn chunks_in(
    view: &View,
    kind: ChunkView,
    prefix: &str,
    start: Position,
    limit: usize,
) -> Vec<Position> {
    let wanted = |chunk| view.catalog.id(chunk).starts_with(prefix);
    let chunks = match kind {
        ChunkView::Short => &view.delivery.shortages().short,
        ChunkView::Failing => view.delivery.backoffs().chunks(),
        ChunkView::Orphaned => view.catalog.orphans(),
        ChunkView::Hot | ChunkView::Unspecified => return hottest(view, wanted, start, limit),
    };
    let found = chunks.iter().filter(|&chunk| chunk >= start.chunk && wanted(chunk));
    found.take(limit).map(|chunk| Position { coldness: 0, chunk }).collect()
}

pub fn chunk_status(view: &View, chunk: ChunkIx) -> ChunkStatus {
    let entry = view.catalog.entry(chunk);
    let mut status = ChunkStatus {
        size_unknown: entry.listing == crate::routing::table::Listing::Unsized,
        chunk_id: view.catalog.id(chunk),
        size_bytes: entry.size,
        replicas: view.replicas(chunk) as u32,
        ..ChunkStatus::default()
    };
    if entry.in_catalog() || entry.is_on_demand() {
        let dataset = view.demand.policy().dataset(entry.dataset);
        status.dataset.clone_from(&dataset.prefix);
        status.demand_share = view.demand.popularity().evidence(chunk).share();
        let want = view.demand.want(chunk, entry);
        // Counts fall slowly, so one may exceed the number of eligible workers.
        let plan = view.plan();
        let eligible = plan.roster.members().filter(|(_, it)| it.may_keep(plan.pool(chunk)));
        let most = eligible.take(want.copies.into()).count() as u32;
        status.min_replicas = want.minimum.into();
        status.target_replicas = most.max(want.minimum.min(want.copies).into());
        status.trouble = view.delivery.backoffs().last_failure(chunk).cloned();
    }
    status
}

fn hottest(
    view: &View,
    wanted: impl Fn(ChunkIx) -> bool,
    start: Position,
    limit: usize,
) -> Vec<Position> {
    let mut kept = BinaryHeap::new();
    for (chunk, _) in view.catalog.table().entries().filter(|(_, entry)| entry.is_routed()) {
        let load = view.demand.popularity().of(chunk).load;
        // Positive floats sort as their bits do.
        let position = Position { coldness: !load.to_bits(), chunk };
        let has_place = kept.len() < limit || kept.peek().is_some_and(|&last| position < last);
        if load > 0.0 && position >= start && has_place && wanted(chunk) {
            kept.push(position);
            if kept.len() > limit {
                kept.pop();
            }
        }
    }
    kept.into_sorted_vec()
}
