//! The flags, probes and security of the worker and the gateway.

use std::{fs, process::Command};

use crate::support::{Authority, Cluster, Node, Port, eventually, http_builder, run};

#[tokio::test]
async fn they_wait_for_whichever_scheduler_answers_and_are_ready_from_then_on() {
    let (mut cluster, nobody) = (Cluster::new(&[]), Port::reserve());
    let both = ["--scheduler", &format!("{nobody},{}", cluster.scheduler.port)];
    cluster.add_workers(1, &both).await;
    let gateway = cluster.gateway(&both).await;
    let statuses = async |node: &Node| {
        [node.get("/healthz").await, node.get("/readyz").await].map(|got| got.status().as_u16())
    };
    for node in [&cluster.workers[0], &gateway] {
        assert_eq!(statuses(node).await, [200, 503]);
    }

    cluster.scheduler.start().await;
    for node in [&cluster.workers[0], &gateway] {
        eventually("it is ready", async || statuses(node).await == [200, 200]).await;
    }

    cluster.scheduler.kill();
    for (node, name) in [(&cluster.workers[0], "worker"), (&gateway, "gateway")] {
        let connected = format!("chunkherd_{name}_connected");
        eventually("it notices", async || node.metric(&connected).await == 0.0).await;
        assert_eq!(statuses(node).await, [200, 200]);
    }
}

#[tokio::test]
async fn zone_label_and_capacity_steer_placement() {
    let mut cluster = Cluster::start(&["datasets=[{prefix='part-', selector={tier='ssd'}}]"]).await;
    cluster.add_workers(1, &["--zone", "north", "--label", "tier=ssd", "--weight", "2"]).await;
    cluster.add_workers(1, &["--label", "tier=hdd"]).await;
    cluster.add_workers(1, &["--label", "tier=ssd", "--capacity", "1KB"]).await;
    cluster.settle(3).await;
    cluster.import_files(1, 2000).await;
    cluster.settle(3).await;

    let table = cluster.cli(&["locate", "part-0000", "--fallbacks", "0"]).await.ok();
    let cells: Vec<_> = table.split_whitespace().skip(4).collect();
    assert_eq!(cells, ["replica", "w0", &cluster.workers[0].port.to_string(), "north"]);
    cluster.cli(&["locate", "other"]).await.failed(4);
}

#[tokio::test]
async fn a_bad_start_is_one_clear_error() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.add_workers(1, &[]).await;
    cluster.settle(1).await;
    let taken = cluster.workers[0].port.to_string();
    for (dir, source, listen, problem) in [
        ("w0", "source", "127.0.0.1:0", "another worker is using it"),
        ("new", "nowhere", "127.0.0.1:0", "nowhere is not a source"),
        ("new", "source", &taken, "cannot listen on"),
        ("new", "source", "0.0.0.0:0", "--allow-unauthenticated"),
    ] {
        let args = ["worker", "--id", "new", "--dir", dir, "--source", source, "--listen", listen];
        let error = cluster.cli(&args).await.failed(1);
        assert!(error.contains(problem) && error.lines().count() == 1, "{error}");
    }
}

#[tokio::test]
async fn both_ports_take_tls_and_tokens() {
    let mut cluster =
        Cluster::new(&["tls.cert=node.pem", "tls.key=node.key", "auth.tokens_file=tokens"]);
    Authority::create(&cluster.path("ca.pem")).issue(&cluster.path("node"));
    let token = |role| format!("{role}-token-0123456789abcdef");
    let roles = ["admin", "worker", "router", "viewer"];
    cluster.write("tokens", roles.map(|role| format!("{role} {}\n", token(role))).concat());
    cluster
        .env
        .extend([("CHUNKHERD_CA_CERT", "ca.pem".into()), ("CHUNKHERD_TOKEN", token("admin"))]);
    cluster.scheduler.start().await;
    let files = cluster.import_files(1, 100).await;

    let secure = ["--tls-cert", "node.pem", "--tls-key", "node.key", "--tokens-file", "tokens"];
    cluster.add_workers(1, &[&secure[..], &["--token", &token("worker")]].concat()).await;
    cluster.settle(1).await;
    let gateway = cluster.gateway(&[&secure[..], &["--token", &token("router")]].concat()).await;

    let authority = reqwest::Certificate::from_pem(&fs::read(cluster.path("ca.pem")).unwrap());
    let client = http_builder().tls_certs_only(authority).build().unwrap();
    for node in [&cluster.workers[0], &gateway] {
        let get = |path, role| {
            client.get(format!("https://{}{path}", node.port)).bearer_auth(token(role)).send()
        };
        let read = get("/chunks/part-0000", "router").await.unwrap();
        assert_eq!(read.bytes().await.unwrap(), files["part-0000"]);
        for (path, role, status) in [
            ("/chunks/part-0000", "nobody", 401),
            ("/chunks/part-0000", "viewer", 403),
            ("/metrics", "router", 403),
            ("/metrics", "viewer", 200),
            ("/healthz", "nobody", 200),
        ] {
            assert_eq!(get(path, role).await.unwrap().status(), status, "{path} as {role}");
        }
        assert!(!node.log().contains("-token-"));
    }
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn their_metrics_are_clean() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.import_files(1, 100).await;
    cluster.add_workers(1, &[]).await;
    cluster.settle(1).await;
    let gateway = cluster.gateway(&[]).await;
    gateway.read("part-0000").await;
    for node in [&cluster.workers[0], &gateway] {
        let metrics = node.get("/metrics").await.text().await.unwrap();
        assert!(metrics.contains(r#"_reads_total{status="200"} 1"#), "{metrics}");
        cluster.write("metrics", metrics);
        let mut promtool = Command::new("promtool");
        promtool.args(["check", "metrics"]).stdin(fs::File::open(cluster.path("metrics")).unwrap());
        run(promtool).await.ok();
    }
}
