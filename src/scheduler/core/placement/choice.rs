//! Chooses the worker for one more copy of a chunk, when rules may collide.

use std::collections::BTreeMap;

use super::{shares::Shares, view::PlanView};
use crate::{
    rendezvous::Ranking,
    routing::table::{ChunkIx, WorkerIx},
    scheduler::core::{
        fleet::Candidates,
        policy::{Bytes, PoolIx, Zone},
    },
};

/// The full workers are pruned after this many passes over as many workers as there are.
const PRUNING_PERIOD: usize = 8;

/// The rules that a placement would break, the gravest first. The least of these is chosen, and
/// among equals the best-ranked.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Objections {
    /// How recently the worker failed to fetch this chunk. Zero if it hasn't.
    failed: usize,
    /// The chunk is in the worker's zone already, and there is a zone that it isn't in.
    doubles_zone: bool,
    over_bound: bool,
}

pub struct Choice {
    pub worker: WorkerIx,
    pub passed_over: u64,
}

pub struct Chooser {
    /// The size of the smallest chunk that it will be asked about.
    smallest: Bytes,
    openings: BTreeMap<PoolIx, Openings>,
    ranking: Ranking,
    zones: Vec<Zone>,
}

/// The workers of a pool that still had room when they were last pruned. Ranking only these keeps
/// a nearly full fleet from costing a pass over every worker for every chunk.
struct Openings {
    candidates: Candidates,
    shares: Shares,
    most_room: Bytes,
    full_ones_seen: usize,
}

impl Chooser {
    pub fn new(smallest: Bytes) -> Self {
        Self { smallest, openings: BTreeMap::new(), ranking: Ranking::default(), zones: Vec::new() }
    }

    /// `room` says how many bytes a worker could take. It must not rise between calls.
    pub fn choose(
        &mut self,
        plan: &PlanView,
        chunk: ChunkIx,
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
            Openings { candidates, shares: Shares::of(plan, pool), most_room, full_ones_seen: 0 }
        });
        if openings.full_ones_seen > PRUNING_PERIOD * openings.candidates.workers.len() {
            (openings.most_room, openings.candidates) = prune(&openings.candidates);
            openings.full_ones_seen = 0;
        }
        if openings.most_room < entry.size.into() {
            return None;
        }

        plan.list_zones(plan.copies.of(chunk), &mut self.zones);
        let has_new_zone = openings.candidates.zones_beyond(&self.zones) > 0;
        let avoided = plan.constraints.avoided(chunk);
        let expected = plan.copies.of(chunk).len() + 2;
        let (mut best, mut passed_over) = (None::<(Objections, Choice)>, 0);
        for worker in openings.candidates.ranker.rank(entry.hash, expected, &mut self.ranking) {
            if plan.is_planned_on(chunk, worker) {
                continue;
            }
            if room(worker) < entry.size.into() {
                openings.full_ones_seen += 1;
                passed_over += 1;
                continue;
            }
            let objections = Objections {
                failed: avoided.iter().position(|&w| w == worker).map_or(0, |at| at + 1),
                doubles_zone: has_new_zone && self.zones.contains(&plan.member(worker).zone),
                over_bound: plan.account(worker).planned_in(pool) > openings.shares.bound(worker),
            };
            if best.as_ref().is_none_or(|(least, _)| objections < *least) {
                best = Some((objections, Choice { worker, passed_over }));
            }
            if objections == Objections::default() {
                break;
            }
            passed_over += u64::from(objections.over_bound && !objections.doubles_zone);
        }
        best.map(|(_, choice)| choice)
    }
}

/// The best-ranked unwell worker with room, for a copy that no other can take.
pub fn last_resort(
    plan: &PlanView,
    chunk: ChunkIx,
    room: impl Fn(WorkerIx) -> Bytes,
) -> Option<Choice> {
    let unwell = plan.roster.last_resorts(plan.pool(chunk)).iter().copied();
    let open = unwell.filter(|&it| !plan.is_planned_on(chunk, it) && room(it) >= plan.size(chunk));
    let worker = open.min_by_key(|&worker| plan.member(worker).score(plan.hash(chunk)))?;
    Some(Choice { worker, passed_over: 0 })
}
