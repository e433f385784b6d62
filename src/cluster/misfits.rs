//! Things on a worker's disk that have a chunk's ID and not its size or digest.
//!
//! A misfit is no copy. It takes room until it has been dropped, and the worker isn't asked for
//! the real chunk before that. One that differs only from an orphan is kept, since nobody knows
//! which of the two is right.

use super::{Cluster, Time};
use crate::{
    planner::Bytes,
    table::{ChunkIx, Facts, Listing, State, WorkerIx},
};

#[derive(Clone, Copy)]
pub(super) struct Misfit {
    pub facts: Facts,
    pub dropping: bool,
}

impl Cluster {
    pub(super) fn add_misfit(&mut self, worker: WorkerIx, id: &str, facts: Facts, dropping: bool) {
        let misfit = Misfit { facts, dropping };
        if let Some(old) = self.workers[worker].misfits.insert(id.to_owned(), misfit) {
            self.charge(worker, old, -1);
        }
        self.charge(worker, misfit, 1);
        self.misfits_due = true;
    }

    /// Forgets a misfit that has gone from the disk, unless it awaits the answer to a drop and
    /// this isn't one. Returns whether a drop was answered.
    pub(super) fn remove_misfit(&mut self, worker: WorkerIx, id: &str, dropped: bool) -> bool {
        let misfits = &mut self.workers[worker].misfits;
        let Some(&misfit) = misfits.get(id).filter(|misfit| dropped || !misfit.dropping) else {
            return false;
        };
        misfits.remove(id);
        self.charge(worker, misfit, -1);
        let chunk = self.table().find(id);
        self.planner.ledger.touched.extend(chunk);
        misfit.dropping
    }

    pub(super) fn forget_misfits(&mut self, worker: WorkerIx) {
        for misfit in std::mem::take(&mut self.workers[worker].misfits).into_values() {
            self.charge(worker, misfit, -1);
        }
    }

    /// Whether the copies of a chunk outside the catalog are known to agree with `facts`. Those
    /// of a removed chunk that had no digest were never checked against one.
    pub(super) fn vouches_for(&self, chunk: ChunkIx, facts: &Facts) -> bool {
        let (old, listing) = (self.table().facts(chunk), self.table().entry(chunk).listing);
        let is_unchecked = listing == Listing::Removed && old.digest.is_none();
        old.agrees_with(facts) && !(is_unchecked && facts.digest.is_some())
    }

    /// Turns every copy of a chunk into a misfit, because its ID is about to name other content.
    pub(super) fn disown(&mut self, chunk: ChunkIx) {
        let (id, facts) = (self.table().id(chunk).to_owned(), self.table().facts(chunk));
        for copy in self.table().copies(chunk).to_vec() {
            self.planner.ledger.remove(chunk, copy.worker);
            if !copy.state.is_on_disk() {
                continue;
            }
            let dropping = self.workers[copy.worker].is_serving() || !copy.state.is_confirmed();
            self.add_misfit(copy.worker, &id, facts, dropping);
            if copy.state != State::Dropping
                && let Some(outbox) = self.outbox(copy.worker)
            {
                outbox.close_fetch(chunk);
                outbox.drop_now(id.clone());
            }
        }
    }

    /// Decides on the misfits of serving workers, if anything has changed that bears on them.
    pub(super) fn judge_misfits(&mut self, now: Time) {
        if !std::mem::take(&mut self.misfits_due) {
            return;
        }
        for worker in self.workers.matching(|w| w.is_serving() && !w.misfits.is_empty()) {
            for (id, Misfit { facts, dropping }) in self.workers[worker].misfits.clone() {
                let known = self.table().find(&id);
                if dropping {
                    continue;
                } else if known.is_none_or(|chunk| self.is_copy_of(chunk, &facts)) {
                    self.remove_misfit(worker, &id, false);
                    if let Some(chunk) = self.sight(worker, &id, facts, now) {
                        self.planner.reconsider(chunk);
                    }
                } else if known.is_some_and(|c| self.table().entry(c).listing != Listing::Orphan) {
                    self.add_misfit(worker, &id, facts, true);
                    if let Some(outbox) = self.outbox(worker) {
                        outbox.drop_now(id);
                    }
                }
            }
        }
        self.misfits_due = false;
    }

    fn charge(&mut self, worker: WorkerIx, misfit: Misfit, sign: Bytes) {
        let size = sign * Bytes::from(misfit.facts.size);
        self.planner.ledger.charge(worker, size, if misfit.dropping { 0 } else { size });
    }
}
