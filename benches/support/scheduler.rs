//! A scheduler's process on loopback. Its memory and CPU figures need Linux.

#![allow(dead_code, reason = "no benchmark needs all of it")]

use std::{env, error::Error, ffi::OsString, fs, net::TcpListener, process::Stdio, time::Duration};

use chunkherd::{
    api::{GetStatusRequest, GetStatusResponse, admin_service_client::AdminServiceClient},
    client::Connection,
};
use tempfile::TempDir;
use tokio::{
    process::{Child, Command},
    time::{sleep, timeout},
};

pub type Outcome<T = ()> = Result<T, Box<dyn Error + Send + Sync>>;

const POLL: Duration = Duration::from_millis(50);
/// Linux reports CPU time in hundredths of a second.
const TICK: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_mins(20);

pub struct Scheduler {
    address: String,
    process: Child,
    dir: TempDir,
    settings: Vec<String>,
}

impl Scheduler {
    /// Each of `settings` is a `KEY=VALUE`.
    pub async fn start(settings: &[&str]) -> Outcome<Self> {
        let (address, dir) = (free_address()?, tempfile::tempdir()?);
        let settings: Vec<_> = settings.iter().map(|&it| it.to_owned()).collect();
        let scheduler = Self { process: spawn(&address, &dir, &settings)?, address, dir, settings };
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
        let polling = async {
            while !admin
                .get_status(message!(GetStatusRequest {}))
                .await
                .is_ok_and(|s| holds(s.get_ref()))
            {
                sleep(POLL).await;
            }
        };
        Ok(timeout(PATIENCE, polling).await?)
    }

    /// With SIGKILL.
    pub async fn kill(&mut self) -> Outcome {
        Ok(self.process.kill().await?)
    }

    /// Returns once it has read its store.
    pub async fn restart(&mut self) -> Outcome {
        self.process = spawn(&self.address, &self.dir, &self.settings)?;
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

pub fn free_address() -> Outcome<String> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string())
}

/// The variable `CHUNKHERD` names another build to measure.
pub fn program() -> OsString {
    env::var_os("CHUNKHERD").unwrap_or(env!("CARGO_BIN_EXE_chunkherd").into())
}

fn spawn(address: &str, dir: &TempDir, settings: &[String]) -> Outcome<Child> {
    let child = Command::new(program())
        .args(["serve", "--listen", address, "--http-listen", "127.0.0.1:0"])
        .args(["--log-level", "error"])
        .args(settings.iter().flat_map(|setting| ["--set", setting]))
        .current_dir(dir)
        .env_clear()
        .stdin(Stdio::null())
        .kill_on_drop(true)
        .spawn();
    Ok(child?)
}
