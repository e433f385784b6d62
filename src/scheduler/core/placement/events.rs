//! The events that change intents at once, without waiting for a plan.

use super::{moves, planner::Planner, report::Reason, sites, victims::Victims};
use crate::{
    rendezvous::Ranking,
    routing::table::{ChunkIx, Intent, Listing, WorkerIx},
    scheduler::core::{catalog::Change, fleet::Phase},
};

pub fn follow_catalog(planner: &mut Planner, change: &Change) {
    let Change { chunk, before, after, outdates_copies } = *change;
    if outdates_copies {
        planner.state.constraints.avoid_none(chunk);
    }
    if after.is_on_demand() {
        return;
    }
    planner.state.constraints.presume(chunk, 0);
    for copy in planner.intents.copies().of(chunk).to_vec() {
        match (after.in_catalog(), copy.is_planned()) {
            (true, false) if copy.claims_room() => {
                planner.intents.set(chunk, copy.worker, Intent::Planned)
            }
            (false, true) => planner.unplan(chunk, copy.worker, Intent::Surplus, Reason::Catalog),
            _ => {}
        }
    }
    if after.in_catalog() {
        planner.state.agenda.chunks.insert(chunk);
        planner.state.agenda.arrived.insert(chunk);
        let has_no_copy = outdates_copies || before.listing == Listing::Vacant;
        if planner.phase == Phase::WarmingUp && has_no_copy && planner.catalog.generation(chunk) > 0
        {
            planner.state.agenda.replaced_early.insert(chunk);
        }
    } else {
        planner.state.agenda.stop_waiting(chunk);
        planner.state.constraints.avoid_none(chunk);
    }
}

/// Handles a change of the chunk's claims. A new claim is pinned to its `bidder` at once, since the bid
/// no longer holds the room.
pub fn follow_claims(
    planner: &mut Planner,
    chunk: ChunkIx,
    bidder: Option<WorkerIx>,
    ranking: &mut Ranking,
) {
    if bidder.is_some() || planner.claims.on(chunk).is_empty() {
        sites::pin(planner, chunk, bidder, ranking);
    }
    planner.state.agenda.sited.insert(chunk);
}

/// Adds a newly discovered copy to the plan, if its worker may keep it. Returns whether the chunk then
/// has more planned copies than its target.
pub fn adopt(planner: &mut Planner, chunk: ChunkIx, worker: WorkerIx) -> bool {
    let plan = planner.view();
    if !plan.catalog.entry(chunk).is_routed() || !plan.member(worker).may_keep(plan.pool(chunk)) {
        return false;
    }
    planner.intents.set(chunk, worker, Intent::Planned);
    if let Some(fewer) = planner.state.constraints.presumed(chunk).checked_sub(1) {
        planner.state.constraints.presume(chunk, fewer);
        return false;
    }
    let target = usize::from(planner.demand.targets().of(chunk));
    target > 0 && planner.view().planned(chunk).count() > target
}

/// Keeps an outgoing copy for now, and reviews the chunk if its room was promised to another.
pub fn keep(planner: &mut Planner, chunk: ChunkIx, worker: WorkerIx) {
    let was_evicted =
        planner.view().copies.get(chunk, worker).is_some_and(|c| c.intent == Intent::Evicted);
    if was_evicted {
        planner.intents.set(chunk, worker, Intent::Surplus);
    }
    if was_evicted || planner.view().overbooked(worker) > 0 {
        planner.state.agenda.chunks.insert(chunk);
    }
}

/// Takes a copy whose fetch has failed out of the plan.
pub fn withdraw(planner: &mut Planner, chunk: ChunkIx, worker: WorkerIx) {
    if planner.view().is_planned_on(chunk, worker) {
        planner.intents.set(chunk, worker, Intent::Evicted);
    }
}

/// Notes what the plan after an epoch must look at, besides the counts that have changed.
pub fn end_epoch(planner: &mut Planner) {
    if !planner.state.constraints.is_paused() {
        let underfilled = moves::find_underfilled(planner.view());
        planner.state.agenda.underfilled.extend(underfilled);
    }
    let agenda = &mut planner.state.agenda;
    agenda.sited.add_common(&agenda.waiting, planner.catalog.objects());
    agenda.sited.add_all(&agenda.unmet);
    // Victims are sorted by demand, which has changed.
    planner.state.victims = Victims::default();
}
