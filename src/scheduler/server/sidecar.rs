//! A router as a process beside its callers: a standby that never leads, and `/locate/ID` for proxies.

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    extract::State,
    response::{IntoResponse, Response},
    routing::any,
};
use http::{HeaderValue, StatusCode, Uri, header::RETRY_AFTER};
use percent_encoding::percent_decode_str;
use prost::Message;
use serde_json::{Value, json};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::{Code, Request, Status, service::Routes};
use tower::Layer;

use super::{
    access, error::ServeError, grpc, node::Node, router::service::RouterService, upstream,
};
use crate::{
    api::{BatchLocateRequest, BatchLocateResponse, Endpoint, LocateRequest, LocateResponse},
    client::Connection,
    net::{auth::AuthLayer, listener::Listener, probes},
    routing::Target,
    scheduler::settings::Settings,
    source::enclosing_folders,
};

const PREFIX: &str = "/locate/";
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// Serves until `stop`. `zone` is that of the lookups which name none. `auth` is the HTTP port's.
pub async fn run(
    connection: Connection,
    zone: String,
    [grpc, http]: [Listener; 2],
    auth: AuthLayer,
    stop: CancellationToken,
) -> Result<(), ServeError> {
    let mut node = Node::new(Settings::default())?;
    (node.zone, node.stopping) = (zone, stop.clone());
    let node = Arc::new(node);
    let (router, relay) = upstream::follow(&node, connection, stop.clone());
    let (health, health_service) = tonic_health::server::health_reporter();
    let services = grpc::with_lookups(Routes::default(), &node, health_service)?;

    let (mut registry, probed, sampled) = (probes::registry(), Arc::clone(&node), router.clone());
    grpc.budget().register(&mut registry);
    let connected = probes::Sampled::new(move || sampled.is_connected().into());
    registry.register(
        "router_connected",
        "1 while its route table is being kept current",
        connected,
    );
    let lookups =
        axum::Router::new().route("/locate/{*id}", any(locate)).with_state(Arc::clone(&node));
    let routes = lookups.merge(probes::routes(registry, move || probed.readiness()));

    tracing::info!(grpc = %grpc.address(), http = http.url(), "serving");
    let first_table = async {
        let _ = node.tables.changes().wait_for(|()| node.tables.load().whole.is_some()).await;
        node.became_ready.cancel();
    };
    tokio::join!(
        stop.run_until_cancelled(futures::future::join(relay, first_table)),
        grpc::report_health(&node, health),
        grpc.serve(auth.with_policy(access::grpc).layer(services), stop.clone()),
        http.serve(auth.layer(routes), stop.clone()),
    );
    // A scheduler that is down can do without the last second's accesses.
    let _ = timeout(FLUSH_TIMEOUT, router.flush()).await;
    Ok(())
}

async fn locate(State(node): State<Arc<Node>>, uri: Uri) -> Response {
    let Ok(path) =
        percent_decode_str(uri.path().strip_prefix(PREFIX).unwrap_or_default()).decode_utf8()
    else {
        return (StatusCode::BAD_REQUEST, "the path is not UTF-8\n").into_response();
    };
    let unavailable = |why: &str| {
        (StatusCode::SERVICE_UNAVAILABLE, [(RETRY_AFTER, "1")], format!("{why}\n")).into_response()
    };
    let LocateResponse { replicas, fallbacks, read_through, epoch, .. } =
        match locate_path(&node, &path).await {
            Ok(found) => found,
            Err(status) if matches!(status.code(), Code::NotFound | Code::InvalidArgument) => {
                return (StatusCode::NOT_FOUND, format!("{}\n", status.message())).into_response();
            }
            Err(status) => return unavailable(status.message()),
        };
    let first = replicas.first().or(read_through.as_ref());
    let Some(address) = first.and_then(|it| HeaderValue::from_str(&it.address).ok()) else {
        return unavailable("no worker has the chunk");
    };
    let all = |workers: &[Endpoint]| Value::from_iter(workers.iter().map(to_json));
    let found = json!({ "replicas": all(&replicas), "fallbacks": all(&fallbacks), "read_through": read_through.as_ref().map(to_json), "epoch": epoch });
    ([("chunkherd-worker", address)], Json(found)).into_response()
}

/// Locates the chunk that `path` names, or the folder of the catalog that it lies in.
async fn locate_path(node: &Node, path: &str) -> Result<LocateResponse, Status> {
    let locate = async |id: &str| {
        let request = LocateRequest { chunk_id: id.into(), ..Default::default() };
        Ok::<_, Status>(node.locate(Request::new(request)).await?.into_inner())
    };
    let is_routed = |id: &&str| {
        let tables = node.tables.load();
        tables.latest().is_some_and(|it| matches!(it.routes.resolve(id), Some(Target::Routed(_))))
    };
    let routed = std::iter::once(path).chain(enclosing_folders(path)).find(is_routed);
    let absence = match locate(routed.unwrap_or(path)).await {
        Err(status) if status.code() == Code::NotFound && path.contains('/') => status,
        outcome => return outcome,
    };
    // The table may lack the folder: it lags, and has none of another cluster's.
    let chunk_ids = enclosing_folders(path).map(String::from).collect();
    let peek = BatchLocateRequest { chunk_ids, peek: true, ..Default::default() };
    let found = node.batch_locate(Request::new(peek)).await?.into_inner();
    let found = BatchLocateResponse::decode(found.0).unwrap_or_default().locations;
    let folder = enclosing_folders(path).zip(found).find(|(_, it)| it.found || it.retry);
    locate(folder.ok_or(absence)?.0).await
}

fn to_json(Endpoint { worker_id, address, zone, .. }: &Endpoint) -> Value {
    json!({ "worker_id": worker_id, "address": address, "zone": zone })
}
