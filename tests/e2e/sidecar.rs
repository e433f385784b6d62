//! `chunkherd router`, and the proxies that stand on it.

use chunkherd::{
    api::{BatchLocateRequest, router_service_client::RouterServiceClient},
    client::Connection,
};

use crate::support::{Cluster, Node, Port, eventually, http, source_file};

/// A worker in each of the zones `a` and `b`, both with every chunk, and a router in `b` with its HTTP port.
async fn start() -> (Cluster, Node, Port) {
    let (mut cluster, port) = (Cluster::start(&[]).await, Port::reserve());
    cluster.write("source/a/b é", "text");
    cluster.cli(&["chunks", "import", "source"]).await.ok();
    for zone in ["a", "b"] {
        cluster.add_workers(1, &["--zone", zone]).await;
    }
    cluster.settle(2).await;
    let mut router = Node::listening(cluster.command(&[
        "router",
        "--zone",
        "b",
        "--http-listen",
        &port.to_string(),
    ]));
    router.start().await;
    let ready = format!("http://{port}/readyz");
    eventually("it is ready", async || {
        http().get(&ready).send().await.is_ok_and(|it| it.status() == 200)
    })
    .await;
    (cluster, router, port)
}

#[tokio::test]
async fn it_answers_for_its_zone_and_goes_on_without_the_scheduler() {
    let (mut cluster, router, port) = start().await;
    let locate =
        async |id: &str| http().post(format!("http://{port}/locate/{id}?x")).send().await.unwrap();
    assert_eq!(locate("absent").await.status(), 404);
    cluster.scheduler.kill();
    assert_eq!(locate("absent").await.status(), 503);
    for _ in 0..10 {
        assert_eq!(
            locate("a/b é").await.headers()["chunkherd-worker"],
            cluster.workers[1].port.to_string()
        );
    }
    let mut client = RouterServiceClient::new(Connection::new(&router.port.to_string()).unwrap());
    let request = message!(BatchLocateRequest {
        chunk_ids: vec!["a/b é".into(); 10],
        zone: "a".into(),
        fewest_workers: true
    });
    let found = client.batch_locate(request).await.unwrap().into_inner().locations;
    assert!(found.len() == 10 && found.iter().all(|it| it.replicas[0].zone == "a"));
}

#[tokio::test]
async fn it_finds_a_file_in_a_folder_that_another_cluster_serves() {
    let mut other = Cluster::start(&["placement.min_replicas=1"]).await;
    other.write("source/t/part-0", "text");
    other.cli(&["chunks", "import", "source", "--depth", "1"]).await.ok();
    other.add_workers(1, &[]).await;
    other.settle(1).await;
    let datasets =
        format!("datasets=[{{ prefix = 't/', served_by = ['{}'] }}]", other.scheduler.port);
    let (front, port) = (Cluster::start(&[&datasets]).await, Port::reserve());
    let mut router =
        Node::listening(front.command(&["router", "--http-listen", &port.to_string()]));
    router.start().await;
    eventually("the folder is found", async || {
        let answer = http().get(format!("http://{port}/locate/t/part-0")).send().await;
        answer.is_ok_and(|it| it.status() == 200)
    })
    .await;
}

async fn requests_reach_a_worker_through(file: &str, command: &str) {
    let ((mut cluster, _router, router_port), port) = (start().await, Port::reserve());
    let settings = source_file(&format!("deploy/proxies/{file}"))
        .replace("8080", "OWN")
        .replace("7073", &router_port.number().to_string());
    cluster.write(file, settings.replace("OWN", &port.number().to_string()));
    let mut proxy = Node::new(port, cluster.shell(command));
    proxy.start().await;
    let request =
        http().get(proxy.url("/a/b%20%C3%A9")).header("chunkherd-worker", cluster.http.to_string());
    assert_eq!(request.send().await.unwrap().text().await.unwrap(), "text");
    // The bundled worker takes no POST, and says so itself.
    let posted = http().post(proxy.url("/a/b%20%C3%A9")).body("query").send().await.unwrap();
    assert_eq!(posted.headers()["allow"], "GET,HEAD");
    assert_eq!(proxy.get("/absent").await.status(), 404);
    cluster.scheduler.kill();
    assert_eq!(proxy.get("/absent").await.status(), 503);
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_routes_by_it() {
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|it| format!("{it}_temp_path tmp;"));
    let main = format!(
        "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {} include nginx.conf; }}",
        folders.concat()
    );
    requests_reach_a_worker_through(
        "nginx.conf",
        &format!("echo '{main}' >main; exec nginx -e stderr -p . -c main"),
    )
    .await;
}

#[tokio::test]
#[ignore = "needs envoy"]
async fn envoy_routes_by_it() {
    requests_reach_a_worker_through(
        "envoy.yaml",
        "exec envoy -c envoy.yaml --disable-hot-restart --concurrency 1",
    )
    .await;
}
