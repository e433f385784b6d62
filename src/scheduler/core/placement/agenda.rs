//! What the next plan must look at, and what earlier plans have left undone.

use std::collections::BTreeSet;

use crate::{
    routing::table::{ChunkIx, WorkerIx},
    scheduler::core::{catalog::ChunkSet, policy::Zone},
};

#[derive(Clone, Default)]
pub struct Agenda {
    pub everything: bool,
    pub chunks: ChunkSet,
    /// The parts of `chunks` that are new, and whose count has changed.
    pub arrived: ChunkSet,
    pub recounted: ChunkSet,
    /// The reserved chunks and on-demand objects to place, after the catalog's copies.
    pub sited: ChunkSet,
    /// Whether the fleet has changed, and the workers whose chunks need a review.
    pub fleet_changed: bool,
    pub workers: Vec<WorkerIx>,
    /// Workers that may take their share from the others.
    pub underfilled: BTreeSet<WorkerIx>,

    /// Every chunk with fewer copies than it wants. A worker that comes or goes affects only these and
    /// its own chunks.
    pub waiting: ChunkSet,
    /// The `waiting` chunks that lack room for a copy, and that lack a worker for a claim.
    pub blocked: ChunkSet,
    pub unmet: ChunkSet,
    /// The chunks with a stalled fetch, which are reviewed whenever their copies change.
    pub stalled: ChunkSet,
    /// The chunks replaced during the warm-up. No returning worker can have a valid copy.
    pub replaced_early: ChunkSet,
    /// By pool, the zones that the last plan could use.
    pub zones: Vec<Vec<Zone>>,
}

impl Agenda {
    pub fn has_work(&self) -> bool {
        self.everything || self.fleet_changed || !self.chunks.is_empty() || !self.sited.is_empty()
    }

    pub fn retry(&mut self) {
        self.chunks.add_all(&self.waiting);
    }

    pub fn block(&mut self, chunk: ChunkIx) {
        self.waiting.insert(chunk);
        self.blocked.insert(chunk);
    }

    pub fn stop_waiting(&mut self, chunk: ChunkIx) {
        for set in [&mut self.waiting, &mut self.blocked, &mut self.unmet] {
            set.set(chunk, false);
        }
    }
}
