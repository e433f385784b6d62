//! Tells the scheduler what a router has routed.

use std::{sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};
use tonic::Status;
use tracing::debug;

use super::Shared;
use crate::{
    api::{ReportAccessesRequest, router_service_client::RouterServiceClient},
    client::paging::page,
};

const INTERVAL: Duration = Duration::from_secs(1);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) async fn report_regularly(shared: Arc<Shared>) {
    loop {
        sleep(INTERVAL).await;
        let following = *shared.following.borrow();
        if following && let Err(status) = report(&shared).await {
            debug!("cannot report accesses, keeping them: {}", status.message());
        }
    }
}

/// Accesses that aren't acknowledged go back to the counters. First choices are only for show, and
/// probes and contradictions are only a sample.
pub(super) async fn report(shared: &Shared) -> Result<(), Status> {
    let traffic = &shared.traffic;
    let (accesses, unlisted) = (traffic.take_accesses(), traffic.unlisted.take());
    let routes = shared.routes.load_full();
    let table = &routes.table;
    let routed = accesses.resolve(table).into_iter();
    let mut unsent =
        routed.map(|(chunk, count)| (table.id(chunk).to_owned(), count)).chain(unlisted);
    let mut choices = traffic.take_choices().into_iter().filter_map(|(worker, count)| {
        Some((routes.fleet.endpoint(worker)?.worker_id.clone(), count))
    });
    let mut probes = traffic.probes.take();
    let mut contradicted = traffic.contradicted.take();
    let mut client = RouterServiceClient::new(shared.connection.clone());
    loop {
        let batch = page(&mut unsent, |(id, _)| id.len());
        let first_choices = page(&mut choices, |(id, _)| id.len());
        let no_samples = probes.is_empty() && contradicted.is_empty();
        if batch.is_empty() && first_choices.is_empty() && no_samples {
            return Ok(());
        }
        let mut request = ReportAccessesRequest {
            first_choices: first_choices.into_iter().collect(),
            probes: std::mem::take(&mut probes),
            contradicted_workers: std::mem::take(&mut contradicted),
            ..ReportAccessesRequest::default()
        };
        // An object that has just been given a route was counted in both ways.
        for (id, count) in &batch {
            let sum = request.counts.entry(id.clone()).or_default();
            *sum = sum.saturating_add(*count);
        }
        let late = |_| Err(Status::deadline_exceeded("the scheduler did not answer"));
        let call = timeout(CALL_TIMEOUT, client.report_accesses(request));
        if let Err(status) = call.await.unwrap_or_else(late) {
            for (id, count) in batch.into_iter().chain(unsent) {
                routes.count(&id, count, traffic);
            }
            return Err(status);
        }
    }
}
