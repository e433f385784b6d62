//! The scheduler's process.

use std::{fs, net::TcpListener, process::Stdio, time::Duration};

use chunkherd::{
    client::Connection,
    proto::{GetStatusRequest, GetStatusResponse, admin_service_client::AdminServiceClient},
};
use tempfile::TempDir;
use tokio::{
    process::{Child, Command},
    time::sleep,
};

use crate::Outcome;

const POLL: Duration = Duration::from_millis(50);
/// Linux reports CPU time in hundredths of a second.
const TICK: Duration = Duration::from_millis(10);
const SETTINGS: [&str; 3] = [
    "placement.min_replicas=3",
    "placement.replication_factor=3",
    // Workers that come late take copies from the others, which then have to be dropped.
    "delivery.drop_delay=1s",
];

pub struct Scheduler {
    address: String,
    process: Child,
    dir: TempDir,
}

impl Scheduler {
    pub async fn start() -> Outcome<Self> {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string();
        let dir = tempfile::tempdir()?;
        let scheduler = Self { process: spawn(&address, &dir)?, address, dir };
        scheduler.until(|_| true).await?;
        Ok(scheduler)
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn admin(&self) -> Outcome<AdminServiceClient<Connection>> {
        Ok(AdminServiceClient::new(Connection::new(&self.address)?))
    }

    pub async fn until(&self, holds: impl Fn(&GetStatusResponse) -> bool) -> Outcome {
        let mut admin = self.admin()?;
        while !admin.get_status(GetStatusRequest {}).await.is_ok_and(|got| holds(got.get_ref())) {
            sleep(POLL).await;
        }
        Ok(())
    }

    /// With SIGKILL.
    pub async fn kill(&mut self) -> Outcome {
        Ok(self.process.kill().await?)
    }

    /// Returns once it has read its store.
    pub async fn restart(&mut self) -> Outcome {
        self.process = spawn(&self.address, &self.dir)?;
        self.until(|_| true).await
    }

    /// The most that has been resident since the process started.
    pub fn peak_megabytes(&self) -> u64 {
        let status = self.proc_file("status");
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        let kibibytes = line.and_then(|line| line.trim_end_matches("kB").trim().parse().ok());
        kibibytes.unwrap_or(0_u64) * 1024 / 1_000_000
    }

    pub fn cpu_time(&self) -> Duration {
        let stat = self.proc_file("stat");
        let user_and_system = stat.split(' ').skip(13).take(2);
        TICK * user_and_system.filter_map(|ticks| ticks.parse::<u32>().ok()).sum::<u32>()
    }

    fn proc_file(&self, name: &str) -> String {
        let path = self.process.id().map(|id| format!("/proc/{id}/{name}"));
        path.and_then(|path| fs::read_to_string(path).ok()).unwrap_or_default()
    }
}

fn spawn(address: &str, dir: &TempDir) -> Outcome<Child> {
    let child = Command::new(env!("CARGO_BIN_EXE_chunkherd"))
        .args(["serve", "--listen", address, "--http-listen", "127.0.0.1:0", "--epoch", "1h"])
        .args(["--log-level", "error"])
        .args(SETTINGS.iter().flat_map(|setting| ["--set", setting]))
        .current_dir(dir)
        .env_clear()
        .stdin(Stdio::null())
        .kill_on_drop(true)
        .spawn();
    Ok(child?)
}
