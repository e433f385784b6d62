//! Chunks that workers hold and the catalog has never heard of. They may be a sign that the
//! catalog is wrong, so they are kept for a grace, and for good if there are many.

use super::{Cluster, Rejection, Time, membership::Brake};
use crate::{
    planner::Bytes,
    table::{ChunkIx, Column, Facts, Listing},
};

/// Expired orphans are looked for at most this many times per grace.
const SWEEPS_PER_GRACE: u32 = 16;

#[derive(Clone, Default)]
pub(super) struct Orphans {
    pub brake: Brake,
    /// When each was first listed.
    since: Column<Time>,
    /// The next sweep is a grace after this.
    oldest: Option<Time>,
}

impl Cluster {
    pub(super) fn add_orphan(&mut self, id: &str, facts: Facts, now: Time) -> ChunkIx {
        let chunk = self.planner.ledger.insert(id, facts, |entry| entry.listing = Listing::Orphan);
        *self.orphans.since.get_mut(chunk.index()) = now;
        self.orphans.oldest.get_or_insert(now);
        chunk
    }

    /// Bounds the memory that IDs outside the catalog can take.
    pub(super) fn check_room_for_strays<'a>(
        &self,
        listed: impl ExactSizeIterator<Item = (&'a str, &'a Facts)>,
    ) -> Result<(), Rejection> {
        let limit = self.config.max_chunks;
        let misfits: usize = self.workers.iter().map(|(_, worker)| worker.misfits.len()).sum();
        let room = limit.saturating_mul(2).saturating_sub(self.table().len() + misfits);
        let is_stray = |(id, facts): &(&str, &Facts)| {
            self.table().find(id).is_none_or(|chunk| !self.is_copy_of(chunk, facts))
        };
        if listed.len() > room && listed.filter(is_stray).count() > room {
            let (what, setting) = ("orphans and removed chunks still on disks", "max_chunks");
            return Err(Rejection::Limit { what, setting, limit });
        }
        Ok(())
    }

    /// The bytes of orphans, and of everything, on the workers' disks.
    pub(super) fn orphan_bytes(&self) -> (Bytes, Bytes) {
        let accounts = self.workers.iter().map(|(at, _)| self.planner.account(at));
        accounts.fold((0, 0), |(orphaned, used), a| (orphaned + a.orphaned, used + a.used))
    }

    pub(super) fn next_orphan_sweep(&self) -> Option<Time> {
        let oldest = self.orphans.oldest.filter(|_| !self.is_warming())?;
        self.orphans.brake.expiry(oldest, self.config.orphan_grace)
    }

    pub(super) fn expire_orphans(&mut self, now: Time) {
        if self.orphans.oldest.is_none() {
            return;
        }
        let (orphaned, used) = self.orphan_bytes();
        self.orphans.brake.set(orphaned as f64 > self.config.outage_share * used as f64, now);
        if self.next_orphan_sweep().is_none_or(|at| now < at) {
            return;
        }
        let cut_off = now.saturating_sub(self.config.orphan_grace);
        let mut oldest = None::<Time>;
        for chunk in self.planner.ledger.select(|_, entry| entry.listing == Listing::Orphan) {
            match *self.orphans.since.get(chunk.index()) {
                since if since <= cut_off => self.planner.remove_chunk(chunk),
                since => oldest = Some(oldest.map_or(since, |oldest| oldest.min(since))),
            }
        }
        let not_before = cut_off + self.config.orphan_grace / SWEEPS_PER_GRACE;
        self.orphans.oldest = oldest.map(|oldest| oldest.max(not_before));
        self.misfits_due = true;
    }
}
