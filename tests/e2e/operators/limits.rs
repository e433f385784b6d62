//! Past a limit, the caller is told which, and everyone else carries on.

use std::fmt::Debug;

use chunkherd::api::{
    AddChunksRequest, GetStatusRequest, Inventory, admin_service_client::AdminServiceClient,
    subscribe_request::Kind,
};
use tokio::{io::AsyncReadExt, net::TcpStream, time::timeout};
use tonic::{Code, Status};

use super::{NO_HEARTBEATS, chunks, hello, join, subscribe};
use crate::support::{Cluster, PATIENCE, eventually};

async fn limited(setting: &str) -> Cluster {
    let cluster = Cluster::start(&[setting, NO_HEARTBEATS]).await;
    cluster.settle(0).await;
    cluster
}

#[track_caller]
fn assert_past(limit: &str, outcome: Result<impl Debug, Status>) {
    let status = outcome.unwrap_err();
    assert!(
        status.code() == Code::ResourceExhausted && status.message().contains(limit),
        "{status}"
    );
}

/// How a worker's stream ends once it has said this much.
async fn ending(cluster: &Cluster, said: Vec<Kind>) -> Result<(), Status> {
    let mut stream = subscribe(&cluster.connection(), said).await?;
    while timeout(PATIENCE, stream.responses.message()).await.unwrap()?.is_some() {}
    Ok(())
}

fn holding(count: usize) -> Vec<Kind> {
    let inventory = message!(Inventory { chunks: chunks(0..count), last: true });
    vec![Kind::Hello(hello("big")), Kind::Inventory(inventory)]
}

#[tokio::test]
async fn message_size() {
    let cluster = limited("limits.max_message_size=4KiB").await;
    let mut admin = cluster.admin();
    let too_many = message!(AddChunksRequest { chunks: chunks(0..1000) });
    assert_past("limits.max_message_size", admin.add_chunks(too_many).await);
    assert_past("limits.max_message_size", ending(&cluster, holding(1000)).await);
    admin.add_chunks(message!(AddChunksRequest { chunks: chunks(0..100) })).await.unwrap();
}

#[tokio::test]
async fn connections() {
    let cluster = Cluster::start(&["limits.max_connections=2"]).await;
    let mut admitted = [cluster.admin(), cluster.admin()];
    for admin in &mut admitted {
        // The connection that found the port open may still have its place.
        eventually("there is room", async || {
            *admin = cluster.admin();
            admin.get_status(message!(GetStatusRequest {})).await.is_ok()
        })
        .await;
    }
    assert_past(
        "limits.max_connections",
        cluster.admin().get_status(message!(GetStatusRequest {})).await,
    );
    let [mut staying, leaving] = admitted;
    staying.get_status(message!(GetStatusRequest {})).await.unwrap();
    drop(leaving);
    eventually("its place is free", async || cluster.cli(&["status"]).await.code == Some(0)).await;
}

#[tokio::test]
async fn streams() {
    let cluster = limited("limits.max_streams=2").await;
    let connection = cluster.connection();
    let first = join(&connection, hello("w1")).await.unwrap();
    let _second = join(&connection, hello("w2")).await.unwrap();
    let mut admin = AdminServiceClient::new(connection);
    assert_past("limits.max_streams", admin.get_status(message!(GetStatusRequest {})).await);
    cluster.settle(2).await;
    drop(first);
    eventually("its place is free", async || {
        admin.get_status(message!(GetStatusRequest {})).await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn workers() {
    let cluster = limited("limits.max_workers=1").await;
    let _first = join(&cluster.connection(), hello("w1")).await.unwrap();
    assert_past("limits.max_workers", join(&cluster.connection(), hello("w2")).await);
    let _again = join(&cluster.connection(), hello("w1")).await.unwrap();
    cluster.settle(1).await;
}

#[tokio::test]
async fn catalog_size() {
    let cluster = limited("limits.max_chunks=10").await;
    let add = async |ids| {
        cluster.admin().add_chunks(message!(AddChunksRequest { chunks: chunks(ids) })).await
    };
    add(0..8).await.unwrap();
    assert_past("limits.max_chunks", add(8..11).await);
    assert_eq!(add(0..10).await.unwrap().get_ref().added, 2);
}

#[tokio::test]
async fn inventory_size() {
    let cluster = limited("limits.max_inventory=10").await;
    assert_past("limits.max_inventory", ending(&cluster, holding(11)).await);
    let _within = subscribe(&cluster.connection(), holding(10)).await.unwrap();
    cluster.until("it is connected", |status| status.connected_workers == 1).await;
}

#[tokio::test]
async fn labels() {
    let cluster = limited("limits.max_labels=2").await;
    let with = |count| {
        let mut hello = hello("w");
        hello.labels = (0..count).map(|n| (format!("label-{n}"), "set".into())).collect();
        hello
    };
    assert_past("limits.max_labels", join(&cluster.connection(), with(3)).await);
    join(&cluster.connection(), with(2)).await.unwrap();
}

#[tokio::test]
async fn time_to_say_hello() {
    let cluster = limited("limits.hello_timeout=2s").await;
    let mut silent = TcpStream::connect(cluster.scheduler.port.to_string()).await.unwrap();
    let status = ending(&cluster, Vec::new()).await.unwrap_err();
    assert_eq!(status.code(), Code::DeadlineExceeded);
    assert!(status.message().contains("limits.hello_timeout"), "{status}");
    timeout(PATIENCE, silent.read_to_end(&mut Vec::new())).await.unwrap().unwrap();
}
