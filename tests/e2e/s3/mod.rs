//! The gateway's S3 endpoint.

mod seaweed;

use std::{env, process::Command};

use chunkherd::api::{GetStatusRequest, admin_service_client::AdminServiceClient};
use object_store::{ObjectStoreExt, aws::AmazonS3Builder};

use self::seaweed::{KEY_ID, SECRET, Seaweed};
use crate::support::{Cluster, Node, Port, eventually, http, run};

const LAKE: &str = r#"datasets=[{ prefix = "lake/", on_demand = true },
    { prefix = "written/", on_demand = true, revalidate_after = "never" }]"#;

/// Returns the endpoint's URL too.
async fn gateway(cluster: &Cluster, flags: &[&str]) -> (Node, String, Port) {
    let port = Port::reserve();
    let own = ["--source", &cluster.source, "--s3-listen", &port.to_string()];
    let gateway = cluster.gateway(&[&own, flags].concat()).await;
    eventually("it is ready", async || gateway.get("/readyz").await.status() == 200).await;
    (gateway, format!("http://{port}"), port)
}

#[tokio::test]
#[ignore = "needs weed, rclone, and python3 with the clients in .ci/requirements.txt"]
async fn real_clients_get_what_the_source_gives_them() {
    let (source, mut cluster) = (Seaweed::start().await, Cluster::start(&[LAKE]).await);
    let keys = [("AWS_ACCESS_KEY_ID", KEY_ID.into()), ("AWS_SECRET_ACCESS_KEY", SECRET.into())];
    cluster
        .env
        .extend(keys.clone().into_iter().chain([("AWS_ENDPOINT_URL", source.server.url(""))]));
    cluster.source = "s3://bucket/data".into();
    let home = cluster.path("");
    let python = async |args: &[&str], gateway: &str| {
        let mut python = Command::new("python3");
        python.env_clear().envs(keys.clone()).env("PATH", env::var_os("PATH").unwrap());
        python.envs([("AWS_EC2_METADATA_DISABLED", "true"), ("AWS_REGION", "us-east-1")]);
        python.envs([("SOURCE", &*source.server.url("")), ("GATEWAY", gateway)]).env("HOME", &home);
        python
            .env("PYTHONPYCACHEPREFIX", home.join("pycache"))
            .args(args)
            .current_dir("tests/e2e/s3");
        run(python).await.ok()
    };
    python(&["fill.py"], "").await;
    cluster.cli(&["chunks", "import", "s3://bucket/data", "--prefix", "planned"]).await.ok();
    let listed =
        ["chunks", "import", "s3://bucket/inventory/manifest.json", "--strip-prefix", "data/"];
    assert!(cluster.cli(&listed).await.ok().contains("1 added"));
    cluster.add_workers(2, &[]).await;
    cluster.settle(2).await;
    cluster.write("keys", format!("{KEY_ID} {SECRET}\nreader {SECRET} read-only"));
    let (gateway, url, _port) =
        gateway(&cluster, &["--s3-keys-file", "keys", "--allow-writes"]).await;

    let pytest = ["-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider"];
    python(&[&pytest[..], &["test_engines.py", "-k", "planned"]].concat(), &url).await;
    assert_eq!(gateway.metric("chunkherd_gateway_source_bytes_total").await, 0.0);
    python(&[&pytest[..], &["test_engines.py", "-k", "not planned"]].concat(), &url).await;
    python(&[&pytest[..], &["test_living_lake.py"]].concat(), &url).await;
    cluster.scheduler.kill();
    python(&[&pytest[..], &["test_protocol.py"]].concat(), &url).await;
    cluster.scheduler.start().await;
    python(&[&pytest[..], &["test_writes.py"]].concat(), &url).await;
}

#[tokio::test]
async fn a_directory_is_the_bucket_chunks_and_status_shows_what_that_saves() {
    let mut cluster = Cluster::start(&[LAKE, "membership.heartbeat_timeout=3s"]).await;
    cluster.write("source/lake/a b+c", "0123456789");
    cluster.add_workers(2, &[]).await;
    cluster.settle(2).await;
    let (_gateway, url, _port) = gateway(&cluster, &[]).await;
    let get = |path: &str| http().get(format!("{url}{path}"));

    let listing =
        get("/chunks?list-type=2&encoding-type=url").send().await.unwrap().text().await.unwrap();
    assert!(listing.contains("<Key>lake/a%20b%2Bc</Key>"), "{listing}");
    for request in [
        get("/chunks/lake/a%20b+c"),
        get("/lake/a%20b%2Bc").header("host", "chunks.example.com"),
        get("/chunks/lake/a%20b+c").header("authorization", "AWS4-HMAC-SHA256 anything"),
        get("/chunks/lake/a%20b+c?X-Amz-Signature=any&X-Amz-Expires=1"),
    ] {
        let response = request.send().await.unwrap();
        assert!(listing.contains(response.headers()["etag"].to_str().unwrap().trim_matches('"')));
        assert_eq!(response.text().await.unwrap(), "0123456789");
    }
    let refused = http().put(format!("{url}/chunks/new")).body(vec![0; 32 << 20]).send().await;
    assert!(refused.unwrap().text().await.unwrap().contains("read-only"));
    let elsewhere = get("/?list-type=2").header("host", "other.example.com").send().await.unwrap();
    assert!(elsewhere.text().await.unwrap().contains("NoSuchBucket"));

    let mut admin = AdminServiceClient::new(cluster.connection());
    eventually("the reads are reported", async || {
        let status = admin.get_status(GetStatusRequest::default()).await.unwrap().into_inner();
        status.activity.is_some_and(|it| it.spares == 1 && it.total.unwrap().served_bytes == 40)
    })
    .await;
    let status = cluster.cli(&["status"]).await.ok();
    for part in ["10 B in 1 spare", "of 4 reads; 10 B from the source", "30 B of 40 B", "0% errors"]
    {
        assert!(status.contains(part), "{part}: {status}");
    }
    assert!(cluster.cli(&["workers", "list"]).await.ok().contains("10 B in 1 spare"));
    assert!(cluster.cli(&["explain", "lake/a b+c"]).await.ok().contains("not known"));

    for (range, status) in [("lines=1-2", 200), ("bytes=0-1,4-5", 200), ("bytes=20-", 416)] {
        let request =
            get("/chunks/lake/a%20b+c").header("range", range).header("if-modified-since", "?");
        let response = request.send().await.unwrap();
        assert_eq!(response.status(), status);
        assert_eq!(response.headers().contains_key("content-range"), status == 416);
    }
    let bucket = http().head(format!("{url}/chunks")).send().await.unwrap();
    assert_eq!(bucket.headers()["x-amz-bucket-region"], "us-east-1");
}

#[tokio::test]
async fn keys_are_needed_beyond_loopback_and_rotate_without_a_restart() {
    let cluster = Cluster::start(&[]).await;
    cluster.write("source/a", "text");
    let open =
        ["gateway", "--source", "source", "--listen", "127.0.0.1:0", "--s3-listen", "0.0.0.0:0"];
    assert!(cluster.cli(&open).await.failed(1).contains("--s3-keys-file"));
    let writable = [&open[..], &["--allow-unauthenticated", "--allow-writes"]].concat();
    assert!(cluster.cli(&writable).await.failed(1).contains("--allow-writes needs --s3-keys-file"));

    cluster.write("keys", format!("old {SECRET}"));
    let (gateway, url, _port) =
        gateway(&cluster, &["--s3-keys-file", "keys", "--s3-bucket", "mine"]).await;
    let can_read = async |id: &str, secret: &str| {
        let client = AmazonS3Builder::new().with_bucket_name("mine").with_endpoint(&url);
        let client =
            client.with_allow_http(true).with_access_key_id(id).with_secret_access_key(secret);
        client.build().unwrap().get(&"a".into()).await.is_ok()
    };
    assert!(can_read("old", SECRET).await && !can_read("old", "wrong").await);
    assert_eq!(http().get(format!("{url}/mine/a")).send().await.unwrap().status(), 403);
    cluster.write("keys", format!("new {SECRET}"));
    eventually("the new key works", async || can_read("new", SECRET).await).await;
    assert!(!can_read("old", SECRET).await && !gateway.log().contains("ERROR"));
}
