//! The two ways in which other owners may edit copies: placement their intents, and delivery
//! their states.

use std::ops::Range;

use super::{copies::Copies, mismatches::Mismatches};
use crate::{
    routing::table::{ChunkCopy, ChunkIx, Intent, State, WorkerIx},
    scheduler::core::catalog::Catalog,
};

/// Each edit is noted among the [changed](Copies::changed) chunks.
pub struct IntentEditor<'a> {
    pub(super) catalog: &'a Catalog,
    pub(super) copies: &'a mut Copies,
}

impl IntentEditor<'_> {
    #[inline]
    pub fn copies(&self) -> &Copies {
        self.copies
    }

    /// A new copy starts absent. One that leaves the plan before it reaches the disk is removed.
    pub fn set(&mut self, chunk: ChunkIx, worker: WorkerIx, intent: Intent) {
        let state = self.copies.get(chunk, worker).map_or(State::Absent, |copy| copy.state);
        self.copies.put(self.catalog, chunk, ChunkCopy { worker, intent, state });
    }

    /// Plans many copies on workers that have none. `chunks` are distinct and in order of index,
    /// each with its range of `workers`.
    pub fn plan_all(&mut self, chunks: &[(ChunkIx, Range<usize>)], workers: &[WorkerIx]) {
        self.copies.add_all(self.catalog, (Intent::Planned, State::Absent), chunks, workers);
    }
}

/// Neither adds nor removes copies. Its edits aren't noted as changes, since delivery made them.
pub struct StateEditor<'a> {
    pub(super) catalog: &'a Catalog,
    pub(super) copies: &'a mut Copies,
    pub(super) mismatches: &'a Mismatches,
}

impl StateEditor<'_> {
    #[inline]
    pub fn copies(&self) -> &Copies {
        self.copies
    }

    /// Whether the worker has other content under the chunk's ID, which must go before a fetch.
    #[inline]
    pub fn has_mismatch(&self, chunk: ChunkIx, worker: WorkerIx) -> bool {
        self.mismatches.get(chunk, worker).is_some()
    }

    #[inline]
    pub fn set(&mut self, chunk: ChunkIx, copy: ChunkCopy, state: State) {
        debug_assert_eq!(self.copies.get(chunk, copy.worker), Some(copy));
        self.copies.replace(self.catalog, chunk, ChunkCopy { state, ..copy });
    }

    /// Moves the chunk's copies that aren't on a disk into a queue, or from one to another.
    #[inline]
    pub fn requeue(&mut self, chunk: ChunkIx, queue: impl FnMut(ChunkCopy) -> State) {
        self.copies.requeue(chunk, queue);
    }
}
