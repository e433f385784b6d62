//! The route table, access counters, the shuffle and the fallback order.
//!
//! The scheduler, its standbys and every embedded router answer from this same code. [`Routes`]
//! is an immutable snapshot and [`Traffic`] counts its chunks in atomics, so a lookup of one waits
//! for nothing.

#[cfg(feature = "cli")]
mod changes;
mod counters;
mod fleet;
mod locate;
mod mirror;
#[cfg(feature = "cli")]
mod scoreboard;
mod shuffle;
mod snapshot;
mod spares;
#[cfg(test)]
mod tests;
mod unlisted;

use std::sync::{Arc, atomic::Ordering};

pub use fleet::{Fleet, on_demand_dataset};
pub use locate::{Answer, Query, Target};
pub use mirror::Mirror;
pub use shuffle::Loads;
pub use snapshot::Snapshot;
pub use spares::{Odds, Sighting, Sightings};
#[cfg(feature = "cli")]
pub use {
    changes::Changes,
    locate::{Lookup, SPARE_DEPTH},
    mirror::BadUpdate,
    scoreboard::Scoreboard,
    spares::AGE_INTERVALS,
};

use self::{counters::Counters, spares::Probes, unlisted::Unlisted};
use crate::table::{ChunkCopy, ChunkIx, State, Table, WorkerIx};

/// Who holds what, at one moment. A clone is cheap.
#[derive(Clone, Default)]
pub struct Routes {
    pub table: Table,
    pub fleet: Arc<Fleet>,
    pub spares: Arc<Sightings>,
    pub handicaps: Handicaps,
    pub epoch: u64,
    /// The scheduler has just started, and inventories are still to come.
    pub warming: bool,
}

/// By slot, the queries that a router adds to its own lead for the worker.
pub type Handicaps = Arc<[f32]>;

/// What one router has routed: accesses by chunk, and recent first choices by worker.
#[derive(Default)]
pub struct Traffic {
    accesses: Counters,
    /// Accesses to on-demand objects that aren't in the table.
    pub unlisted: Unlisted,
    pub probes: Probes,
    /// Unlike `loads`, these are never forgotten, only taken.
    choices: Counters,
    loads: Loads,
}

impl Traffic {
    /// Counts accesses that were routed elsewhere. Counters stop at their maximum.
    pub fn count(&self, chunk: ChunkIx, accesses: u64) {
        self.accesses.add(chunk.index(), accesses);
    }

    /// Draws the chunk's counter into the CPU's cache.
    #[inline]
    pub fn preload(&self, chunk: ChunkIx) {
        std::hint::black_box(self.accesses.at(chunk.index()).load(Ordering::Relaxed));
    }

    /// Takes the accesses that were counted since the last call, in order of chunk index.
    pub fn take_accesses(&self) -> Vec<(ChunkIx, u64)> {
        let mut taken = Vec::new();
        self.accesses.drain(|index, count| taken.push((ChunkIx(index as u32), count)));
        taken
    }

    /// Counts times that the worker was the first choice.
    pub fn count_choices(&self, worker: WorkerIx, choices: u64) {
        self.choices.add(worker.index(), choices);
    }

    /// Takes the first choices that were counted since the last call.
    pub fn take_choices(&self) -> Vec<(WorkerIx, u64)> {
        let mut taken = Vec::new();
        self.choices.drain(|index, count| taken.push((WorkerIx(index as u16), count)));
        taken
    }
}

/// What a copy means to a router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    Held,
    Outgoing,
    Incoming,
}

impl Role {
    fn of(copy: ChunkCopy) -> Option<Self> {
        let incoming = copy.is_planned().then_some(Self::Incoming);
        match copy.state {
            State::Held => Some(Self::Held),
            State::Retiring => Some(Self::Outgoing),
            State::Absent | State::Fetching => incoming,
            #[cfg(feature = "cli")]
            State::Queued(_) => incoming,
            #[cfg(feature = "cli")]
            State::Condemned | State::Dropping => None,
        }
    }
}
