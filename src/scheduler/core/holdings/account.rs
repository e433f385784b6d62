//! Running totals over one worker's copies.

use crate::{
    routing::table::{ChunkCopy, Entry, Intent, Listing, State},
    scheduler::core::policy::{Amount, Bytes, PoolIx},
};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Account {
    /// The copies that [claim room](ChunkCopy::claims_room). Placement keeps them within capacity.
    pub claimed: Amount,
    /// What is on the disk, or may be. Delivery keeps it within capacity.
    pub used: Amount,
    /// The part of `used` that is orphans.
    pub orphaned: Bytes,
    /// Planned, and not confirmed yet.
    pub incoming: Bytes,
    /// Bytes planned for reservations, and for unreserved on-demand objects.
    pub reserved: Bytes,
    pub earned: Bytes,
    /// Copies in any state.
    pub copies: u64,
    /// Held copies that routers are told of.
    pub replicas: u64,
    /// Fetches and drops that are open, or still to be sent.
    pub fetches: u64,
    pub drops: u64,
    /// The part of `drops` that is still served, until other copies are confirmed.
    pub outgoing: u64,
    /// All mismatches, and those whose drop has been sent.
    pub mismatches: u64,
    pub dropping_mismatches: u64,
    /// All planned copies, and the planned bytes of catalog chunks by pool.
    pub planned: Amount,
    by_pool: Vec<Bytes>,
}

impl Account {
    pub(super) fn new(pools: usize) -> Self {
        Self { by_pool: vec![0; pools], ..Self::default() }
    }

    pub fn planned_in(&self, pool: PoolIx) -> Bytes {
        self.by_pool[pool.index()]
    }

    /// A `sign` of -1 subtracts the mismatch.
    pub(super) fn book_mismatch(&mut self, size: u64, dropping: bool, sign: i64) {
        let size = Bytes::from(size as i64 * sign);
        self.used.add(sign, size);
        if !dropping {
            self.claimed.add(sign, size);
        }
        for counter in [&mut self.drops, &mut self.dropping_mismatches] {
            *counter = counter.wrapping_add_signed(sign * i64::from(dropping));
        }
        self.mismatches = self.mismatches.wrapping_add_signed(sign);
    }

    /// A `sign` of -1 subtracts the copy.
    #[inline(always)]
    pub(super) fn book(&mut self, entry: &Entry, pool: PoolIx, copy: ChunkCopy, sign: i64) {
        let size = Bytes::from(entry.size as i64 * sign);
        let count = |counter: &mut u64, counts: bool| {
            *counter = counter.wrapping_add_signed(sign * i64::from(counts));
        };
        let orphan = entry.listing == Listing::Orphan;
        if copy.is_planned() {
            self.planned.add(sign, size);
            if entry.in_catalog() {
                self.by_pool[pool.index()] += size;
            }
            if copy.intent == Intent::Reserved {
                self.reserved += size;
            } else if !entry.in_catalog() {
                self.earned += size;
            }
            if !copy.state.is_confirmed() {
                self.incoming += size;
            }
        }
        if copy.claims_room() {
            self.claimed.add(sign, size);
        }
        if copy.state.is_on_disk() {
            self.used.add(sign, size);
            self.orphaned += if orphan { size } else { 0 };
        }
        let kept = copy.is_planned() || (orphan && copy.claims_room());
        count(&mut self.copies, true);
        count(&mut self.replicas, entry.is_routed() && copy.state == State::Held);
        count(&mut self.fetches, copy.is_planned() && !copy.state.is_confirmed());
        count(&mut self.drops, !kept || copy.state == State::Dropping);
        count(&mut self.outgoing, !kept && copy.state == State::Held);
    }
}
