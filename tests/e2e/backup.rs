//! `chunkherd backup` and `restore`. The move between stores is in `availability`.

use std::{fs, process::Stdio};

use chunkherd::api::{AddChunksRequest, DrainWorkerRequest, RunEpochRequest};

use crate::support::{Cluster, catalog, chunks, noise, run};

#[tokio::test]
async fn a_backup_brings_back_a_lost_data_directory_under_live_workers() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.add_workers(3, &[]).await;
    let files = cluster.import_files(30, 100).await;
    cluster.settle(3).await;
    cluster
        .admin()
        .drain_worker(message!(DrainWorkerRequest { worker_id: "w2".into() }))
        .await
        .unwrap();
    cluster.admin().run_epoch(RunEpochRequest::default()).await.unwrap();
    let before = cluster.settle(3).await;
    assert!(cluster.cli(&["backup", "herd.backup"]).await.ok().contains("30 chunks"));

    cluster.scheduler.kill();
    fs::remove_dir_all(cluster.path("data")).unwrap();
    // A download would fail from here on, so whatever has its copies has kept them.
    fs::remove_dir_all(cluster.path("source")).unwrap();
    cluster.scheduler.start().await;
    assert_eq!(cluster.settle(3).await.orphan_chunks, 30);

    assert_eq!(cluster.cli(&["restore", "herd.backup"]).await.ok(), "Restored 30 chunks.\n");
    let mut after = cluster.settle(3).await;
    after.activity = before.activity;
    assert_eq!(after, before);
    for id in files.keys() {
        assert_eq!(cluster.replicas(id).await, ["w0", "w1"]);
    }
}

#[tokio::test]
async fn a_restore_changes_nothing_unless_the_backup_is_whole_and_the_catalog_may_go() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.settle(0).await;
    let add = async |cluster: &Cluster, ids: &[String]| {
        cluster
            .admin()
            .add_chunks(message!(AddChunksRequest { chunks: chunks(ids) }))
            .await
            .unwrap();
    };
    // Several entries' worth.
    let ids: Vec<_> = (0..3000).map(|seed| hex::encode(noise(seed, 500))).collect();
    add(&cluster, &ids).await;
    cluster.cli(&["backup", "good"]).await.ok();
    add(&cluster, &["later".into()]).await;

    let good = fs::read(cluster.path("good")).unwrap();
    let changed = |at: usize| [&good[..at], &[good[at] ^ 2], &good[at + 1..]].concat();
    for (content, expected) in [
        (vec![], "not a file that `chunkherd backup` wrote"),
        (b"id,size\na,1\n".to_vec(), "not a file that `chunkherd backup` wrote"),
        (good[..good.len() - 16].to_vec(), "cut short"),
        (changed(good.len() / 2), "damaged"),
        (changed(17), "newer"),
    ] {
        cluster.write("bad", content);
        let error = cluster.cli(&["restore", "bad", "--replace"]).await.failed(1);
        assert!(error.contains(expected), "{error}");
    }
    assert!(cluster.cli(&["restore", "missing"]).await.failed(1).contains("cannot read missing"));
    assert!(cluster.cli(&["restore", "source"]).await.failed(1).contains("cannot read source"));
    assert!(cluster.cli(&["restore", "good"]).await.failed(1).contains("--replace"));
    assert_eq!(cluster.settle(0).await.chunks, 3001);

    let mut piped = cluster.command(&["restore", "-", "--replace"]);
    piped.stdin(Stdio::from(fs::File::open(cluster.path("good")).unwrap()));
    run(piped).await.ok();
    cluster.scheduler.kill();
    cluster.cli(&["backup", "good"]).await.failed(5);
    assert!(fs::read(cluster.path("good")).unwrap() == good);
    cluster.scheduler.start().await;
    cluster.settle(0).await;
    assert!(catalog(cluster.connection()).await == ids.into_iter().collect());
}
