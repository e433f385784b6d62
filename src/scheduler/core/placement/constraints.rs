//! What holds a plan back, besides room and the rules: a pause, failed fetches, and copies that
//! may be on workers that haven't been seen yet.

use std::sync::Arc;

use crate::{
    routing::table::{ChunkIx, Column, WorkerIx},
    scheduler::core::catalog::ChunkMap,
};

const FAILURES_REMEMBERED: usize = 8;

#[derive(Clone, Default)]
pub struct Constraints {
    pub(super) paused: bool,
    presumed: Column<u16>,
    avoided: ChunkMap<Arc<[WorkerIx]>>,
}

impl Constraints {
    /// Whether an operator has paused optional movement.
    #[inline]
    pub fn is_paused(&self) -> bool {
        self.paused
    }

    /// How many of the chunk's copies are presumed to be on unseen workers.
    #[inline]
    pub fn presumed(&self, chunk: ChunkIx) -> u16 {
        *self.presumed.get(chunk.index())
    }

    /// The workers that have failed to fetch the chunk, the latest last.
    #[inline]
    pub fn avoided(&self, chunk: ChunkIx) -> &[WorkerIx] {
        self.avoided.get(chunk).map_or(&[], |workers| workers)
    }

    /// Whether optional moves may touch the chunk.
    pub(super) fn may_move(&self, chunk: ChunkIx) -> bool {
        !self.paused && self.presumed(chunk) == 0 && self.avoided(chunk).is_empty()
    }

    pub(super) fn presume(&mut self, chunk: ChunkIx, copies: u16) {
        // A table page that is never written takes no memory.
        if self.presumed(chunk) != copies {
            *self.presumed.get_mut(chunk.index()) = copies;
        }
    }

    pub(super) fn presume_nothing(&mut self) {
        self.presumed = Column::default();
    }

    pub(super) fn avoid(&mut self, chunk: ChunkIx, worker: WorkerIx) {
        let mut workers = self.avoided(chunk).to_vec();
        workers.retain(|&other| other != worker);
        workers.push(worker);
        self.avoided
            .insert(chunk, workers[workers.len().saturating_sub(FAILURES_REMEMBERED)..].into());
    }

    pub(super) fn avoid_none(&mut self, chunk: ChunkIx) {
        self.avoided.remove(chunk);
    }
}
