//! The grace period of orphans: chunks that workers hold and the catalog has never heard of.
//!
//! They may be a sign that the catalog is wrong, so they are kept for a while, and for good if
//! there are many.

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
    /// When each was first listed.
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

    /// The orphans whose grace period is over, if it is time to look for them.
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
