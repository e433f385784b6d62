//! The cluster's state in figures.

use super::{
    view::{View, saturate},
    warnings::warnings,
    workers::{byte_imbalance, ratio, undrained_workers},
};
use crate::{
    api::{GetStatusResponse, Movement, PlanOutline},
    scheduler::core::{fleet::Phase, placement::PlanReport},
};

/// Takes O(workers + failing, stalled and changed chunks).
pub fn status(view: &View) -> GetStatusResponse {
    let (total, shortages) = (view.catalog.total(), view.delivery.shortages());
    let mut status = GetStatusResponse {
        epoch: view.epoch,
        chunks: total.chunks,
        catalog_bytes: saturate(total.bytes),
        under_replicated_chunks: shortages.short.len() as u64,
        unavailable_chunks: shortages.unavailable.len() as u64,
        orphan_chunks: view.catalog.orphans().len() as u64,
        failing_chunks: view.delivery.backoffs().chunks().len() as u64,
        paused: view.placement.constraints().is_paused(),
        warming_up: view.fleet.phase() == Phase::WarmingUp,
        capacity_bytes: Some(0),
        ..GetStatusResponse::default()
    };
    let (mut outgoing, mut weight) = (0, 0.0);
    for (at, worker) in view.fleet.workers().iter() {
        status.away_workers += u32::from(worker.is_away());
        if worker.is_serving() {
            let account = view.plan().account(at);
            status.connected_workers += 1;
            status.replicas += if worker.is_routable() { account.replicas } else { 0 };
            status.pending_fetches += account.fetches;
            status.pending_drops += account.drops;
            outgoing += account.outgoing;
            weight += view.plan().member(at).weight;
            status.utilization += view.plan().member(at).weight * worker.utilization;
            status.used_bytes = status.used_bytes.saturating_add(saturate(account.used.bytes));
            let capacities = status.capacity_bytes.zip(worker.hello.capacity_bytes);
            status.capacity_bytes = capacities.map(|(sum, one)| sum.saturating_add(one));
        }
    }
    if status.pending_fetches == 0 && is_at_rest(view) {
        // No fetch will replace the outgoing copies, so they stay. A warning says why.
        status.pending_drops -= outgoing;
        status.settled = status.pending_drops == 0;
    }
    (status.ready, status.utilization) = (status.is_ready(), ratio(status.utilization, weight));
    status.warnings = warnings(view, &status);
    status
}

fn is_at_rest(view: &View) -> bool {
    view.plan_is_current()
        && !view.placement.will_retry()
        && view.holdings.copies().changed().is_empty()
        && !view.delivery.has_due_work()
        && !view.delivery.is_measuring()
        && !view.fleet.workers().iter().any(|(_, w)| w.has_listed() || w.leave().is_some())
}

/// The plan as it will be once it has been carried out.
pub fn outline(view: &View) -> PlanOutline {
    let mut outline = PlanOutline {
        capacity_bytes: Some(0),
        byte_imbalance: byte_imbalance(view),
        ..PlanOutline::default()
    };
    for at in undrained_workers(view) {
        let (bytes, capacity) = (
            saturate(view.plan().account(at).planned.bytes),
            view.fleet.workers()[at].hello.capacity_bytes,
        );
        outline.workers += 1;
        outline.bytes = outline.bytes.saturating_add(bytes);
        outline.capacity_bytes =
            outline.capacity_bytes.zip(capacity).map(|(sum, one)| sum.saturating_add(one));
        outline.fullest_disk =
            outline.fullest_disk.max(ratio(bytes as f64, capacity.unwrap_or(0) as f64));
    }
    for (chunk, entry) in view.catalog.listed() {
        let copies = view.plan().planned(chunk).count()
            + usize::from(view.placement.constraints().presumed(chunk));
        let missing = usize::from(view.plan().want(chunk).minimum).saturating_sub(copies) as u64;
        outline.copies += copies as u64;
        outline.short_chunks += u64::from(missing > 0);
        outline.missing_bytes =
            outline.missing_bytes.saturating_add(missing.saturating_mul(entry.size));
    }
    outline
}

pub fn movements(report: &PlanReport) -> Vec<Movement> {
    let movements = report.movements().map(|(reason, moves)| Movement {
        reason: reason.name().to_owned(),
        fetches: moves.fetches,
        fetch_bytes: moves.fetch_bytes,
        drops: moves.drops,
    });
    movements.collect()
}
