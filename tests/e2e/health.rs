//! `chunkherd health`. The container tests run it over TLS, on its default ports.

use crate::support::{Cluster, Port, eventually};

#[tokio::test]
async fn it_asks_the_first_address_that_answers() {
    let mut cluster = Cluster::new(&[]);
    let (closed, gateway) = (Port::reserve().to_string(), cluster.gateway(&[]).await);
    let both = ["health", &closed, &gateway.port.to_string()];
    assert!(cluster.cli(&both[..2]).await.failed(1).contains("cannot reach"));
    assert!(cluster.cli(&both).await.failed(1).contains("no route table"));
    cluster.scheduler.start().await;
    eventually("the gateway is ready", async || cluster.cli(&both).await.code == Some(0)).await;
}
