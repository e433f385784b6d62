//! `chunkherd reserve` and `chunkherd reservations`.

use serde_json::{Value, json};

use crate::support::{Cluster, Finished};

/// One worker in the zone `a`, with room to reserve five of the ten objects.
async fn start() -> Cluster {
    let mut cluster = Cluster::new(&[]);
    cluster.write("chunkherd.toml", "[[datasets]]\nprefix = 'lake/'\non_demand = true");
    cluster.scheduler.command.args(["--config", "chunkherd.toml"]);
    cluster.scheduler.start().await;
    (0..10).for_each(|n| cluster.write(&format!("source/lake/{n}"), [n; 100_000]));
    cluster.add_workers(1, &["--zone", "a", "--capacity", "1100kB"]).await;
    cluster.settle(1).await;
    cluster
}

async fn reserve(cluster: &Cluster, manifest: &str, flags: &str) -> Finished {
    cluster.write("manifest", manifest);
    let args = ["reserve", "manifest", "--for", "1h"].into_iter().chain(flags.split_whitespace());
    cluster.cli(&args.collect::<Vec<_>>()).await
}

fn sized(objects: usize) -> String {
    (0..objects).fold("id,size\n".into(), |text, n| text + &format!("lake/{n},100000\n"))
}

fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

#[tokio::test]
async fn it_reserves_waits_lists_and_releases() {
    let cluster = start().await;
    let said = reserve(&cluster, &sized(3), "--name night --zone a --wait").await.ok();
    assert!(said.starts_with("Reserved 3 objects as night until "), "{said}");
    assert_eq!(cluster.workers[0].read("lake/2").await, [2; 100_000]);

    let again = parse(&reserve(&cluster, "lake/0\nlake/1\nlake/0", "--json --wait").await.ok());
    assert_eq!([&again["held"], &again["confirmed"], &again["ready"]], [2, 0, 2]);
    let listed = cluster.cli(&["reservations", "list"]).await.ok();
    assert!(listed.contains(again["name"].as_str().unwrap()), "{listed}");

    let list = ["reservations", "list", "--prefix", "n", "--json"];
    let night = &parse(&cluster.cli(&list).await.ok())["reservations"][0];
    assert_eq!([&night["objects"], &night["bytes"], &night["ready"]], [3, 300_000, 3]);
    cluster.cli(&["reservations", "release", "night"]).await.ok();
    cluster.cli(&["reservations", "release", "night"]).await.failed(4);
    assert_eq!(parse(&cluster.cli(&list).await.ok())["reservations"], json!([]));
}

#[tokio::test]
async fn refusals_are_summed_by_reason_and_set_the_exit_code() {
    let cluster = start().await;
    let unknown = reserve(&cluster, "typo\nother", "").await;
    assert!(unknown.stdout.contains("2  typo     it is neither"), "{}", unknown.stdout);
    unknown.failed(4);
    reserve(&cluster, &sized(1), "--zone b").await.failed(3);

    let crowded = reserve(&cluster, &(sized(8) + "typo,"), "--json").await;
    let summary = parse(&crowded.stdout);
    assert_eq!(summary["confirmed"], 5);
    assert_eq!(summary["refused"]["REFUSAL_REASON_NO_ROOM"]["objects"], 3);
    assert_eq!(summary["refused"]["REFUSAL_REASON_UNKNOWN_CHUNK"]["example"], "typo");
    assert!(crowded.failed(3).contains("refused 4 of 9 objects"));
}

#[tokio::test]
async fn a_bad_row_reserves_nothing_and_a_missing_object_ends_the_wait() {
    let cluster = start().await;
    let said = reserve(&cluster, &(sized(2) + "lake/2,big"), "").await.failed(1);
    assert!(said.contains("line 4") && said.contains("nothing was reserved"), "{said}");
    assert_eq!(cluster.cli(&["reservations", "list"]).await.ok(), "There are no reservations.\n");

    let said = reserve(&cluster, "id,size\nlake/gone,1", "--wait --timeout 5s").await.failed(3);
    assert!(said.contains("timed out: 1 failing"), "{said}");
}

#[tokio::test]
async fn a_long_manifest_goes_in_pages() {
    let mut cluster = start().await;
    cluster.add_workers(1, &[]).await;
    cluster.settle(2).await;
    let manifest =
        (0..25_000).fold("id,size\n".to_owned(), |text, n| text + &format!("lake/{n},0\n"));
    assert_eq!(parse(&reserve(&cluster, &manifest, "--json").await.ok())["confirmed"], 25_000);
}

#[tokio::test]
async fn a_prefix_is_listed_in_the_catalog_or_in_the_source() {
    let cluster = start().await;
    let reserve = ["reserve", "--for", "1h", "--wait", "--prefix"];
    let said = cluster.cli(&[&reserve[..], &["lake/"]].concat()).await.failed(4);
    assert!(said.contains("need --source"), "{said}");
    let crowded = cluster.cli(&[&reserve[..], &["lake/", "--source", "source"]].concat()).await;
    assert!(crowded.stdout.ends_with("Ready: 5 of 10 objects.\n"), "{}", crowded.stdout);
    crowded.failed(3);

    cluster.write("source/listed/a", "a");
    cluster.cli(&["chunks", "import", "source", "--prefix", "listed"]).await.ok();
    let said = cluster.cli(&[&reserve[..], &["list"]].concat()).await.ok();
    assert!(said.ends_with("Every reserved object is ready.\n"), "{said}");
}
