//! The zones that the accesses to each hot chunk come from.

use std::sync::Arc;

use super::popularity::DECAY;
use crate::{
    routing::table::ChunkIx,
    scheduler::core::{catalog::ChunkMap, policy::Zone},
};

#[derive(Clone, Default)]
pub struct Origins(ChunkMap<Arc<[(Zone, f64)]>>);

impl Origins {
    #[inline]
    pub fn of(&self, chunk: ChunkIx) -> &[(Zone, f64)] {
        self.0.get(chunk).map_or(&[], |counts| counts)
    }

    pub fn is_empty(&self) -> bool {
        self.0.keys().is_empty()
    }

    pub(super) fn add(&mut self, chunk: ChunkIx, zone: Zone, accesses: f64) {
        let mut counts = self.of(chunk).to_vec();
        match counts.binary_search_by_key(&zone, |&(zone, _)| zone) {
            Ok(at) => counts[at].1 += accesses,
            Err(at) => counts.insert(at, (zone, accesses)),
        }
        self.0.insert(chunk, counts.into());
    }

    pub(super) fn forget(&mut self, chunk: ChunkIx) {
        self.0.remove(chunk);
    }

    pub(super) fn end_epoch(&mut self) {
        for chunk in Vec::from_iter(self.0.keys().iter()) {
            let aged = self.of(chunk).iter().map(|&(zone, count)| (zone, count * DECAY));
            match Arc::from_iter(aged.filter(|&(_, count)| count >= 1.0)) {
                counts if counts.is_empty() => self.forget(chunk),
                counts => self.0.insert(chunk, counts),
            }
        }
    }
}
