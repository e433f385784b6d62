//! The services on the gRPC port.

use std::sync::Arc;

use tonic::service::Routes;
use tonic_health::{
    ServingStatus,
    pb::health_server::{Health, HealthServer},
    server::HealthReporter,
};

use super::{error::ServeError, node::Node, router::service as router};
use crate::api::{
    self, admin_service_server as admin, backup_service_server as backup,
    reservation_service_server as reservation, worker_service_server as worker,
};

/// For health checks and reflection, which need no token.
const SMALL_MESSAGE_BYTES: usize = 4 << 10;

pub fn services(
    node: &Arc<Node>,
    health: HealthServer<impl Health>,
) -> Result<axum::Router, ServeError> {
    let limit = node.settings.limits.max_message_bytes();
    let shared = || Arc::clone(node);
    let admin = admin::AdminServiceServer::from_arc(shared()).max_decoding_message_size(limit);
    let backup = backup::BackupServiceServer::from_arc(shared()).max_decoding_message_size(limit);
    let worker = worker::WorkerServiceServer::from_arc(shared()).max_decoding_message_size(limit);
    let reservation =
        reservation::ReservationServiceServer::from_arc(shared()).max_decoding_message_size(limit);
    let for_the_leader =
        Routes::new(admin).add_service(backup).add_service(reservation).add_service(worker);
    let for_the_leader =
        Routes::from(for_the_leader.into_axum_router().route_layer(
            axum::middleware::from_fn_with_state(shared(), super::forward::to_leader),
        ));
    with_lookups(for_the_leader, node, health)
}

/// Adds the services that need no leader.
pub fn with_lookups(
    others: Routes,
    node: &Arc<Node>,
    health: HealthServer<impl Health>,
) -> Result<axum::Router, ServeError> {
    let limit = node.settings.limits.max_message_bytes();
    let router =
        router::RouterServiceServer::from_arc(Arc::clone(node)).max_decoding_message_size(limit);
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(api::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };

    let all = others
        .add_service(router)
        .add_service(health.max_decoding_message_size(SMALL_MESSAGE_BYTES))
        .add_service(reflection().build_v1()?.max_decoding_message_size(SMALL_MESSAGE_BYTES))
        .add_service(reflection().build_v1alpha()?.max_decoding_message_size(SMALL_MESSAGE_BYTES));
    Ok(all.prepare().into_axum_router())
}

/// Whether a call must not wait behind the workers' streams, or behind an import.
pub fn is_urgent(path: &str) -> bool {
    matches!(
        path,
        "/chunkherd.v1.RouterService/Locate"
            | "/chunkherd.v1.RouterService/BatchLocate"
            | "/grpc.health.v1.Health/Check"
    )
}

/// Keeps gRPC health in step with [`Node::readiness`], until the node stops.
pub async fn report_health(node: &Node, health: HealthReporter) {
    let report = async |status| {
        let names = [
            admin::SERVICE_NAME,
            backup::SERVICE_NAME,
            reservation::SERVICE_NAME,
            router::SERVICE_NAME,
            worker::SERVICE_NAME,
        ];
        for name in names.into_iter().chain([""]) {
            health.set_service_status(name, status).await;
        }
    };
    report(ServingStatus::NotServing).await;
    if node.stopping.run_until_cancelled(node.became_ready.cancelled()).await.is_some() {
        report(ServingStatus::Serving).await;
        node.stopping.cancelled().await;
        report(ServingStatus::NotServing).await;
    }
}
