//! A scheduler with a source directory, and the workers that a test adds to it.

use std::{collections::BTreeMap, fs, path::PathBuf, process::Command};

use chunkherd::{
    api::{
        GetStatusRequest, GetStatusResponse, LocateRequest,
        admin_service_client::AdminServiceClient, router_service_client::RouterServiceClient,
    },
    client::Connection,
};
use tempfile::TempDir;

use super::{Finished, Node, Port, chunkherd, eventually, noise, run};

/// Epochs end only when a test says so, and nothing waits for long.
const QUICK: [&str; 2] = ["epoch=1h", "delivery.drop_delay=200ms"];

pub struct Cluster {
    pub scheduler: Node,
    /// The scheduler's status page and probes.
    pub http: Port,
    /// `w0`, `w1` and so on, with their copies in `path("w0")`.
    pub workers: Vec<Node>,
    /// The workers' `--source`: at first the directory `path("source")`.
    pub source: String,
    /// Variables for every command that is made from now on, such as a token or a bucket's keys.
    pub env: BTreeMap<&'static str, String>,
    dir: TempDir,
}

impl Cluster {
    /// A running scheduler. Each setting is `KEY=VALUE`, as for `--set`.
    pub async fn start(settings: &[&str]) -> Self {
        let mut cluster = Self::new(settings);
        cluster.scheduler.start().await;
        cluster
    }

    /// Like [`start`](Self::start), for a test that has more to prepare before the scheduler runs.
    pub fn new(settings: &[&str]) -> Self {
        let (dir, http) = (TempDir::new().unwrap(), Port::reserve());
        let source = dir.path().join("source");
        fs::create_dir(&source).unwrap();
        let mut serve =
            chunkherd(&["serve", "--data-dir", "data", "--http-listen", &http.to_string()]);
        serve.current_dir(&dir).args(QUICK.iter().chain(settings).flat_map(|pair| ["--set", pair]));
        let (scheduler, source) = (Node::listening(serve), source.display().to_string());
        Self { scheduler, http, workers: Vec::new(), source, env: BTreeMap::new(), dir }
    }

    /// A path in the directory that every command of this cluster runs in.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Writes a file at [`path`](Self::path), with the folders above it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    /// Puts `count` files of `length` bytes in the source, imports it, and returns them by ID.
    pub async fn import_files(&self, count: u64, length: usize) -> BTreeMap<String, Vec<u8>> {
        let files: BTreeMap<_, _> =
            (0..count).map(|n| (format!("part-{n:04}"), noise(n, length))).collect();
        for (id, content) in &files {
            self.write(&format!("source/{id}"), content);
        }
        self.cli(&["chunks", "import", "source"]).await.ok();
        files
    }

    /// A `chunkherd` command that talks to this scheduler.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = chunkherd(args);
        command.current_dir(&self.dir).env("CHUNKHERD_SCHEDULER", self.scheduler.port.to_string());
        command.envs(&self.env);
        command
    }

    pub async fn cli(&self, args: &[&str]) -> Finished {
        run(self.command(args)).await
    }

    /// Starts `count` more workers with these flags. [`settle`](Self::settle) waits for them.
    pub async fn add_workers(&mut self, count: usize, flags: &[&str]) {
        for _ in 0..count {
            let id = format!("w{}", self.workers.len());
            let args = ["worker", "--id", &id, "--dir", &id, "--source", &self.source];
            let mut worker = Node::listening(self.command(&[&args, flags].concat()));
            worker.start().await;
            self.workers.push(worker);
        }
    }

    /// Starts a gateway with these flags.
    pub async fn gateway(&self, flags: &[&str]) -> Node {
        let mut gateway = Node::listening(self.command(&[&["gateway"], flags].concat()));
        gateway.start().await;
        gateway
    }

    /// With the token and the authority that [`env`](Self::env) names, if any.
    pub fn connection(&self) -> Connection {
        let mut builder = Connection::builder([self.scheduler.port.to_string()]);
        if let Some(token) = self.env.get("CHUNKHERD_TOKEN") {
            builder = builder.token(token);
        }
        if let Some(authority) = self.env.get("CHUNKHERD_CA_CERT") {
            builder = builder.ca_file(self.path(authority));
        }
        builder.build().unwrap()
    }

    pub fn admin(&self) -> AdminServiceClient<Connection> {
        AdminServiceClient::new(self.connection())
    }

    /// Waits for a status that `holds`, and returns it.
    pub async fn until(
        &self,
        what: &str,
        holds: impl Fn(&GetStatusResponse) -> bool,
    ) -> GetStatusResponse {
        let (mut admin, mut found) = (self.admin(), None);
        eventually(what, async || {
            let status = admin.get_status(GetStatusRequest::default()).await;
            found = status.ok().map(tonic::Response::into_inner).filter(&holds);
            found.is_some()
        })
        .await;
        found.unwrap()
    }

    /// Waits until exactly `workers` are connected, and none has anything left to do.
    pub async fn settle(&self, workers: u32) -> GetStatusResponse {
        self.until("it settles", |status| status.connected_workers == workers && status.settled)
            .await
    }

    /// The IDs of a chunk's replicas, sorted. Counts no access.
    pub async fn replicas(&self, id: &str) -> Vec<String> {
        let request = message!(LocateRequest { chunk_id: id.into(), peek: true });
        let found = RouterServiceClient::new(self.connection()).locate(request).await.unwrap();
        let mut ids: Vec<_> =
            found.into_inner().replicas.into_iter().map(|at| at.worker_id).collect();
        ids.sort();
        ids
    }
}
