//! The files in `deploy/`.

use crate::support::{Cluster, examples, run, source_file};

async fn check(script: &str) -> String {
    let cluster = Cluster::new(&[]);
    cluster.copy_deploy().await;
    run(cluster.shell(script)).await.ok()
}

fn render_manifests() -> String {
    examples("deploying.md").into_iter().find(|it| it.contains("kustomize")).unwrap()
}

#[tokio::test]
async fn the_binary_takes_every_flag_and_variable_that_they_give_it() {
    let cluster = Cluster::new(&[]);
    let env = source_file("deploy/systemd/node.env");
    for (command, name) in [("serve", "scheduler"), ("worker", "worker"), ("gateway", "gateway")] {
        let help = cluster.cli(&[command, "--help"]).await.ok();
        let manifest = source_file(&format!("deploy/kubernetes/base/{name}.yaml"));
        let unit = source_file(&format!("deploy/systemd/chunkherd-{name}.service"));
        let text = [manifest.as_str(), &unit, if command == "serve" { "" } else { &env }].concat();
        let words = text.split(|c: char| c.is_whitespace() || "=,".contains(c));
        let given: Vec<_> = words
            .filter(|word| {
                (word.starts_with("--") && *word != "---") || word.starts_with("CHUNKHERD_")
            })
            .collect();
        assert!(given.len() >= 3, "{given:?}");
        for word in given {
            let known =
                [' ', '=', ']', '\n'].iter().any(|end| help.contains(&format!("{word}{end}")));
            assert!(known, "{command} has no {word}");
        }
    }
}

#[cfg(feature = "etcd")]
#[tokio::test]
#[ignore = "needs the etcd feature"]
async fn the_variables_of_the_ha_overlay_are_settings() {
    let cluster = Cluster::new(&[]);
    cluster.write("base.toml", source_file("deploy/kubernetes/base/chunkherd.toml"));
    let mut show = cluster.command(&["config", "show", "--config", "base.toml"]);
    let patch =
        source_file("deploy/kubernetes/ha/scheduler.yaml").replace(['$', '(', ')', '"'], "");
    for variable in patch.split("- name: ").filter(|rest| rest.starts_with("CHUNKHERD_")) {
        let words: Vec<_> = variable.split_whitespace().collect();
        show.env(words[0], words[2]);
    }
    let shown = run(show).await;
    assert_eq!(shown.stderr, "");
    assert!(shown.ok().contains("etcd-2.etcd:2379"));
}

#[tokio::test]
#[ignore = "needs kubectl, kubernetes-validate and openssl"]
async fn the_manifests_render_as_the_docs_show_and_meet_the_schemas() {
    let validate = "kubernetes-validate --strict --kubernetes-version 1.30 base.yaml ha.yaml";
    let report = check(&(render_manifests() + validate)).await;
    assert!(report.lines().all(|line| line.contains("passed")), "{report}");
    assert!(report.contains("ha.yaml passed for resource poddisruptionbudget/chunkherd-scheduler"));
}

#[cfg(feature = "etcd")]
#[tokio::test]
#[ignore = "needs kube-apiserver, kubectl, etcd and openssl"]
async fn an_api_server_admits_the_manifests_under_the_restricted_level() {
    use crate::support::{Node, Port, eventually};

    let (cluster, port) = (Cluster::new(&[]), Port::reserve());
    cluster.copy_deploy().await;
    run(cluster.shell(&(render_manifests() + "openssl genrsa -out accounts.key 2048"))).await.ok();
    cluster.write("users.csv", "test-token,admin,1,system:masters");
    let etcd = crate::availability::Etcd::start(&cluster.path(""), 1, "http", &[]).await;
    let serve = format!(
        "exec kube-apiserver --etcd-servers http://{} --secure-port {} --cert-dir certificates \
         --bind-address 127.0.0.1 --advertise-address 127.0.0.1 --endpoint-reconciler-type none \
         --token-auth-file users.csv --service-account-issuer https://localhost \
         --service-account-key-file accounts.key --service-account-signing-key-file accounts.key",
        etcd.members[0].port,
        port.number()
    );
    let kubectl = format!(
        "kubectl --server https://{port} --insecure-skip-tls-verify --token test-token --warnings-as-errors"
    );
    let mut server = Node::new(port, cluster.shell(&serve));
    server.start().await;
    let kubectl = async |args| run(cluster.shell(&format!("{kubectl} {args}"))).await;
    eventually("it is ready", async || kubectl("get --raw /readyz").await.code == Some(0)).await;

    kubectl("apply -f base.yaml").await.ok();
    // A StatefulSet's volumes can't be changed.
    kubectl("-n chunkherd delete statefulset chunkherd-scheduler").await.ok();
    kubectl("apply -f ha.yaml").await.ok();
    kubectl("apply -f deploy/kubernetes/autoscaler.yaml").await.ok();
    let said = kubectl("-n chunkherd create deployment lax --image none").await.failed(1);
    assert!(said.contains("would violate PodSecurity"), "{said}");
}

#[tokio::test]
#[ignore = "needs systemd-analyze"]
async fn the_units_are_valid() {
    // It reports an unknown key without failing, and fails if the program isn't there.
    let script = r#"sed -i "s|/usr/local/bin/chunkherd|$(command -v chunkherd)|" deploy/systemd/*
                    systemd-analyze verify deploy/systemd/*.service 2>&1"#;
    let report = check(script).await;
    assert!(!report.contains("chunkherd"), "{report}");
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn every_alert_has_a_test_that_passes() {
    let [rules, tests] =
        ["", "_test"].map(|end| source_file(&format!("deploy/prometheus/alerts{end}.yml")));
    for alert in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(tests.contains(&format!("alertname: {alert}\n")), "{alert} has no test");
    }
    check(
        "cd deploy/prometheus
           promtool check config --syntax-only prometheus.yml
           promtool test rules alerts_test.yml scaling_test.yml",
    )
    .await;
}
