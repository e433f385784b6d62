//! The two optional moves: into a zone that a chunk isn't in, and onto a worker that is short of
//! its share.

use std::{cell::LazyCell, collections::BTreeSet};

use super::{
    choice::Chooser,
    planner::Planner,
    report::Reason,
    shares::{Shares, Stretches},
    view::PlanView,
};
use crate::{
    rendezvous::Ranking,
    routing::table::{ChunkCopy, ChunkIx, Intent, WorkerIx},
    scheduler::core::{
        catalog::Catalog,
        fleet::{Candidates, Tier},
        holdings::Row,
        policy::{Bytes, PoolIx},
    },
};

/// A pull may take a worker to this multiple of its share, so a join moves under 1.05 times the minimum.
const OVERSHOOT: f64 = 1.04;
/// A shortfall within this many standard deviations is put down to chance.
const CHANCE: f64 = 3.0;

pub fn spread_over_zones(planner: &mut Planner, mut crowded: Vec<ChunkIx>) {
    crowded.sort_by_cached_key(|&chunk| planner.view().hash(chunk));
    let smallest = crowded.iter().map(|&chunk| planner.view().size(chunk)).min();
    let (mut chooser, mut zones) =
        (Chooser::new(smallest.unwrap_or(0), Stretches::default()), Vec::new());
    for chunk in crowded {
        while !planner.is_abandoned() {
            let plan = planner.view();
            plan.list_zones(plan.copies.of(chunk), &mut zones);
            let doubled = plan.movable(chunk).filter(|copy| plan.is_doubled(chunk, copy.worker));
            let worst = doubled.max_by_key(|copy| plan.member(copy.worker).score(plan.hash(chunk)));
            let has_new_zone = plan.candidates(chunk).zones_beyond(&zones) > 0;
            let needs_one = zones.len() < plan.zones_needed(chunk);
            let Some(from) = worst.filter(|_| has_new_zone && needs_one) else { break };
            let to =
                chooser.choose(&plan, chunk, false, |worker| plan.room(worker)).map(|c| c.worker);
            let Some(to) = to.filter(|&to| !zones.contains(&plan.member(to).zone)) else {
                planner.state.agenda.block(chunk);
                break;
            };
            move_copy(planner, chunk, from.worker, to, Reason::Zones);
            debug_assert!(!planner.view().is_doubled(chunk, to), "a move gains a zone");
        }
    }
}

/// The workers that are further below their share than chance explains: one that was away during
/// an import, say, or whose join a restart cut short.
pub fn find_underfilled(plan: PlanView) -> Vec<WorkerIx> {
    let (total, imbalance) = (plan.catalog.total(), plan.demand.policy().imbalance);
    let mean_size = total.bytes as f64 / total.chunks as f64;
    let (typical_size, mut found) = (LazyCell::new(|| typical_size(plan.catalog)), Vec::new());
    for pool in plan.catalog.pools() {
        let shares = Shares::of(&plan, pool);
        found.extend(plan.roster.candidates(pool).workers.iter().filter(|&&worker| {
            let fair = shares.fair(worker) as f64;
            let short = fair - plan.account(worker).planned_in(pool) as f64;
            let chance = |size: f64| fair * imbalance + CHANCE * (fair * size).sqrt();
            // The mean size is a lower bound on the typical size, and needs no scan.
            short > chance(mean_size) && short > chance(*typical_size).min(fair / 2.0)
        }));
    }
    found
}

/// The size-weighted mean chunk size, which determines the variance of workers' bytes.
fn typical_size(catalog: &Catalog) -> f64 {
    let squares = catalog.listed().map(|(_, entry)| u128::from(entry.size).pow(2));
    squares.fold(0, u128::saturating_add) as f64 / catalog.total().bytes as f64
}

/// Lets each underfilled worker take, up to its share, copies whose holders it outranks.
pub fn pull(planner: &mut Planner) {
    if !planner.state.constraints.is_paused() && !planner.state.agenda.underfilled.is_empty() {
        let underfilled = std::mem::take(&mut planner.state.agenda.underfilled);
        planner.catalog.pools().for_each(|pool| pull_in_pool(planner, pool, &underfilled));
    }
}

fn pull_in_pool(planner: &mut Planner, pool: PoolIx, underfilled: &BTreeSet<WorkerIx>) {
    let (plan, shares) = (planner.view(), Shares::of(&planner.view(), pool));
    let takers = underfilled.iter().copied().filter(|&worker| {
        plan.member(worker).may_take(pool)
            && plan.member(worker).tier == Tier::Well
            && plan.account(worker).planned_in(pool) < shares.fair(worker)
    });
    let takers = plan.roster.candidates_among(takers.collect());
    if takers.workers.is_empty() {
        return;
    }
    let mut offers = plan.copies.select(plan.catalog, |ranking, row| {
        row.entry.in_catalog()
            && plan.catalog.pool(row.entry.dataset) == pool
            && !planner.is_abandoned()
            && find_swap(&plan, row, &takers, ranking, |_| true, |_| true).is_some()
            && plan.constraints.may_move(row.chunk)
    });
    offers.sort_by_cached_key(|&chunk| plan.hash(chunk));

    let is_within_share = |plan: &PlanView, worker, more: Bytes| {
        (plan.account(worker).planned_in(pool) + more) as f64
            <= shares.fair(worker) as f64 * OVERSHOOT
    };
    let mut ranking = Ranking::default();
    for (only_over_share, &chunk) in
        [true, false].into_iter().flat_map(|only| offers.iter().map(move |c| (only, c)))
    {
        while !planner.is_abandoned() {
            let plan = planner.view();
            let excess = |worker| plan.account(worker).planned_in(pool) - shares.fair(worker);
            let gives = |giver| {
                takers.workers.binary_search(&giver).is_err()
                    && (!only_over_share || excess(giver) > 0)
            };
            let size = plan.size(chunk);
            let takes = |taker| {
                excess(taker) < 0 && is_within_share(&plan, taker, size) && size <= plan.room(taker)
            };
            let swap = find_swap(&plan, plan.row(chunk), &takers, &mut ranking, gives, takes);
            let Some((from, to)) = swap else { break };
            move_copy(planner, chunk, from, to, Reason::Rebalance);
            debug_assert!(is_within_share(&planner.view(), to, 0), "a pull stops at the share");
        }
    }
}

/// The worst-ranked holder that can be replaced without costing the chunk a zone, and the
/// best-ranked of `takers` that outranks it.
#[inline]
fn find_swap(
    plan: &PlanView,
    Row { chunk, entry, copies }: Row,
    takers: &Candidates,
    ranking: &mut Ranking,
    gives: impl Fn(WorkerIx) -> bool,
    takes: impl Fn(WorkerIx) -> bool,
) -> Option<(WorkerIx, WorkerIx)> {
    let scored = |worker| (plan.member(worker).score(entry.hash), worker);
    let givers = || {
        let is_movable = |copy: &&ChunkCopy| copy.intent == Intent::Planned;
        let holders = copies.iter().filter(is_movable).map(|copy| copy.worker);
        holders.filter(|&worker| plan.member(worker).is_active() && gives(worker)).map(scored)
    };
    let worst = givers().map(|(score, _)| score).max()?;
    // One join is the usual case, and needs no ranking to be ruled out.
    if let [only] = takers.workers[..]
        && scored(only).0 > worst
    {
        return None;
    }
    let ranked = takers.ranker.rank(entry.hash, 1, ranking).map(scored);
    ranked.take_while(|&(score, _)| score < worst).find_map(|(score, taker)| {
        if !takes(taker) || plan.is_planned_on(chunk, taker) {
            return None;
        }
        let keeps_zones = |giver| {
            let may_change_zone = plan.demand.origins().of(chunk).is_empty();
            plan.member(giver).zone == plan.member(taker).zone
                || (may_change_zone
                    && (!plan.is_doubled(chunk, taker) || plan.is_doubled(chunk, giver)))
        };
        let outranked = givers().filter(|&(its, giver)| score < its && keeps_zones(giver));
        outranked.max_by_key(|&(score, _)| score).map(|(_, giver)| (giver, taker))
    })
}

fn move_copy(planner: &mut Planner, chunk: ChunkIx, from: WorkerIx, to: WorkerIx, reason: Reason) {
    planner.plan_copy(chunk, to, reason);
    planner.unplan(chunk, from, Intent::Surplus, reason);
}
