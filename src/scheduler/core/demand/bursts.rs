//! Tells lasting demand from brief bursts.
//!
//! A query engine reads a cold file in hundreds of ranges, and then never again, which briefly looks
//! like a flash crowd. So demand that would raise a count is a *burst* at first. It gets copies early
//! only after lasting as long as their download would take. If it stops, it is subtracted from the
//! estimate.

use std::{collections::BTreeMap, time::Duration};

use super::popularity::{Amount, DECAY, Evidence, Popularity};
use crate::{routing::table::ChunkIx, scheduler::core::policy::Time};

/// The least time for a burst to count as lasting or as stopped. Routers report once a second.
const SHORTEST_SPELL: Duration = Duration::from_millis(1500);
/// A burst continues while it keeps this fraction of its initial share.
const KEPT_SHARE: f64 = 0.25;
/// A burst has stopped once it is this many accesses short of [`KEPT_SHARE`].
const MISSING_ACCESSES: f64 = 5.0;
/// A stopped burst leaves at most twice the earlier estimate, plus this many accesses. So a recurring
/// burst soon counts in full.
const BELIEVED_ACCESSES: f64 = 10.0;
/// After this many epoch ends, a burst has lasted a whole epoch, and is ordinary demand.
const EPOCH_ENDS: u8 = 2;

#[derive(Clone, Default)]
pub struct Bursts(BTreeMap<ChunkIx, Burst>);

#[derive(Clone, Copy)]
struct Burst {
    /// The chunk's estimate without the burst.
    before: Amount,
    share: f64,
    /// The burst's shortfall in load, and when that was last zero.
    missing: f64,
    kept_up_at: Time,
    /// Set once the burst is a surge: when it will have lasted as long as a download.
    proven_at: Option<Time>,
    epoch_ends: u8,
}

impl Bursts {
    /// Tracks a burst, `recent`, that would raise the chunk's count. `estimate` includes `recent`.
    pub fn note(&mut self, chunk: ChunkIx, estimate: Amount, recent: Evidence, now: Time) {
        self.0.entry(chunk).or_insert(Burst {
            before: estimate - recent.own,
            share: recent.share(),
            missing: 0.0,
            kept_up_at: now,
            proven_at: None,
            epoch_ends: 0,
        });
    }

    /// Whether the chunk's surge has lasted long enough to get copies. The first call starts the wait.
    pub fn has_lasted(
        &mut self,
        chunk: ChunkIx,
        recent: Evidence,
        download_time: impl FnOnce() -> Duration,
        now: Time,
    ) -> bool {
        let Some(burst) = self.0.get_mut(&chunk) else { return false };
        let proven_at = burst.proven_at.get_or_insert_with(|| {
            burst.share = recent.share();
            now.saturating_add(download_time().max(SHORTEST_SPELL))
        });
        *proven_at <= now
    }

    /// Takes accesses that `popularity` has just counted, and subtracts the bursts that have stopped.
    pub fn observe(
        &mut self,
        popularity: &mut Popularity,
        loads: impl Iterator<Item = (ChunkIx, f64)>,
        now: Time,
    ) {
        if self.0.is_empty() {
            return;
        }
        let (mut total, mut quiet) = (0.0, ChunkIx(0)..ChunkIx(0));
        for (chunk, load) in loads {
            total += load;
            // Few chunks burst, and accesses mostly come in order, so most need no search.
            if !quiet.contains(&chunk) {
                self.0.entry(chunk).and_modify(|burst| burst.missing -= load);
                let after = ChunkIx(chunk.0 + 1);
                quiet = after..self.0.range(after..).next().map_or(ChunkIx(u32::MAX), |it| *it.0);
            }
        }
        self.0.retain(|&chunk, burst| {
            let estimate = popularity.of(chunk);
            burst.missing = (burst.missing + KEPT_SHARE * burst.share * total).max(0.0);
            if burst.missing == 0.0 && total > 0.0 {
                burst.kept_up_at = now;
            }
            let has_stopped = burst.missing >= MISSING_ACCESSES * estimate.weight()
                && now >= burst.kept_up_at.saturating_add(SHORTEST_SPELL);
            if has_stopped {
                let believed = 2.0 * burst.before.accesses + BELIEVED_ACCESSES;
                popularity.set(chunk, estimate * (believed / estimate.accesses).min(1.0));
            }
            // Only accesses after the wait can show that a surge has lasted.
            if has_stopped || burst.proven_at.is_some_and(|at| now < at) {
                popularity.forget_recent(chunk);
            }
            !has_stopped
        });
    }

    /// Must be called whenever the estimates decay.
    pub fn end_epoch(&mut self) {
        self.0.retain(|_, burst| {
            (burst.before, burst.epoch_ends) = (burst.before * DECAY, burst.epoch_ends + 1);
            burst.epoch_ends < EPOCH_ENDS
        });
    }

    pub fn forget(&mut self, chunk: ChunkIx) {
        self.0.remove(&chunk);
    }
}
