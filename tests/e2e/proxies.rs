//! Behind proxies and load balancers.

use std::{net::SocketAddr, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy},
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};

use crate::support::{Cluster, Node, Port, eventually, source_file};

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

fn long_folder() -> String {
    format!("{}/", "f".repeat(200)).repeat(4)
}

async fn import_long_ids(cluster: &Cluster, count: usize) {
    let folder = long_folder();
    (0..count).for_each(|number| cluster.write(&format!("source/{folder}{number}"), "x"));
    cluster.cli(&["chunks", "import", "source"]).await.ok();
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_with_the_documented_settings_cuts_no_stream() {
    let (mut cluster, port, dead) =
        (Cluster::start(&ONE_COPY).await, Port::reserve(), Port::reserve());
    let page = source_file("docs/availability.md");
    let (settings, _) = page.split_once("```nginx\n").unwrap().1.split_once("```").unwrap();
    let settings = settings
        .replace("listen 7070", &format!("listen {port}"))
        .replace("scheduler-0:7070", &dead.to_string())
        .replace("scheduler-1:7070", &cluster.scheduler.port.to_string());
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|it| format!("{it}_temp_path tmp;"));
    let main = "daemon off; master_process off; pid nginx.pid; events {}";
    cluster.write(
        "nginx.conf",
        format!("{main} http {{ access_log off; {} {settings} }}", folders.concat()),
    );
    let (address, nginx) =
        (port.to_string(), cluster.shell("exec nginx -e stderr -p . -c nginx.conf"));
    let mut nginx = Node::new(port, nginx);
    nginx.start().await;

    // Their reports come to more than the 1 MiB after which nginx would otherwise end the stream.
    import_long_ids(&cluster, 800).await;
    cluster.add_workers(1, &["--scheduler", &address]).await;
    cluster.until("all are held", |status| status.replicas == 800).await;
    assert_eq!(cluster.scheduler.log().matches("worker connected").count(), 1);
}

#[tokio::test]
async fn a_restarted_scheduler_recalls_what_its_workers_hold() {
    let mut cluster = Cluster::start(&ONE_COPY).await;
    import_long_ids(&cluster, 150).await;
    cluster.add_workers(1, &[]).await;
    cluster.until("all are held", |status| status.replicas == 150).await;
    // Any change has the file written again, and from now on it has every copy.
    let file = cluster.path("data/holdings-1.cache");
    std::fs::remove_file(&file).ok();
    cluster.cli(&["chunks", "remove", &format!("{}0", long_folder())]).await.ok();
    cluster.settle(1).await;
    eventually("the holdings are saved", async || file.exists()).await;
    cluster.workers.remove(0).kill();
    cluster.scheduler.kill();
    cluster.scheduler.start().await;

    // That is too little for one page of its inventory.
    let proxy = proxy(&cluster, Duration::from_secs(60), 5000).await.to_string();
    cluster.add_workers(1, &["--scheduler", &proxy]).await;
    cluster.until("all are known again", |status| status.replicas == 149).await;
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
    import_long_ids(&cluster, 150).await;
    cluster.add_workers(1, &[]).await;
    cluster.until("all are held", |status| status.replicas == 150).await;
    cluster.workers.remove(0).kill();
    cluster.scheduler.kill();
    std::fs::remove_file(cluster.path("data/holdings-1.cache")).ok();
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

#[tokio::test]
async fn a_call_names_the_address_that_it_goes_to() {
    let (dead, listener) = (Port::reserve(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let address = listener.local_addr().unwrap();
    let echo = async |uri: http::Uri| {
        tonic::Status::internal(uri.authority().unwrap().as_str()).into_http::<axum::body::Body>()
    };
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(echo)).into_future());
    let both = format!("{dead},{address}");
    let said = Cluster::new(&[]).cli(&["status", "--scheduler", &both]).await.failed(1);
    assert_eq!(said.trim(), format!("error: {address}"));
}

#[tokio::test]
async fn an_idle_connection_is_closed_when_the_setting_says() {
    let cluster = Cluster::start(&["limits.idle_timeout=100ms"]).await;
    let mut stream = TcpStream::connect(cluster.http.to_string()).await.unwrap();
    stream.write_all(b"GET /healthz HTTP/1.1\r\nhost: a\r\n\r\n").await.unwrap();
    let mut answer = String::new();
    timeout(Duration::from_secs(20), stream.read_to_string(&mut answer)).await.unwrap().unwrap();
    assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
}
