//! What operators see, steer, secure and deploy.

mod deploy;
mod limits;
mod metrics;
mod page;
mod roles;
mod seeing;
mod steering;
mod tls;
mod waiting;

use chunkherd::{
    api::{
        Hello, Inventory, LocateRequest, RunEpochRequest, SubscribeRequest, SubscribeResponse,
        router_service_client::RouterServiceClient, subscribe_request::Kind,
        worker_service_client::WorkerServiceClient,
    },
    client::Connection,
};
use serde_json::Value;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Status, Streaming};

use crate::support::{Cluster, chunks};

/// For tests whose workers are bare streams, which send no heartbeat.
const NO_HEARTBEATS: &str = "membership.heartbeat_timeout=1h";

/// A settled cluster of real workers, with chunks of 1,000 bytes from `part-0000` on.
async fn fleet(settings: &[&str], workers: u32, chunks: u64) -> Cluster {
    let mut cluster = Cluster::start(settings).await;
    cluster.add_workers(workers as usize, &["--capacity", "1MB"]).await;
    cluster.settle(workers).await;
    cluster.import_files(chunks, 1000).await;
    cluster.settle(workers).await;
    cluster
}

/// What a command that must succeed prints with `--json`.
async fn json(cluster: &Cluster, args: &[&str]) -> Value {
    serde_json::from_str(&cluster.cli(&[args, &["--json"]].concat()).await.ok()).unwrap()
}

async fn locate(cluster: &Cluster, id: &str, times: usize) {
    let mut router = RouterServiceClient::new(cluster.connection());
    for _ in 0..times {
        router.locate(message!(LocateRequest { chunk_id: id.into() })).await.unwrap();
    }
}

async fn end_epoch(cluster: &Cluster) {
    cluster.admin().run_epoch(RunEpochRequest::default()).await.unwrap();
}

fn hello(id: &str) -> Hello {
    message!(Hello { worker_id: id.into(), address: "127.0.0.1:1".into() })
}

/// A worker's stream, which stays open until this is dropped.
#[derive(Debug)]
struct Subscription {
    responses: Streaming<SubscribeResponse>,
    _requests: mpsc::UnboundedSender<SubscribeRequest>,
}

async fn subscribe(connection: &Connection, said: Vec<Kind>) -> Result<Subscription, Status> {
    let (requests, queued) = mpsc::unbounded_channel();
    said.into_iter()
        .for_each(|kind| requests.send(message!(SubscribeRequest { kind: Some(kind) })).unwrap());
    let mut client = WorkerServiceClient::new(connection.clone());
    let responses = client.subscribe(UnboundedReceiverStream::new(queued)).await?.into_inner();
    Ok(Subscription { responses, _requests: requests })
}

/// A worker that holds nothing and fetches nothing, once it has been welcomed.
async fn join(connection: &Connection, hello: Hello) -> Result<Subscription, Status> {
    let inventory = Kind::Inventory(message!(Inventory { last: true }));
    let mut subscription = subscribe(connection, vec![Kind::Hello(hello), inventory]).await?;
    subscription.responses.message().await?.expect("a welcome");
    Ok(subscription)
}
