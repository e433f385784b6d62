//! Chooses the worker for one more copy of a chunk, when rules may collide.

use std::collections::BTreeMap;

use super::{
    Bytes, Planner, Shares,
    policy::PoolIx,
    roster::{Field, Zone},
};
use crate::{
    rendezvous::Ranking,
    table::{ChunkIx, WorkerIx},
};

/// The full workers are weeded out after this many passes over a field's worth of workers.
const WEEDING_PERIOD: usize = 8;

/// The rules that a placement would break, the gravest first. The least of these is chosen, and
/// among equals the best-ranked.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Objections {
    /// How recently the worker failed to fetch this chunk. Zero if it hasn't.
    failed: usize,
    /// The chunk is in the worker's zone already, and there is a zone that it isn't in.
    doubles_zone: bool,
    over_bound: bool,
}

pub(super) struct Choice {
    pub worker: WorkerIx,
    pub passed_over: u64,
}

pub(super) struct Chooser {
    /// The size of the smallest chunk that it will be asked about.
    smallest: Bytes,
    openings: BTreeMap<PoolIx, Openings>,
    ranking: Ranking,
    zones: Vec<Zone>,
}

/// The workers of a pool that still had room when they were last weeded. Ranking only these keeps
/// a nearly full fleet from costing a pass over every worker for every chunk.
struct Openings {
    field: Field,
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
        planner: &Planner,
        chunk: ChunkIx,
        room: impl Fn(WorkerIx) -> Bytes,
    ) -> Option<Choice> {
        let (entry, pool) = (planner.table().entry(chunk), planner.pool_of(chunk));
        let weed = |field: &Field| {
            let open = field.workers.iter().copied().filter(|&w| room(w) >= self.smallest);
            let field = planner.roster.field_of(open.collect());
            (field.workers.iter().map(|&worker| room(worker)).max().unwrap_or(-1), field)
        };
        let openings = self.openings.entry(pool).or_insert_with(|| {
            let (most_room, field) = weed(planner.roster.field(pool));
            Openings { field, shares: planner.shares(pool), most_room, full_ones_seen: 0 }
        });
        if openings.full_ones_seen > WEEDING_PERIOD * openings.field.workers.len() {
            (openings.most_room, openings.field) = weed(&openings.field);
            openings.full_ones_seen = 0;
        }
        if openings.most_room < entry.size.into() {
            return None;
        }

        planner.cover(planner.table().copies(chunk), &mut self.zones);
        let has_new_zone = openings.field.zones_beyond(&self.zones) > 0;
        let avoided = planner.avoided.get(&chunk).map_or(&[][..], Vec::as_slice);
        let expected = planner.table().copies(chunk).len() + 2;
        let (mut best, mut passed_over) = (None::<(Objections, Choice)>, 0);
        for worker in openings.field.ranker.rank(entry.hash, expected, &mut self.ranking) {
            if planner.planned(chunk).any(|copy| copy.worker == worker) {
                continue;
            }
            if room(worker) < entry.size.into() {
                openings.full_ones_seen += 1;
                passed_over += 1;
                continue;
            }
            let objections = Objections {
                failed: avoided.iter().position(|&w| w == worker).map_or(0, |at| at + 1),
                doubles_zone: has_new_zone
                    && self.zones.contains(&planner.roster.member(worker).zone),
                over_bound: planner.account(worker).planned_in(pool)
                    > openings.shares.bound(worker),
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
