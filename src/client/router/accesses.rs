//! Tells the scheduler what a router has routed.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};
use tonic::Status;
use tracing::debug;

use super::Shared;
use crate::{
    api::{ReportAccessesRequest, ZoneCounts, router_service_client::RouterServiceClient},
    client::paging::page,
    routing::{SharedMeanCost, Usage},
};

const INTERVAL: Duration = Duration::from_secs(1);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) async fn report_regularly(shared: Arc<Shared>) {
    loop {
        sleep(INTERVAL).await;
        let following = *shared.following.borrow();
        if !following {
            // By the time the scheduler is back, these would tell of the past.
            shared.traffic.outcomes.take();
        } else if let Err(status) = report(&shared).await {
            debug!("cannot report accesses, keeping them: {}", status.message());
        }
    }
}

/// Accesses that aren't acknowledged go back to the counters. The rest is only a sample.
pub(super) async fn report(shared: &Shared) -> Result<(), Status> {
    let traffic = &shared.traffic;
    let (accesses, unlisted) = (traffic.take_accesses(), traffic.unlisted.take());
    let routes = shared.routes.load_full();
    let (table, mean_cost) = (&routes.table, &traffic.shuffle.mean_cost);
    let routed = accesses.resolve(table).into_iter();
    let mut unsent = routed.map(|(chunk, usage)| (table.id(chunk), usage)).chain(unlisted);
    let id = |worker| Some(routes.fleet.endpoint(worker)?.worker_id.clone());
    let mut choices = traffic.take_choices().into_iter().filter_map(|(at, it)| Some((id(at)?, it)));
    let outcomes = traffic.outcomes.take().into_iter();
    let mut outcomes = outcomes.filter_map(|(at, outcome)| Some(outcome.to_message(id(at)?)));
    let zoned = traffic
        .zone_counts
        .take()
        .into_iter()
        .filter(|&(_, chunk, _)| table.entry(chunk).is_routed());
    let mut zoned = zoned.filter_map(|(zone, chunk, count)| {
        Some((routes.fleet.zone_name(zone)?, table.id(chunk), count))
    });
    let mut probes = traffic.probes.take();
    let mut client = RouterServiceClient::new(shared.connection.clone());
    // An ID with a cost is in two maps.
    let bytes = |(id, usage): &(String, Usage)| id.len() << usize::from(usage.priced > 0);
    loop {
        let batch = page(&mut unsent, bytes);
        let (counts, costs) = counts_and_costs(&batch, mean_cost);
        let (first_choices, first_choice_costs) =
            counts_and_costs(&page(&mut choices, bytes), mean_cost);
        let request = ReportAccessesRequest {
            counts,
            costs,
            first_choices,
            first_choice_costs,
            outcomes: page(&mut outcomes, |outcome| outcome.worker_id.len()),
            zone_counts: by_zone(&page(&mut zoned, |(_, id, _)| id.len())),
            source_reads: traffic.source_reads.take(),
            probes: std::mem::take(&mut probes),
            contradicted_workers: traffic.contradicted.take().into_keys().collect(),
            unconfirmed_workers: traffic.unconfirmed.take().into_keys().collect(),
            source_changes: traffic.source_changes.take().into_values().collect(),
        };
        if request == ReportAccessesRequest::default() {
            return Ok(());
        }
        let late = |_| Err(Status::deadline_exceeded("the scheduler did not answer"));
        let call = timeout(CALL_TIMEOUT, client.report_accesses(request));
        if let Err(status) = call.await.unwrap_or_else(late) {
            for (id, usage) in batch.into_iter().chain(unsent) {
                routes.count(&id, usage, traffic);
            }
            return Err(status);
        }
    }
}

fn by_zone(counts: &[(&str, String, u64)]) -> Vec<ZoneCounts> {
    let of_zone = |counts: &[(&str, String, u64)]| ZoneCounts {
        zone: counts[0].0.into(),
        counts: counts.iter().map(|(_, id, count)| (id.clone(), *count)).collect(),
    };
    counts.chunk_by(|a, b| a.0 == b.0).map(of_zone).collect()
}

fn counts_and_costs(
    batch: &[(String, Usage)],
    mean_cost: &SharedMeanCost,
) -> (HashMap<String, u64>, HashMap<String, f64>) {
    // An object that has just been given a route was counted in two ways.
    let mut sums = HashMap::<&String, Usage>::with_capacity(batch.len());
    batch.iter().for_each(|(id, usage)| *sums.entry(id).or_default() += *usage);
    let counts = sums.iter().map(|(&id, usage)| (id.clone(), usage.queries));
    let costs = sums.iter().filter_map(|(&id, &usage)| Some((id.clone(), mean_cost.cost(usage)?)));
    (counts.collect(), costs.collect())
}
