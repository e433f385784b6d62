//! What an earlier release has stored, every later one reads. Never regenerate a fixture: a new
//! format gets a new folder.

use std::{fs::File, io::Read};

use chunkherd::proto::{ExplainChunkRequest, ListChunksRequest, ListWorkersRequest};
use flate2::read::GzDecoder;

use crate::support::Cluster;

const FORMAT_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/fixtures/format-1");

/// Both fixtures come from one cluster: three workers in three zones, `w2` drained, movement
/// paused, two epochs with nearly all demand on `part-00`, and the chunk `gone` removed.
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

    let hot = admin.explain_chunk(ExplainChunkRequest { chunk_id: "part-00".into() }).await;
    assert!(hot.unwrap().into_inner().chunk.unwrap().demand_share > 0.9);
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
