//! `chunks import`, `list`, `remove` and `export`, and discovery.

use std::{fs, net::TcpListener};

use tokio::io::AsyncReadExt;

use crate::support::{Bucket, Cluster, run};

async fn exported(cluster: &Cluster) -> Vec<String> {
    let csv = cluster.cli(&["chunks", "export"]).await.ok();
    let mut rows: Vec<_> = csv.lines().skip(1).map(String::from).collect();
    rows.sort();
    rows
}

#[tokio::test]
async fn importing_again_adds_what_is_new_and_names_what_has_changed() {
    let cluster = Cluster::start(&[]).await;
    cluster.import_files(20, 10).await;
    cluster.write("source/new", "1");
    let again = cluster.cli(&["chunks", "import", "source"]).await.ok();
    assert_eq!(again, "Found 21 chunks (201 B): 1 added, 20 already there.\n");

    cluster.write("source/part-0007", "shorter");
    cluster.write("source/newer", "1");
    let changed = cluster.cli(&["chunks", "import", "source"]).await;
    assert!(changed.stdout.contains("1 added, 20 already there"), "{changed:?}");
    assert!(changed.failed(1).contains("\"part-0007\" is in the catalog with another size"));
}

#[tokio::test]
async fn a_bad_row_is_named_and_nothing_is_imported() {
    let cluster = Cluster::start(&[]).await;
    cluster.write("manifest", "Inventory\n\nKey;Size\na;200 MiB\nb;lots\nc;1\na;1\n");
    let errors = cluster.cli(&["chunks", "import", "manifest"]).await.failed(1);
    assert!(errors.contains("line 5: ") && errors.contains("line 7: "), "{errors}");
    assert!(exported(&cluster).await.is_empty());
}

#[tokio::test]
async fn an_export_imports_again_whatever_its_size_and_its_ids() {
    let cluster = Cluster::start(&[]).await;
    let odd =
        [" spaced ", "a,\"b\";c", "007", "1e3", "#x", "=1+1", "'q", "id", "Total", "é/块/", "../x"];
    let ids = odd.map(String::from).into_iter().chain((0..12_000).map(|n| format!("{n:0400}")));
    let row =
        |id| format!("{}\n", serde_json::json!({"id": id, "size": 1, "sha256": "ab".repeat(32)}));
    cluster.write("manifest", ids.map(row).collect::<String>());
    cluster.cli(&["chunks", "import", "manifest"]).await.ok();
    let rows = exported(&cluster).await;
    assert_eq!(rows.len(), 12_011);

    for export in [&["chunks", "export"][..], &["chunks", "export", "--json"]] {
        let other = Cluster::start(&[]).await;
        other.write("exported", cluster.cli(export).await.ok());
        let mut import = other.command(&["chunks", "import", "-"]);
        import.stdin(fs::File::open(other.path("exported")).unwrap());
        run(import).await.ok();
        assert!(exported(&other).await == rows, "{export:?}");
    }
}

#[tokio::test]
async fn removing_many_chunks_takes_a_yes() {
    let cluster = Cluster::start(&[]).await;
    cluster.import_files(12, 1).await;
    let by_prefix = ["chunks", "remove", "--prefix", "part-000"];
    assert!(cluster.cli(&by_prefix).await.failed(1).contains("would remove 10 chunks"));
    assert_eq!(
        cluster.cli(&[&by_prefix[..], &["--yes"]].concat()).await.ok(),
        "Removed 10 chunks.\n"
    );

    let listed = cluster.cli(&["chunks", "list", "--limit", "1"]).await.ok();
    assert!(listed.contains("part-0010") && listed.contains("first 1 of 2 chunks"), "{listed}");
    cluster.cli(&["chunks", "remove", "part-0010", "unknown"]).await.failed(4);
    assert_eq!(exported(&cluster).await, ["\"part-0011\",1,"]);
}

/// Both the store and the metadata service are a listener of this test's own.
#[tokio::test]
async fn the_metadata_service_is_asked_only_on_request() {
    let (mut cluster, service) = (Cluster::new(&[]), TcpListener::bind("127.0.0.1:0").unwrap());
    service.set_nonblocking(true).unwrap();
    let url = format!("http://{}", service.local_addr().unwrap());
    cluster.env.extend([("AWS_METADATA_ENDPOINT", url.clone()), ("AWS_ENDPOINT_URL", url)]);
    let mut import = vec!["chunks", "import", "s3://bucket", "--dry-run"];
    assert!(cluster.cli(&import).await.failed(1).contains("--instance-credentials"));
    assert!(service.accept().is_err());

    import.push("--instance-credentials");
    let service = tokio::net::TcpListener::from_std(service).unwrap();
    let mut request = [0; 21];
    tokio::select! {
        ended = cluster.cli(&import) => panic!("{ended:?}"),
        _ = async { service.accept().await.unwrap().0.read_exact(&mut request).await } => {}
    }
    assert_eq!(&request, b"PUT /latest/api/token");
}

#[tokio::test]
#[ignore = "needs moto_server"]
async fn a_bucket_that_cannot_be_read_says_why() {
    let (mut bucket, mut cluster) = (Bucket::start().await, Cluster::new(&[]));
    bucket.serve(&mut cluster);
    let import = ["chunks", "import", "s3://misspelt", "--dry-run"];
    assert_eq!(
        cluster.cli(&import).await.failed(1),
        "error: cannot read the bucket: NoSuchBucket: The specified bucket does not exist\n"
    );
    bucket.server.kill();
    assert!(cluster.cli(&import).await.failed(1).contains("Connection refused"));
}

#[tokio::test]
async fn fault_06_discovery_outlasts_a_source_that_is_gone_or_empty() {
    let watch =
        ["discovery.source=source", "discovery.interval=50ms", "discovery.remove_vanished=true"];
    let cluster = Cluster::start(&watch).await;
    for name in ["a", "b", "c", "d"] {
        cluster.write(&format!("source/{name}"), "");
    }
    cluster.until("all are found", |status| status.chunks == 4).await;
    fs::remove_file(cluster.path("source/d")).unwrap();
    cluster.until("one is removed", |status| status.chunks == 3).await;

    let chunks_once_warned = async |words: &str| {
        cluster
            .until(words, |status| status.warnings.iter().any(|w| w.contains(words)))
            .await
            .chunks
    };
    fs::rename(cluster.path("source"), cluster.path("unmounted")).unwrap();
    assert_eq!(chunks_once_warned("cannot list its source").await, 3);
    fs::create_dir(cluster.path("source")).unwrap();
    assert_eq!(chunks_once_warned("lacks 3 of its 3 chunks").await, 3);

    assert_eq!(
        cluster.cli(&["chunks", "remove", "--all", "--yes"]).await.ok(),
        "Removed 3 chunks.\n"
    );
}

#[tokio::test]
#[ignore = "needs moto_server"]
async fn discovery_finds_a_buckets_folders_once_they_are_marked() {
    let bucket = Bucket::start().await;
    let watch = ["source=s3://bucket/data", "interval=100ms", "depth=1", "marker=done"];
    let watch = watch.map(|setting| format!("discovery.{setting}"));
    let mut cluster = Cluster::new(&watch.each_ref().map(String::as_str));
    bucket.serve(&mut cluster);
    cluster.scheduler.command.envs(&cluster.env);
    cluster.scheduler.start().await;
    for (key, content) in [("open/1", "x"), ("whole/1", "abc"), ("whole/done", "")] {
        bucket.put(key, content).await;
    }
    cluster.until("the marked folder is found", |status| status.chunks > 0).await;
    assert_eq!(exported(&cluster).await, [r#""whole/",3,,"cdcb39e51f6232b25b961a4a5da20511""#]);

    // With no worker, a gateway can only read from the source.
    let gateway = cluster.gateway(&["--source", &cluster.source]).await;
    assert_eq!(gateway.read("whole/1").await, b"abc");
}
