//! Popularity, copy counts and placement.
//!
//! The plan lives in the table, as the [`Intent`] of each copy, and is changed in place: a plan
//! costs time for the chunks that it concerns, and what it doesn't touch can't move.
//! [`Planner::plan`] lists the steps.
//!
//! Wherever order matters, chunks are taken in order of hash, and never of index or of arrival.
//! So the same inputs give the same plan, in any order and on any number of threads.

mod bulk;
mod checkpoint;
mod choice;
mod chunk_set;
mod counts;
mod demand;
mod donors;
mod events;
mod eviction;
mod fill;
mod hot_set;
mod ledger;
mod moves;
mod needs;
mod policy;
mod report;
mod review;
mod roster;
mod shares;
mod sites;
mod sketch;
mod sums;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

pub use checkpoint::Checkpoint;
pub use chunk_set::ChunkSet;
pub use demand::Demand;
pub use ledger::Ledger;
pub use policy::{Dataset, Policy, PoolIx};
pub use report::{Reason, Report, Tally};
pub use roster::{Roster, Standing, Zone};
pub use shares::Shares;
pub use sites::{Promised, Subject};
pub use sums::{Account, Bytes};

use crate::{
    rendezvous::Simd,
    table::{ChunkCopy, ChunkIx, Column, Intent, State, Table, WorkerIx},
};

#[derive(Clone)]
pub struct Planner {
    /// The cluster records holdings here.
    pub ledger: Ledger,
    policy: Policy,
    roster: Roster,
    demand: Demand,
    /// Accesses to the on-demand objects that aren't in the table.
    sketch: sketch::Sketch,
    /// The size of the hot set.
    hot_objects: usize,
    /// Every chunk whose count may have to change, and some that have cooled since.
    hot: BTreeSet<ChunkIx>,
    /// The next to give up a copy is last.
    donors: Vec<donors::Donor>,
    agenda: Agenda,
    /// Workers that may take their share from the others.
    owed: BTreeSet<WorkerIx>,
    /// By chunk. It is kept out of the table, whose pages every inventory would otherwise copy.
    presumed: Column<u16>,
    /// For each failing chunk, the workers that failed to fetch it, the latest last.
    avoided: BTreeMap<ChunkIx, Vec<WorkerIx>>,
    paused: bool,
    /// A copy that should be placed found no room.
    unfinished: bool,
    checkpoint_due: bool,
    /// What has changed since the last plan was reported.
    report: Report,
}

/// What the next plan must look at.
#[derive(Clone, Default)]
struct Agenda {
    everything: bool,
    chunks: ChunkSet,
    /// Chunks whose count should rise before the epoch ends.
    rising: Vec<ChunkIx>,
    /// Why some of `chunks` are there.
    arrived: ChunkSet,
    recounted: ChunkSet,
}

impl Planner {
    pub fn new(policy: Policy, simd: Simd) -> Self {
        Self {
            ledger: Ledger::new(policy.pools()),
            roster: Roster::new(policy.datasets.len(), simd),
            demand: Demand::new(policy.datasets.len()),
            policy,
            hot: BTreeSet::new(),
            donors: Vec::new(),
            agenda: Agenda::default(),
            sketch: sketch::Sketch::default(),
            hot_objects: 0,
            owed: BTreeSet::new(),
            presumed: Column::default(),
            avoided: BTreeMap::new(),
            paused: false,
            unfinished: false,
            checkpoint_due: false,
            report: Report::default(),
        }
    }

    /// Brings the plan up to date with everything that the planner has been told.
    pub fn plan(&mut self) -> Report {
        let rising = std::mem::take(&mut self.agenda.rising);
        if !rising.is_empty() && !self.paused {
            self.recount(Some(rising));
        }
        // Workers that join an empty fleet have nobody to take a share from.
        if self.roster.members().all(|(worker, _)| self.account(worker).copies == 0) {
            self.owed.clear();
        }
        self.relieve();
        // A copy that gave way may fit elsewhere, or have a lesser one give way in its turn.
        while self.agenda.everything || !self.agenda.chunks.is_empty() {
            let findings = self.review();
            self.fill(findings.needs);
            self.spread_over_zones(findings.crowded);
        }
        self.shed();
        if !self.paused && !self.owed.is_empty() {
            let owed = std::mem::take(&mut self.owed);
            self.pools().into_iter().for_each(|pool| self.pull(pool, &owed));
        }
        self.agenda.arrived.clear();
        self.agenda.recounted.clear();
        std::mem::take(&mut self.report)
    }

    /// Revises every count and ages the estimates. A [`plan`](Self::plan) should follow.
    pub fn end_epoch(&mut self) {
        self.roster.halve_failures();
        if !self.paused {
            self.agenda.rising.clear();
            self.recount(None);
            self.age_hot_set();
            self.find_owed();
        }
        self.checkpoint_due |= self.demand.epoch_accesses() > 0;
        self.demand.end_epoch();
    }

    /// Whether it has been told anything since the last plan that the plan should reflect.
    pub fn has_work(&self) -> bool {
        let Agenda { everything, chunks, rising, .. } = &self.agenda;
        *everything || !chunks.is_empty() || !rising.is_empty()
    }

    /// Whether the next plan looks at every chunk, as it does when the fleet has changed.
    pub fn reviews_everything(&self) -> bool {
        self.agenda.everything
    }

    /// Whether a copy found no room, so that a change of holdings may let the plan go further.
    pub fn is_unfinished(&self) -> bool {
        self.unfinished
    }

    pub fn is_paused(&self) -> bool {
        self.paused
    }

    /// Whether the worker is avoided for the chunk, having failed to fetch it.
    pub fn has_failed(&self, chunk: ChunkIx, worker: WorkerIx) -> bool {
        self.avoided.get(&chunk).is_some_and(|workers| workers.contains(&worker))
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn demand(&self) -> &Demand {
        &self.demand
    }

    #[inline]
    pub fn table(&self) -> &Table {
        self.ledger.table()
    }

    #[inline]
    pub fn account(&self, worker: WorkerIx) -> &Account {
        self.ledger.account(worker)
    }

    /// The bytes that the worker can still be promised. Negative if it has too many.
    #[inline]
    pub fn room(&self, worker: WorkerIx) -> Bytes {
        self.roster.member(worker).capacity - self.account(worker).claimed
    }

    #[inline]
    pub fn planned(&self, chunk: ChunkIx) -> impl Iterator<Item = ChunkCopy> {
        self.table().copies(chunk).iter().copied().filter(|copy| copy.is_planned())
    }

    /// The planned copies that no reservation pins.
    #[inline]
    fn movable(&self, chunk: ChunkIx) -> impl Iterator<Item = ChunkCopy> {
        self.planned(chunk).filter(|copy| copy.intent != Intent::Reserved)
    }

    #[inline]
    pub fn pool_of(&self, chunk: ChunkIx) -> PoolIx {
        self.ledger.pool(self.table().entry(chunk).dataset)
    }

    pub fn pools(&self) -> BTreeSet<PoolIx> {
        self.policy.pools().into_iter().collect()
    }

    fn plan_copy(&mut self, chunk: ChunkIx, worker: WorkerIx, reason: Reason) {
        let state = self.table().copy(chunk, worker).map_or(State::Absent, |copy| copy.state);
        if matches!(state, State::Absent | State::Dropping) {
            self.report.count_fetches(reason, 1, self.table().entry(chunk).size);
        }
        self.ledger.put(chunk, ChunkCopy::planned(worker, state));
        self.ledger.touched.insert(chunk);
    }

    fn unplan(&mut self, chunk: ChunkIx, copy: ChunkCopy, intent: Intent, reason: Reason) {
        self.report.count_drop(reason);
        self.ledger.unplan(chunk, copy, intent);
    }
}
