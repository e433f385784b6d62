//! How many copies each chunk should have, and the bytes that this comes to.

use std::collections::BTreeMap;

use crate::{
    routing::table::{ChunkIx, Column, Entry},
    scheduler::core::policy::Bytes,
};

#[derive(Clone)]
pub struct Targets {
    by_chunk: Column<u16>,
    /// By dataset and target, the size of one copy of those catalog chunks.
    bytes: Vec<BTreeMap<u16, Bytes>>,
}

impl Targets {
    pub(super) fn new(datasets: usize) -> Self {
        Self { by_chunk: Column::default(), bytes: vec![BTreeMap::new(); datasets] }
    }

    #[inline]
    pub fn of(&self, chunk: ChunkIx) -> u16 {
        *self.by_chunk.get(chunk.index())
    }

    /// Prefetches the chunks' targets.
    pub fn preload(&self, chunks: &[ChunkIx]) {
        chunks.iter().for_each(|&chunk| _ = std::hint::black_box(self.of(chunk)));
    }

    /// By dataset and target, the size of one copy of those catalog chunks.
    pub fn bytes_by_target(&self) -> &[BTreeMap<u16, Bytes>] {
        &self.bytes
    }

    /// The size of all the copies that the catalog should have.
    pub(super) fn total_bytes(&self) -> Bytes {
        self.bytes.iter().flatten().map(|(&target, bytes)| Bytes::from(target) * bytes).sum()
    }

    /// Sets the target of a chunk whose entry was `before`, and is `after`.
    pub(super) fn set(&mut self, chunk: ChunkIx, before: &Entry, after: &Entry, target: u16) {
        let old = std::mem::replace(self.by_chunk.get_mut(chunk.index()), target);
        for (entry, target, sign) in [(before, old, -1), (after, target, 1)] {
            if entry.in_catalog() {
                let by_target = &mut self.bytes[entry.dataset.index()];
                let bytes = by_target.entry(target).or_default();
                *bytes += sign * Bytes::from(entry.size);
                if *bytes == 0 {
                    by_target.remove(&target);
                }
            }
        }
    }
}
