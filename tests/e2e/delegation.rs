//! Clusters that hand prefixes to other clusters.

use chunkherd::api::{self, AddChunksRequest, Chunk, router_service_client::RouterServiceClient};
use tonic::Code;

use crate::support::{Authority, Cluster, eventually};

const QUICK: [&str; 3] =
    ["placement.min_replicas=1", "placement.replication_factor=1", "membership.warm_up=0s"];

async fn delegate(parent: &mut Cluster, prefix: &str, address: String) {
    let datasets = format!(r#"[{{ prefix = "{prefix}", served_by = "{address}" }}]"#);
    parent.scheduler.command.env("CHUNKHERD_DATASETS", datasets);
    parent.scheduler.start().await;
}

async fn locate(cluster: &Cluster, id: &str) -> Result<usize, Code> {
    let mut request = api::LocateRequest::default();
    request.chunk_id = id.into();
    let answer = RouterServiceClient::new(cluster.connection()).locate(request).await;
    answer.map(|it| it.into_inner().replicas.len()).map_err(|status| status.code())
}

#[tokio::test]
async fn one_address_serves_two_levels_and_a_dead_cluster_costs_only_its_prefix() {
    let ids = ["own", "logs/new", "logs/old/a"];
    let (mut root, mut logs, mut old) =
        (Cluster::new(&QUICK), Cluster::new(&QUICK), Cluster::start(&QUICK).await);
    delegate(&mut logs, "logs/old/", old.scheduler.port.to_string()).await;
    delegate(&mut root, "logs/", logs.scheduler.port.to_string()).await;
    for cluster in [&mut root, &mut logs, &mut old] {
        ids.iter().for_each(|id| cluster.write(&format!("source/{id}"), id));
        cluster.add_workers(1, &[]).await;
    }
    root.cli(&["chunks", "import", "source"]).await.ok();
    for cluster in [&root, &logs, &old] {
        cluster.until("it has its one chunk", |it| (it.chunks, it.replicas) == (1, 1)).await;
    }

    let gateway = root.gateway(&["--retry-for", "1s"]).await;
    for id in ids {
        assert_eq!((gateway.read(id).await, locate(&root, id).await), (id.into(), Ok(1)));
        root.cli(&["explain", id]).await.ok();
    }
    assert_eq!(gateway.get("/chunks/logs/old/none").await.status(), 404);
    assert_eq!(locate(&root, "logs/old/none").await, Err(Code::NotFound));
    let chunks = vec![message!(Chunk { id: "logs/raw".into(), size_bytes: Some(1) })];
    let refusal = root.admin().add_chunks(message!(AddChunksRequest { chunks })).await.unwrap_err();
    assert!(refusal.message().contains(&logs.scheduler.port.to_string()), "{refusal}");

    root.cli(&["chunks", "remove", "--prefix", "logs/old/", "--yes"]).await.ok();
    old.until("the removal reaches it", |status| status.chunks == 0).await;
    old.scheduler.kill();
    old.workers[0].kill();
    let mut request = api::BatchLocateRequest::default();
    request.chunk_ids = ids.map(String::from).into();
    let answer = RouterServiceClient::new(root.connection()).batch_locate(request).await.unwrap();
    let found = answer.into_inner().locations.into_iter().map(|it| (it.replicas.len(), it.retry));
    assert_eq!(Vec::from_iter(found), [(1, false), (1, false), (0, true)]);
    assert_eq!(locate(&root, "logs/old/a").await, Err(Code::Unavailable));
    assert_eq!(gateway.get("/chunks/logs/old/a").await.status(), 503);
    assert_eq!(gateway.read("logs/new").await, b"logs/new");
    logs.until("status says so", |it| it.warnings.iter().any(|it| it.contains("logs/old/"))).await;
}

#[tokio::test]
async fn a_frozen_node_of_a_delegate_fails_no_lookup() {
    let (mut root, logs) = (Cluster::new(&QUICK), Cluster::start(&QUICK).await);
    let frozen = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let nodes = format!("{},{}", frozen.local_addr().unwrap(), logs.scheduler.port);
    delegate(&mut root, "logs/", nodes).await;
    assert_eq!(locate(&root, "logs/none").await, Err(Code::NotFound));
}

#[tokio::test]
async fn a_prefix_moves_with_no_failed_read() {
    let (mut root, mut logs) = (Cluster::start(&QUICK).await, Cluster::start(&QUICK).await);
    for cluster in [&mut root, &mut logs] {
        cluster.write("source/logs/a", "a");
        cluster.add_workers(1, &[]).await;
        cluster.cli(&["chunks", "import", "source"]).await.ok();
        cluster.until("it has the chunk", |status| status.replicas == 1).await;
    }
    let gateway = root.gateway(&[]).await;
    eventually("it has its table", async || gateway.get("/readyz").await.status() == 200).await;
    root.scheduler.kill();
    assert_eq!(gateway.read("logs/a").await, b"a");
    delegate(&mut root, "logs/", logs.scheduler.port.to_string()).await;
    eventually("the new owner serves it", async || {
        assert_eq!(gateway.read("logs/a").await, b"a");
        logs.workers[0].metric("chunkherd_worker_served_bytes_total").await > 0.0
    })
    .await;
    root.cli(&["chunks", "remove", "--prefix", "logs/", "--ignore-delegation", "--yes"]).await.ok();
    root.until("it has let go", |status| status.chunks == 0).await;
    assert_eq!((gateway.read("logs/a").await, locate(&root, "logs/a").await), ("a".into(), Ok(1)));
}

#[tokio::test]
async fn a_delegate_is_asked_over_tls_and_judges_the_callers_own_token() {
    const SECURE: [&str; 4] =
        ["tls.cert=node.pem", "tls.key=node.key", "tls.peer_ca=ca.pem", "auth.tokens_file=tokens"];
    let (both, root_only) = ("both-0123456789abcdef", "root-0123456789abcdef");
    let [mut root, mut logs] = [(); 2].map(|()| Cluster::new(&[&QUICK[..], &SECURE].concat()));
    let authority = Authority::create(&root.path("ca.pem"));
    std::fs::copy(root.path("ca.pem"), logs.path("ca.pem")).unwrap();
    root.write("tokens", format!("admin {both}\nadmin {root_only}\n"));
    logs.write("tokens", format!("admin {both}\n"));
    for cluster in [&mut root, &mut logs] {
        authority.issue(&cluster.path("node"));
        cluster.write("source/logs/a", "a");
        cluster.env.insert("CHUNKHERD_CA_CERT", "ca.pem".into());
        cluster.env.insert("CHUNKHERD_TOKEN", both.into());
    }
    logs.scheduler.start().await;
    logs.add_workers(1, &[]).await;
    delegate(&mut root, "logs/", logs.scheduler.port.to_string()).await;
    root.cli(&["chunks", "import", "source"]).await.ok();
    logs.until("it has the chunk", |status| status.replicas == 1).await;

    assert_eq!(locate(&root, "logs/a").await, Ok(1));
    assert_eq!(root.gateway(&[]).await.read("logs/a").await, b"a");
    root.env.insert("CHUNKHERD_TOKEN", root_only.into());
    assert_eq!(locate(&root, "logs/a").await, Err(Code::Unauthenticated));
}

#[tokio::test]
async fn a_loop_is_a_clear_error_everywhere() {
    let (mut one, mut other) = (Cluster::new(&QUICK), Cluster::new(&QUICK));
    delegate(&mut one, "x/", other.scheduler.port.to_string()).await;
    delegate(&mut other, "x/", one.scheduler.port.to_string()).await;
    assert_eq!(locate(&one, "x/a").await, Err(Code::FailedPrecondition));
    for command in [&["explain", "x/a"][..], &["chunks", "remove", "x/a"]] {
        assert!(one.cli(command).await.failed(1).contains("in a loop"));
    }
    let answer = one.gateway(&[]).await.get("/chunks/x/a").await;
    assert_eq!(answer.status(), 503);
    assert!(answer.text().await.unwrap().contains("in a loop"));
    one.until("status says so", |it| it.warnings.iter().any(|it| it.contains("in a loop"))).await;
}
