//! A newcomer's mistakes, and what each is answered with.

use crate::support::{Cluster, Port};

#[tokio::test]
async fn the_wrong_port_and_a_dead_bucket_are_named() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.settle(0).await;
    let said = cluster.cli(&["status", "--scheduler", &cluster.http.to_string()]).await.failed(1);
    assert!(said.contains("gRPC port"), "{said}");

    let nobody = Port::reserve();
    cluster.env.insert("AWS_ENDPOINT_URL", format!("http://{nobody}"));
    cluster
        .env
        .extend(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|it| (it, "dummy".into())));
    cluster.source = "s3://bucket".into();
    cluster.add_workers(1, &[]).await;
    cluster.write("manifest", "id,size\na,1");
    cluster.cli(&["chunks", "import", "manifest"]).await.ok();
    let names_it = |warning: &String| warning.contains(&format!("{nobody}: Connection refused"));
    cluster.until("it warns", |status| status.warnings.iter().any(names_it)).await;
}

#[tokio::test]
async fn a_missing_object_is_quoted_once_and_with_its_source() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.write("source/other", "");
    cluster.add_workers(1, &[]).await;
    cluster.write("manifest", "id,size\nb,1\nc,1\na,1");
    cluster.cli(&["chunks", "import", "manifest"]).await.ok();
    let expected = format!("\" was not found in the source {})", cluster.source);
    let status = cluster.until("it warns", |it| it.warnings.concat().contains(&expected)).await;
    assert!(!status.warnings.concat().contains('\\'));

    let exported = cluster.cli(&["chunks", "export"]).await.ok();
    assert_eq!(exported, "id,size_bytes,sha256\n\"a\",1,\n\"b\",1,\n\"c\",1,\n");
}

#[tokio::test]
async fn a_marker_at_the_top_of_a_table_is_pointed_out() {
    let cluster = Cluster::new(&[]);
    for name in ["_SUCCESS", "day=1/a", "day=2/a"] {
        cluster.write(&format!("source/table/{name}"), "");
    }
    let import =
        ["chunks", "import", "source", "--dry-run", "--depth", "2", "--marker", "_SUCCESS"];
    let said = cluster.cli(&import).await.stderr;
    assert!(said.contains("left out 2 folders") && said.contains("table/_SUCCESS"), "{said}");
}

#[tokio::test]
async fn googles_external_account_is_refused_by_name() {
    let mut cluster = Cluster::new(&[]);
    cluster.write("key.json", r#"{"type": "external_account"}"#);
    cluster.env.insert("GOOGLE_APPLICATION_CREDENTIALS", "key.json".into());
    cluster.env.insert("GOOGLE_BASE_URL", format!("http://{}", cluster.http));
    let said = cluster.cli(&["chunks", "import", "gs://bucket", "--dry-run"]).await.failed(1);
    assert!(said.contains("external_account or"), "{said}");
}
