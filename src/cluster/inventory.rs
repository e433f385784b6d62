//! A worker's inventory, which replaces whatever was known of its holdings.

use std::collections::BTreeMap;

use super::{
    Cluster, Rejection, Session, Time,
    outbox::Outbox,
    worker::{Link, Service, Worker},
};
use crate::{
    api::{Hello, Inventory},
    table::{ChunkCopy, ChunkIx, Facts, Intent, Listing, RUN, State, WorkerIx},
};

/// An inventory on its way in.
#[derive(Clone)]
pub(super) struct Stocktake {
    pub session: Session,
    /// When it last got further.
    pub progress_at: Time,
    /// It takes effect with the last page.
    hello: Hello,
    listed: usize,
    seen: Vec<ChunkIx>,
    complete: bool,
}

impl Stocktake {
    pub fn new(session: Session, hello: Hello, now: Time) -> Self {
        Self { session, progress_at: now, hello, listed: 0, seen: Vec::new(), complete: false }
    }
}

impl Worker {
    /// Its last page has come, and it hasn't been admitted yet.
    pub(super) fn has_listed(&self) -> bool {
        matches!(&self.link, Link::Listing(stocktake) if stocktake.complete)
    }
}

impl Cluster {
    pub(super) fn take_inventory(
        &mut self,
        worker: WorkerIx,
        page: &Inventory,
        now: Time,
    ) -> Result<(), Rejection> {
        let on_page = page.chunks.len() + page.spares.len();
        let listed = match &self.workers[worker].link {
            Link::Listing(stocktake) if !stocktake.complete => stocktake.listed + on_page,
            _ => return Err(Rejection::OutOfOrder("inventory came after its last page")),
        };
        let limit = self.config.max_inventory;
        if listed > limit {
            let (what, setting) = ("chunks in one inventory", "max_inventory");
            return Err(Rejection::Limit { what, setting, limit });
        }
        let facts = (page.chunks.iter().enumerate())
            .map(|(at, chunk)| Facts::of(chunk).map_err(|bad| bad.within("inventory.chunks", at)))
            .collect::<Result<Vec<_>, _>>()?;
        self.check_room_for_strays(page.chunks.iter().zip(&facts).map(|(c, f)| (&*c.id, f)))?;
        self.sight_spares(worker, &page.spares)?;

        let (known, mut seen) = (self.planner.account(worker).copies, Vec::new());
        for (run, facts) in page.chunks.chunks(RUN).zip(facts.chunks(RUN)) {
            self.table().preload_ids(run.iter().map(|chunk| &chunk.id));
            let run = run.iter().zip(facts);
            seen.extend(
                run.filter_map(|(chunk, &facts)| self.sight(worker, &chunk.id, facts, now)),
            );
        }
        self.prolong_warm_up(self.planner.account(worker).copies.saturating_sub(known), now);
        if let Link::Listing(stocktake) = &mut self.workers[worker].link {
            stocktake.seen.extend(seen);
            (stocktake.listed, stocktake.complete) = (listed, page.last);
            if page.last || on_page > 0 {
                stocktake.progress_at = now;
            }
        }
        Ok(())
    }

    /// Records that the worker has this on its disk. Returns the chunk that it is a copy of.
    pub(super) fn sight(
        &mut self,
        worker: WorkerIx,
        id: &str,
        facts: Facts,
        now: Time,
    ) -> Option<ChunkIx> {
        let chunk = match self.table().find(id) {
            Some(chunk) => chunk,
            // The hot set isn't stored, so this is how it comes back after a restart.
            None if self.planner.is_on_demand(id) => {
                let chunk = self.planner.add_on_demand(id, Some(facts));
                self.planner.make_hot(chunk);
                chunk
            }
            None => self.add_orphan(id, facts, now),
        };
        self.planner.set_size(chunk, facts);
        if !self.is_copy_of(chunk, &facts) {
            self.add_misfit(worker, id, facts, false);
            return None;
        }
        match self.table().copy(chunk, worker) {
            None => {
                let was_planned = self.is_warming() && self.workers[worker].unseen;
                self.planner.discover(chunk, worker, was_planned);
            }
            // A copy that was giving way gets another chance: the disk may have grown.
            Some(copy) if copy.intent == Intent::Evicted => {
                let kept = ChunkCopy { worker, intent: Intent::Surplus, state: State::Held };
                self.planner.ledger.put(chunk, kept);
            }
            Some(copy) if copy.state.is_confirmed() => {}
            Some(copy) if copy.state == State::Dropping => {
                self.set_state(chunk, copy, State::Condemned)
            }
            Some(copy) => self.set_state(chunk, copy, State::Held),
        }
        Some(chunk)
    }

    pub(super) fn is_copy_of(&self, chunk: ChunkIx, facts: &Facts) -> bool {
        match self.table().entry(chunk).listing {
            // Its facts are only its first holder's word, and must not hide another's digest.
            Listing::Orphan => self.table().facts(chunk) == *facts,
            _ => self.table().facts(chunk).agrees_with(facts),
        }
    }

    /// Lets the workers whose inventories are complete begin to serve.
    pub(super) fn admit(&mut self, now: Time) {
        // For those that have a copy in the table which they didn't list, what they did list.
        let mut incomplete = BTreeMap::new();
        for at in self.workers.matching(Worker::has_listed) {
            let Link::Listing(stocktake) =
                std::mem::replace(&mut self.workers[at].link, Link::Closed)
            else {
                continue;
            };
            let Stocktake { session, hello, mut seen, .. } = *stocktake;
            let outbox = Outbox::default();
            let service = Service { session, outbox, leaving: None, planned_for: false };
            self.workers[at].link = Link::Serving(Box::new(service));
            self.register(at, hello, now);
            self.planner.ledger.touched.extend(seen.iter().copied());
            seen.sort_unstable();
            seen.dedup();
            seen.retain(|&chunk| self.table().copy(chunk, at).is_some());
            if seen.len() as u64 != self.planner.account(at).copies {
                incomplete.insert(at, seen);
            }
        }
        let workers: Vec<_> = incomplete.keys().copied().collect();
        for chunk in self.planner.ledger.chunks_on(&workers) {
            for copy in self.table().copies(chunk).to_vec() {
                if incomplete.get(&copy.worker).is_some_and(|s| s.binary_search(&chunk).is_err()) {
                    self.vacate(chunk, copy);
                }
            }
        }
    }

    /// The copy isn't on its worker's disk. If it is planned, it will be fetched.
    pub(super) fn vacate(&mut self, chunk: ChunkIx, copy: ChunkCopy) {
        if copy.is_planned() {
            self.set_state(chunk, copy, State::Absent);
        } else {
            self.planner.ledger.remove(chunk, copy.worker);
        }
        self.planner.ledger.touched.insert(chunk);
    }
}
