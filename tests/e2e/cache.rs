//! Cache mode, with real workers and the gateway.

use std::collections::BTreeMap;

use chunkherd::api::{
    GetSurvivalCurveRequest, LocateRequest, LocateResponse,
    router_service_client::RouterServiceClient,
};
use futures::future::join_all;

use crate::support::{Cluster, Node, eventually, http, noise};

const SIZE: usize = 10_000;
/// Each worker has room for 20 objects, each of which takes three blocks of 4 KiB.
const SMALL_DISK: [&str; 2] = ["--capacity", "240KiB"];

/// `lake/` is on demand, and nothing else is set for it.
async fn start(workers: usize, flags: &[&str]) -> (Cluster, Node) {
    let mut cluster = Cluster::new(&["cache.snapshot_interval=1s"]);
    let datasets = r#"[{ prefix = "lake/", on_demand = true }]"#;
    cluster.scheduler.command.env("CHUNKHERD_DATASETS", datasets);
    cluster.scheduler.start().await;
    cluster.add_workers(workers, flags).await;
    cluster.settle(workers as u32).await;
    let gateway = cluster.gateway(&[]).await;
    (cluster, gateway)
}

/// Puts objects in the source, and tells nobody.
fn objects(cluster: &Cluster, folder: &str, count: u64) -> BTreeMap<String, Vec<u8>> {
    let objects: BTreeMap<_, _> =
        (0..count).map(|n| (format!("lake/{folder}/{n}"), noise(n, SIZE))).collect();
    objects.iter().for_each(|(id, content)| cluster.write(&format!("source/{id}"), content));
    objects
}

async fn read_all(gateway: &Node, objects: &BTreeMap<String, Vec<u8>>) {
    for (id, content) in objects {
        assert!(gateway.read(id).await == *content, "{id}");
    }
}

/// One metric, over all workers.
async fn total(workers: &[Node], name: &str) -> usize {
    let name = format!("chunkherd_worker_{name}");
    join_all(workers.iter().map(|worker| worker.metric(&name))).await.iter().sum::<f64>() as usize
}

async fn downloads(cluster: &Cluster) -> usize {
    total(&cluster.workers, "downloaded_bytes_total").await / SIZE
}

async fn peek(cluster: &Cluster, id: &str) -> LocateResponse {
    let request = message!(LocateRequest { chunk_id: id.into(), peek: true });
    RouterServiceClient::new(cluster.connection()).locate(request).await.unwrap().into_inner()
}

#[tokio::test]
async fn an_object_is_read_through_once_and_earns_a_planned_copy_without_another_download() {
    let (cluster, gateway) = start(3, &[]).await;
    let (other_gateway, objects) = (cluster.gateway(&[]).await, objects(&cluster, "a", 1));
    let gateways = [&gateway, &other_gateway];
    join_all(gateways.iter().cycle().take(8).map(|gateway| read_all(gateway, &objects))).await;
    assert_eq!(downloads(&cluster).await, 1);

    cluster.write("source/private", "not under the prefix");
    for id in ["lake/missing", "lake/a/", "private", "lake%2F..%2Fprivate"] {
        assert_eq!(gateway.get(&format!("/chunks/{id}")).await.status(), 404, "{id}");
    }
    assert_eq!(cluster.workers[0].get("/chunks/private").await.status(), 404);

    let first = peek(&cluster, "lake/a/0").await.read_through.unwrap().worker_id;
    eventually("it has a replica", async || {
        read_all(&gateway, &objects).await;
        cluster.replicas("lake/a/0").await.contains(&first)
    })
    .await;
    assert_eq!(
        cluster.workers[first[1..].parse::<usize>().unwrap()]
            .metric("chunkherd_worker_downloaded_bytes_total")
            .await,
        SIZE as f64
    );
}

#[tokio::test]
async fn spares_are_found_after_joins_and_the_status_page_plots_their_survival() {
    let (mut cluster, gateway) = start(1, &[]).await;
    let objects = objects(&cluster, "a", 20);
    read_all(&gateway, &objects).await;
    cluster.add_workers(2, &[]).await;
    cluster.settle(3).await;
    for id in objects.keys() {
        eventually("it is hinted", async || !peek(&cluster, id).await.spares.is_empty()).await;
    }
    let gateway = cluster.gateway(&[]).await;
    read_all(&gateway, &objects).await;
    assert_eq!(downloads(&cluster).await, 20);

    eventually("the probes are counted", async || {
        let curve =
            cluster.admin().get_survival_curve(message!(GetSurvivalCurveRequest {})).await.unwrap();
        curve.get_ref().points.iter().map(|point| point.probes).sum::<f64>() > 19.0
    })
    .await;
    let page = http().get(format!("http://{}/", cluster.http)).send().await.unwrap();
    assert!(page.text().await.unwrap().contains("almost always last"));
}

#[tokio::test]
async fn a_job_with_a_reservation_misses_nothing_after_a_scan_and_a_restart() {
    let (mut cluster, gateway) = start(3, &SMALL_DISK).await;
    let (job, scan) = (objects(&cluster, "job", 20), objects(&cluster, "scan", 120));
    // The others are taken to be of the size of this one, until workers have measured them.
    cluster.write("first.csv", format!("id,size_bytes\nlake/job/0,{SIZE}\n"));
    cluster.cli(&["reserve", "first.csv", "--for", "2h"]).await.ok();
    cluster.write("job.txt", job.keys().map(|id| format!("{id}\n")).collect::<String>());
    cluster.cli(&["reserve", "job.txt", "--for", "2h", "--wait"]).await.ok();
    assert_eq!(downloads(&cluster).await, 20);

    cluster.scheduler.kill();
    cluster.scheduler.start().await;
    cluster.settle(3).await;
    read_all(&gateway, &scan).await;
    for worker in cluster.workers.chunks(1) {
        let used = total(worker, "held_bytes").await + total(worker, "spare_bytes").await;
        assert!((19 * SIZE..=20 * SIZE).contains(&used), "{used}");
    }
    let before = downloads(&cluster).await;
    read_all(&gateway, &job).await;
    assert_eq!(downloads(&cluster).await, before);
}

#[tokio::test]
async fn a_dropped_chunk_comes_back_for_free_and_a_removed_one_is_gone_even_from_an_away_worker() {
    let (mut cluster, _) = start(2, &[]).await;
    let files = cluster.import_files(30, SIZE).await;
    cluster.settle(2).await;
    cluster.add_workers(1, &[]).await;
    cluster.settle(3).await;
    assert!(total(&cluster.workers, "spares").await > 10);

    let before = downloads(&cluster).await;
    cluster.cli(&["workers", "drain", "w2"]).await.ok();
    cluster.settle(3).await;
    assert_eq!(downloads(&cluster).await, before);

    cluster.cli(&["workers", "undrain", "w2"]).await.ok();
    cluster.settle(3).await;
    for worker in cluster.workers[..2].chunks(1) {
        assert!(total(worker, "spares").await > 0);
    }
    cluster.workers[0].kill();
    let chunk_ids = files.into_keys().collect();
    cluster
        .admin()
        .remove_chunks(message!(chunkherd::api::RemoveChunksRequest { chunk_ids }))
        .await
        .unwrap();
    cluster.workers[0].start().await;
    eventually("every disk is empty", async || {
        let files = walkdir::WalkDir::new(cluster.path("")).into_iter().flatten();
        !files.into_iter().any(|file| file.path().extension().is_some_and(|it| it == "copy"))
    })
    .await;
}

#[tokio::test]
async fn a_worker_with_an_empty_mount_causes_no_404() {
    let (mut cluster, _) = start(1, &[]).await;
    let objects = objects(&cluster, "a", 20);
    std::fs::create_dir(cluster.path("unmounted")).unwrap();
    cluster.source = "unmounted".into();
    cluster.add_workers(1, &[]).await;
    cluster.settle(2).await;
    let gateway = cluster.gateway(&[]).await;
    read_all(&gateway, &objects).await;
    assert!(gateway.metric("chunkherd_gateway_retries_total").await > 0.0);
    assert_eq!(gateway.get("/chunks/lake/missing").await.status(), 404);
}

#[tokio::test]
async fn a_drain_says_what_it_loses_and_no_read_comes_after_it() {
    let (cluster, gateway) = start(2, &[]).await;
    let objects = objects(&cluster, "day", 20);
    read_all(&gateway, &objects).await;
    let is_counted = async || {
        let plan = cluster.cli(&["plan", "--remove", "w0"]).await.ok();
        plan.contains("KiB of cached spares will be lost")
    };
    eventually("the spares are reported", is_counted).await;
    let drain = cluster.cli(&["workers", "drain", "w0", "--wait"]).await;
    assert!(drain.stderr.contains("KiB of cached spares will be lost"), "{drain:?}");
    let served = total(&cluster.workers[..1], "served_bytes_total").await;
    read_all(&gateway, &objects).await;
    assert_eq!(total(&cluster.workers[..1], "served_bytes_total").await, served);
}
