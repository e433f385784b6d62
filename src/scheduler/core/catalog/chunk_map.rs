//! A map by chunk with copy-on-write table pages, so a clone is cheap.

use super::chunk_set::ChunkSet;
use crate::routing::table::{ChunkIx, Column};

/// A write may clone a whole table page, so `T` should be cheap to clone.
#[derive(Clone)]
pub struct ChunkMap<T: Clone> {
    values: Column<Option<T>>,
    keys: ChunkSet,
}

impl<T: Clone> Default for ChunkMap<T> {
    fn default() -> Self {
        Self { values: Column::default(), keys: ChunkSet::default() }
    }
}

impl<T: Clone> ChunkMap<T> {
    pub fn keys(&self) -> &ChunkSet {
        &self.keys
    }

    #[inline]
    pub fn get(&self, chunk: ChunkIx) -> Option<&T> {
        self.keys.contains(chunk).then(|| self.values.get(chunk.index()).as_ref())?
    }

    pub fn insert(&mut self, chunk: ChunkIx, value: T) {
        self.keys.insert(chunk);
        *self.values.get_mut(chunk.index()) = Some(value);
    }

    pub fn remove(&mut self, chunk: ChunkIx) -> Option<T> {
        self.get(chunk)?;
        self.keys.set(chunk, false);
        self.values.get_mut(chunk.index()).take()
    }
}
