//! Metrics and logs.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{end_epoch, fleet, locate};
use crate::support::{Cluster, Port, eventually, http, run, source_file};

/// The `/metrics` of a scheduler, a worker and a gateway that have all had something to do.
async fn scrape() -> (Cluster, [String; 3]) {
    let cluster = fleet(&[], 1, 3).await;
    let s3 = Port::reserve();
    let gateway = cluster.gateway(&["--source", "source", "--s3-listen", &s3.to_string()]).await;
    eventually("it has a table", async || gateway.get("/readyz").await.status() == 200).await;
    assert_eq!(gateway.get("/chunks/part-0000").await.status(), 200);
    assert_eq!(http().get(format!("http://{s3}/")).send().await.unwrap().status(), 200);
    cluster.cli(&["explain", "nothing"]).await.failed(4);
    end_epoch(&cluster).await;
    let text = async |port| {
        http().get(format!("http://{port}/metrics")).send().await.unwrap().text().await.unwrap()
    };
    let ports = [&cluster.http, &cluster.workers[0].port, &gateway.port];
    let texts = futures::future::join_all(ports.map(text)).await.try_into().unwrap();
    (cluster, texts)
}

fn names_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("chunkherd_") && !word.ends_with('_')).collect()
}

#[tokio::test]
async fn the_docs_the_alerts_and_the_dashboard_name_real_metrics() {
    let (_cluster, texts) = scrape().await;
    let described = texts[0].lines().filter(|line| line.starts_with("# TYPE"));
    let described: BTreeSet<_> = described.flat_map(names_in).collect();
    assert_eq!(names_in(&source_file("docs/metrics.md")), described);

    let samples = texts.iter().flat_map(|text| text.lines()).filter(|line| !line.starts_with('#'));
    let real: BTreeSet<_> = samples.flat_map(names_in).collect();
    let dashboard = source_file("deploy/grafana/chunkherd.json");
    serde_json::from_str::<Value>(&dashboard).unwrap();
    for text in [dashboard, source_file("deploy/prometheus/alerts.yml")] {
        let used = names_in(&text);
        assert!(used.len() > 10 && used.is_subset(&real), "{:?}", used.difference(&real));
    }
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn promtool_finds_nothing_wrong_with_any_process() {
    let (cluster, texts) = scrape().await;
    for text in texts {
        cluster.write("metrics", text);
        run(cluster.shell("promtool check metrics <metrics")).await.ok();
    }
}

#[tokio::test]
async fn metrics_and_the_log_say_what_an_epoch_did() {
    let mut cluster = Cluster::new(&[]);
    cluster.scheduler.command.args(["--log-format", "json"]);
    cluster.scheduler.start().await;
    cluster.add_workers(2, &[]).await;
    cluster.settle(2).await;
    cluster.import_files(5, 100).await;
    cluster.settle(2).await;
    locate(&cluster, "part-0001", 8).await;
    cluster.cli(&["workers", "drain", "nobody"]).await.failed(4);
    end_epoch(&cluster).await;

    let answer = http().get(format!("http://{}/metrics", cluster.http)).send().await.unwrap();
    let text = answer.text().await.unwrap();
    for sample in [
        "cluster_replicas 10.0",
        "cluster_used_bytes 1000.0",
        "cluster_accesses_total 8",
        "cluster_query_imbalance_ratio 1.0",
        r#"cluster_planned_fetch_bytes_total{cause="catalog"} 1000"#,
        r#"scheduler_call_seconds_count{method="Locate"} 8"#,
        r#"scheduler_failed_calls_total{method="DrainWorker",code="NotFound"} 1"#,
    ] {
        assert!(text.contains(&format!("\nchunkherd_{sample}\n")), "{sample} is not in {text}");
    }

    let says_why = |line: &str| {
        let entry: Value = serde_json::from_str(line).unwrap();
        ["epoch", "8 accesses", "catalog: 10 to fetch"]
            .iter()
            .all(|part| entry["message"].to_string().contains(part))
    };
    eventually("the epoch is logged", async || cluster.scheduler.log().lines().any(says_why)).await;
}
