//! What placement needs to know of a worker, packed so that a whole fleet stays in cache.

use crate::{
    api::Hello,
    rendezvous::{Score, hash_id},
    scheduler::core::policy::{Disk, Policy, PoolIx, Zone},
};

/// What the plan may do with a worker, from the most useful to the least.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    /// Takes any copy.
    Well,
    /// Has failed many fetches, so takes no copies for rebalancing.
    Struggling,
    /// Takes only the copies that a chunk's minimum needs and no other worker can take.
    Unwell,
    /// Takes no copies, but is expected back at any moment, so its copies still count.
    Reconnecting,
    /// Keeps its planned copies, but a chunk whose every copy is away gets another.
    Away,
    /// Keeps its copies, so that reads can show its recovery, but each gets a substitute.
    Unusable,
    /// All its copies are to be replaced.
    Draining,
    /// The index is free.
    #[default]
    Gone,
}

impl Tier {
    /// Whether the worker's copies stay planned, though readers can't rely on them.
    #[inline]
    pub fn is_out_of_service(self) -> bool {
        matches!(self, Self::Away | Self::Unusable)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Member {
    pub hash: u64,
    pub weight: f64,
    pub disk: Disk,
    pub zone: Zone,
    pub tier: Tier,
    /// A bit for each dataset (and so each pool) whose selector the worker meets.
    eligible: [u64; 4],
}

impl Member {
    pub(super) fn new(hello: &Hello, tier: Tier, policy: &Policy) -> Self {
        let mut eligible = [0; 4];
        for (at, dataset) in policy.datasets.iter().enumerate() {
            eligible[at / 64] |= u64::from(dataset.admits(&hello.labels)) << (at % 64);
        }
        Self {
            hash: hash_id(hello.worker_id.as_bytes()),
            weight: hello.weight.unwrap_or(1.0),
            disk: Disk::of(hello),
            zone: hash_id(hello.zone.as_bytes()),
            tier,
            eligible,
        }
    }

    #[inline]
    pub fn score(&self, chunk_hash: u64) -> Score {
        Score::new(chunk_hash, self.hash, self.weight)
    }

    #[inline]
    pub fn is_active(&self) -> bool {
        self.tier <= Tier::Unwell
    }

    /// Whether the plan may leave copies of the pool on the worker.
    #[inline]
    pub fn may_keep(&self, pool: PoolIx) -> bool {
        self.tier < Tier::Draining && self.is_eligible(pool)
    }

    /// Whether the plan may give the worker new copies of the pool.
    #[inline]
    pub fn may_take(&self, pool: PoolIx) -> bool {
        self.tier < Tier::Unwell && self.is_eligible(pool)
    }

    /// Whether the worker may get a copy that no well worker can take.
    pub(super) fn is_last_resort(&self, pool: PoolIx) -> bool {
        self.tier == Tier::Unwell && self.is_eligible(pool)
    }

    /// Whether the worker is due more chunks than it was as `old`.
    pub(super) fn outgrows(&self, old: &Self) -> bool {
        let gains_a_pool = self.eligible.iter().zip(old.eligible).any(|(new, old)| new & !old != 0);
        self.weight > old.weight || (gains_a_pool && self.tier != Tier::Draining)
    }

    #[inline]
    fn is_eligible(&self, pool: PoolIx) -> bool {
        self.eligible[pool.index() / 64] >> (pool.index() % 64) & 1 == 1
    }
}
