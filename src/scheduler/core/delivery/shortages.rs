//! Which chunks have fewer replicas than their minimum.

use crate::{routing::table::ChunkIx, scheduler::core::catalog::ChunkSet};

#[derive(Clone, Default)]
pub struct Shortages {
    pub short: ChunkSet,
    /// The `short` chunks with no replica.
    pub unavailable: ChunkSet,
}

impl Shortages {
    #[inline]
    pub(super) fn set(&mut self, chunk: ChunkIx, replicas: usize, minimum: usize) {
        self.short.set(chunk, replicas < minimum);
        self.unavailable.set(chunk, replicas < minimum.min(1));
    }
}
