//! The grace period of orphans: chunks that workers hold and the catalog has never heard of.
//!
//! Orphans may mean that the catalog is wrong, so they expire late, and never while there are many.

use std::time::Duration;

use super::chunk_set::ChunkSet;
use crate::{
    routing::table::{ChunkIx, Column},
    scheduler::core::policy::{Brake, Time},
};

/// Expired orphans are looked for at most this many times per grace period.
const SWEEPS_PER_GRACE: u32 = 16;

#[derive(Clone, Default)]
pub struct Orphans {
    pub chunks: ChunkSet,
    pub brake: Brake,
    /// When each orphan was first listed.
    since: Column<Time>,
    /// The next sweep is a grace period after this.
    oldest: Option<Time>,
}

impl Orphans {
    pub fn start_grace(&mut self, chunk: ChunkIx, now: Time) {
        *self.since.get_mut(chunk.index()) = now;
        self.oldest.get_or_insert(now);
    }

    pub fn next_sweep(&self, grace: Duration) -> Option<Time> {
        self.brake.expiry(self.oldest?, grace)
    }

    /// Returns the expired orphans, if a sweep is due.
    pub fn sweep(&mut self, grace: Duration, now: Time) -> Vec<ChunkIx> {
        if self.next_sweep(grace).is_none_or(|at| now < at) {
            return Vec::new();
        }
        let (cut_off, since) = (now.saturating_sub(grace), |c: ChunkIx| *self.since.get(c.index()));
        let oldest = self.chunks.iter().map(since).filter(|&since| since > cut_off).min();
        self.oldest = oldest.map(|oldest| oldest.max(cut_off + grace / SWEEPS_PER_GRACE));
        self.chunks.iter().filter(|&chunk| since(chunk) <= cut_off).collect()
    }
}
