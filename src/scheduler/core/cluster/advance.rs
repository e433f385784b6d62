//! The steps by which the cluster acts on the events so far, and on the time.

use super::{Action, inventory, owners::Owners, report};
use crate::{
    api::Delta,
    scheduler::core::{
        delivery::{Overdue, Reconciled, Step},
        fleet::Phase,
        placement::{self, PlanReport},
        policy::Time,
    },
};

pub fn advance(owners: &mut Owners, now: Time) -> PlanReport {
    let mut planned = PlanReport::default();
    expire(owners, now);
    inventory::answer_sums(owners, now);
    if next_plan(owners).is_some_and(|at| at <= now) {
        owners.placement.retry_if_due(now);
        planned = plan(owners, now);
    } else if owners.fleet.phase() == Phase::WarmingUp
        && !owners.placement.replaced_early().is_empty()
    {
        owners.propagate_with_copies(now);
        placement::plan_replaced(&mut owners.planner());
        owners.delivery.follow_plan();
    }
    reconcile(owners, now);
    hand_over(owners, now);
    deliver(owners, now);
    owners.fleet.publish(owners.catalog.drift(), now);
    debug_assert!(owners.is_propagated());
    planned
}

/// When [`advance`] next has something to do without an event.
pub fn next_deadline(owners: &Owners) -> Option<Time> {
    let Owners { config, catalog, fleet, holdings, reservations, delivery, .. } = owners;
    let deadlines = [
        catalog.next_orphan_sweep().filter(|_| fleet.phase() != Phase::WarmingUp),
        fleet.deadline(),
        (!holdings.copies().changed().is_empty()).then_some(Time::ZERO),
        reservations.deadline(),
        next_plan(owners),
        delivery.deadline(config, fleet.workers(), owners.view().plan_is_current()),
    ];
    deadlines.into_iter().flatten().min()
}

/// Expires each owner's timers up to `now`.
pub fn expire(owners: &mut Owners, now: Time) {
    owners.fleet.admit(now);
    owners.propagate(now);
    owners.fleet.expire_absent_workers(now);
    owners.propagate(now);
    let (orphaned, used) = owners.holdings.orphan_bytes();
    owners.catalog.update_orphan_brake(orphaned, used, now);
    if owners.fleet.phase() != Phase::WarmingUp {
        owners.catalog.expire_orphans(now);
    }
    owners.reservations.expire(now);
    owners.propagate(now);

    let (delivery, mut context, ..) = owners.delivering();
    let Overdue { stalled, failed } = delivery.expire(&mut context, now);
    stalled.into_iter().for_each(|(chunk, at)| report::fetch_stalled(owners, chunk, at, now));
    failed.into_iter().for_each(|failure| report::fetch_failed(owners, failure, now));
    let is_clean = |worker| owners.holdings.copies().account(worker).dropping_mismatches == 0;
    owners.fleet.clear_through(owners.catalog.removals().generation(), is_clean);
    owners.propagate_with_copies(now);
}

pub fn plan(owners: &mut Owners, now: Time) -> PlanReport {
    let is_paused = owners.placement.constraints().is_paused();
    owners.demand.raise_counts(&owners.catalog, owners.fleet.roster(), is_paused);
    owners.propagate_with_copies(now);
    let report = placement::plan(&mut owners.planner());
    // Placement needs no notice of its own changes.
    owners.holdings.drain_changes(|changed| owners.delivery.follow_holdings(changed));
    owners.delivery.follow_plan();
    owners.fleet.note_plan();
    owners.propagate(now);
    report
}

fn next_plan(Owners { fleet, demand, placement, .. }: &Owners) -> Option<Time> {
    let has_other_work = demand.has_surge() || fleet.phase() == Phase::Recovering;
    placement.next_plan(has_other_work).filter(|_| fleet.phase().allows_plans())
}

fn reconcile(owners: &mut Owners, now: Time) {
    owners.propagate_with_copies(now);
    let (delivery, mut context, ..) = owners.delivering();
    let Reconciled { kept, emptied, has_freed_room } = delivery.reconcile(&mut context);
    if has_freed_room {
        owners.placement.retry_later(&owners.catalog, now);
    }
    for (chunk, worker) in kept {
        placement::keep(&mut owners.planner(), chunk, worker);
    }
    for chunk in emptied {
        if !owners.view().is_in_use(chunk) {
            owners.catalog.forget(chunk);
            owners.propagate(now);
        }
    }
}

fn hand_over(owners: &mut Owners, now: Time) {
    let (delivery, context, placement, _) = owners.delivering();
    let steps = delivery.hand_over(&context, placement, now);
    if steps.is_empty() {
        return;
    }
    for (worker, step) in steps {
        match step {
            Step::Update(leave) => owners.fleet.set_leave(worker, leave),
            Step::Release => owners.fleet.release(worker, now),
            Step::Refuse(rejection) => owners.fleet.close(worker, Err(rejection), now),
        }
    }
    owners.fleet.expire_absent_workers(now);
    reconcile(owners, now);
}

fn deliver(owners: &mut Owners, now: Time) {
    let epoch = owners.epoch;
    let asked = owners.spare_filters.advance(owners.fleet.workers(), &owners.config, now);
    let request = Delta { epoch, snapshot_spares: true, ..Delta::default() };
    let (delivery, mut context, _, released) = owners.delivering();
    let orders = delivery.deltas(&mut context, released, epoch, now);
    let deltas = asked.into_iter().map(|to| (to, request.clone())).chain(orders);
    owners.actions.extend(deltas.map(|(to, delta)| Action::Send(to, delta)));
}
