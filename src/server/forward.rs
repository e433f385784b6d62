//! Which calls a standby passes on to the leader.
//!
//! Calls are forwarded as bytes, with the caller's own token, so a new RPC needs nothing here and
//! the leader checks each caller itself.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use tonic::{Status, metadata::MetadataMap};

use super::{
    error::Refusal,
    node::{Node, Role},
    upstream::FORWARDED,
};
use crate::api::{BatchLocateRequest, Location};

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
            upstream.locate(request, node.settings.limits.max_message_bytes()).await
        }
        _ => Vec::new(),
    }
}
