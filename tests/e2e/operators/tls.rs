//! TLS on every port, and the examples of the docs as they are written.

use std::fs;

use crate::support::{Authority, Cluster, eventually, examples, http, http_builder, run};

const TLS: [&str; 2] = ["tls.cert=server.pem", "tls.key=server.key"];

/// A cluster that hasn't started, with a certificate from the authority `ca.pem`.
fn certified(more: &[&str]) -> (Cluster, Authority) {
    let mut cluster = Cluster::new(&[&TLS, more].concat());
    let authority = Authority::create(&cluster.path("ca.pem"));
    authority.issue(&cluster.path("server"));
    cluster.env.insert("CHUNKHERD_CA_CERT", "ca.pem".into());
    (cluster, authority)
}

fn trusting(cluster: &Cluster) -> reqwest::Client {
    let authority = reqwest::Certificate::from_pem(&fs::read(cluster.path("ca.pem")).unwrap());
    http_builder().tls_certs_only([authority.unwrap()]).build().unwrap()
}

#[tokio::test]
async fn a_certificate_is_replaced_without_a_restart() {
    let (mut cluster, _) = certified(&[]);
    cluster.scheduler.start().await;
    cluster.settle(0).await;
    let (plain, secure) =
        ["http", "https"].map(|s| format!("{s}://{}/healthz", cluster.http)).into();
    assert!(http().get(plain).send().await.is_err());
    assert!(trusting(&cluster).get(&secure).send().await.is_ok());

    Authority::create(&cluster.path("new-ca.pem")).issue(&cluster.path("server"));
    let trusting_the_new = ["status", "--ca-cert", "new-ca.pem"];
    eventually("it is served", async || cluster.cli(&trusting_the_new).await.code == Some(0)).await;
    assert!(cluster.cli(&["status"]).await.failed(5).contains("certificate"));
    assert!(trusting(&cluster).get(&secure).send().await.is_err());
}

#[tokio::test]
async fn a_client_needs_a_certificate_from_the_right_authority() {
    let (mut cluster, authority) = certified(&["tls.client_ca=ca.pem"]);
    authority.issue(&cluster.path("friend"));
    Authority::create(&cluster.path("other-ca.pem")).issue(&cluster.path("stranger"));
    cluster.scheduler.start().await;
    let friend = ["status", "--wait", "--client-cert", "friend.pem", "--client-key", "friend.key"];
    cluster.cli(&friend).await.ok();
    let stranger = ["status", "--client-cert", "stranger.pem", "--client-key", "stranger.key"];
    cluster.cli(&stranger).await.failed(5);
    cluster.cli(&["status"]).await.failed(5);
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn what_openssl_makes_by_default_is_refused_with_the_reason() {
    let mut cluster = Cluster::new(&TLS);
    let make = |curve| {
        format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:{curve} -nodes -subj /CN=a \
             -keyout server.key -out server.pem -addext subjectAltName=IP:127.0.0.1"
        )
    };
    let serve = ["serve", "--listen", "127.0.0.1:0", "--set", TLS[0], "--set", TLS[1]];
    run(cluster.shell(&make("P-521"))).await.ok();
    assert!(cluster.cli(&serve).await.failed(1).contains("use P-256"));

    run(cluster.shell(&make("P-256"))).await.ok();
    cluster.scheduler.start().await;
    assert!(
        cluster.cli(&["status", "--ca-cert", "server.pem"]).await.failed(5).contains("CA:FALSE")
    );

    cluster.write("server.pem", include_str!("../fixtures/version-1.pem"));
    assert!(
        cluster
            .cli(&serve)
            .await
            .failed(1)
            .contains("server.pem: the certificate is of X.509 version 1")
    );
}

#[tokio::test]
#[ignore = "needs grpcurl, openssl and curl"]
async fn the_examples_of_the_security_page_work() {
    let mut cluster = Cluster::new(&[]);
    cluster.copy_deploy().await;
    let [make_secrets, serve, calls] = examples("security.md").try_into().unwrap();
    run(cluster.shell(&make_secrets)).await.ok();
    cluster.scheduler.command = cluster.shell(&format!("exec {} &>log", serve.trim_end()));
    cluster.scheduler.start().await;
    let ready = format!("https://{}/readyz", cluster.http);
    fs::copy(cluster.path("secrets/ca.pem"), cluster.path("ca.pem")).unwrap();
    eventually("it is ready", async || {
        trusting(&cluster).get(&ready).send().await.is_ok_and(|answer| answer.status() == 200)
    })
    .await;
    let printed = run(cluster.shell(&calls)).await.ok();
    for expected in [r#""settled": true"#, "healthy", "chunkherd_scheduler_leader 1"] {
        assert!(printed.contains(expected), "{printed}");
    }
    let kept = || {
        ["ca.pem", "cert.pem", "tokens"]
            .map(|it| fs::read(cluster.path("secrets").join(it)).unwrap())
    };
    let before = kept();
    fs::remove_file(cluster.path("secrets/s3-keys")).unwrap();
    run(cluster.shell(&make_secrets)).await.ok();
    assert!(kept() == before && cluster.path("secrets/s3-keys").exists());
}

#[tokio::test]
#[ignore = "needs grpcurl"]
async fn the_examples_of_the_api_page_work() {
    let cluster = Cluster::start(&[]).await;
    cluster.settle(0).await;
    let printed = run(cluster.shell(&examples("api.md").concat())).await.ok();
    for expected in ["RouterService", "// Workers that would join.", r#""added": 1"#, "a.parquet"] {
        assert!(printed.contains(expected), "{printed}");
    }
}
