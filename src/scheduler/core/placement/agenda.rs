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
    /// Why some of `chunks` are there.
    pub arrived: ChunkSet,
    pub recounted: ChunkSet,
    /// The reserved chunks and on-demand objects to look at, once the catalog has its copies.
    pub sited: ChunkSet,
    /// Whether the fleet has changed, and the workers whose chunks that concerns.
    pub fleet_changed: bool,
    pub workers: Vec<WorkerIx>,
    /// Workers that may take their share from the others.
    pub underfilled: BTreeSet<WorkerIx>,

    /// Every chunk that has less than it wants, for whatever reason. Only these, and the chunks on
    /// a worker itself, can be affected when that worker comes or goes.
    pub waiting: ChunkSet,
    /// Those of them that lack room for a copy, or a worker for a reservation.
    pub blocked: ChunkSet,
    pub unmet: ChunkSet,
    /// The chunks with a stalled fetch. How many copies they want changes with their holdings.
    pub stalled: ChunkSet,
    /// The chunks that have been replaced during the warm-up. No worker can bring their copies back.
    pub replaced_early: ChunkSet,
    /// By pool, the zones that the last plan could use.
    pub zones: Vec<Vec<Zone>>,
}

impl Agenda {
    pub fn has_work(&self) -> bool {
        self.everything || self.fleet_changed || !self.chunks.is_empty() || !self.sited.is_empty()
    }

    /// Has the next plan try again all that earlier ones left undone.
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
