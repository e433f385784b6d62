//! Tells the scheduler what a router has routed.

use std::{sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};
use tonic::Status;
use tracing::debug;

use super::Shared;
use crate::{
    client::paging::page,
    proto::{ReportAccessesRequest, router_service_client::RouterServiceClient},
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

/// Accesses that aren't acknowledged go back to the counters. First choices are only for show.
pub(super) async fn report(shared: &Shared) -> Result<(), Status> {
    let accesses = shared.traffic.take_accesses();
    let routes = shared.routes.load_full();
    let table = &routes.table;
    let mut unsent = accesses.into_iter().filter(|&(chunk, _)| table.entry(chunk).in_catalog());
    let mut choices = shared.traffic.take_choices().into_iter().filter_map(|(worker, count)| {
        Some((routes.fleet.endpoint(worker)?.worker_id.clone(), count))
    });
    let mut client = RouterServiceClient::new(shared.connection.clone());
    loop {
        let batch = page(&mut unsent, |&(chunk, _)| table.id(chunk).len());
        let first_choices = page(&mut choices, |(id, _)| id.len());
        if batch.is_empty() && first_choices.is_empty() {
            return Ok(());
        }
        let counts = batch.iter().map(|&(chunk, count)| (table.id(chunk).to_owned(), count));
        let call = client.report_accesses(ReportAccessesRequest {
            counts: counts.collect(),
            first_choices: first_choices.into_iter().collect(),
        });
        let late = |_| Err(Status::deadline_exceeded("the scheduler did not answer"));
        if let Err(status) = timeout(CALL_TIMEOUT, call).await.unwrap_or_else(late) {
            batch.into_iter().chain(unsent).for_each(|(chunk, n)| shared.traffic.count(chunk, n));
            return Err(status);
        }
    }
}
