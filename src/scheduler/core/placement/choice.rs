//! Chooses the worker for one more copy of a chunk, when rules may collide.

use std::collections::BTreeMap;

use super::{
    preference::{self, Imbalance, Subject},
    shares::{Shares, Stretches},
    view::PlanView,
};
use crate::{
    rendezvous::Ranking,
    routing::table::{ChunkIx, WorkerIx},
    scheduler::core::{
        fleet::Candidates,
        policy::{Bytes, PoolIx, Zone},
    },
};

/// Full workers are pruned once they have been skipped this many times per candidate.
const PRUNING_PERIOD: usize = 8;

pub struct Choice {
    pub worker: WorkerIx,
    pub passed_over: u64,
}

pub struct Chooser {
    /// The size of the smallest chunk to be placed.
    smallest: Bytes,
    stretches: Stretches,
    openings: BTreeMap<PoolIx, Openings>,
    ranking: Ranking,
    zones: Vec<Zone>,
}

/// A pool's workers that had room at the last pruning. Ranking only these avoids O(workers) per chunk in
/// a nearly full fleet.
struct Openings {
    candidates: Candidates,
    shares: Shares,
    most_room: Bytes,
    full_ones_seen: usize,
}

impl Chooser {
    pub fn new(smallest: Bytes, stretches: Stretches) -> Self {
        Self {
            smallest,
            stretches,
            openings: BTreeMap::new(),
            ranking: Ranking::default(),
            zones: Vec::new(),
        }
    }

    /// `room` says how many bytes a worker could take. It must not rise between calls. An unwell
    /// worker is considered only for a copy that `is_needed`.
    pub fn choose(
        &mut self,
        plan: &PlanView,
        chunk: ChunkIx,
        is_needed: bool,
        room: impl Fn(WorkerIx) -> Bytes,
    ) -> Option<Choice> {
        let (entry, pool) = (plan.catalog.entry(chunk), plan.pool(chunk));
        let prune = |candidates: &Candidates| {
            let open = candidates.workers.iter().copied().filter(|&w| room(w) >= self.smallest);
            let candidates = plan.roster.candidates_among(open.collect());
            (candidates.workers.iter().map(|&worker| room(worker)).max().unwrap_or(-1), candidates)
        };
        let openings = self.openings.entry(pool).or_insert_with(|| {
            let (most_room, candidates) = prune(plan.roster.candidates(pool));
            Openings {
                candidates,
                shares: Shares::of(plan, pool).stretched(self.stretches.of(pool)),
                most_room,
                full_ones_seen: 0,
            }
        });
        if openings.full_ones_seen > PRUNING_PERIOD * openings.candidates.workers.len() {
            (openings.most_room, openings.candidates) = prune(&openings.candidates);
            openings.full_ones_seen = 0;
        }
        plan.list_zones(plan.copies.of(chunk), &mut self.zones);
        let Openings { candidates, shares, most_room, full_ones_seen } = openings;
        let (subject, size) = (Subject::of(plan.catalog, chunk), plan.size(chunk));
        let has_new_zone = candidates.zones_beyond(&self.zones) > 0;
        let is_spread = !has_new_zone || self.zones.len() >= plan.zones_needed(chunk);
        let wanted_zone = plan.neediest_zone(chunk).filter(|_| is_spread);
        let expected = plan.copies.of(chunk).len() + 2;
        let well = (*most_room >= size)
            .then(|| candidates.ranker.rank(entry.hash, expected, &mut self.ranking));
        let unwell = is_needed.then(|| preference::last_resorts(plan, subject));
        let mut passed_over = 0;
        let judge = |worker| {
            if plan.is_planned_on(chunk, worker) {
                return None;
            } else if room(worker) < size {
                (*full_ones_seen, passed_over) = (*full_ones_seen + 1, passed_over + 1);
                return None;
            }
            let misses_demand = wanted_zone.is_some_and(|zone| zone != plan.member(worker).zone);
            let doubles_zone = has_new_zone
                && wanted_zone != Some(plan.member(worker).zone)
                && self.zones.contains(&plan.member(worker).zone);
            let over_bound = plan.account(worker).planned_in(pool) > shares.bound(worker);
            passed_over += usize::from(over_bound && !doubles_zone);
            Some(Imbalance { misses_demand, doubles_zone, over_bound })
        };
        let ranked = well.into_iter().flatten().chain(unwell.into_iter().flatten());
        let (worker, position) = preference::best(plan, subject, ranked, judge)?;
        Some(Choice { worker, passed_over: passed_over.min(position) as u64 })
    }
}
