//! A source goes in, and its bytes come out of workers and the gateway, whatever fails meanwhile.

use std::{cell::Cell, collections::BTreeMap, fs, process::Command};

use nix::sys::signal::Signal;

use crate::support::{Bucket, Cluster, Node, eventually, noise, run};

type Files = BTreeMap<String, Vec<u8>>;

const ONE_COPY: [&str; 2] = ["placement.min_replicas=1", "placement.replication_factor=1"];

async fn read_all(server: &Node, files: &Files) {
    for (id, content) in files {
        assert!(server.read(id).await == *content, "{id} has the wrong bytes");
    }
}

/// The gateway has no source, so every byte comes from a worker.
async fn read_through_failures(mut cluster: Cluster, files: Files) {
    cluster.add_workers(4, &[]).await;
    cluster.settle(4).await;
    let gateway = cluster.gateway(&["--retry-for", "60s"]).await;

    let passes = Cell::new(0);
    let reading = async {
        loop {
            read_all(&gateway, &files).await;
            passes.set(passes.get() + 1);
        }
    };
    let a_whole_pass = async || {
        let wanted = passes.get() + 2;
        eventually("everything is read again", async || passes.get() >= wanted).await;
    };
    let failures = async {
        a_whole_pass().await;
        cluster.workers[0].kill();
        a_whole_pass().await;

        assert!(cluster.workers[1].stop().await.success());
        a_whole_pass().await;
        cluster.workers[1].start().await;
        cluster.settle(3).await;

        cluster.scheduler.kill();
        a_whole_pass().await;
        cluster.workers[2].kill();
        cluster.workers[2].start().await;
        a_whole_pass().await;

        cluster.scheduler.start().await;
        assert_eq!(cluster.settle(3).await.unavailable_chunks, 0);
        let following = async || gateway.metric("chunkherd_gateway_connected").await == 1.0;
        eventually("the gateway follows the scheduler again", following).await;
        a_whole_pass().await;
    };
    tokio::select! {
        () = reading => {}
        () = failures => {}
    }
    assert_eq!(cluster.workers[2].metric("chunkherd_worker_downloaded_bytes_total").await, 0.0);
}

#[tokio::test]
async fn a_directory_is_read_back_while_workers_and_the_scheduler_fail() {
    let cluster = Cluster::start(&["membership.warm_up=8s"]).await;
    let files = cluster.import_files(30, 50_000).await;
    read_through_failures(cluster, files).await;
}

#[tokio::test]
#[ignore = "needs moto_server"]
async fn a_bucket_is_read_back_while_workers_and_the_scheduler_fail() {
    let (bucket, mut cluster) =
        (Bucket::start().await, Cluster::start(&["membership.warm_up=8s"]).await);
    bucket.serve(&mut cluster);
    let sized =
        (0..30).map(|n| (format!("day={}/part {n}+é%.bin", n % 3), noise(n, n.pow(4) as usize)));
    let files: Files = sized.collect();
    for (id, content) in &files {
        bucket.put(id, content.as_slice()).await;
    }
    let imported = cluster.cli(&["chunks", "import", &cluster.source, "--sha256"]).await.ok();
    assert!(imported.contains("30 added"), "{imported}");
    read_through_failures(cluster, files).await;
}

#[tokio::test]
#[ignore = "needs python3 with duckdb and duckdb-extension-httpfs"]
async fn duckdb_reads_parquet_through_the_gateway_by_ranges() {
    let duckdb = async |sql: &str| {
        let mut python = Command::new("python3");
        python.args(["tests/e2e/duckdb_query.py", sql]);
        run(python).await.ok()
    };
    let mut cluster = Cluster::start(&[]).await;
    let file = cluster.path("source/t.parquet");
    let rows = "select range as n, md5(range::text) as digest from range(500000)";
    duckdb(&format!("copy ({rows}) to '{}' (row_group_size 20000)", file.display())).await;
    cluster.cli(&["chunks", "import", "source"]).await.ok();
    cluster.add_workers(2, &[]).await;
    cluster.settle(2).await;
    let gateway = cluster.gateway(&[]).await;

    let url = gateway.url("/chunks/t.parquet");
    let found = duckdb(&format!("select digest from '{url}' where n = 123456")).await;
    assert_eq!(found.trim(), "[('e10adc3949ba59abbe56e057f20f883e',)]");
    let served = gateway.metric("chunkherd_gateway_served_bytes_total").await;
    assert!(0.0 < served && served < fs::metadata(file).unwrap().len() as f64 / 10.0, "{served}");
}

#[tokio::test]
async fn a_frozen_worker_costs_a_retry() {
    let mut cluster = Cluster::start(&["membership.heartbeat_timeout=1h"]).await;
    let files = cluster.import_files(10, 1000).await;
    cluster.add_workers(2, &[]).await;
    cluster.settle(2).await;
    let gateway = cluster.gateway(&["--worker-timeout", "300ms"]).await;
    cluster.workers[0].signal(Signal::SIGSTOP);
    read_all(&gateway, &files).await;
    assert!(gateway.metric("chunkherd_gateway_retries_total").await > 0.0);
}

#[tokio::test]
async fn reads_through_the_gateway_earn_a_chunk_more_copies() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.import_files(40, 100).await;
    cluster.add_workers(4, &[]).await;
    cluster.settle(4).await;
    let gateway = cluster.gateway(&[]).await;
    eventually("every worker has the hot chunk", async || {
        for _ in 0..20 {
            gateway.read("part-0000").await;
        }
        cluster.admin().run_epoch(chunkherd::api::RunEpochRequest::default()).await.unwrap();
        cluster.replicas("part-0000").await.len() == 4
    })
    .await;
}

#[tokio::test]
async fn a_folder_is_served_whole_and_removed_whole() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.write("source/t/day=1/a.parquet", "one");
    cluster.write("source/t/day=1/_SUCCESS", "");
    cluster.write("source/t/day=2/a.parquet", "still being written");
    let import = ["chunks", "import", "source", "--depth", "2", "--marker", "_SUCCESS", "--sha256"];
    cluster.cli(&import).await.ok();
    cluster.add_workers(2, &[]).await;
    assert_eq!(cluster.settle(2).await.chunks, 1);

    let gateway = cluster.gateway(&[]).await;
    assert_eq!(gateway.read("t/day=1/a.parquet").await, b"one");
    for path in ["/chunks/t/day=1/b.parquet", "/chunks/t/day=2/a.parquet"] {
        assert_eq!(gateway.get(path).await.status(), 404);
    }
    cluster.cli(&["chunks", "remove", "t/day=1/"]).await.ok();
    cluster.settle(2).await;
    assert_eq!(cluster.workers[0].metric("chunkherd_worker_copies").await, 0.0);
}

#[tokio::test]
async fn fault_23_a_partial_download_is_never_reported_or_served() {
    let mut cluster = Cluster::start(&ONE_COPY).await;
    let files = cluster.import_files(1, 8 << 20).await;
    let incoming = cluster.path("w0/incoming");
    let drafts =
        || fs::read_dir(&incoming).into_iter().flatten().map(|draft| draft.unwrap().path());

    let mut earlier = None;
    for _ in 0..2 {
        cluster.add_workers(1, &["--bandwidth", "256KiB"]).await;
        let has_bytes = |draft: &std::path::PathBuf| {
            Some(draft) != earlier.as_ref() && fs::metadata(draft).is_ok_and(|file| file.len() > 0)
        };
        eventually("a part is on the disk", async || drafts().any(|draft| has_bytes(&draft))).await;
        assert_eq!(drafts().count(), 1);
        assert_eq!(cluster.workers[0].get("/chunks/part-0000").await.status(), 404);
        assert!(cluster.replicas("part-0000").await.is_empty());
        cluster.workers.remove(0).kill();
        earlier = drafts().next();
    }

    cluster.add_workers(1, &[]).await;
    cluster.until("it has a replica", |status| status.replicas == 1).await;
    read_all(&cluster.workers[0], &files).await;
    assert_eq!(drafts().count(), 0);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_large_chunk_passes_through_in_little_memory() {
    const SIZE: u64 = 256 << 20;
    let mut cluster = Cluster::start(&ONE_COPY).await;
    fs::File::create(cluster.path("source/large")).unwrap().set_len(SIZE).unwrap();
    cluster.cli(&["chunks", "import", "source"]).await.ok();
    cluster.add_workers(1, &[]).await;
    cluster.settle(1).await;
    let gateway = cluster.gateway(&[]).await;
    let (mut response, mut received) = (gateway.get("/chunks/large").await, 0);
    while let Some(piece) = response.chunk().await.unwrap() {
        received += piece.len() as u64;
    }
    assert_eq!(received, SIZE);
    for node in [&cluster.workers[0], &gateway] {
        assert!(node.peak_memory() < SIZE / 2, "{}", node.peak_memory());
    }
}

#[tokio::test]
async fn copies_that_vanish_are_reported_and_fetched_again() {
    let mut cluster = Cluster::start(&ONE_COPY).await;
    let files = cluster.import_files(5, 100).await;
    cluster.add_workers(1, &[]).await;
    cluster.settle(1).await;
    fs::remove_dir_all(cluster.path("w0/copies")).unwrap();
    let worker = &cluster.workers[0];
    let twice = async || worker.metric("chunkherd_worker_fetches_total").await == 10.0;
    eventually("each is fetched again", twice).await;
    read_all(worker, &files).await;
}

#[tokio::test]
async fn a_stopping_worker_serves_until_others_have_its_chunks() {
    let mut cluster =
        Cluster::start(&[ONE_COPY[0], ONE_COPY[1], "membership.heartbeat_timeout=1h"]).await;
    let files = cluster.import_files(10, 100).await;
    cluster.add_workers(2, &[]).await;
    cluster.settle(2).await;
    let mut own = Files::new();
    for (id, content) in &files {
        if cluster.replicas(id).await == ["w0"] {
            own.insert(id.clone(), content.clone());
        }
    }

    cluster.workers[1].signal(Signal::SIGSTOP);
    cluster.workers[0].signal(Signal::SIGTERM);
    cluster.until("its chunks are wanted elsewhere", |status| status.pending_fetches > 0).await;
    read_all(&cluster.workers[0], &own).await;

    cluster.workers[1].signal(Signal::SIGCONT);
    assert!(cluster.workers[0].exit().await.success());
    read_all(&cluster.workers[1], &files).await;
}

#[tokio::test]
async fn a_stopping_worker_has_a_deadline() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.add_workers(1, &["--leave-timeout", "200ms"]).await;
    cluster.settle(1).await;
    cluster.scheduler.signal(Signal::SIGSTOP);
    assert!(cluster.workers[0].stop().await.success());
    assert!(cluster.workers[0].log().contains("none came within 200ms"));
}

#[tokio::test]
async fn a_gateway_without_its_scheduler_says_503_for_a_newer_chunk_or_reads_its_source() {
    let mut cluster = Cluster::start(&[]).await;
    let plain = cluster.gateway(&["--retry-for", "0s"]).await;
    let with_source = cluster.gateway(&["--source", "source"]).await;
    cluster.write("source/new", "bytes");
    let connected = async |gateway: &Node| gateway.metric("chunkherd_gateway_connected").await;
    for gateway in [&plain, &with_source] {
        eventually("it has a table", async || connected(gateway).await == 1.0).await;
        assert_eq!(gateway.get("/chunks/new").await.status(), 404);
    }

    cluster.scheduler.kill();
    eventually("it notices", async || connected(&with_source).await == 0.0).await;
    assert_eq!(plain.get("/chunks/new").await.status(), 503);
    assert_eq!(with_source.read("new").await, b"bytes");
}

#[tokio::test]
async fn a_drain_works_where_the_source_has_lost_the_objects() {
    let mut cluster =
        Cluster::start(&["placement.min_replicas=1", "placement.replication_factor=1"]).await;
    let files = cluster.import_files(10, 1000).await;
    let token = |role: &str| format!("{role} {role}-0123456789abcdef\n");
    cluster.write("tokens", token("worker") + &token("router"));
    cluster.env.insert("CHUNKHERD_TOKEN", "worker-0123456789abcdef".into());
    cluster.add_workers(1, &["--tokens-file", "tokens"]).await;
    cluster.settle(1).await;
    files.keys().for_each(|id| fs::remove_file(cluster.path(&format!("source/{id}"))).unwrap());
    cluster.add_workers(1, &[]).await;
    cluster.cli(&["workers", "drain", "w0", "--wait"]).await.ok();
    read_all(&cluster.workers[1], &files).await;

    for (role, path) in [("worker", "/chunks/part-0000"), ("router", "/peer?id=part-0000")] {
        let request = crate::support::http().get(cluster.workers[0].url(path));
        let refused = request.bearer_auth(format!("{role}-0123456789abcdef")).send().await.unwrap();
        assert_eq!(refused.status(), 403);
    }
}
