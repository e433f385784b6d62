//! A real S3 server on loopback: SeaweedFS.

use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use crate::support::{Node, Port};

pub const KEY_ID: &str = "dummy";
pub const SECRET: &str = "dummy-dummy-dummy";

pub struct Seaweed {
    pub server: Node,
    _ports: Vec<Port>,
    _dir: TempDir,
}

impl Seaweed {
    pub async fn start() -> Self {
        let (dir, port, mut weed) =
            (TempDir::new().unwrap(), Port::reserve(), Command::new("weed"));
        let credentials = [json!({"accessKey": KEY_ID, "secretKey": SECRET})];
        let owner = json!({"name": "owner", "credentials": credentials, "actions": ["Admin"]});
        std::fs::write(dir.path().join("s3.json"), json!({"identities": [owner]}).to_string())
            .unwrap();
        weed.current_dir(&dir).args([
            "server",
            "-dir=.",
            "-ip=127.0.0.1",
            "-master.telemetry=false",
        ]);
        weed.args(["-master.volumeSizeLimitMB=64", "-volume.max=20", "-master.raftHashicorp"]);
        weed.args(["-s3", "-s3.config=s3.json", "-s3.port.iceberg=0"]);
        weed.args(["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"]);
        weed.arg(format!("-s3.port={}", port.number()));
        let http = ["master.port", "volume.port", "filer.port"];
        let grpc = ["master.port.grpc", "volume.port.grpc", "filer.port.grpc", "s3.port.grpc"];
        let ports = http.into_iter().chain(grpc).map(|flag| {
            let port = Port::reserve();
            weed.arg(format!("-{flag}={}", port.number()));
            port
        });
        let _ports = ports.collect();
        let mut server = Node::new(port, weed);
        server.start().await;
        Self { server, _ports, _dir: dir }
    }
}
