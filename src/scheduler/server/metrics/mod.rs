//! The scheduler's metrics. `docs/metrics.md` lists them, and a test keeps it complete.

mod calls;

use std::{sync::Arc, time::Duration};

use prometheus_client::{
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::ConstGauge,
    },
    registry::Registry,
};
use tokio::time::timeout;

pub use self::calls::Calls;
use super::{
    history::History,
    node::{Node, Role},
};
use crate::{
    api::{Activity, GetStatusResponse},
    scheduler::core::placement::{Moves, Reason},
};

/// Half of the time that Prometheus gives a scrape by default.
const STATUS_TIMEOUT: Duration = Duration::from_secs(5);

/// The metrics that are computed for each scrape. Only a leader describes the cluster, so that sums over
/// the schedulers are right.
pub async fn sample(node: Arc<Node>) -> Registry {
    let mut registry = Registry::with_prefix("chunkherd");
    let mut leads = false;
    if let Role::Leader(leader) = node.role()
        && let Ok(Ok(status)) = timeout(STATUS_TIMEOUT, leader.status()).await
    {
        leads = true;
        let cluster = registry.sub_registry_with_prefix("cluster");
        describe_status(cluster, &status);
        describe_activity(cluster, status.activity.unwrap_or_default());
        describe_history(cluster, &leader.driver.history().lock());
    }
    let help = "1 while this scheduler is in charge, and its main loop answers";
    registry.register("scheduler_leader", help, ConstGauge::new(i64::from(leads)));
    registry
}

fn describe_status(registry: &mut Registry, status: &GetStatusResponse) {
    let short = status.under_replicated_chunks;
    let gauges = [
        ("epoch", "The number of the current epoch", status.epoch),
        ("connected_workers", "Workers that are connected", status.connected_workers.into()),
        ("away_workers", "Registered workers that are not connected", status.away_workers.into()),
        ("chunks", "Chunks in the catalog", status.chunks),
        ("catalog_bytes", "Size of one copy of every chunk", status.catalog_bytes),
        ("replicas", "Confirmed copies on connected workers", status.replicas),
        ("under_replicated_chunks", "Chunks below their minimum number of copies", short),
        ("unavailable_chunks", "Chunks with no replica", status.unavailable_chunks),
        ("failing_chunks", "Chunks whose last fetch failed", status.failing_chunks),
        ("orphan_chunks", "Chunks that workers hold and the catalog lacks", status.orphan_chunks),
        ("pending_fetches", "Copies that are planned and not confirmed", status.pending_fetches),
        ("pending_drops", "Copies that are yet to be dropped", status.pending_drops),
        ("used_bytes", "On the disks of the connected workers", status.used_bytes),
        ("warnings", "Warnings in the status", status.warnings.len() as u64),
        ("settled", "1 while nothing is left to move", status.settled.into()),
        ("ready", "1 while it has settled, and no chunk is short", status.ready.into()),
        ("paused", "1 while optional movement is paused", status.paused.into()),
        ("warming_up", "1 while it waits for workers after a start", status.warming_up.into()),
    ];
    let help = "The connected workers' mean utilization, where 1 is saturated";
    registry.register("utilization_ratio", help, ConstGauge::new(status.utilization));
    let capacity =
        status.capacity_bytes.map(|bytes| ("capacity_bytes", "Room on those disks", bytes));
    for (name, help, value) in gauges.into_iter().chain(capacity) {
        registry.register(name, help, ConstGauge::new(value as f64));
    }
}

fn describe_activity(registry: &mut Registry, activity: Activity) {
    let total = activity.total.unwrap_or_default();
    for (name, help, value) in [
        ("reads", "Reads that workers, or routers from the source, answered", total.reads),
        ("read_misses", "Reads that went to the source", total.misses),
        ("read_errors", "Reads that failed", total.errors),
        ("served_bytes", "Bytes sent to readers", total.served_bytes),
        ("source_bytes", "Bytes taken from the source", total.source_bytes),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    let seconds = ConstCounter::new(total.first_byte_micros as f64 / 1e6);
    registry.register(
        "first_byte_wait_seconds",
        "The sum of the reads' times to the first byte",
        seconds,
    );
    for (name, help, value) in [
        ("spares", "Spare copies on the connected workers", activity.spares),
        ("spare_bytes", "Size of those spares", activity.spare_bytes),
    ] {
        registry.register(name, help, ConstGauge::new(value as f64));
    }
}

fn describe_history(registry: &mut Registry, history: &History) {
    let last = history.epochs.back().cloned().unwrap_or_default();
    let help = "The most cost per weight on any worker over the mean, in the last epoch";
    registry.register("query_imbalance_ratio", help, ConstGauge::new(last.query_imbalance));
    let help = "The most bytes per weight on any worker over the mean, after the last epoch";
    registry.register("byte_imbalance_ratio", help, ConstGauge::new(last.byte_imbalance));
    let help = "Accesses in the epochs that have ended";
    registry.register("accesses", help, ConstCounter::new(history.accesses));

    let mut by_cause = |name, help, part: fn(Moves) -> u64| {
        let family = Family::<[(&str, &str); 1], Counter>::default();
        for reason in Reason::ALL {
            family
                .get_or_create(&[("cause", reason.name())])
                .inc_by(part(history.planned.by(reason)));
        }
        registry.register(name, help, family);
    };
    by_cause("planned_fetches", "Fetches planned in those epochs", |moves| moves.fetches);
    by_cause("planned_fetch_bytes", "Size of those fetches", |moves| moves.fetch_bytes);
    by_cause("planned_drops", "Drops planned in those epochs", |moves| moves.drops);
}
