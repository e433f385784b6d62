//! What distinct on-demand IDs add to the memory of a real scheduler on loopback. Linux only.
//!
//! `IDS=100000 cargo bench --bench on_demand` is a quick run.

#[macro_use]
#[path = "../tests/e2e/support/message.rs"]
mod message;

#[path = "support/scheduler.rs"]
mod scheduler;

use std::time::Instant;

use chunkherd::{
    api::{
        BatchLocateRequest, ListEpochsRequest, RunEpochRequest,
        router_service_client::RouterServiceClient,
    },
    client::Connection,
};

use self::scheduler::{Outcome, Scheduler};

const BATCH: usize = 1000;
const SETTINGS: &[&str] = &[r#"datasets=[{ prefix = "lake/", on_demand = true }]"#];

/// How many accesses have reached the planner.
async fn counted(scheduler: &Scheduler) -> Outcome<u64> {
    let mut admin = scheduler.admin()?;
    admin.run_epoch(RunEpochRequest::default()).await?;
    let epochs = admin.list_epochs(message!(ListEpochsRequest {})).await?.into_inner().epochs;
    Ok(epochs.iter().map(|epoch| epoch.accesses).sum())
}

#[tokio::main]
async fn main() -> Outcome {
    let first: usize = std::env::var("IDS").map_or(Ok(5_000_000), |text| text.parse())?;
    let mut scheduler = Scheduler::start(SETTINGS).await?;
    let connection = Connection::new(scheduler.address())?;
    let idle = scheduler.peak_megabytes();
    println!("idle: {idle} MB");

    println!("{:>12}{:>12}{:>10}{:>12}", "IDs", "counted", "seconds", "added");
    let (mut router, started) = (RouterServiceClient::new(connection), Instant::now());
    for ids in [0..first, first..10 * first] {
        for start in ids.clone().step_by(BATCH) {
            let id = |number| format!("lake/day={:06}/part-{number:010}.parquet", number / 1000);
            let chunk_ids = (start..ids.end.min(start + BATCH)).map(id).collect();
            let request = message!(BatchLocateRequest { chunk_ids });
            let locations = router.batch_locate(request).await?.into_inner().locations;
            assert!(locations.iter().all(|location| location.found && !location.retry));
        }
        let (counted, seconds) = (counted(&scheduler).await?, started.elapsed().as_secs());
        let added = scheduler.peak_megabytes() - idle;
        println!("{:>12}{counted:>12}{seconds:>10}{added:>9} MB", ids.end);
    }
    scheduler.kill().await
}
