//! TLS and credentials, towards etcd and between schedulers.

use std::process::Command;

use super::etcd::Etcd;
use crate::support::{Authority, Cluster, Node, eventually, run};

const ADMIN_TOKEN: &str = "admin-token-for-this-test";
const VIEWER_TOKEN: &str = "viewer-token-for-this-test";

#[tokio::test]
#[ignore = "needs etcd"]
async fn schedulers_work_through_tls_a_password_and_each_others_tokens() {
    let mut cluster = Cluster::new(&[]);
    Authority::create(&cluster.path("ca.pem")).issue(&cluster.path("node"));
    let tls =
        "--cert-file node.pem --key-file node.key --trusted-ca-file ca.pem --client-cert-auth";
    let etcd =
        Etcd::start(&cluster.path(""), 1, "https", &tls.split(' ').collect::<Vec<_>>()).await;
    let endpoint = format!("https://{}", etcd.members[0].port);
    for step in [
        "user add root:root-password",
        "user grant-role root root",
        "user add herd:herd-password",
        "role add herd",
        "role grant-permission herd --prefix readwrite /chunkherd/",
        "user grant-role herd herd",
        "auth enable",
    ] {
        let mut etcdctl = Command::new("etcdctl");
        etcdctl.args([
            "--endpoints",
            &endpoint,
            "--command-timeout",
            "60s",
            "--dial-timeout",
            "60s",
        ]);
        etcdctl.args(["--cacert", "ca.pem", "--cert", "node.pem", "--key", "node.key"]);
        etcdctl.args(step.split(' ')).current_dir(cluster.path(""));
        run(etcdctl).await.ok();
    }

    cluster.write("tokens", format!("admin {ADMIN_TOKEN}\nviewer {VIEWER_TOKEN}\n"));
    cluster.write("peer.token", ADMIN_TOKEN);
    cluster.write(
        "chunkherd.toml",
        format!(
            "http_listen = '127.0.0.1:0'
            tls = {{ cert = 'node.pem', key = 'node.key', peer_ca = 'ca.pem' }}
            auth = {{ tokens_file = 'tokens', peer_token_file = 'peer.token' }}
            [etcd]
            endpoints = ['{endpoint}']
            user = 'herd'
            password_file = 'password'
            ca = 'ca.pem'
            cert = 'node.pem'
            key = 'node.key'"
        ),
    );
    let serve = || Node::listening(cluster.command(&["serve", "--config", "chunkherd.toml"]));
    let (mut leader, mut standby) = (serve(), serve());
    cluster.write("password", "wrong-password\n");
    let refused = cluster
        .cli(&["serve", "--config", "chunkherd.toml", "--listen", "127.0.0.1:0"])
        .await
        .failed(1);
    assert!(
        refused.contains("authentication failed") && !refused.contains("wrong-password"),
        "{refused}"
    );

    cluster.write("password", "herd-password\n");
    leader.start().await;
    eventually("the first leads", async || leader.log().contains("in charge")).await;
    standby.start().await;
    cluster.scheduler = standby;
    cluster
        .env
        .extend([("CHUNKHERD_CA_CERT", "ca.pem".into()), ("CHUNKHERD_TOKEN", ADMIN_TOKEN.into())]);
    cluster.add_workers(2, &[]).await;
    cluster.import_files(3, 10).await;
    cluster.settle(2).await;
    eventually("the standby has routes", async || cluster.replicas("part-0000").await.len() == 2)
        .await;

    // A standby lends its own token to nobody.
    cluster.env.insert("CHUNKHERD_TOKEN", VIEWER_TOKEN.into());
    cluster.cli(&["backup", "denied"]).await.failed(6);
    let mut open = Node::listening(cluster.command(&["serve", "--config", "open.toml"]));
    let settings = std::fs::read_to_string(cluster.path("chunkherd.toml")).unwrap();
    cluster.write("open.toml", settings.replace("tokens_file = 'tokens',", ""));
    open.start().await;
    eventually("it stands by", async || open.log().contains("standing by")).await;
    cluster.cli(&["pause", "--scheduler", &open.port.to_string(), "--token", ""]).await.failed(6);
    assert!(open.stop().await.success());
    assert!(leader.stop().await.success());
    assert_eq!(cluster.settle(2).await.replicas, 6);
}
