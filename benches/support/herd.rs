//! A read cluster of real processes on loopback, over a directory of its own.

#![allow(dead_code, reason = "no benchmark needs all of it")]

use std::{
    fs,
    net::{SocketAddr, TcpListener},
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use chunkherd::api::{AddChunksRequest, Chunk};
use tempfile::TempDir;
use tokio::{
    process::{Child, Command},
    time::{sleep, timeout},
};

use super::scheduler::{Outcome, Scheduler, program};

const PATIENCE: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(50);

/// Its processes end when it is dropped.
pub struct Herd {
    pub scheduler: Scheduler,
    pub http: reqwest::Client,
    processes: Vec<Child>,
    workers: u32,
    /// The endpoint of a bucket, which is then the source.
    bucket: Option<SocketAddr>,
    dir: TempDir,
}

impl Herd {
    pub async fn start(settings: &'static [&'static str]) -> Outcome<Self> {
        #[allow(
            deprecated,
            reason = "this build of reqwest needs a TLS provider, and has no other"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let http = reqwest::Client::builder().no_proxy().http1_only();
        let http = http.tls_danger_accept_invalid_certs(true).build()?;
        let (scheduler, dir) = (Scheduler::start(settings).await?, tempfile::tempdir()?);
        let herd = Self { scheduler, http, processes: Vec::new(), workers: 0, bucket: None, dir };
        fs::create_dir(herd.source())?;
        Ok(herd)
    }

    pub fn root(&self) -> &Path {
        self.dir.path()
    }

    /// Later processes read `s3://bucket` at this endpoint.
    pub fn use_bucket(&mut self, endpoint: SocketAddr) {
        self.bucket = Some(endpoint);
    }

    pub fn source(&self) -> PathBuf {
        self.dir.path().join("source")
    }

    pub async fn add_worker(
        &mut self,
        listen: SocketAddr,
        advertise: SocketAddr,
        more: &[&str],
    ) -> Outcome {
        let (id, advertise) = (format!("w{}", self.workers), advertise.to_string());
        let flags = ["worker", "--id", &id, "--dir", &id, "--advertise", &advertise];
        self.join(&[&flags, more].concat(), listen).await?;
        self.workers += 1;
        self.scheduler.until(|status| status.connected_workers == self.workers).await
    }

    pub async fn add_gateway(&mut self, flags: &[&str]) -> Outcome<SocketAddr> {
        let listen = free_address()?;
        self.join(&[&["gateway"], flags].concat(), listen).await.map(|()| listen)
    }

    /// A `chunkherd cache` of the same source, with a scheduler of its own.
    pub async fn add_cache(&mut self, flags: &[&str]) -> Outcome {
        let listen = free_address()?;
        let (port, dir) =
            (format!("--gateway-listen={listen}"), format!("--dir={}", listen.port()));
        let own = [
            "cache",
            self.source_url(),
            &port,
            &dir,
            "--set=listen=127.0.0.1:0",
            "--set=http_listen=127.0.0.1:0",
        ];
        self.spawn(&[&own, flags].concat(), listen).await
    }

    /// Writes the files, and returns once the workers hold them.
    pub async fn load(&self, files: impl Iterator<Item = (String, Vec<u8>)>) -> Outcome {
        let mut chunks = Vec::new();
        for (id, content) in files {
            fs::write(self.source().join(&id), &content)?;
            chunks.push(message!(Chunk { id, size_bytes: Some(content.len() as u64) }));
        }
        self.scheduler.admin()?.add_chunks(message!(AddChunksRequest { chunks })).await?;
        self.scheduler.until(|status| status.settled && status.under_replicated_chunks == 0).await
    }

    /// The value of a metric that has no labels.
    pub async fn metric(&self, address: SocketAddr, name: &str) -> Outcome<f64> {
        let text = self.http.get(format!("http://{address}/metrics")).send().await?.text().await?;
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        Ok(value.ok_or_else(|| format!("no metric is named {name}"))?.parse()?)
    }

    fn source_url(&self) -> &'static str {
        self.bucket.map_or("source", |_| "s3://bucket")
    }

    async fn join(&mut self, args: &[&str], listen: SocketAddr) -> Outcome {
        let (address, scheduler) = (listen.to_string(), self.scheduler.address().to_owned());
        let flags =
            ["--listen", &address, "--scheduler", &scheduler, "--source", self.source_url()];
        self.spawn(&[args, &flags].concat(), listen).await
    }

    /// Returns once the process says at `listen` that it is ready.
    async fn spawn(&mut self, args: &[&str], listen: SocketAddr) -> Outcome {
        let process = Command::new(program())
            .args(args)
            .args(["--log-level", "error"])
            .current_dir(&self.dir)
            .env_clear()
            .envs([("AWS_ACCESS_KEY_ID", "dummy"), ("AWS_SECRET_ACCESS_KEY", "dummy")])
            .envs(self.bucket.map(|endpoint| ("AWS_ENDPOINT_URL", format!("http://{endpoint}"))))
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .kill_on_drop(true)
            .spawn()?;
        self.processes.push(process);
        let scheme =
            if args.iter().any(|it| it.starts_with("--tls-cert")) { "https" } else { "http" };
        let probe = || self.http.get(format!("{scheme}://{listen}/readyz")).send();
        let ready = async {
            while !probe().await.is_ok_and(|answer| answer.status().is_success()) {
                sleep(POLL).await;
            }
        };
        Ok(timeout(PATIENCE, ready).await?)
    }
}

pub fn free_address() -> Outcome<SocketAddr> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?)
}
