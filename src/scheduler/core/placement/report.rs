//! What a plan changed, and why. The log, the dry run, the status page and the simulator all read
//! this one type.

use std::ops::AddAssign;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// Chunks were added to the catalog, or removed from it.
    Catalog,
    /// A chunk was short of copies.
    Repair,
    /// A chunk's number of copies followed its demand.
    Demand,
    /// A worker is draining, leaving or no longer eligible.
    Handover,
    /// A worker was short of its share.
    Rebalance,
    /// Two copies shared a zone needlessly.
    Zones,
    /// A copy was evicted from a full disk.
    Room,
    /// A chunk had more copies than it should.
    Excess,
    /// An on-demand object became hot, or neither hot nor reserved.
    Cache,
    Reservation,
}

impl Reason {
    pub const ALL: [Self; 10] = [
        Self::Catalog,
        Self::Repair,
        Self::Demand,
        Self::Handover,
        Self::Rebalance,
        Self::Zones,
        Self::Room,
        Self::Excess,
        Self::Cache,
        Self::Reservation,
    ];

    /// One word, for people and for metric labels.
    pub fn name(self) -> &'static str {
        match self {
            Self::Catalog => "catalog",
            Self::Repair => "repair",
            Self::Demand => "demand",
            Self::Handover => "handover",
            Self::Rebalance => "rebalance",
            Self::Zones => "zones",
            Self::Room => "room",
            Self::Excess => "excess",
            Self::Cache => "cache",
            Self::Reservation => "reservation",
        }
    }
}

/// Copies that entered the plan and need a download, and copies that left it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moves {
    pub fetches: u64,
    pub fetch_bytes: u64,
    pub drops: u64,
}

impl AddAssign for Moves {
    fn add_assign(&mut self, other: Self) {
        self.fetches += other.fetches;
        self.fetch_bytes = self.fetch_bytes.saturating_add(other.fetch_bytes);
        self.drops += other.drops;
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PlanReport {
    moves: [Moves; Reason::ALL.len()],
    /// How often a better-ranked worker was passed over for being at its bound, or full.
    pub passed_over: u64,
}

impl PlanReport {
    pub fn by(&self, reason: Reason) -> Moves {
        self.moves[reason as usize]
    }

    pub fn movements(&self) -> impl Iterator<Item = (Reason, Moves)> {
        Reason::ALL.into_iter().zip(self.moves).filter(|(_, moves)| *moves != Moves::default())
    }

    pub fn fetches(&self) -> u64 {
        self.total().fetches
    }

    pub fn fetch_bytes(&self) -> u64 {
        self.total().fetch_bytes
    }

    pub fn drops(&self) -> u64 {
        self.total().drops
    }

    pub(super) fn count_fetches(&mut self, reason: Reason, fetches: u64, size: u64) {
        let fetch_bytes = size.saturating_mul(fetches);
        self.moves[reason as usize] += Moves { fetches, fetch_bytes, drops: 0 };
    }

    pub(super) fn count_drop(&mut self, reason: Reason) {
        self.moves[reason as usize].drops += 1;
    }

    fn total(&self) -> Moves {
        let mut total = Moves::default();
        self.moves.iter().for_each(|&moves| total += moves);
        total
    }
}

impl AddAssign<&Self> for PlanReport {
    fn add_assign(&mut self, other: &Self) {
        self.moves.iter_mut().zip(other.moves).for_each(|(ours, theirs)| *ours += theirs);
        self.passed_over += other.passed_over;
    }
}
