//! The fleet, worker by worker, and how evenly it is used.

use std::ops::Bound;

use crate::{
    api::{WorkerState, WorkerStatus},
    cluster::{Cluster, status::saturate, worker::Worker},
    planner::{Account, Standing},
    table::WorkerIx,
};

impl Cluster {
    /// The workers from `start` on, in order of ID. `queries` are first choices, by worker index.
    pub fn worker_statuses<'a>(
        &'a self,
        start: Bound<&str>,
        queries: &'a [u64],
    ) -> impl Iterator<Item = WorkerStatus> + use<'a> {
        let all_queries: f64 = self.workers.iter().map(|(at, _)| count(queries, at)).sum();
        let all_weight: f64 = self.workers.iter().map(|(at, _)| self.entitlement(at)).sum();
        self.workers.by_id().range::<str, _>((start, Bound::Unbounded)).map(move |(id, &at)| {
            let (worker, account) = (&self.workers[at], self.planner.account(at));
            WorkerStatus {
                worker_id: id.clone(),
                address: worker.hello.address.clone(),
                zone: worker.hello.zone.clone(),
                labels: worker.hello.labels.clone().into_iter().collect(),
                weight: self.planner.roster().member(at).weight,
                capacity_bytes: worker.hello.capacity_bytes,
                state: state(worker, account).into(),
                drained: worker.drained,
                used_bytes: saturate(account.used),
                copies: account.replicas,
                query_share: ratio(count(queries, at), all_queries),
                fair_share: ratio(self.entitlement(at), all_weight),
                utilization: worker.utilization,
                pending_fetches: account.fetches,
                pending_drops: account.drops,
            }
        })
    }

    /// The most of `queries` per unit of weight on any worker that should get some, over the mean.
    pub fn query_imbalance(&self, queries: &[u64]) -> f64 {
        imbalance(self.workers.iter().map(|(at, _)| (count(queries, at), self.entitlement(at))))
    }

    /// The same for planned bytes.
    pub fn byte_imbalance(&self) -> f64 {
        let weight = |at| self.planner.roster().member(at).weight;
        imbalance(self.keepers().map(|at| (self.planner.account(at).planned() as f64, weight(at))))
    }

    /// The workers that the plan may leave copies on.
    pub(super) fn keepers(&self) -> impl Iterator<Item = WorkerIx> {
        let members = self.planner.roster().members();
        let staying = members.filter(|(_, member)| member.standing != Standing::Draining);
        staying.map(|(at, _)| at).filter(|&at| self.workers[at].registered)
    }

    /// The worker's weight, or zero if it should get no queries.
    fn entitlement(&self, at: WorkerIx) -> f64 {
        let serves = self.workers[at].is_routable() && !self.workers[at].drained;
        if serves { self.planner.roster().member(at).weight } else { 0.0 }
    }
}

fn state(worker: &Worker, account: &Account) -> WorkerState {
    match (worker.session(), worker.service()) {
        (None, _) => WorkerState::Away,
        (_, None) => WorkerState::Joining,
        _ if worker.leaving().is_some() => WorkerState::Leaving,
        _ if !worker.drained => WorkerState::Serving,
        // Orphans don't hold it back. Copies that are waiting out the drop delay do.
        _ if account.replicas + account.drops > 0 => WorkerState::Draining,
        _ => WorkerState::Drained,
    }
}

fn count(queries: &[u64], worker: WorkerIx) -> f64 {
    queries.get(worker.index()).map_or(0.0, |&count| count as f64)
}

/// Takes amounts with their weights, and leaves out those of no weight.
fn imbalance(loads: impl Iterator<Item = (f64, f64)>) -> f64 {
    let (mut peak, mut amounts, mut weights) = (0.0, 0.0, 0.0);
    for (amount, weight) in loads.filter(|&(_, weight)| weight > 0.0) {
        (peak, amounts, weights) =
            (f64::max(peak, amount / weight), amounts + amount, weights + weight);
    }
    ratio(peak * weights, amounts)
}

/// Zero where there is no whole.
pub(super) fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}
