//! A worker behind a proxy that ends its streams.

use std::{net::SocketAddr, time::Duration};

use tokio::{
    io::{AsyncReadExt, copy},
    net::{TcpListener, TcpStream},
    time::sleep,
};

use crate::support::Cluster;

const ONE_COPY: [&str; 2] = ["placement.min_replicas=1", "placement.replication_factor=1"];

/// Ends each connection after this long, or once its caller has sent this much.
async fn proxy(cluster: &Cluster, lifetime: Duration, most_bytes: u64) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, scheduler) = (listener.local_addr().unwrap(), cluster.scheduler.port.to_string());
    tokio::spawn(async move {
        while let Ok((caller, _)) = listener.accept().await {
            let Ok(callee) = TcpStream::connect(&scheduler).await else { continue };
            let ((asked, mut back), (mut answers, mut forth)) =
                (caller.into_split(), callee.into_split());
            tokio::spawn(async move {
                let mut asked = asked.take(most_bytes);
                tokio::select! {
                    _ = copy(&mut asked, &mut forth) => {}
                    _ = copy(&mut answers, &mut back) => {}
                    () = sleep(lifetime) => {}
                }
            });
        }
    });
    address
}

#[tokio::test]
async fn a_download_that_outlasts_every_stream_is_finished_and_made_once() {
    let mut cluster = Cluster::start(&ONE_COPY).await;
    let files = cluster.import_files(1, 1 << 20).await;
    let proxy = proxy(&cluster, Duration::from_secs(2), u64::MAX).await.to_string();
    cluster.add_workers(1, &["--scheduler", &proxy, "--bandwidth", "200KiB"]).await;
    cluster.until("the chunk has a replica", |status| status.replicas == 1).await;
    assert!(cluster.workers[0].read("part-0000").await == files["part-0000"]);
    let downloaded = cluster.workers[0].metric("chunkherd_worker_downloaded_bytes_total").await;
    assert_eq!(downloaded, f64::from(1 << 20));
}

#[tokio::test]
async fn an_inventory_that_no_stream_can_carry_reaches_a_restarted_scheduler() {
    let mut cluster = Cluster::start(&ONE_COPY).await;
    let folder = format!("{}/", "f".repeat(200)).repeat(4);
    (0..150).for_each(|number| cluster.write(&format!("source/{folder}{number}"), "x"));
    cluster.cli(&["chunks", "import", "source"]).await.ok();
    cluster.add_workers(1, &[]).await;
    cluster.until("all are held", |status| status.replicas == 150).await;
    cluster.workers.remove(0).kill();
    cluster.scheduler.kill();
    cluster.scheduler.start().await;

    let proxy = proxy(&cluster, Duration::from_secs(60), 80_000).await.to_string();
    cluster.add_workers(1, &["--scheduler", &proxy]).await;
    cluster.until("all are known again", |status| status.replicas == 150).await;
    assert_eq!(cluster.workers[0].metric("chunkherd_worker_fetches_total").await, 0.0);
}

#[tokio::test]
async fn a_proxy_with_no_scheduler_behind_it_is_passed_over() {
    let mut cluster = Cluster::start(&ONE_COPY).await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let both = format!("{},{}", listener.local_addr().unwrap(), cluster.scheduler.port);
    let proxy = axum::Router::new().fallback(async || http::StatusCode::BAD_GATEWAY);
    tokio::spawn(axum::serve(listener, proxy).into_future());
    cluster.add_workers(1, &["--scheduler", &both]).await;
    cluster.until("the worker is in", |status| status.connected_workers == 1).await;
}
