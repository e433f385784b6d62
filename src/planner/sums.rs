//! The sums that the ledger keeps: for each worker, and for each dataset.

use std::collections::BTreeMap;

use super::policy::PoolIx;
use crate::table::{ChunkCopy, Entry, Intent, Listing, State};

/// A sum of sizes. It can't overflow, and room can be negative.
pub type Bytes = i128;

/// The sums over one worker's copies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Account {
    /// What [claims room](ChunkCopy::claims_room). Planning keeps it within capacity.
    pub claimed: Bytes,
    /// What is on the disk, or may be. Delivery keeps it within capacity.
    pub used: Bytes,
    /// The part of `used` that is orphans.
    pub orphaned: Bytes,
    /// Planned, and not confirmed yet.
    pub incoming: Bytes,
    /// Planned for reservations, and otherwise for on-demand objects.
    pub reserved: Bytes,
    pub earned: Bytes,
    /// How many copies it has, in any state.
    pub copies: u64,
    /// Held copies that routers are told of.
    pub replicas: u64,
    /// Fetches and drops that are open, or still to be sent.
    pub fetches: u64,
    pub drops: u64,
    /// The part of `drops` that serves until other copies are confirmed.
    pub outgoing: u64,
    /// Of catalog chunks by pool, and of on-demand objects.
    planned: Vec<Bytes>,
    planned_on_demand: Bytes,
}

impl Account {
    pub(super) fn new(pools: usize) -> Self {
        Self { planned: vec![0; pools], ..Self::default() }
    }

    pub fn planned(&self) -> Bytes {
        self.planned.iter().sum::<Bytes>() + self.planned_on_demand
    }

    pub fn planned_in(&self, pool: PoolIx) -> Bytes {
        self.planned[pool.index()]
    }

    /// Adds `copy` to the sums, or with a `sign` of -1 takes it out.
    #[inline(always)]
    pub(super) fn book(&mut self, entry: &Entry, pool: PoolIx, copy: ChunkCopy, sign: i64) {
        let size = Bytes::from(entry.size as i64 * sign);
        let count = |counter: &mut u64, counts: bool| {
            *counter = counter.wrapping_add_signed(sign * i64::from(counts));
        };
        let orphan = entry.listing == Listing::Orphan;
        if copy.is_planned() {
            match entry.in_catalog() {
                true => self.planned[pool.index()] += size,
                false => self.planned_on_demand += size,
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
            self.claimed += size;
        }
        if copy.state.is_on_disk() {
            self.used += size;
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

/// The sums over one dataset's part of the catalog.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stock {
    pub chunks: u64,
    /// The size of one copy of each chunk, by how many copies it should have.
    pub bytes_by_target: BTreeMap<u16, Bytes>,
}

impl Stock {
    pub fn bytes(&self) -> Bytes {
        self.bytes_by_target.values().sum()
    }

    /// The size of all the copies that it should have.
    pub fn target_bytes(&self) -> Bytes {
        self.bytes_by_target.iter().map(|(&target, bytes)| Bytes::from(target) * bytes).sum()
    }

    pub(super) fn book(&mut self, entry: &Entry, sign: i64) {
        self.chunks = self.chunks.wrapping_add_signed(sign);
        let bytes = self.bytes_by_target.entry(entry.target).or_default();
        *bytes += Bytes::from(entry.size as i64 * sign);
        if *bytes == 0 {
            self.bytes_by_target.remove(&entry.target);
        }
    }
}
