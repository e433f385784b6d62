//! Which calls a standby passes on to the leader.
//!
//! Calls are forwarded as bytes, with the caller's own token, so a new RPC needs nothing here and
//! the leader checks each caller itself.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use tokio::time::timeout;
use tonic::{Status, metadata::MetadataMap};

use super::{
    error::Refusal,
    node::{Node, Role},
    upstream::FORWARDED,
};
use crate::api::{BatchLocateRequest, Location};

/// The longest that a forwarded lookup waits for the standby's own table, which is usually 25 ms behind.
const CATCH_UP: Duration = Duration::from_millis(200);

/// The middleware in front of every service that needs the leader.
pub async fn to_leader(State(node): State<Arc<Node>>, request: Request, next: Next) -> Response {
    match node.steady_role().await {
        Role::Standby(upstream) if !request.headers().contains_key(FORWARDED) => {
            upstream.forward(request).await.unwrap_or_else(Status::into_http)
        }
        Role::Starting if !node.stopping.is_cancelled() => {
            Status::from(Refusal::Starting).into_http()
        }
        _ => next.run(request).await,
    }
}

/// The leader's answers, or none if it can't be asked. A standby's table lags, so only the leader
/// may say that a chunk is not in the catalog.
pub async fn ask_leader(
    node: &Node,
    caller: &MetadataMap,
    request: BatchLocateRequest,
) -> Vec<Location> {
    match node.role() {
        Role::Standby(upstream) if !caller.contains_key(FORWARDED) => {
            let ids = request.chunk_ids.clone();
            let answers = upstream.locate(request, node.settings.limits.max_message_bytes()).await;
            let _ = timeout(CATCH_UP, catch_up(node, &ids, &answers)).await;
            answers
        }
        _ => Vec::new(),
    }
}

/// Waits until this node's table has as many replicas as `answers`, so that it can repeat them if the
/// leader dies.
async fn catch_up(node: &Node, ids: &[String], answers: &[Location]) {
    let has_caught_up = |(): &()| {
        let tables = node.tables.load();
        let replicas = |id: &str| {
            let routes = &tables.latest()?.routes;
            // Another cluster's chunk never comes into this table.
            let elsewhere = routes.fleet.delegated_dataset(id).map(|_| usize::MAX);
            elsewhere.or_else(|| Some(routes.replicas(routes.table.find(id)?).count()))
        };
        ids.iter().zip(answers).all(|(id, it)| replicas(id).unwrap_or(0) >= it.replicas.len())
    };
    let _ = node.tables.changes().wait_for(has_caught_up).await;
}
