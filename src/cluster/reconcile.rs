//! Moves each copy of a chunk one step from what is towards what should be.
//!
//! Fetch before drop is decided here and nowhere else: a copy is retired only while enough others
//! can be read, and comes back if they no longer can.

use super::Cluster;
use crate::{
    rendezvous::Ranking,
    table::{ChunkCopy, ChunkIx, Column, Entry, Intent, Listing, RUN, State, Urgency},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Health {
    #[default]
    Sound,
    /// It has replicas, but fewer than its minimum.
    Short,
    Unavailable,
}

/// Each chunk's health, and how many have each.
#[derive(Clone, Default)]
pub(super) struct Healths {
    by_chunk: Column<Health>,
    pub short: u64,
    pub unavailable: u64,
}

impl Healths {
    pub fn of(&self, chunk: ChunkIx) -> Health {
        *self.by_chunk.get(chunk.index())
    }

    fn set(&mut self, chunk: ChunkIx, new: Health) {
        let old = self.of(chunk);
        if old != new {
            *self.by_chunk.get_mut(chunk.index()) = new;
            let change = |count: u64, of| count + u64::from(new == of) - u64::from(old == of);
            self.short = change(self.short, Health::Short);
            self.unavailable = change(self.unavailable, Health::Unavailable);
        }
    }
}

impl Cluster {
    /// Acts on every chunk whose plan or holdings have changed.
    pub(super) fn reconcile(&mut self) {
        let changed = std::mem::take(&mut self.changed_presence);
        let affected = self.planner.ledger.chunks_on(&changed);
        self.planner.ledger.touched.extend(affected);
        let (plan_is_current, mut ranking) = (self.is_plan_current(), Ranking::default());
        for run in self.planner.ledger.touched.take().chunks(RUN) {
            self.table().preload_rows(run);
            run.iter()
                .for_each(|&chunk| self.reconcile_chunk(chunk, plan_is_current, &mut ranking));
        }
    }

    fn reconcile_chunk(&mut self, chunk: ChunkIx, plan_is_current: bool, ranking: &mut Ranking) {
        let entry = *self.table().entry(chunk);
        if entry.is_on_demand() || !self.reservations.claims.on(chunk).is_empty() {
            match plan_is_current {
                true => self.site_copies(chunk, &entry, ranking),
                false => self.undecided.insert(chunk),
            }
        }
        if entry.is_routed() {
            self.reconcile_listed(chunk, &entry);
        } else {
            self.reconcile_stray(chunk, entry.listing);
        }
        if !entry.in_catalog() {
            self.forget_if_unused(chunk, &entry);
        }
    }

    /// Plans the copies that reservations and the hot set call for. No balance ties them to other
    /// chunks, so they need no plan of the whole.
    fn site_copies(&mut self, chunk: ChunkIx, entry: &Entry, ranking: &mut Ranking) {
        let is_claimed = !self.reservations.claims.on(chunk).is_empty();
        if entry.listing == Listing::Unsized {
            if is_claimed || entry.target > 0 {
                self.ask_size(chunk, ranking);
            }
            return;
        }
        if is_claimed {
            self.honour_claims(chunk, None, ranking);
        }
        if entry.is_on_demand() {
            self.planner.place_earned(chunk, ranking);
        }
    }

    fn reconcile_listed(&mut self, chunk: ChunkIx, entry: &Entry) {
        let (mut lacks, mut has_extra) = (false, false);
        for at in 0..self.table().copies(chunk).len() {
            let copy = self.table().copies(chunk)[at];
            match copy.state {
                _ if !copy.is_planned() => has_extra = true,
                State::Retiring | State::Condemned => self.set_state(chunk, copy, State::Held),
                State::Absent | State::Queued(_) => lacks = true,
                State::Fetching | State::Held | State::Dropping => {}
            }
        }
        if has_extra {
            self.let_go(chunk, entry);
        }
        if lacks && !self.troubles.is_backing_off(chunk) {
            self.queue_fetches(chunk);
        }
        let health = match self.replicas(chunk) {
            _ if !entry.in_catalog() => Health::Sound,
            0 => Health::Unavailable,
            replicas if replicas < self.minimum(entry) => Health::Short,
            _ => Health::Sound,
        };
        self.healths.set(chunk, health);
    }

    /// Deals with the copies that are out of the plan.
    fn let_go(&mut self, chunk: ChunkIx, entry: &Entry) {
        let (planned, target) = (self.planner.planned(chunk).count(), usize::from(entry.target));
        let kept = if !self.is_plan_current() {
            self.undecided.insert(chunk);
            target.max(1)
        } else if entry.in_catalog() {
            target.min(planned.max(self.minimum(entry)))
        } else {
            planned
        };
        // An on-demand object can be read through, and so can do without its last copy.
        let last = usize::from(entry.in_catalog());
        let mut readable = self.count_copies(chunk, State::Held, |worker| worker.is_staying());
        for at in 0..self.table().copies(chunk).len() {
            let copy = self.table().copies(chunk)[at];
            let worker = &self.workers[copy.worker];
            if copy.is_planned() || !worker.is_serving() {
                continue;
            }
            let (evicted, staying) = (copy.intent == Intent::Evicted, worker.is_staying());
            let floor = if evicted { last } else { kept };
            match copy.state {
                State::Held if staying && readable > floor => {
                    readable -= 1;
                    self.retire(chunk, copy);
                }
                State::Held if evicted && readable <= last && last > 0 => {
                    self.reprieve(chunk, copy)
                }
                State::Retiring | State::Condemned if readable < floor => {
                    readable += usize::from(staying);
                    self.reprieve(chunk, copy);
                }
                // With no copy to read, a download under way is the quickest way to one.
                State::Fetching if evicted || readable >= last => self.cancel_fetch(chunk, copy),
                State::Condemned => self.queue_drop(chunk, copy.worker),
                _ => {}
            }
        }
    }

    /// Keeps a copy that was on its way out. Its room may have been promised to another by now.
    fn reprieve(&mut self, chunk: ChunkIx, copy: ChunkCopy) {
        let kept = ChunkCopy { intent: Intent::Surplus, state: State::Held, ..copy };
        self.planner.ledger.put(chunk, kept);
        if copy.intent == Intent::Evicted || self.planner.room(copy.worker) < 0 {
            self.planner.reconsider(chunk);
        }
    }

    fn reconcile_stray(&mut self, chunk: ChunkIx, listing: Listing) {
        self.healths.set(chunk, Health::Sound);
        for at in 0..self.table().copies(chunk).len() {
            let copy = self.table().copies(chunk)[at];
            match copy.state {
                State::Held if listing == Listing::Removed || copy.intent == Intent::Evicted => {
                    self.retire(chunk, copy);
                }
                State::Fetching => self.cancel_fetch(chunk, copy),
                State::Condemned => self.queue_drop(chunk, copy.worker),
                _ => {}
            }
        }
    }

    fn forget_if_unused(&mut self, chunk: ChunkIx, entry: &Entry) {
        let is_kept = match entry.listing {
            Listing::Vacant | Listing::Catalog => true,
            Listing::Removed => self.has_unseen,
            Listing::Orphan => false,
            Listing::Cached | Listing::Unsized => {
                entry.target > 0 || !self.reservations.claims.on(chunk).is_empty()
            }
        };
        if !is_kept && self.table().copies(chunk).is_empty() && self.measurer(chunk).is_none() {
            self.planner.forget(chunk);
            self.troubles.remove(chunk);
            self.measurers.remove(&chunk);
            self.misfits_due = true;
        }
    }

    /// How urgent the chunk's next fetch is, given those that have been sent.
    pub(super) fn urgency(&self, chunk: ChunkIx) -> Urgency {
        let entry = self.table().entry(chunk);
        let coming = self.count_copies(chunk, State::Fetching, |worker| worker.is_serving());
        match self.replicas(chunk) + coming {
            _ if self.troubles.get(chunk).is_some() => Urgency::Retry,
            0 if entry.in_catalog() => Urgency::Unavailable,
            copies if entry.in_catalog() && copies < self.minimum(entry) => Urgency::Short,

            _ if entry.target > self.planner.policy().base(entry.dataset) => Urgency::Hot,
            _ => Urgency::Routine,
        }
    }

    pub(super) fn replicas(&self, chunk: ChunkIx) -> usize {
        self.count_copies(chunk, State::Held, |worker| worker.is_routable())
    }

    pub(super) fn minimum(&self, entry: &Entry) -> usize {
        self.planner.policy().dataset(entry.dataset).min_replicas.into()
    }

    #[inline]
    fn count_copies(
        &self,
        chunk: ChunkIx,
        state: State,
        on: impl Fn(&super::worker::Worker) -> bool,
    ) -> usize {
        let copies = self.table().copies(chunk).iter();
        copies.filter(|copy| copy.state == state && on(&self.workers[copy.worker])).count()
    }
}
