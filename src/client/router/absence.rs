//! Asks the scheduler about IDs that a router's table lacks, since any table lags.

use std::time::Duration;

use tokio::time::timeout;
use tonic::Status;

use super::Shared;
use crate::api::{BatchLocateRequest, Location, router_service_client::RouterServiceClient};

/// A flood of unknown IDs waits for these places, and doesn't reach the scheduler all at once.
pub(super) const CALLS_AT_ONCE: usize = 64;
/// It includes the wait for a place.
const CALL_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) async fn confirm(shared: &Shared, ids: &[&str]) -> Result<bool, Status> {
    let request = BatchLocateRequest {
        chunk_ids: ids.iter().map(|&id| id.to_owned()).collect(),
        max_replicas: Some(0),
        // With no fallback there is no `read_through`, which tells an on-demand object from a chunk.
        max_fallbacks: Some(1),
        peek: true,
        ..BatchLocateRequest::default()
    };
    let call = async {
        let _place = shared.confirmations.acquire().await;
        RouterServiceClient::new(shared.connection.clone()).batch_locate(request).await
    };
    let late = |_| Status::deadline_exceeded("the scheduler did not answer");
    let locations = timeout(CALL_TIMEOUT, call).await.map_err(late)??.into_inner().locations;

    let routes = shared.routes.load();
    let is_absent = |(id, location): (&&str, &Location)| {
        let on_demand = location.read_through.is_some() && routes.resolve(id).is_some();
        !location.found || on_demand
    };
    Ok(locations.len() == ids.len() && ids.iter().zip(&locations).all(is_absent))
}
