//! `chunkherd cache`.

use crate::support::{Cluster, Node, Port, eventually};

async fn cache(cluster: &Cluster, dir: &str, flags: &[&str]) -> Node {
    let port = Port::reserve();
    let own = ["cache", "source", "--dir", dir, "--s3-listen", &port.to_string()];
    let mut command = cluster.command(&[&own, flags].concat());
    command.env_remove("CHUNKHERD_SCHEDULER");
    let mut node = Node::new(port, command);
    node.start().await;
    node
}

#[tokio::test]
async fn it_keeps_its_copies_through_a_restart_and_a_second_one_joins_it() {
    let cluster = Cluster::new(&[]);
    let keys: Vec<_> = (0..20).map(|number| format!("{number}.parquet")).collect();
    keys.iter().for_each(|key| cluster.write(&format!("source/{key}"), "0123456789"));
    let read_all = async |node: &Node| {
        for key in &keys {
            assert_eq!(node.read(key).await, b"0123456789");
        }
    };
    let scheduler = cluster.scheduler.port.to_string();
    let listen = format!("listen={scheduler}");
    let flags = ["--write-once", "*.parquet", "--set", &listen, "--set", "http_listen=127.0.0.1:0"];
    let mut first = cache(&cluster, "first", &flags).await;
    read_all(&first).await;
    assert!(first.stop().await.success());
    first.start().await;
    read_all(&first).await;
    assert!(first.stop().await.success());
    assert!(
        first.log().contains("200 B in 20 reads, and saved the source 200 B and 20 requests"),
        "{}",
        first.log()
    );

    first.start().await;
    let second = cache(&cluster, "second", &["--scheduler", &scheduler]).await;
    cluster.until("both have joined", |status| status.connected_workers == 2).await;
    read_all(&second).await;
    eventually("it says how to use it", async || second.log().contains("AWS_ENDPOINT_URL=")).await;
}

#[tokio::test]
async fn it_refuses_to_be_its_own_source() {
    let (mut cluster, port) = (Cluster::new(&[]), Port::reserve());
    let endpoint = format!("http://localhost:{}", port.number());
    let keys = [("AWS_ACCESS_KEY_ID", "dummy"), ("AWS_SECRET_ACCESS_KEY", "dummy")];
    let variables = keys.into_iter().chain([("AWS_ENDPOINT_URL", &*endpoint)]);
    cluster.env.extend(variables.map(|(name, value)| (name, value.into())));
    let args = ["cache", "s3://bucket", "--s3-listen", &port.to_string()];
    assert!(cluster.cli(&args).await.failed(1).contains("is this S3 port itself"));
}
