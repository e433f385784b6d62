//! The dry run: applies the proposed changes to a snapshot, and runs the real planner on it.

use std::collections::BTreeMap;

use super::{Cluster, advance, command::Command, epoch::EpochSummary, owners::Owners};
use crate::{
    api::{
        Hello, Inventory, NewWorkers, PreviewPlanRequest, PreviewPlanResponse, id::BadField,
        subscribe_request::Kind,
    },
    routing::table::DatasetIx,
    scheduler::core::{
        fleet::{Phase, Workers},
        inspect::{self, View},
        placement::PlanReport,
        policy::{Policy, Rejection, Time},
    },
};

/// On full disks each plan can free room for the next. A preview runs at most this many more.
const MAX_ROUNDS: usize = 8;
/// A preview may plan twice the current copies, or this many extra if that is more.
const MIN_EXTRA_COPIES: u64 = 1_000_000;

/// The cluster at one moment, to be read or experimented on away from its own thread. It lacks
/// what only a running cluster needs: sessions' queues, timers, bids and the index of reservations.
pub struct Snapshot(pub(super) Cluster);

impl Snapshot {
    pub fn view(&self) -> View<'_> {
        self.0.view()
    }

    pub fn plan(&mut self, now: Time) -> PlanReport {
        advance::plan(&mut self.0.owners, now)
    }

    pub fn end_epoch(mut self, now: Time) -> EpochSummary {
        self.0.end_epoch(now)
    }

    /// What ending the epoch would do, after the changes in `request`.
    pub fn preview(
        self,
        request: PreviewPlanRequest,
        now: Time,
    ) -> Result<PreviewPlanResponse, Rejection> {
        let mut cluster = self.0;
        if cluster.view().fleet.phase() == Phase::WarmingUp {
            return Err(Rejection::WarmingUp);
        }
        check_size(&cluster.view(), &request)?;
        let before = inspect::outline(&cluster.view());
        add_workers(&mut cluster, &request.add_workers, now)?;
        for id in request.remove_worker_ids {
            cluster.execute(Command::Drain(id), now)?;
        }
        if let Some(factor) = request.replication_factor {
            cluster.owners.demand.set_replication_factor(&cluster.owners.catalog, factor);
        }
        let mut change = cluster.end_epoch(now).plan;
        for _ in 0..MAX_ROUNDS {
            let Some(further) = plan_as_if_delivered(&mut cluster.owners, now) else { break };
            change += &further;
        }
        let after = inspect::outline(&cluster.view());
        Ok(PreviewPlanResponse {
            fetches: change.fetches(),
            fetch_bytes: change.fetch_bytes(),
            drops: change.drops(),
            before: Some(before),
            fits: after.short_chunks == 0,
            after: Some(after),
            movements: inspect::movements(&change),
            ..PreviewPlanResponse::default()
        })
    }
}

/// Assumes that the plan was carried out, and plans again if that frees room for blocked copies.
fn plan_as_if_delivered(owners: &mut Owners, now: Time) -> Option<PlanReport> {
    let Owners { catalog, holdings, demand, placement, .. } = owners;
    let minimum = |chunk| demand.want(chunk, catalog.entry(chunk)).minimum;
    if !placement.is_blocked() || !holdings.suppose_delivered(catalog, minimum) {
        return None;
    }
    placement.retry();
    Some(advance::plan(owners, now))
}

/// Rejects a preview that would take too much memory or time.
fn check_size(view: &View, request: &PreviewPlanRequest) -> Result<(), Rejection> {
    let mut policy = view.config.policy.clone();
    let (least, most) =
        (f64::from(policy.datasets[0].min_replicas), f64::from(Policy::MAX_REPLICAS));
    if let Some(factor) = request.replication_factor {
        if !(least..=most).contains(&factor) {
            let problem = format!("must be from min_replicas ({least}) to {most}");
            return Err(BadField::new("replication_factor", problem).into());
        }
        policy.replication_factor = factor;
    }
    let added = request.add_workers.iter().map(|kind| u64::from(kind.count));
    let workers = added.fold(view.fleet.workers().len() as u64, u64::saturating_add);
    let copies_under = |policy: &Policy| -> u64 {
        let base = |dataset: usize| u64::from(policy.base(DatasetIx(dataset as u8)));
        let totals = view.catalog.totals().iter().enumerate();
        totals.map(|(dataset, totals)| totals.chunks * base(dataset).min(workers)).sum()
    };
    let (present, copies) = (copies_under(&view.config.policy), copies_under(&policy));
    let limit = present + present.max(MIN_EXTRA_COPIES);
    if copies > limit { Err(Rejection::PreviewTooLarge { copies, limit }) } else { Ok(()) }
}

fn add_workers(cluster: &mut Cluster, kinds: &[NewWorkers], now: Time) -> Result<(), Rejection> {
    let models = models(cluster.view().fleet.workers());
    let (mut models, mut ids) =
        (models.iter().cycle(), (1..).map(|number| format!("new-{number}")));
    for (index, kind) in kinds.iter().enumerate() {
        // `connect` ends this at the limit on workers, whatever the count.
        for _ in 0..kind.count {
            let fleet = cluster.view().fleet;
            let id =
                ids.find(|id| fleet.workers().find(id).is_none() && !fleet.drained().contains(id));
            let hello = resembling(
                models.next().cloned().unwrap_or_default(),
                kind,
                id.unwrap_or_default(),
            );
            let session = cluster.connect(hello, now).map_err(|rejection| match rejection {
                Rejection::Invalid(bad) => bad.within("add_workers", index).into(),
                other => other,
            })?;
            let empty = Inventory { last: true, ..Inventory::default() };
            cluster.receive(session, Kind::Inventory(empty), now)?;
        }
    }
    Ok(())
}

/// The undrained workers, ordered so that every prefix has the zones in proportion.
fn models(workers: &Workers) -> Vec<Hello> {
    let mut by_zone = BTreeMap::<_, Vec<_>>::new();
    for worker in workers.by_id().values().map(|&at| &workers[at]) {
        if !worker.drained {
            by_zone.entry(&worker.hello.zone).or_default().push(&*worker.hello);
        }
    }
    let mut spread = Vec::new();
    for zone in by_zone.values() {
        let place = |index| (index as f64 + 0.5) / zone.len() as f64;
        spread.extend(zone.iter().enumerate().map(|(index, &hello)| (place(index), hello)));
    }
    spread.sort_by(|a, b| a.0.total_cmp(&b.0));
    spread.into_iter().map(|(_, hello)| hello.clone()).collect()
}

/// `model`, overridden by the fields that `kind` sets.
fn resembling(model: Hello, kind: &NewWorkers, worker_id: String) -> Hello {
    let labels = Some(kind.labels.clone()).filter(|labels| !labels.is_empty());
    Hello {
        worker_id,
        capacity_bytes: kind.capacity_bytes.or(model.capacity_bytes),
        weight: kind.weight.or(model.weight),
        zone: kind.zone.clone().unwrap_or(model.zone),
        labels: labels.map_or(model.labels, |labels| labels.into_iter().collect()),
        ..model
    }
}
