//! `chunkherd serve` as a process: how it starts, and how it stops.

use chunkherd::api::{WatchRoutesRequest, router_service_client::RouterServiceClient};

use crate::support::{Cluster, Port};

#[tokio::test]
async fn what_keeps_it_from_starting_is_one_line_and_a_failure() {
    let cluster = Cluster::start(&[]).await;
    cluster.settle(0).await;
    cluster.write("file", "");
    let (taken, free) = (cluster.scheduler.port.to_string(), [(); 2].map(|()| Port::reserve()));
    let [grpc, http] = free.each_ref().map(Port::to_string);
    for (flags, expected) in [
        (["--listen", &taken, "--data-dir", "other"], format!("cannot listen on {taken}")),
        (["--listen", &grpc, "--data-dir", "data"], "data is in use".into()),
        (["--listen", &grpc, "--data-dir", "file"], "cannot use the store at file".into()),
        (["--listen", &grpc, "--epoch", "soon"], "epoch".into()),
        #[cfg(not(feature = "etcd"))]
        (["--listen", &grpc, "--set", "etcd.endpoints=127.0.0.1:1"], "--features etcd".into()),
    ] {
        let error = cluster.cli(&[&["serve", "--http-listen", &http], &flags[..]].concat()).await;
        let error = error.failed(1);
        assert!(error.contains(&expected) && error.lines().count() == 1, "{error}");
    }
}

#[tokio::test]
async fn sigterm_ends_it_though_a_caller_keeps_a_stream_open() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.add_workers(2, &[]).await;
    cluster.import_files(10, 100).await;
    cluster.settle(2).await;
    let mut router = RouterServiceClient::new(cluster.connection());
    let _unread = router.watch_routes(WatchRoutesRequest::default()).await.unwrap();

    assert!(cluster.scheduler.stop().await.success());
    cluster.scheduler.start().await;
    assert_eq!(cluster.settle(2).await.replicas, 20);
}
