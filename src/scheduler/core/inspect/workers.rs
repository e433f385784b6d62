//! The fleet, worker by worker, and how evenly it is used.

use std::ops::Bound;

use super::view::{View, saturate};
use crate::{
    api::{WorkerState, WorkerStatus},
    routing::table::WorkerIx,
    scheduler::core::{
        fleet::{Tier, Worker},
        holdings::Account,
    },
};

/// The workers from `start` on, in order of ID. `loads` are by worker index.
pub fn worker_statuses<'a>(
    view: &'a View,
    start: Bound<&str>,
    loads: &'a [f64],
) -> impl Iterator<Item = WorkerStatus> + use<'a> {
    let all_load: f64 = view.fleet.workers().iter().map(|(at, _)| load(loads, at)).sum();
    let all_weight: f64 = view.fleet.workers().iter().map(|(at, _)| query_weight(view, at)).sum();
    view.fleet.workers().by_id().range::<str, _>((start, Bound::Unbounded)).map(move |(id, &at)| {
        let (worker, account) = (&view.fleet.workers()[at], view.plan().account(at));
        WorkerStatus {
            worker_id: id.clone(),
            address: worker.hello.address.clone(),
            zone: worker.hello.zone.clone(),
            labels: worker.hello.labels.clone().into_iter().collect(),
            weight: view.plan().member(at).weight,
            capacity_bytes: worker.hello.capacity_bytes,
            state: state(worker, account).into(),
            drained: worker.drained,
            used_bytes: saturate(account.used.bytes),
            copies: account.replicas,
            query_share: ratio(load(loads, at), all_load),
            fair_share: ratio(query_weight(view, at), all_weight),
            utilization: worker.utilization,
            pending_fetches: account.fetches,
            pending_drops: account.drops,
            activity: None,
            unwell_reason: worker
                .health
                .why_unwell()
                .map(|why| why.to_string())
                .unwrap_or_default(),
        }
    })
}

/// The highest load per unit of weight, over the mean. Ignores workers that should get no queries.
pub fn query_imbalance(view: &View, loads: &[f64]) -> f64 {
    imbalance(view.fleet.workers().iter().map(|(at, _)| (load(loads, at), query_weight(view, at))))
}

/// The highest planned bytes per unit of weight, over the mean.
pub fn byte_imbalance(view: &View) -> f64 {
    let weight = |at| view.plan().member(at).weight;
    imbalance(
        undrained_workers(view)
            .map(|at| (view.plan().account(at).planned.bytes as f64, weight(at))),
    )
}

/// The workers that the plan may leave copies on.
pub fn undrained_workers(view: &View) -> impl Iterator<Item = WorkerIx> {
    let members = view.fleet.roster().members();
    let staying = members.filter(|(_, member)| member.tier != Tier::Draining);
    staying.map(|(at, _)| at).filter(|&at| view.fleet.workers()[at].registered)
}

/// The worker's weight, or zero if it should get no queries.
fn query_weight(view: &View, at: WorkerIx) -> f64 {
    let serves = view.fleet.workers()[at].is_routable() && !view.fleet.workers()[at].drained;
    if serves { view.plan().member(at).weight } else { 0.0 }
}

fn state(worker: &Worker, account: &Account) -> WorkerState {
    match (worker.session(), worker.serving_session()) {
        (None, _) => WorkerState::Away,
        (_, None) => WorkerState::Joining,
        _ if worker.leave().is_some() => WorkerState::Leaving,
        _ if !worker.drained => WorkerState::Serving,
        // Orphans don't delay a drain. Copies in their drop delay do.
        _ if account.replicas + account.drops > 0 || worker.draining_until.is_some() => {
            WorkerState::Draining
        }
        _ => WorkerState::Drained,
    }
}

fn load(loads: &[f64], worker: WorkerIx) -> f64 {
    loads.get(worker.index()).copied().unwrap_or(0.0)
}

/// The peak over the mean of amount per weight. Ignores pairs of zero weight.
fn imbalance(loads: impl Iterator<Item = (f64, f64)>) -> f64 {
    let (mut peak, mut amounts, mut weights) = (0.0, 0.0, 0.0);
    for (amount, weight) in loads.filter(|&(_, weight)| weight > 0.0) {
        (peak, amounts, weights) =
            (f64::max(peak, amount / weight), amounts + amount, weights + weight);
    }
    ratio(peak * weights, amounts)
}

pub fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}
