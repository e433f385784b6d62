//! An operator's decisions, as the operations page walks through them.

use std::fs;

use serde_json::Value;

use super::{end_epoch, fleet, json};
use crate::support::{Cluster, examples, run};

async fn worker(cluster: &Cluster, id: &str) -> Value {
    json(cluster, &["workers", "list", "--prefix", id]).await["workers"][0].take()
}

async fn crash_and_restart(cluster: &mut Cluster) {
    cluster.scheduler.kill();
    cluster.scheduler.start().await;
}

#[tokio::test]
async fn a_drain_does_what_its_preview_said_and_outlasts_a_crash() {
    let mut cluster = fleet(&[], 4, 60).await;
    let held = worker(&cluster, "w3").await["copies"].take();
    let preview = json(&cluster, &["plan", "--remove", "w3"]).await;
    assert_eq!((&preview["fetches"], &preview["after"]["workers"]), (&held, &3.into()));
    assert_eq!(worker(&cluster, "w3").await["state"], "WORKER_STATE_SERVING");

    let said = cluster.cli(&["workers", "drain", "w3", "--wait"]).await.ok();
    assert_eq!(said, "Worker w3 is drained.\n");
    crash_and_restart(&mut cluster).await;
    assert_eq!(cluster.settle(4).await.replicas, 120);
    let drained = worker(&cluster, "w3").await;
    assert_eq!(
        (&drained["state"], &drained["copies"]),
        (&"WORKER_STATE_DRAINED".into(), &0.into())
    );

    cluster.cli(&["workers", "undrain", "w3"]).await.ok();
    cluster.cli(&["status", "--wait"]).await.ok();
    assert!(worker(&cluster, "w3").await["copies"].as_u64().unwrap() > 15);
}

#[tokio::test]
async fn a_drain_with_nowhere_to_go_keeps_the_copies_and_says_so() {
    let cluster = fleet(&["placement.min_replicas=1"], 1, 5).await;
    assert!(
        cluster.cli(&["plan", "--remove", "w0"]).await.failed(3).contains("5 chunks would lack")
    );
    let error =
        cluster.cli(&["workers", "drain", "w0", "--wait", "--timeout", "1s"]).await.failed(3);
    assert!(error.contains("w0 is draining, with 5 copies left"), "{error}");
    assert_eq!(cluster.replicas("part-0000").await, ["w0"]);
}

#[tokio::test]
async fn forgetting_a_dead_worker_repairs_at_once_and_outlasts_a_crash() {
    let mut cluster = fleet(&[], 4, 40).await;
    assert!(cluster.cli(&["workers", "forget", "w0"]).await.failed(1).contains("connected"));
    cluster.cli(&["workers", "forget", "w9"]).await.failed(4);
    cluster.workers[0].kill();
    assert!(cluster.settle(3).await.under_replicated_chunks > 0);
    assert!(cluster.cli(&["workers", "list"]).await.ok().contains("away"));

    cluster.cli(&["workers", "forget", "w0"]).await.ok();
    cluster.cli(&["status", "--wait"]).await.ok();
    crash_and_restart(&mut cluster).await;
    let status = cluster.settle(3).await;
    assert_eq!((status.replicas, status.away_workers), (80, 0));
}

#[tokio::test]
async fn a_pause_holds_a_newcomer_back_through_a_crash_until_resume() {
    let mut cluster = fleet(&[], 3, 60).await;
    cluster.cli(&["pause"]).await.ok();
    crash_and_restart(&mut cluster).await;
    cluster.settle(3).await;
    cluster.add_workers(1, &[]).await;
    cluster.settle(4).await;
    end_epoch(&cluster).await;
    assert!(cluster.settle(4).await.paused);
    assert_eq!(worker(&cluster, "w3").await["copies"], 0);

    cluster.cli(&["resume"]).await.ok();
    cluster.cli(&["status", "--wait"]).await.ok();
    assert!(worker(&cluster, "w3").await["copies"].as_u64().unwrap() > 15);
}

#[tokio::test]
async fn after_a_lost_data_directory_an_import_takes_back_the_orphans_and_a_release_the_rest() {
    let mut cluster = fleet(&["delivery.orphan_grace=0s"], 2, 10).await;
    cluster.scheduler.kill();
    fs::remove_dir_all(cluster.path("data")).unwrap();
    cluster.scheduler.start().await;
    assert_eq!(cluster.settle(2).await.orphan_chunks, 10);
    let status = cluster.cli(&["status"]).await;
    assert!(status.code == Some(3) && status.stdout.contains("orphans release"), "{status:?}");
    assert_eq!(json(&cluster, &["orphans", "list"]).await["chunks"].as_array().unwrap().len(), 10);

    (4..10).for_each(|n| fs::remove_file(cluster.path(&format!("source/part-000{n}"))).unwrap());
    cluster.cli(&["chunks", "import", "source"]).await.ok();
    assert_eq!(cluster.settle(2).await.replicas, 8);
    assert_eq!(cluster.workers[0].metric("chunkherd_worker_fetches_total").await, 10.0);

    assert_eq!(cluster.cli(&["orphans", "release"]).await.ok(), "Released 6 orphans.\n");
    crash_and_restart(&mut cluster).await;
    let status = cluster.settle(2).await;
    assert_eq!((status.orphan_chunks, status.used_bytes), (0, 8000));
}

#[tokio::test]
async fn a_full_fleet_says_so_and_the_preview_finds_what_fits() {
    let mut cluster = Cluster::start(&[]).await;
    // A copy of 1,000 bytes counts for 6,121, so this is room for 15.
    cluster.add_workers(2, &["--capacity", "95kB"]).await;
    cluster.settle(2).await;
    cluster.import_files(20, 1000).await;
    assert_eq!(cluster.settle(2).await.under_replicated_chunks, 10);
    cluster.cli(&["status"]).await.failed(3);
    assert_eq!(cluster.cli(&["chunks", "short"]).await.stdout.matches("part-").count(), 10);
    assert!(cluster.cli(&["plan"]).await.failed(3).contains("10 chunks would lack"));
    cluster.cli(&["plan", "--add-workers", "1", "--capacity", "35kB"]).await.failed(3);
    assert!(cluster.cli(&["plan", "--add-workers", "1"]).await.ok().contains("It fits."));

    cluster.add_workers(1, &["--capacity", "95kB"]).await;
    cluster.settle(3).await;
    assert_eq!(cluster.cli(&["chunks", "short"]).await.ok(), "No chunk is short of copies.\n");
}

#[tokio::test]
async fn a_dataset_has_its_own_copies_and_workers() {
    let datasets = "datasets=[{ prefix = 'part-000', min_replicas = 3, selector = { tier = 'ssd' } }, \
                    { prefix = 'part-0001', max_replicas = 1 }]";
    let mut cluster = Cluster::start(&[datasets]).await;
    cluster.add_workers(3, &["--label", "tier=ssd"]).await;
    cluster.add_workers(1, &[]).await;
    cluster.settle(4).await;
    cluster.import_files(11, 10).await;
    cluster.settle(4).await;
    assert_eq!(cluster.replicas("part-0000").await, ["w0", "w1", "w2"]);
    assert_eq!(cluster.replicas("part-0001").await.len(), 1);
    assert_eq!(cluster.replicas("part-0010").await.len(), 2);
}

#[tokio::test]
async fn every_command_of_the_operations_page_runs() {
    let mut cluster = fleet(&[], 5, 30).await;
    for command in examples("operations.md").concat().lines() {
        if command.contains("forget w0") {
            cluster.workers[0].kill();
            cluster.settle(4).await;
        }
        run(cluster.shell(command)).await.ok();
    }
}
