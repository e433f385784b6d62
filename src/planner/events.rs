//! What the planner is told. Nothing here places a copy: it notes what the next plan must look at.

use super::{
    Planner, Reason,
    roster::{Member, Standing},
};
use crate::{
    api::Hello,
    table::{ChunkCopy, ChunkIx, Entry, Facts, Intent, Listing, State, WorkerIx},
};

/// A failing chunk remembers this many of the workers that failed it.
const FAILURES_REMEMBERED: usize = 8;

/// The catalog.
impl Planner {
    /// Adds a chunk. `known` is its index if the table has its ID already, and then the copies
    /// that it has must agree with `facts`.
    pub fn add_chunk(&mut self, id: &str, facts: Facts, known: Option<ChunkIx>) -> ChunkIx {
        let dataset = self.policy.dataset_of(id);
        let target = self.policy.base(dataset);
        let list = |entry: &mut Entry| {
            (entry.listing, entry.dataset, entry.target) = (Listing::Catalog, dataset, target);
        };
        let chunk = match known {
            None => self.ledger.insert(id, facts, list),
            Some(chunk) => {
                self.ledger.describe(chunk, id, facts);
                self.ledger.amend(chunk, list);
                for copy in self.table().copies(chunk).to_vec() {
                    if copy.claims_room() && !copy.is_planned() {
                        self.ledger.put(chunk, ChunkCopy::planned(copy.worker, copy.state));
                    }
                }
                chunk
            }
        };
        self.set_presumed(chunk, 0);
        self.agenda.chunks.insert(chunk);
        self.agenda.arrived.insert(chunk);

        chunk
    }

    /// Turns a catalog chunk or an orphan into one that was removed on purpose.
    pub fn remove_chunk(&mut self, chunk: ChunkIx) {
        // Its ID may come back, and must not find its old count in the checkpoint.
        let entry = self.table().entry(chunk);
        self.checkpoint_due |=
            entry.in_catalog() && entry.target != self.policy.base(entry.dataset);
        for copy in self.planned(chunk).collect::<Vec<_>>() {
            self.unplan(chunk, copy, Intent::Surplus, Reason::Catalog);
        }
        self.ledger.amend(chunk, |entry| entry.listing = Listing::Removed);
        self.demand.set_accesses(chunk, 0.0);
        self.avoided.remove(&chunk);
    }

    /// Frees the index of a chunk that has no copies and isn't in the catalog.
    pub fn forget(&mut self, chunk: ChunkIx) {
        self.ledger.forget(chunk);
        self.set_presumed(chunk, 0);
        self.demand.set_accesses(chunk, 0.0);
        self.avoided.remove(&chunk);
    }

    pub fn set_paused(&mut self, paused: bool) {
        self.agenda.everything |= paused != std::mem::replace(&mut self.paused, paused);
    }

    /// Has the next plan look at a chunk whose holdings have changed.
    pub fn reconsider(&mut self, chunk: ChunkIx) {
        self.agenda.chunks.insert(chunk);
    }

    /// Has the next plan look at every chunk.
    pub fn reconsider_all(&mut self) {
        self.agenda.everything = true;
    }
}

/// The workers.
impl Planner {
    /// Seats a worker at a free index. It rests until it is given another standing.
    pub fn seat(&mut self, worker: WorkerIx, hello: &Hello) {
        self.ledger.open_account(worker);
        *self.roster.edit(worker) = Member::new(hello, Standing::Resting, &self.policy);
    }

    /// Takes note of a seated worker's new Hello.
    pub fn describe_worker(&mut self, worker: WorkerIx, hello: &Hello) {
        let old = self.roster.member(worker);
        let mut new = Member::new(hello, old.standing, &self.policy);
        new.failures = old.failures;
        if new != *old {
            let gains_a_pool =
                self.pools().into_iter().any(|p| new.may_keep(p) && !old.may_keep(p));
            // Free room gives no claim to more, so a capacity counts only if it was in the way.
            let was_full = self.room(worker) < old.capacity / 10;
            if new.weight > old.weight || (new.capacity > old.capacity && was_full) || gains_a_pool
            {
                self.owed.insert(worker);
            }
            *self.roster.edit(worker) = new;
            self.agenda.everything = true;
        }
    }

    /// Lets a worker that has joined take its share from the others.
    pub fn owe(&mut self, worker: WorkerIx) {
        self.owed.insert(worker);
        self.agenda.everything = true;
    }

    pub fn set_standing(&mut self, worker: WorkerIx, standing: Standing) {
        let old = self.roster.member(worker).standing;
        if old != standing {
            self.roster.edit(worker).standing = standing;
            self.agenda.everything |= (old, standing) != (Standing::Active, Standing::Resting);
            if old == Standing::Draining {
                self.owed.insert(worker);
            }
        }
    }

    /// Frees the indices of workers that have gone, with all that they held.
    pub fn unseat(&mut self, workers: &[WorkerIx]) {
        for &worker in workers {
            self.set_standing(worker, Standing::Gone);
            self.owed.remove(&worker);
        }
        for chunk in self.ledger.chunks_on(workers) {
            for copy in self.table().copies(chunk).to_vec() {
                if self.roster.member(copy.worker).standing == Standing::Gone {
                    self.ledger.remove(chunk, copy.worker);
                }
            }
        }
    }

    /// Has the next plan put the copy elsewhere, if it can.
    pub fn fetch_failed(&mut self, chunk: ChunkIx, worker: WorkerIx) {
        let failures = self.roster.failures_mut(worker);
        *failures = failures.saturating_add(1);
        let avoided = self.avoided.entry(chunk).or_default();
        avoided.retain(|&other| other != worker);
        avoided.push(worker);
        avoided.drain(..avoided.len().saturating_sub(FAILURES_REMEMBERED));
        self.agenda.chunks.insert(chunk);
    }

    pub fn fetch_succeeded(&mut self, worker: WorkerIx) {
        *self.roster.failures_mut(worker) = 0;
    }

    /// Forgets which workers failed to fetch the chunk, which may have kept it out of a zone.
    pub fn forgive(&mut self, chunk: ChunkIx) {
        self.avoided.remove(&chunk);
        self.agenda.chunks.insert(chunk);
    }
}

/// The time after a restart, when holdings are known only in part.
impl Planner {
    /// Takes every chunk to have its copies on workers that haven't been seen yet, or no chunk.
    pub fn presume_copies(&mut self, presumed: bool) {
        self.agenda.arrived.clear();
        let count = |entry: &Entry| if presumed && entry.in_catalog() { entry.target } else { 0 };
        for chunk in self.ledger.select(|chunk, entry| self.presumed(chunk) != count(entry)) {
            self.set_presumed(chunk, count(self.table().entry(chunk)));
            self.agenda.everything = true;
        }
    }

    /// How many of the chunk's copies are taken to be on workers that haven't been seen yet.
    #[inline]
    pub fn presumed(&self, chunk: ChunkIx) -> u16 {
        *self.presumed.get(chunk.index())
    }

    fn set_presumed(&mut self, chunk: ChunkIx, copies: u16) {
        // A page that is never written takes no memory.
        if self.presumed(chunk) != copies {
            *self.presumed.get_mut(chunk.index()) = copies;
        }
    }

    /// Enters a copy that an inventory lists, on a worker that had none. With `was_planned`, it
    /// is taken as part of the plan from before a restart, even beyond the checkpoint's count.
    pub fn discover(&mut self, chunk: ChunkIx, worker: WorkerIx, was_planned: bool) {
        let entry = *self.table().entry(chunk);
        let kept = entry.is_routed() && self.roster.member(worker).may_keep(self.pool_of(chunk));
        let intent = if kept { Intent::Planned } else { Intent::Surplus };
        self.ledger.put(chunk, ChunkCopy { worker, intent, state: State::Held });
        self.ledger.touched.insert(chunk);
        if kept && let Some(fewer) = self.presumed(chunk).checked_sub(1) {
            self.set_presumed(chunk, fewer);
        } else if kept
            && was_planned
            && entry.target > 0
            && self.planned(chunk).count() > entry.target.into()
        {
            let most = self.policy.dataset(entry.dataset).max_replicas;
            let target = entry.target.saturating_add(1).min(most);
            self.ledger.amend(chunk, |entry| entry.target = target);
            self.hot.insert(chunk);
        }
    }
}
