//! Which reservation claims which chunk, where and until when.

use std::sync::Arc;

use crate::{
    rendezvous::hash_id,
    routing::table::ChunkIx,
    scheduler::core::{
        catalog::{ChunkMap, ChunkSet},
        policy::{Time, Zone},
    },
};

/// One reservation's claim on one chunk, in one zone.
#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub name: Arc<str>,
    /// `None` means any zone.
    pub zone: Option<Arc<str>>,
    pub start: Time,
    pub end: Time,
}

impl Claim {
    pub fn zone(&self) -> Option<Zone> {
        self.zone.as_ref().map(|zone| hash_id(zone.as_bytes()))
    }
}

/// A clone is a cheap snapshot.
#[derive(Clone, Default)]
pub struct Claims(ChunkMap<Arc<[Claim]>>);

impl Claims {
    pub fn chunks(&self) -> &ChunkSet {
        self.0.keys()
    }

    #[inline]
    pub fn on(&self, chunk: ChunkIx) -> &[Claim] {
        self.0.get(chunk).map_or(&[], |claims| claims)
    }

    /// When the chunk is first needed.
    pub fn needed_at(&self, chunk: ChunkIx) -> Time {
        self.on(chunk).iter().map(|claim| claim.start).min().unwrap_or(Time::MAX)
    }

    /// The distinct zones that the chunk is claimed in, with `None` for any zone last.
    pub fn zones(&self, chunk: ChunkIx) -> Vec<Option<Zone>> {
        let mut zones: Vec<_> = self.on(chunk).iter().map(Claim::zone).collect();
        zones.sort_unstable_by(|a, b| b.cmp(a));
        zones.dedup();
        zones
    }

    pub(super) fn set(&mut self, chunk: ChunkIx, claims: Vec<Claim>) {
        match claims.is_empty() {
            true => drop(self.0.remove(chunk)),
            false => self.0.insert(chunk, claims.into()),
        }
    }
}
