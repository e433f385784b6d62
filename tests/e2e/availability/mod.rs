//! Several schedulers on a real etcd. `--nocapture` prints how long each failover took.

mod etcd;
mod load;
mod security;
mod service;

use std::time::Instant;

use chunkherd::api::{
    AddChunksRequest, LocateRequest, admin_service_client::AdminServiceClient,
    router_service_client::RouterServiceClient,
};
use nix::sys::signal::Signal;
use tonic::Code;

pub use self::etcd::Etcd;
use self::service::{Service, connect, scheduler, settle};
use crate::support::{Cluster, catalog, chunks, eventually, http};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn fault_30_a_killed_leader_costs_no_write_no_lookup_and_no_move() {
    let mut service = Service::start().await;
    let (old, fault) = (service.leader(), Instant::now());
    service.nodes[old.node].kill();
    service.succession(&old, "a kill", fault).await;
    service.recovers().await;
    service.nodes[old.node].start().await;
    service.verify().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn a_frozen_leader_wakes_as_a_standby() {
    let service = Service::start().await;
    let (old, fault) = (service.leader(), Instant::now());
    service.nodes[old.node].signal(Signal::SIGSTOP);
    service.succession(&old, "a freeze", fault).await;
    // It wakes while workers and routers are still on their streams to it.
    let written = || service.record.lock().unwrap().acknowledged.len();
    let before = written();
    eventually("the new leader takes a write", async || written() > before).await;
    service.nodes[old.node].signal(Signal::SIGCONT);
    service.verify().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn a_leader_that_is_cut_off_from_etcd_gives_way() {
    let service = Service::start().await;
    let (old, fault) = (service.leader(), Instant::now());
    service.wires[old.node].set_cut(true);
    assert_ne!(service.succession(&old, "a cut", fault).await.node, old.node);
    service.recovers().await;
    service.wires[old.node].set_cut(false);
    service.verify().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn etcd_loses_each_member_in_turn_and_then_all() {
    let mut service = Service::start().await;
    for member in 0..3 {
        service.etcd.members[member].kill();
        service.recovers().await;
        service.etcd.members[member].start().await;
    }
    println!("{} tenures so far", service.record.lock().unwrap().tenures.len());

    let old = service.leader();
    service.etcd.members.iter_mut().for_each(|member| member.kill());
    for node in &service.nodes {
        let mut admin = AdminServiceClient::new(connect([node]));
        eventually("it says that it has lost etcd", async || {
            let write = message!(AddChunksRequest { chunks: chunks(["refused"]) });
            let refusal = admin.add_chunks(write).await.unwrap_err();
            assert_eq!(refusal.code(), Code::Unavailable, "{refusal}");
            refusal.message().contains("no leader") && refusal.message().contains("etcd")
        })
        .await;
        let lookup = message!(LocateRequest { chunk_id: "settled/0".into() });
        let found = RouterServiceClient::new(connect([node])).locate(lookup).await.unwrap();
        assert_eq!(found.get_ref().replicas.len(), 2);
    }
    let back = Instant::now();
    for member in &mut service.etcd.members {
        member.start().await;
    }
    service.succession(&old, "etcd's return", back).await;
    service.verify().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn the_schedulers_restart_one_by_one() {
    let mut service = Service::start().await;
    for node in 0..3 {
        let (old, fault) = (service.leader(), Instant::now());
        assert!(service.nodes[node].stop().await.success());
        if old.node == node {
            service.succession(&old, "a clean stop", fault).await;
        }
        service.nodes[node].start().await;
        service.recovers().await;
    }
    service.verify().await;
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_backup_moves_a_catalog_from_one_node_to_several_and_back() {
    let single = Cluster::start(&[]).await;
    single.settle(0).await;
    let ids: Vec<_> = (0..50_000).map(|number| format!("blocks/{number:060}")).collect();
    single.admin().add_chunks(message!(AddChunksRequest { chunks: chunks(&ids) })).await.unwrap();
    single.cli(&["backup", "one"]).await.ok();

    let etcd = Etcd::start(&single.path(""), 1, "http", &[]).await;
    let mut nodes = [(); 2].map(|()| scheduler(&etcd.members[0].port.to_string()));
    for node in &mut nodes {
        node.start().await;
        settle(connect([&*node]), 0).await;
    }
    let standby = nodes[1].port.to_string();
    single.cli(&["restore", "one", "--scheduler", &standby]).await.ok();
    let more = message!(AddChunksRequest { chunks: chunks(["more"]) });
    let mut admin = AdminServiceClient::new(connect(&nodes));
    eventually("a write goes through", async || admin.add_chunks(more.clone()).await.is_ok()).await;
    settle(connect([&nodes[1]]), 0).await;
    single.cli(&["backup", "two", "--scheduler", &standby]).await.ok();

    single.cli(&["restore", "two", "--replace"]).await.ok();
    assert!(catalog(single.connection()).await == ids.into_iter().chain(["more".into()]).collect());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn every_scheduler_shows_the_status_page_and_only_the_leader_the_clusters_metrics() {
    let service = Service::start().await;
    for (at, node) in service.nodes.iter().enumerate() {
        eventually("it is ready", async || node.log().contains(" http=")).await;
        let log = node.log();
        let url = log.split_once(" http=").unwrap().1.split_whitespace().next().unwrap();
        let text = async |path| {
            http().get(format!("{url}{path}")).send().await.unwrap().text().await.unwrap()
        };
        assert!(text("/").await.contains("Hottest chunks"));
        let (leads, metrics) = (at == service.leader().node, text("/metrics").await);
        assert!(metrics.contains(&format!("\nchunkherd_scheduler_leader {}", u8::from(leads))));
        assert_eq!(metrics.contains("chunkherd_cluster_"), leads);
    }
}
