//! Lookups of `client::Router` on a million chunks, beside a bare `HashMap` of the same IDs.
//!
//! The table comes from a real scheduler on loopback, whose workers pretend to download.
//! `CHUNKS=10000 cargo bench --bench router` is a quick run.

#[macro_use]
#[path = "../tests/e2e/support/message.rs"]
mod message;

#[path = "support/scheduler.rs"]
mod scheduler;

use std::{
    collections::HashMap,
    hint::black_box,
    sync::Arc,
    time::{Duration, Instant},
};

use chunkherd::{
    api::{AddChunksRequest, Chunk, LocateRequest, router_service_client::RouterServiceClient},
    client::{ChunkStore, Connection, Fetch, Router, StoreError, Worker},
};
use rand::prelude::*;
use rand_distr::Zipf;
use tokio::time::timeout;

use self::scheduler::{Outcome, Scheduler};

const WORKERS: u32 = 100;
const LOOKUPS: usize = 1_000_000;
const ROUNDS: usize = 7;
const CALLS: usize = 5_000;
const PATIENCE: Duration = Duration::from_mins(10);

/// With no reserve of copies, the lookups move nothing.
const SETTINGS: &[&str] = &["epoch=1h", "placement.replication_factor=2"];

struct Pretend;

impl ChunkStore for Pretend {
    async fn inventory(&self) -> Result<Vec<Chunk>, StoreError> {
        Ok(Vec::new())
    }

    async fn fetch(&self, _: &Fetch) -> Result<Chunk, StoreError> {
        Ok(Chunk::default())
    }

    async fn remove(&self, _: &str) -> Result<(), StoreError> {
        Ok(())
    }
}

fn id(number: usize) -> String {
    format!("events/day={:04}/part-{:05}.parquet", number / 1000, number % 1000)
}

/// Returns the workers once they hold every chunk.
async fn fill(scheduler: &Scheduler, chunks: usize) -> Outcome<Vec<Worker>> {
    let start = |number| -> Outcome<Worker> {
        let worker = Worker::builder(format!("w{number}"), format!("w{number}:7090"));
        Ok(worker.start(Connection::new(scheduler.address())?, Arc::new(Pretend)))
    };
    let workers = (0..WORKERS).map(start).collect::<Outcome<_>>()?;
    scheduler.until(|status| status.connected_workers == WORKERS).await?;
    let chunk = |number| message!(Chunk { id: id(number), size_bytes: Some(1 << 20) });
    for first in (0..chunks).step_by(10_000) {
        let chunks = (first..chunks.min(first + 10_000)).map(chunk).collect();
        scheduler.admin()?.add_chunks(message!(AddChunksRequest { chunks })).await?;
    }
    scheduler.until(|status| status.settled && status.replicas == 2 * chunks as u64).await?;
    Ok(workers)
}

/// Nanoseconds a lookup, in the median round.
fn measure(ids: &[String], look_up: impl Fn(&str) -> usize) -> f64 {
    let mut rounds = [(); ROUNDS].map(|()| {
        let started = Instant::now();
        assert!(ids.iter().all(|id| black_box(look_up(id)) > 0), "a chunk has no replica");
        started.elapsed()
    });
    rounds.sort();
    rounds[ROUNDS / 2].as_nanos() as f64 / ids.len() as f64
}

fn compare(router: &Router, chunks: usize) -> Outcome {
    let plain: HashMap<_, _> = (0..chunks).map(|n| (id(n), vec![n as u16; 2])).collect();
    let (mut rng, zipf) = (StdRng::seed_from_u64(1), Zipf::new(chunks as f64, 1.0)?);
    let mut by_rank: Vec<_> = (0..chunks).collect();
    by_rank.shuffle(&mut rng);
    let uniform: Vec<_> = (0..LOOKUPS).map(|_| id(rng.random_range(0..chunks))).collect();
    let skewed = (0..LOOKUPS).map(|_| id(by_rank[zipf.sample(&mut rng) as usize - 1])).collect();

    println!("{:<10}{:>12}{:>12}{:>8}", "IDs", "HashMap", "Router", "ratio");
    for (name, ids) in [("uniform", uniform), ("Zipf 1.0", skewed)] {
        let bare = measure(&ids, |id| 1 + usize::from(plain[id][0]));
        let routed = measure(&ids, |id| {
            let Ok(location) = router.locate(id) else { return 0 };
            location.replicas().next().map_or(0, |worker| worker.address.len())
        });
        println!("{name:<10}{bare:>9.0} ns{routed:>9.0} ns{:>8.2}", routed / bare);
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Outcome {
    let chunks = std::env::var("CHUNKS").map_or(Ok(1_000_000), |text| text.parse())?;
    let mut scheduler = Scheduler::start(SETTINGS).await?;
    let _workers = fill(&scheduler, chunks).await?;

    let (connection, started) = (Connection::new(scheduler.address())?, Instant::now());
    let router = Router::start(connection.clone());
    timeout(PATIENCE, router.ready()).await?;
    println!("{chunks} chunks on {WORKERS} workers; the table came in {:.2?}", started.elapsed());

    let (mut remote, started) = (RouterServiceClient::new(connection), Instant::now());
    for number in 0..CALLS {
        remote.locate(message!(LocateRequest { chunk_id: id(number % chunks) })).await?;
    }
    println!("one Locate call after another: {:.0?} each", started.elapsed() / CALLS as u32);

    compare(&router, chunks)?;
    scheduler.kill().await
}
