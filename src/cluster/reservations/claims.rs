//! Which reservation claims which chunk, where and until when.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use crate::{cluster::Time, planner::Zone, rendezvous::hash_id, table::ChunkIx};

/// One reservation's claim on one chunk, in one zone.
#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub name: Arc<str>,
    /// `None` for any.
    pub zone: Option<Arc<str>>,
    pub start: Time,
    pub end: Time,
}

impl Claim {
    pub fn zone(&self) -> Option<Zone> {
        self.zone.as_ref().map(|zone| hash_id(zone.as_bytes()))
    }
}

#[derive(Clone, Default)]
pub struct Claims {
    by_chunk: BTreeMap<ChunkIx, Vec<Claim>>,
    by_name: BTreeMap<Arc<str>, BTreeSet<ChunkIx>>,
    /// For each chunk, when its first claim ends.
    endings: BTreeSet<(Time, ChunkIx)>,
    len: usize,
}

impl Claims {
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn on(&self, chunk: ChunkIx) -> &[Claim] {
        self.by_chunk.get(&chunk).map_or(&[], Vec::as_slice)
    }

    pub fn by_chunk(&self) -> &BTreeMap<ChunkIx, Vec<Claim>> {
        &self.by_chunk
    }

    pub fn by_name(&self) -> &BTreeMap<Arc<str>, BTreeSet<ChunkIx>> {
        &self.by_name
    }

    pub fn next_ending(&self) -> Option<(Time, ChunkIx)> {
        self.endings.first().copied()
    }

    /// A second claim under the same name and zone widens the first one's window.
    pub fn add(&mut self, chunk: ChunkIx, claim: Claim) {
        self.by_name.entry(claim.name.clone()).or_default().insert(chunk);
        self.edit(chunk, |claims| {
            match claims.iter_mut().find(|old| old.name == claim.name && old.zone == claim.zone) {
                Some(old) => {
                    (old.start, old.end) = (old.start.min(claim.start), old.end.max(claim.end))
                }
                None => {
                    claims.reserve_exact(1);
                    claims.push(claim);
                }
            }
        });
    }

    pub fn remove(&mut self, chunk: ChunkIx, matches: impl Fn(&Claim) -> bool) {
        if self.on(chunk).is_empty() {
            return;
        }
        let mut removed = Vec::new();
        self.edit(chunk, |claims| removed.extend(claims.extract_if(.., |claim| matches(claim))));
        for Claim { name, .. } in removed {
            if self.on(chunk).iter().all(|claim| claim.name != name)
                && let Some(chunks) = self.by_name.get_mut(&name)
                && chunks.remove(&chunk)
                && chunks.is_empty()
            {
                self.by_name.remove(&name);
            }
        }
    }

    fn edit(&mut self, chunk: ChunkIx, change: impl FnOnce(&mut Vec<Claim>)) {
        let claims = self.by_chunk.entry(chunk).or_default();
        let ending = |claims: &[Claim]| claims.iter().map(|claim| (claim.end, chunk)).min();
        if let Some(ending) = ending(claims) {
            self.endings.remove(&ending);
        }
        self.len -= claims.len();
        change(claims);
        self.len += claims.len();
        if let Some(ending) = ending(claims) {
            self.endings.insert(ending);
        } else {
            self.by_chunk.remove(&chunk);
        }
    }
}
