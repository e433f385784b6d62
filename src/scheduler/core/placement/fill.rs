//! Places the copies that chunks are short of, the most needed first.

use rayon::prelude::*;

use super::{
    bulk::place_in_bulk, choice::Chooser, planner::Planner, report::Reason, review::Gap,
    shares::Stretches, victims::Expendable, view::PlanView,
};
use crate::{
    routing::table::{ChunkIx, Intent},
    scheduler::core::policy::Bytes,
};

/// How badly a chunk needs its next copy.
#[derive(Clone, Copy)]
enum Level {
    /// The chunk has no readable copy.
    First,
    Minimum,
    /// The chunk is hot.
    Demand,
    Target,
}

/// Each level takes free room first, and then evicts ever more important copies.
const PASSES: [(Level, Option<Expendable>); 13] = [
    (Level::First, None),
    (Level::First, Some(Expendable::Popular)),
    (Level::First, Some(Expendable::Orphan)),
    (Level::First, Some(Expendable::Reserved)),
    (Level::First, Some(Expendable::Redundant)),
    (Level::Minimum, None),
    (Level::Minimum, Some(Expendable::Popular)),
    (Level::Minimum, Some(Expendable::Orphan)),
    (Level::Minimum, Some(Expendable::Reserved)),
    (Level::Demand, None),
    (Level::Demand, Some(Expendable::Cold)),
    (Level::Target, None),
    (Level::Target, Some(Expendable::Cached)),
];

/// `gaps` are in order of index.
pub fn fill(planner: &mut Planner, mut gaps: Vec<Gap>) {
    let overbooked = |plan: PlanView| -> Bytes {
        plan.roster.members().map(|(worker, _)| plan.overbooked(worker)).sum()
    };
    let before = cfg!(debug_assertions).then(|| overbooked(planner.view()));
    let has_arrivals = gaps.iter().any(|gap| gap.reason == Reason::Catalog);
    let stretches =
        if has_arrivals { Stretches::for_arrivals(&planner.view()) } else { Stretches::default() };
    let (mut left, mut pools) = (Vec::new(), planner.catalog.pools().peekable());
    while let Some(pool) = pools.next() {
        let gaps = match pools.peek() {
            None => std::mem::take(&mut gaps),
            Some(_) => gaps.extract_if(.., |gap| planner.view().pool(gap.chunk) == pool).collect(),
        };
        let unmet = place_in_bulk(planner, pool, stretches.of(pool), gaps);
        left.extend(unmet.into_iter().map(|gap| (planner.view().hash(gap.chunk), gap)));
    }
    left.par_sort_unstable_by_key(|(hash, gap)| (*hash, gap.chunk));
    left.dedup_by_key(|(_, gap)| gap.chunk);

    for (level, expendable) in PASSES {
        let (plan, gaps) = (planner.view(), left.iter().map(|&(_, gap)| gap));
        let gaps: Vec<_> = gaps.filter(|gap| lacks(&plan, gap.chunk, level) > 0).collect();
        place_in_turn(planner, &gaps, &stretches, level, expendable);
    }
    let mut zones = Vec::new();
    for (_, Gap { chunk, .. }) in left {
        let plan = planner.view();
        let counts = plan.count(plan.row(chunk));
        if counts.planned < counts.wanted || plan.is_crowded(plan.row(chunk), &counts, &mut zones) {
            planner.state.agenda.block(chunk);
        }
    }
    debug_assert!(Some(overbooked(planner.view())) <= before, "a new copy has its room");
}

fn place_in_turn(
    planner: &mut Planner,
    gaps: &[Gap],
    stretches: &Stretches,
    level: Level,
    up_to: Option<Expendable>,
) {
    let Some(smallest) = gaps.iter().map(|gap| planner.view().size(gap.chunk)).min() else {
        return;
    };
    let (mut victims, mut chooser) =
        (std::mem::take(&mut planner.state.victims), Chooser::new(smallest, stretches.clone()));
    up_to.inspect(|&up_to| victims.refresh(&planner.view(), up_to));
    for &Gap { chunk, reason, .. } in gaps {
        let mut lacking = lacks(&planner.view(), chunk, level);
        while lacking > 0 && !planner.is_abandoned() {
            let plan = planner.view();
            let room =
                |worker| plan.room(worker) + up_to.map_or(0, |kind| victims.bytes(worker, kind));
            let is_needed = matches!(level, Level::First | Level::Minimum);
            let Some(choice) = chooser.choose(&plan, chunk, is_needed, room) else { break };
            let short = plan.size(chunk) - plan.room(choice.worker);
            let evicted = up_to.map(|kind| victims.take(&plan, choice.worker, kind, short));
            let Some(evicted) = evicted.unwrap_or(Some(Vec::new())) else { continue };
            for victim in evicted {
                planner.unplan(victim, choice.worker, Intent::Evicted, Reason::Room);
                planner.state.agenda.chunks.insert(victim);
            }
            planner.plan_copy(chunk, choice.worker, reason);
            planner.state.report.passed_over += choice.passed_over;
            lacking -= 1;
        }
    }
    planner.state.victims = victims;
}

fn lacks(plan: &PlanView, chunk: ChunkIx, level: Level) -> usize {
    let (want, counts) = (plan.want(chunk), plan.count(plan.row(chunk)));
    let wanted = match level {
        Level::First => counts.for_one_replica(),
        Level::Minimum => {
            usize::from(want.minimum.saturating_sub(plan.constraints.presumed(chunk)))
                + counts.unusable
        }
        Level::Demand if !want.is_hot => 0,
        Level::Demand | Level::Target => counts.wanted,
    };
    wanted.min(counts.wanted).saturating_sub(counts.planned)
}
