//! The image and the Compose files, run by a Docker engine. `.ci/containers` builds the image.

mod compose;
mod readers;

use std::{fs, process::Command, time::Duration};

use http::{HeaderMap, header::AUTHORIZATION};
use serde_json::Value;

use self::{
    compose::{Project, deploy, docker, share},
    readers::{Files, Readers, read},
};
use crate::support::{Port, eventually, http, http_builder, noise, run};

/// Between calls of `docker`, each of which starts processes.
const POLL: Duration = Duration::from_millis(500);
const FILES: u64 = 20;

#[tokio::test]
#[ignore = "needs docker"]
async fn one_command_serves_a_directory() {
    let mut project = Project::new("compose/compose.yaml");
    let [gateway, _grpc, _status] =
        ["GATEWAY_PORT", "GRPC_PORT", "STATUS_PORT"].map(|name| project.port(name));
    let (s3, files) = (project.port("S3_PORT"), write_files(&project));
    project.up().await;
    settle(&project, "scheduler").await;
    let listing = http().get(format!("http://{s3}/chunks?list-type=2")).send().await.unwrap();
    assert_eq!(listing.text().await.unwrap().matches("<Key>").count(), files.len());
    for (id, content) in &files {
        read(&http(), &format!("http://{gateway}"), id, content).await.unwrap();
    }
    let (scheduler, worker) =
        (project.container("scheduler").await, project.container("worker-1").await);
    let round_trip = format!(
        "docker exec {scheduler} chunkherd chunks export | docker exec -i {worker} chunkherd chunks import -"
    );
    let mut shell = Command::new("sh");
    shell.args(["-c", &round_trip]);
    assert!(run(shell).await.ok().contains(&format!("0 added, {} already", files.len())));
    assert!(docker(&["top", &worker, "-o", "pid,uid"]).await.ends_with("65532"));
}

#[tokio::test]
#[ignore = "needs docker"]
async fn no_read_fails_through_a_failover_a_partition_and_a_restart_of_everything() {
    let mut project = Project::new("compose/ha.yaml");
    let status_ports = [1, 2, 3].map(|n| project.port(&format!("STATUS_{n}_PORT")));
    let gateway_ports = [1, 2].map(|n| project.port(&format!("GATEWAY_{n}_PORT")));
    let _s3_ports = [1, 2].map(|n| project.port(&format!("S3_{n}_PORT")));
    let gateways = gateway_ports.each_ref().map(|port| format!("https://{port}"));
    let files = write_files(&project);
    make_secrets(&project).await;
    let services = project.up().await;
    settle(&project, "scheduler-1").await;

    let (viewer, router) = (client(&project, "viewer"), client(&project, "router"));
    // A gateway doesn't know the admin's token, and a worker's may not read.
    for (role, status) in [("admin", "401"), ("worker", "403")] {
        let denied = read(&client(&project, role), &gateways[0], "part-0", &[]).await;
        assert!(denied.as_ref().is_err_and(|error| error.contains(status)), "{denied:?}");
    }
    let readers = Readers::start(&router, &gateways, files);
    readers.check("at the start").await;

    let first = leader(&viewer, &status_ports).await;
    let container = project.container(&first).await;
    docker(&["kill", &container]).await;
    let second = leader(&viewer, &status_ports).await;
    assert_ne!(first, second);
    settle(&project, &second).await;
    readers.check("once the leader was killed").await;
    docker(&["start", &container]).await;
    project.until_healthy(&first).await;

    // Its peers get no reset: their packets just stop arriving.
    let container = project.container("worker-2").await;
    docker(&["network", "disconnect", &project.network(), &container]).await;
    until(&project, &second, |status| status["connected_workers"] == 2).await;
    readers.check("while a worker was cut off").await;
    docker(&["network", "connect", "--alias=worker-2", &project.network(), &container]).await;
    settle(&project, &second).await;

    for service in &services {
        let gateway = ["gateway-1", "gateway-2"].iter().position(|name| name == service);
        let out_of_rotation = match gateway {
            Some(at) => Some(readers.rotation[at].write().await),
            None => None,
        };
        let container = project.container(service).await;
        docker(&["stop", &container]).await;
        let code = docker(&["inspect", "--format={{.State.ExitCode}}", &container]).await;
        assert!(code == "0" || service.starts_with("etcd"), "{service} exited with {code}");
        docker(&["start", &container]).await;
        project.until_healthy(service).await;
        drop(out_of_rotation);
        settle(&project, "scheduler-1").await;
        readers.check(&format!("as {service} restarted")).await;
    }
    println!("{} containers restarted; {:?}", services.len(), readers.results.lock().unwrap());
}

fn write_files(project: &Project) -> Files {
    let files: Files = (0..FILES).map(|n| (format!("part-{n}"), noise(n, 100_000))).collect();
    let data = project.path("data");
    fs::create_dir(&data).unwrap();
    share(&data);
    for (id, content) in &files {
        fs::write(data.join(id), content).unwrap();
        share(&data.join(id));
    }
    files
}

async fn make_secrets(project: &Project) {
    let mut command = Command::new(deploy("make-secrets"));
    command.arg(project.path("secrets")).args(["localhost", "127.0.0.1"]);
    command.args((1..=3).flat_map(|n| [format!("scheduler-{n}"), format!("worker-{n}")]));
    run(command).await.ok();
    for file in fs::read_dir(project.path("secrets")).unwrap() {
        share(&file.unwrap().path());
    }
}

/// It shows the token of `role`, and keeps no connection that a restart could close under it.
fn client(project: &Project, role: &str) -> reqwest::Client {
    let secret = |name: &str| fs::read_to_string(project.path("secrets").join(name)).unwrap();
    let authority = reqwest::Certificate::from_pem(secret("ca.pem").as_bytes()).unwrap();
    let bearer = format!("Bearer {}", secret(&format!("{role}.token")).trim());
    let headers = HeaderMap::from_iter([(AUTHORIZATION, bearer.parse().unwrap())]);
    let builder = http_builder().tls_certs_only([authority]).pool_max_idle_per_host(0);
    builder.default_headers(headers).build().unwrap()
}

/// The service that leads, once one does.
async fn leader(viewer: &reqwest::Client, ports: &[Port]) -> String {
    let mut found = None;
    eventually("a scheduler leads", async || {
        tokio::time::sleep(POLL).await;
        for (number, port) in (1..).zip(ports) {
            if let Ok(response) = viewer.get(format!("https://{port}/metrics")).send().await
                && response.text().await.unwrap().contains("\nchunkherd_scheduler_leader 1")
            {
                found = Some(format!("scheduler-{number}"));
            }
        }
        found.is_some()
    })
    .await;
    found.unwrap()
}

async fn settle(project: &Project, scheduler: &str) {
    until(project, scheduler, |status| {
        status["chunks"] == FILES
            && status["connected_workers"] == 3
            && status["under_replicated_chunks"] == 0
            && status["settled"] == true
    })
    .await;
}

/// Asks for the status as an operator would, with the command line in a scheduler's container.
async fn until(project: &Project, scheduler: &str, holds: impl Fn(&Value) -> bool) {
    let container = project.container(scheduler).await;
    eventually("the status is as expected", async || {
        tokio::time::sleep(POLL).await;
        let mut command = Command::new("docker");
        command.args(["exec", &container, "chunkherd", "status", "--json"]);
        serde_json::from_str(&run(command).await.stdout).is_ok_and(|status| holds(&status))
    })
    .await;
}
