//! Waits that cannot succeed end, and say why.

use std::fs;

use super::{NO_HEARTBEATS, fleet, hello, join};
use crate::support::Cluster;

#[tokio::test]
async fn every_wait_ends_by_itself_and_names_a_fetch_that_keeps_failing() {
    let mut cluster = fleet(&["placement.min_replicas=1"], 1, 3).await;
    fs::remove_file(cluster.path("source/part-0001")).unwrap();
    cluster.add_workers(1, &["--peers", "none"]).await;
    cluster.write("manifest", "id,size\nlost,1");
    cluster.cli(&["chunks", "import", "manifest"]).await.ok();
    cluster.until("both fail", |status| status.failing_chunks == 2).await;

    let (status, drain, reserve) = tokio::join!(
        cluster.cli(&["status", "--wait"]),
        cluster.cli(&["workers", "drain", "w0", "--wait"]),
        cluster.cli(&["reserve", "manifest", "--for", "1h", "--wait"]),
    );
    for (ended, name) in [(status, "not found"), (drain, "\"part-0001\""), (reserve, "1 failing")] {
        let said = ended.failed(3);
        let error = said.lines().last().unwrap();
        assert!(error.contains("nothing is moving") && error.contains(name), "{said}");
    }
}

#[tokio::test]
async fn a_wait_names_the_worker_that_is_away() {
    let mut cluster = fleet(&[], 2, 3).await;
    cluster.workers[1].kill();
    cluster.settle(1).await;
    let said = cluster.cli(&["status", "--wait", "--timeout", "1s"]).await.failed(3);
    assert!(said.contains("3 chunks short of copies") && said.contains("\"w1\""), "{said}");
    let said = cluster.cli(&["workers", "drain", "w1", "--wait", "--timeout", "1s"]).await;
    assert!(said.failed(3).contains("chunkherd workers forget"));
}

#[tokio::test]
async fn a_wait_ends_by_itself_and_names_a_fetch_that_hangs() {
    let cluster = Cluster::start(&[NO_HEARTBEATS, "delivery.fetch_timeout=1s"]).await;
    let _silent = join(&cluster.connection(), hello("silent")).await.unwrap();
    cluster.write("manifest", "id,size\nstuck,1");
    cluster.cli(&["chunks", "import", "manifest"]).await.ok();
    let (status, reserve) = tokio::join!(
        cluster.cli(&["status", "--wait"]),
        cluster.cli(&["reserve", "manifest", "--for", "1h", "--wait"]),
    );
    for ended in [status, reserve] {
        let said = ended.failed(3);
        assert!(said.contains("\"stuck\" on \"silent\""), "{said}");
    }
}
