//! The one order in which workers are preferred for a new copy of any kind.

use itertools::Itertools;

use super::view::PlanView;
use crate::{
    routing::table::{ChunkIx, WorkerIx},
    scheduler::core::{catalog::Catalog, fleet::Tier, policy::PoolIx},
};

/// The chunk or object to be placed. The catalog needn't know it yet.
#[derive(Clone, Copy)]
pub struct Subject {
    pub chunk: Option<ChunkIx>,
    pub hash: u64,
    pub pool: PoolIx,
    pub size: u64,
}

impl Subject {
    pub fn of(catalog: &Catalog, chunk: ChunkIx) -> Self {
        let entry = catalog.entry(chunk);
        Self {
            chunk: Some(chunk),
            hash: entry.hash,
            pool: catalog.pool(entry.dataset),
            size: entry.size,
        }
    }
}

/// The rules that a placement would break, the gravest first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Objections {
    is_unwell: bool,
    /// How recently the worker failed to fetch this chunk. Zero if it hasn't.
    failed: usize,
    balance: Imbalance,
}

/// The objections that apply only to catalog chunks.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Imbalance {
    /// The chunk is hot in another zone.
    pub misses_demand: bool,
    /// The chunk is in the worker's zone already, and there is a zone that it isn't in.
    pub doubles_zone: bool,
    pub over_bound: bool,
}

/// The worker with the mildest objections, and its position in `ranked`, which breaks ties. `judge`
/// returns `None` for a worker that cannot take the copy.
pub fn best(
    plan: &PlanView,
    subject: Subject,
    ranked: impl Iterator<Item = WorkerIx>,
    mut judge: impl FnMut(WorkerIx) -> Option<Imbalance>,
) -> Option<(WorkerIx, usize)> {
    let avoided = subject.chunk.map_or(&[][..], |chunk| plan.constraints.avoided(chunk));
    let judged = ranked.enumerate().filter_map(|(position, worker)| {
        let objections = Objections {
            balance: judge(worker)?,
            is_unwell: plan.member(worker).tier >= Tier::Unwell,
            failed: avoided.iter().position(|&it| it == worker).map_or(0, |at| at + 1),
        };
        Some((objections, position, worker))
    });
    let until_flawless =
        judged.take_while_inclusive(|(objections, ..)| *objections != Objections::default());
    until_flawless.min().map(|(_, position, worker)| (worker, position))
}

/// The unwell workers in rendezvous order, for a copy that is needed whatever their health.
pub fn last_resorts(plan: &PlanView, subject: Subject) -> impl Iterator<Item = WorkerIx> {
    let unwell = plan.roster.last_resorts(subject.pool).iter().copied();
    unwell.sorted_by_key(|&worker| plan.member(worker).score(subject.hash))
}
