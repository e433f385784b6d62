//! What distinct on-demand IDs add to the memory of a real scheduler on loopback. Linux only.
//!
//! `IDS=100000 cargo bench --bench on_demand` is a quick run.

use std::{
    error::Error,
    fs,
    net::TcpListener,
    process::Stdio,
    time::{Duration, Instant},
};

use chunkherd::{
    client::{Connection, Router},
    proto::{
        BatchLocateRequest, ListEpochsRequest, RunEpochRequest,
        admin_service_client::AdminServiceClient, router_service_client::RouterServiceClient,
    },
};
use tokio::{process::Command, time::timeout};

const BATCH: usize = 1000;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

/// The most that the process has held at once.
fn peak_megabytes(process: u32) -> Outcome<f64> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(peak.ok_or("no VmHWM")?.trim().parse::<f64>()? * 1024.0 / 1e6)
}

/// How many accesses have reached the planner.
async fn counted(connection: &Connection) -> Outcome<u64> {
    let mut admin = AdminServiceClient::new(connection.clone());
    admin.run_epoch(RunEpochRequest::default()).await?;
    let epochs = admin.list_epochs(ListEpochsRequest {}).await?.into_inner().epochs;
    Ok(epochs.iter().map(|epoch| epoch.accesses).sum())
}

#[tokio::main]
async fn main() -> Outcome {
    let first: usize = std::env::var("IDS").map_or(Ok(5_000_000), |text| text.parse())?;
    let dir = tempfile::tempdir()?;
    let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string();
    let mut scheduler = Command::new(env!("CARGO_BIN_EXE_chunkherd"))
        .args(["serve", "--listen", &address, "--http-listen", "127.0.0.1:0"])
        .args(["--log-level", "error"])
        .current_dir(&dir)
        .env_clear()
        .env("CHUNKHERD_DATASETS", r#"[{ prefix = "lake/", on_demand = true }]"#)
        .stdin(Stdio::null())
        .kill_on_drop(true)
        .spawn()?;
    let connection = Connection::new(&address)?;
    timeout(Duration::from_mins(1), Router::start(connection.clone()).ready()).await?;
    let process = scheduler.id().ok_or("the scheduler has exited")?;
    let idle = peak_megabytes(process)?;
    println!("idle: {idle:.0} MB");

    println!("{:>12}{:>12}{:>10}{:>12}", "IDs", "counted", "seconds", "added");
    let (mut router, started) = (RouterServiceClient::new(connection.clone()), Instant::now());
    for ids in [0..first, first..10 * first] {
        for start in ids.clone().step_by(BATCH) {
            let id = |number| format!("lake/day={:06}/part-{number:010}.parquet", number / 1000);
            let chunk_ids = (start..ids.end.min(start + BATCH)).map(id).collect();
            let request = BatchLocateRequest { chunk_ids, ..BatchLocateRequest::default() };
            let locations = router.batch_locate(request).await?.into_inner().locations;
            assert!(locations.iter().all(|location| location.found && !location.retry));
        }
        let (counted, seconds) = (counted(&connection).await?, started.elapsed().as_secs());
        let added = peak_megabytes(process)? - idle;
        println!("{:>12}{counted:>12}{seconds:>10}{added:>9.0} MB", ids.end);
    }
    Ok(scheduler.kill().await?)
}
