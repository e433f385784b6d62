//! What an earlier release has stored, every later one reads. Never regenerate a fixture: a new
//! format gets a new folder.

use std::{fs::File, io::Read, process::Command};

use chunkherd::api::{
    AddChunksRequest, Chunk, ExplainChunkRequest, ListChunksRequest, ListWorkersRequest,
    WatchRoutesRequest, router_service_client::RouterServiceClient,
};
use flate2::read::GzDecoder;
use sha2::{Digest, Sha256};

use crate::support::{Cluster, eventually, http, run};

const FORMAT_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/fixtures/format-1");
const FORMAT_2: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/fixtures/format-2");
const FORMAT_3: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/fixtures/format-3");
const FOLDER_SHA256: &str = "eafcb7e3e46f7642e382fe35f3e41e47d9cfa4fa75c7a9f8bf8ccb98ec5bf099";

/// The scheduler's fixtures all hold one state: three workers in three zones, `w2` drained,
/// movement paused, two epochs with nearly all demand on `part-00`, and the chunk `gone` removed.
async fn assert_state_of_format_1(cluster: &Cluster) {
    let status = cluster.until("it answers", |_| true).await;
    assert_eq!((status.epoch, status.chunks, status.paused), (2, 22, true));

    let mut admin = cluster.admin();
    let listed = admin.list_chunks(ListChunksRequest::default()).await.unwrap().into_inner();
    let mut found: Vec<_> =
        listed.chunks.into_iter().map(|c| (c.id, c.size_bytes.unwrap(), c.sha256)).collect();
    found.sort();
    let mut expected =
        vec![("données/块".into(), 5, "ab".repeat(32)), ("empty/".into(), 0, String::new())];
    expected.extend((0..20).map(|n| (format!("part-{n:02}"), 1000 + n, String::new())));
    assert_eq!(found, expected);

    let workers = admin.list_workers(ListWorkersRequest::default()).await.unwrap().into_inner();
    let workers: Vec<_> =
        workers.workers.iter().map(|w| (&*w.worker_id, &*w.zone, w.drained)).collect();
    assert_eq!(workers, [("w0", "a", false), ("w1", "b", false), ("w2", "c", true)]);

    let hot =
        admin.explain_chunk(message!(ExplainChunkRequest { chunk_id: "part-00".into() })).await;
    assert!(hot.unwrap().into_inner().chunk.unwrap().demand_share > 0.9);
}

/// `lake/` is on demand, and its copies are served without a look at the source.
async fn start_with_lake() -> Cluster {
    let mut cluster = Cluster::new(&[]);
    let datasets = r#"[{ prefix = "lake/", on_demand = true, revalidate_after = "never" }]"#;
    cluster.scheduler.command.env("CHUNKHERD_DATASETS", datasets);
    cluster.scheduler.start().await;
    cluster
}

async fn unpack_worker(cluster: &Cluster, format: &str) {
    let mut unpack = Command::new("tar");
    unpack.args(["-xzf", &format!("{format}/worker.tar.gz")]).current_dir(cluster.path(""));
    run(unpack).await.ok();
}

#[tokio::test]
async fn a_data_directory_of_format_1_opens() {
    let (mut cluster, mut store) = (Cluster::new(&[]), Vec::new());
    let packed = File::open(format!("{FORMAT_1}/store.redb.gz")).unwrap();
    GzDecoder::new(packed).read_to_end(&mut store).unwrap();
    cluster.write("data/store.redb", store);
    cluster.scheduler.start().await;
    assert_state_of_format_1(&cluster).await;
}

#[tokio::test]
async fn a_backup_of_format_1_restores() {
    let cluster = Cluster::start(&[]).await;
    cluster.settle(0).await;
    cluster.cli(&["restore", &format!("{FORMAT_1}/herd.backup")]).await.ok();
    assert_state_of_format_1(&cluster).await;
}

/// Each line of the fixture has a key, a space and the value in hex.
#[cfg(feature = "etcd")]
#[tokio::test]
#[ignore = "needs etcd"]
async fn etcd_keys_of_format_1_open() {
    let dir = tempfile::tempdir().unwrap();
    let etcd = crate::availability::Etcd::start(dir.path(), 1, "http", &[]).await;
    let endpoint = etcd.members[0].port.to_string();
    let mut client = etcd_client::Client::connect([&endpoint], None).await.unwrap();
    for line in std::fs::read_to_string(format!("{FORMAT_1}/etcd.keys")).unwrap().lines() {
        let (key, value) = line.split_once(' ').unwrap();
        let value = hex::decode(value).unwrap();
        let put = async || client.put(key, value.clone(), None).await.is_ok();
        eventually("etcd takes the key", put).await;
    }
    let cluster = Cluster::start(&[&format!("etcd.endpoints={endpoint}")]).await;
    assert_state_of_format_1(&cluster).await;
}

/// The directory has a chunk of two checksum blocks, a folder chunk, and the spare of an on-demand
/// object. The source is empty, so whatever the worker serves comes from the directory.
#[tokio::test]
async fn a_worker_directory_of_format_1_is_served_with_no_download() {
    let mut cluster = start_with_lake().await;
    let plain: Vec<_> = (0..300_000).map(|n| (n % 251) as u8).collect();
    let chunk =
        |id: &str, size, sha256| message!(Chunk { id: id.into(), size_bytes: Some(size), sha256 });
    let chunks = vec![
        chunk("plain.bin", 300_000, hex::encode(Sha256::digest(&plain))),
        chunk("folder/", 11, FOLDER_SHA256.into()),
    ];
    cluster.admin().add_chunks(message!(AddChunksRequest { chunks })).await.unwrap();

    unpack_worker(&cluster, FORMAT_1).await;
    cluster.add_workers(1, &[]).await;
    cluster.until("both chunks have a replica", |status| status.replicas == 2).await;
    cluster.settle(1).await;

    let worker = &cluster.workers[0];
    assert!(worker.read("plain.bin").await == plain);
    for (path, content) in
        [("folder/a", "first"), ("folder/sub/b", "second"), ("lake/spare", "read through")]
    {
        assert_eq!(worker.read(path).await, content.as_bytes(), "{path}");
    }
    for (name, expected) in [
        ("copies", 2.0),
        ("spares", 1.0),
        ("fetches_total", 0.0),
        ("failed_fetches_total", 0.0),
        ("downloaded_bytes_total", 0.0),
    ] {
        assert_eq!(worker.metric(&format!("chunkherd_worker_{name}")).await, expected, "{name}");
    }
}

#[tokio::test]
async fn a_worker_directory_of_format_2_is_served_with_its_versions_and_times() {
    serve_directory_from_a_bucket(FORMAT_2).await;
}

/// It also has the second page of `lake/large`, which is 4 MiB of zeros and then `the end`.
#[tokio::test]
async fn a_worker_directory_of_format_3_is_served_with_its_pages() {
    let cluster = serve_directory_from_a_bucket(FORMAT_3).await;
    let read = http().get(cluster.workers[0].url("/chunks/lake/large"));
    let end = read.header("range", "bytes=4194304-").send().await.unwrap();
    assert_eq!(end.text().await.unwrap(), "the end");
}

/// The directory has a plain chunk, a folder chunk and a spare, all from a bucket. The source is empty.
async fn serve_directory_from_a_bucket(format: &str) -> Cluster {
    let mut cluster = start_with_lake().await;
    let chunk = |id: &str, size| {
        message!(Chunk { id: id.into(), size_bytes: Some(size), sha256: "".into() })
    };
    let chunks = vec![chunk("plain", 5), chunk("folder/", 11)];
    cluster.admin().add_chunks(message!(AddChunksRequest { chunks })).await.unwrap();

    unpack_worker(&cluster, format).await;
    cluster.add_workers(1, &[]).await;
    cluster.until("both chunks have a replica", |status| status.replicas == 2).await;

    for (path, content, version) in [
        ("plain", "plain", "ac7938d40cfc2307e2bf325d28e7884e"),
        ("folder/sub/b", "second", "a9f0e61a137d86aa9db53465e0801612"),
        ("lake/spare", "read through", "ed3158cb864720603a457f29f719a7df"),
    ] {
        let response = cluster.workers[0].get(&format!("/chunks/{path}")).await;
        assert_eq!(response.headers()["chunkherd-content-version"], version);
        assert_eq!(response.headers()["last-modified"], "Mon, 01 Jan 2024 00:00:00 GMT");
        assert_eq!(response.text().await.unwrap(), content);
    }
    cluster
}

/// In the backup, `kept` has a version, `replaced` has its second, `gone` was removed, and
/// `lake/spare` was purged.
#[tokio::test]
async fn a_backup_of_format_2_remembers_versions_removals_and_purges() {
    let mut cluster = start_with_lake().await;
    cluster.settle(0).await;
    cluster.cli(&["restore", &format!("{FORMAT_2}/herd.backup")]).await.ok();
    cluster.until("it answers", |status| status.chunks == 2).await;
    cluster.write("manifest", "id,size\ngone,1\nnew,1");
    cluster.cli(&["chunks", "import", "manifest"]).await.ok();

    let mut request = WatchRoutesRequest::default();
    request.with_content = true;
    let watch = RouterServiceClient::new(cluster.connection()).watch_routes(request).await;
    let table = watch.unwrap().into_inner().message().await.unwrap().unwrap();
    let mut routes: Vec<_> = (table.routes.iter())
        .map(|it| (&*it.chunk_id, &*it.content.as_ref().unwrap().version, it.generation > 0))
        .collect();
    routes.sort();
    let expected =
        [("gone", "", true), ("kept", "v1", false), ("new", "", false), ("replaced", "v2", true)];
    assert_eq!(routes, expected);

    unpack_worker(&cluster, FORMAT_2).await;
    cluster.add_workers(1, &[]).await;
    let spares = async || cluster.workers[0].metric("chunkherd_worker_spares").await;
    eventually("the purge reaches the worker", async || spares().await == 0.0).await;
}
