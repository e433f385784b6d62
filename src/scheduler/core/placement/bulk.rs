//! Places many copies at once, on every core.
//!
//! Each chunk first picks its workers as if none were full, in parallel. Most workers can take all their
//! picks. Picks on the others are admitted one by one in hash order, so the result is independent of
//! thread count and input order.

use rayon::prelude::*;

use super::{planner::Planner, review::Gap, shares::Shares, view::PlanView};
use crate::{
    rendezvous::Ranking,
    routing::table::{ChunkCopy, WorkerIx},
    scheduler::core::{
        fleet::Candidates,
        holdings::Row,
        policy::{Amount, Bytes, PoolIx, Zone},
    },
};

const GAPS_PER_TASK: usize = 2048;
/// Bulk placement is skipped above this part of the free room, where order begins to matter.
const ROOMY: f64 = 0.9;

/// The picks for a run of gaps.
struct Batch<'a> {
    gaps: &'a [Gap],
    /// The picks of all gaps, concatenated: `gap.copies` for each.
    workers: Vec<WorkerIx>,
}

impl Batch<'_> {
    fn picks(&self) -> impl Iterator<Item = (Gap, &[WorkerIx])> {
        self.gaps.iter().scan(self.workers.as_slice(), |rest, gap| {
            Some((*gap, rest.split_off(..usize::from(gap.copies))?))
        })
    }
}

/// A pick that is admitted one by one, with the chunk's hash.
type Disputed = (u64, WorkerIx, Gap);

/// Fills what it can of `gaps`, which are all of `pool` and in order of index, and returns
/// the rest.
pub fn place_in_bulk(
    planner: &mut Planner,
    pool: PoolIx,
    stretch: f64,
    mut gaps: Vec<Gap>,
) -> Vec<Gap> {
    let (plan, candidates) = (planner.view(), planner.roster.candidates(pool));
    let overheads = candidates.workers.iter().map(|&worker| plan.member(worker).disk.overhead);
    let overhead = overheads.max().unwrap_or(0);
    let bytes = |gaps: &[Gap]| {
        let of_gap = |gap: &Gap| (plan.size(gap.chunk) + overhead) * Bytes::from(gap.copies);
        gaps.iter().map(of_gap).sum::<Bytes>()
    };
    let wanted: Bytes = gaps.par_chunks(GAPS_PER_TASK).map(bytes).sum();
    let room: Bytes = candidates.workers.iter().map(|&worker| plan.room(worker).max(0)).sum();
    if gaps.is_empty() || wanted as f64 > ROOMY * room as f64 {
        return gaps;
    }

    let mut left = Vec::new();
    if !plan.demand.origins().is_empty() {
        left.extend(gaps.extract_if(.., |gap| !plan.demand.origins().of(gap.chunk).is_empty()));
    }
    if !plan.roster.last_resorts(pool).is_empty() {
        let all_copies = |gap: &Gap| plan.copies.of(gap.chunk).len() + usize::from(gap.copies);
        left.extend(gaps.extract_if(.., |gap| all_copies(gap) > candidates.workers.len()));
    }
    let wanted = gaps.par_chunks(GAPS_PER_TASK).filter(|_| !planner.is_abandoned());
    let batches: Vec<_> = wanted.map(|gaps| pick(&plan, candidates, gaps)).collect();
    let shares = Shares::of(&plan, pool).stretched(stretch);
    let contended = contended(&plan, pool, &shares, &batches);
    let mut disputed = Vec::new();
    for batch in batches {
        admit_undisputed(planner, &batch, &contended, &mut disputed);
    }

    disputed.par_sort_unstable_by_key(|&(hash, ..)| hash);
    for (_, worker, gap) in disputed {
        let plan = planner.view();
        if plan.room(worker) >= plan.size(gap.chunk)
            && plan.account(worker).planned_in(pool) <= shares.bound(worker)
            && plan.constraints.avoided(gap.chunk).is_empty()
        {
            planner.plan_copy(gap.chunk, worker, gap.reason);
        } else {
            left.push(gap);
        }
    }
    left
}

/// The best-ranked workers for each gap, in as many zones as can be.
fn pick<'a>(plan: &PlanView, candidates: &Candidates, gaps: &'a [Gap]) -> Batch<'a> {
    let (mut ranking, mut zones) = (Ranking::default(), Vec::<Zone>::new());
    let mut workers = Vec::with_capacity(gaps.iter().map(|gap| usize::from(gap.copies)).sum());
    for gap in gaps {
        let Row { entry, copies: held, .. } = plan.row(gap.chunk);
        if held.is_empty()
            && let Some(leaders) =
                candidates.zone_leaders(entry.hash, gap.copies.into(), &mut ranking)
        {
            workers.extend(leaders);
            continue;
        }
        plan.list_zones(held, &mut zones);
        let mut lacking = usize::from(gap.copies);
        let new_zones = candidates.zones_beyond(&zones).min(lacking);
        let mut doubles = lacking - new_zones;
        // Finding the last zones takes a few more workers than there are copies.
        let expected = held.len() + lacking.max((2 * new_zones).saturating_sub(1));
        for worker in candidates.ranker.rank(entry.hash, expected, &mut ranking) {
            let zone = plan.member(worker).zone;
            let holds = |copy: &ChunkCopy| copy.worker == worker && copy.is_planned();
            if zones.iter().all(|&covered| covered != zone) {
                zones.push(zone);
            } else if doubles > 0 && !held.iter().any(holds) {
                doubles -= 1;
            } else {
                continue;
            }
            workers.push(worker);
            lacking -= 1;
            if lacking == 0 {
                break;
            }
        }
    }
    Batch { gaps, workers }
}

/// By worker, whether its picks together would take it over its bound or its capacity.
fn contended(plan: &PlanView, pool: PoolIx, shares: &Shares, batches: &[Batch]) -> Vec<bool> {
    let nothing = || vec![Amount::default(); plan.roster.slots()];
    let sums = batches.par_iter().fold(nothing, |mut sums, batch| {
        for (gap, workers) in batch.picks() {
            let size = plan.size(gap.chunk);
            workers.iter().for_each(|worker| sums[worker.index()].add(1, size));
        }
        sums
    });
    let incoming = sums.reduce(nothing, |mut all, more| {
        all.iter_mut().zip(more).for_each(|(sum, more)| sum.add(more.copies, more.bytes));
        all
    });
    let overfull = |(at, picks): (usize, Amount)| {
        let worker = WorkerIx(at as u16);
        let account = plan.account(worker);
        let mut claimed = account.claimed;
        claimed.add(picks.copies, picks.bytes);
        account.planned_in(pool) + picks.bytes > shares.bound(worker)
            || plan.member(worker).disk.left(claimed) < 0
    };
    incoming.into_iter().enumerate().map(overfull).collect()
}

fn admit_undisputed(
    planner: &mut Planner,
    batch: &Batch,
    contended: &[bool],
    disputed: &mut Vec<Disputed>,
) {
    let mut chunks = Vec::with_capacity(batch.gaps.len());
    let mut admitted = Vec::with_capacity(batch.workers.len());
    for (gap, workers) in batch.picks() {
        let plan = planner.view();
        let Row { entry, copies, .. } = plan.row(gap.chunk);
        // A picked worker may have an unplanned copy already, which `plan_all` can't handle.
        let is_plain = copies.iter().all(|copy| copy.is_planned())
            && plan.constraints.avoided(gap.chunk).is_empty();
        let first = admitted.len();
        for &worker in workers {
            match is_plain && !contended[worker.index()] {
                true => admitted.push(worker),
                false => disputed.push((entry.hash, worker, gap)),
            }
        }
        if admitted.len() > first {
            let (fetches, size) = ((admitted.len() - first) as u64, entry.size);
            planner.state.report.count_fetches(gap.reason, fetches, size);
            chunks.push((gap.chunk, first..admitted.len()));
        }
    }
    planner.intents.plan_all(&chunks, &admitted);
}
