//! What imports, discovery and removals do about a source that has changed.

use futures::future::join_all;
use serde_json::{Value, json};

use crate::support::{Bucket, Cluster, Finished, Node, eventually, http};

async fn listed(cluster: &Cluster) -> Value {
    let listing = cluster.cli(&["chunks", "list", "--json"]).await.ok();
    serde_json::from_str::<Value>(&listing).unwrap()["chunks"].take()
}

async fn import(cluster: &Cluster, flags: &[&str]) -> Finished {
    cluster.cli(&[&["chunks", "import", &cluster.source], flags].concat()).await
}

/// Two workers hold what the source has.
async fn load(cluster: &mut Cluster) -> Node {
    cluster.add_workers(2, &[]).await;
    cluster.settle(2).await;
    import(cluster, &[]).await.ok();
    cluster.settle(2).await;
    cluster.gateway(&[]).await
}

async fn every_worker_serves(cluster: &Cluster, id: &str, content: &[u8]) {
    cluster.settle(2).await;
    for worker in &cluster.workers {
        assert_eq!(worker.read(id).await, content);
    }
}

#[tokio::test]
async fn every_changed_chunk_is_named_and_the_rest_is_imported() {
    let mut cluster = Cluster::start(&[]).await;
    let manifest = |etag: &str| (0..150).map(|n| format!("{n},1,{etag}\n")).collect::<String>();
    cluster.source = "manifest".into();
    cluster.write("manifest", format!("id,size,etag\n{}", manifest("old")));
    import(&cluster, &[]).await.ok();

    cluster.write("manifest", format!("id,size,etag\n{}last,1,\n", manifest("new")));
    let again = import(&cluster, &[]).await;
    assert!(again.stdout.contains("1 added, 0 already there, 150 changed"), "{again:?}");
    assert_eq!(again.failed(1).matches("is in the catalog with another").count(), 150);
    assert_eq!(listed(&cluster).await[0]["etag"], "old");

    assert!(import(&cluster, &["--replace"]).await.ok().contains("1 already there, 150 replaced"));
    assert!(import(&cluster, &["--replace"]).await.ok().contains("151 already there."));
    assert_eq!(listed(&cluster).await[0]["etag"], "new");
}

#[tokio::test]
async fn versions_outlast_a_restart_and_an_export() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.write("manifest", "id,size,etag\na,1,\"0,7\"\nb,1,\n");
    cluster.cli(&["chunks", "import", "manifest"]).await.ok();
    cluster.scheduler.kill();
    cluster.scheduler.start().await;
    let expected = json!([
        {"id": "a", "size_bytes": 1, "sha256": "", "etag": "0,7"},
        {"id": "b", "size_bytes": 1, "sha256": ""},
    ]);
    for export in [&["chunks", "export"][..], &["chunks", "export", "--json"]] {
        let other = Cluster::start(&[]).await;
        other.write("exported", cluster.cli(export).await.ok());
        other.cli(&["chunks", "import", "exported"]).await.ok();
        assert_eq!(listed(&other).await, expected, "{export:?}");
    }
}

#[tokio::test]
async fn a_digest_is_recorded_later_and_then_shows_a_change_of_the_same_size() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.write("source/a", "old");
    load(&mut cluster).await;
    assert!(import(&cluster, &["--sha256"]).await.ok().contains("1 given a digest"));
    assert_eq!(listed(&cluster).await[0]["sha256"].as_str().unwrap().len(), 64);

    cluster.write("source/a", "new");
    assert!(import(&cluster, &["--sha256"]).await.failed(1).contains("\"a\" is in the catalog"));
    every_worker_serves(&cluster, "a", b"old").await;
    assert!(import(&cluster, &["--sha256", "--replace"]).await.ok().contains("1 replaced"));
    every_worker_serves(&cluster, "a", b"new").await;
}

#[tokio::test]
async fn a_replace_from_a_directory_finds_new_content_of_the_old_size() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.write("source/a", "old");
    load(&mut cluster).await;
    cluster.write("source/a", "new");
    assert!(import(&cluster, &["--replace"]).await.ok().contains("1 replaced"));
    every_worker_serves(&cluster, "a", b"new").await;
}

#[tokio::test]
#[ignore = "needs moto_server"]
async fn an_overwritten_object_is_named_by_discovery_and_by_an_import_until_it_is_replaced() {
    let bucket = Bucket::start().await;
    let mut cluster =
        Cluster::new(&["discovery.source=s3://bucket/data", "discovery.interval=100ms"]);
    bucket.serve(&mut cluster);
    cluster.scheduler.command.envs(&cluster.env);
    cluster.scheduler.start().await;
    bucket.put("a", "old").await;
    load(&mut cluster).await;

    bucket.put("a", "new").await;
    bucket.put("b", "later").await;
    let names_it = |warning: &String| warning.contains("\"a\"") && warning.contains("--replace");
    cluster.until("it is named", |status| status.warnings.iter().any(names_it)).await;
    cluster.until("discovery goes on", |status| status.chunks == 2).await;
    assert!(import(&cluster, &[]).await.failed(1).contains("\"a\" is in the catalog"));
    every_worker_serves(&cluster, "a", b"old").await;

    import(&cluster, &["--replace"]).await.ok();
    every_worker_serves(&cluster, "a", b"new").await;
    cluster.until("the warning is gone", |status| status.warnings.is_empty()).await;
}

#[tokio::test]
async fn removing_an_on_demand_object_purges_it() {
    let mut cluster = Cluster::new(&[]);
    let datasets = r#"[{ prefix = "lake/", on_demand = true, write_once = ["*"] }]"#;
    cluster.scheduler.command.env("CHUNKHERD_DATASETS", datasets);
    cluster.scheduler.start().await;
    let gateway = load(&mut cluster).await;
    cluster.write("source/lake/a", "old");
    assert_eq!(gateway.read("lake/a").await, b"old");

    cluster.write("source/lake/a", "new");
    assert_eq!(cluster.cli(&["chunks", "remove", "lake/a"]).await.ok(), "Removed 1 chunk.\n");
    eventually("it is read anew", async || gateway.read("lake/a").await == b"new").await;
    cluster.write("source/lake/a", "3rd");
    assert!(
        cluster
            .cli(&["chunks", "remove", "--prefix", "lake/", "--yes"])
            .await
            .ok()
            .starts_with("Purged")
    );
    eventually("it is read anew", async || gateway.read("lake/a").await == b"3rd").await;
    let said = cluster.cli(&["chunks", "remove", "lake/a", "pond/a"]).await.failed(4);
    assert!(said.contains("nor under an on-demand prefix: 1 chunk"), "{said}");
}

#[tokio::test]
async fn a_dataset_with_revalidation_follows_its_source() {
    let mut cluster = Cluster::new(&[]);
    let datasets = r#"[
        { prefix = "checked/", on_demand = true, revalidate_after = "100ms" },
        { prefix = "trusted/", on_demand = true, revalidate_after = "never" },
    ]"#;
    cluster.scheduler.command.env("CHUNKHERD_DATASETS", datasets);
    cluster.scheduler.start().await;
    let gateway = load(&mut cluster).await;
    for id in ["trusted/a", "checked/a"] {
        cluster.write(&format!("source/{id}"), "old");
        assert_eq!(gateway.read(id).await, b"old");
    }
    let spares = cluster.workers.iter().map(|worker| worker.metric("chunkherd_worker_spares"));
    let both_are_kept = async || join_all(spares.clone()).await.iter().sum::<f64>() == 2.0;
    eventually("both are kept", both_are_kept).await;

    ["trusted/a", "checked/a"].iter().for_each(|id| cluster.write(&format!("source/{id}"), "new"));
    eventually("it is read anew", async || gateway.read("checked/a").await == b"new").await;
    assert_eq!(gateway.read("trusted/a").await, b"old");
}

#[tokio::test]
async fn a_replace_a_removal_and_a_purge_take_effect_during_a_warm_up() {
    let lake = r#"datasets=[{ prefix = "lake/", on_demand = true, write_once = ["*"] }]"#;
    let mut cluster = Cluster::start(&[lake, "membership.warm_up=1h"]).await;
    ["replaced", "removed"].iter().for_each(|id| cluster.write(&format!("source/{id}"), "old"));
    let gateway = load(&mut cluster).await;
    cluster.write("source/lake/a", "old");
    for worker in &cluster.workers {
        assert_eq!(worker.read("lake/a").await, b"old");
    }
    cluster.scheduler.kill();
    cluster.workers[1].kill();
    cluster.scheduler.start().await;
    cluster.until("one worker is back", |status| status.connected_workers == 1).await;

    ["replaced", "lake/a"].iter().for_each(|id| cluster.write(&format!("source/{id}"), "newer"));
    cluster.write("manifest", "id,size\nreplaced,5");
    cluster.cli(&["chunks", "import", "manifest", "--replace"]).await.ok();
    cluster.cli(&["chunks", "remove", "removed", "lake/a"]).await.ok();
    let text = async |id| gateway.get(&format!("/chunks/{id}")).await.text().await.unwrap();
    eventually("it is replaced", async || text("replaced").await == "newer").await;
    eventually("it is purged", async || text("lake/a").await == "newer").await;
    eventually("it is removed", async || text("removed").await != "old").await;
    assert!(cluster.until("it answers", |_| true).await.warming_up);
}

#[tokio::test]
async fn a_write_once_key_that_is_found_changed_is_named_and_confirmed_from_then_on() {
    let lake = r#"datasets=[{ prefix = "lake/", on_demand = true, write_once = ["*.bin"] }]"#;
    let mut cluster = Cluster::start(&[lake]).await;
    let gateway = load(&mut cluster).await;
    cluster.write("source/lake/a.bin", "old");
    assert_eq!(gateway.read("lake/a.bin").await, b"old");
    cluster.write("source/lake/a.bin", "new");
    let doubter = http().get(gateway.url("/chunks/lake/a.bin")).header("if-match", "\"other\"");
    assert_eq!(doubter.send().await.unwrap().status(), 412);
    let names_it = |warning: &String| warning.contains("lake/a.bin") && warning.contains("*.bin");
    cluster.until("it is named", |status| status.warnings.iter().any(names_it)).await;
    for content in ["3rd", "4th"] {
        cluster.write("source/lake/a.bin", content);
        assert_eq!(gateway.read("lake/a.bin").await, content.as_bytes());
    }
}
