//! Each way to look up one of a million chunks, beside a bare `HashMap` of the same IDs.
//!
//! The table comes from a real scheduler on loopback, whose workers pretend to download. It needs a
//! `python3` with the package `chunkherd`. `CHUNKS=10000 cargo bench --bench router` is a quick run.

#[macro_use]
#[path = "../../tests/e2e/support/message.rs"]
mod message;

#[path = "../support/scheduler.rs"]
mod scheduler;

use std::{
    collections::HashMap,
    fs,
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
use tokio::{
    process::Command,
    time::{sleep, timeout},
};

use self::scheduler::{Outcome, Scheduler, free_address, program};

const WORKERS: u32 = 100;
const LOOKUPS: usize = 1_000_000;
const ROUNDS: usize = 7;
const CALLS: usize = 20_000;
const PATIENCE: Duration = Duration::from_mins(10);
const POLL: Duration = Duration::from_millis(50);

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

async fn in_python(scheduler: &str, ids: &[String]) -> Outcome<f64> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, ids.join("\n"))?;
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/router/lookups.py");
    let output =
        Command::new("python3").args([script, scheduler]).arg(file.path()).output().await?;
    let nanoseconds = String::from_utf8(output.stdout)?.trim().parse();
    nanoseconds.map_err(|_| String::from_utf8_lossy(&output.stderr).into())
}

async fn compare_embedded(scheduler: &str, chunks: usize) -> Outcome {
    let (router, started) = (Router::start(Connection::new(scheduler)?), Instant::now());
    timeout(PATIENCE, router.ready()).await?;
    println!("{chunks} chunks on {WORKERS} workers; the table came in {:.2?}", started.elapsed());

    let plain: HashMap<_, _> = (0..chunks).map(|n| (id(n), vec![n as u16; 2])).collect();
    let (mut rng, zipf) = (StdRng::seed_from_u64(1), Zipf::new(chunks as f64, 1.0)?);
    let mut by_rank: Vec<_> = (0..chunks).collect();
    by_rank.shuffle(&mut rng);
    let uniform: Vec<_> = (0..LOOKUPS).map(|_| id(rng.random_range(0..chunks))).collect();
    let skewed = (0..LOOKUPS).map(|_| id(by_rank[zipf.sample(&mut rng) as usize - 1])).collect();

    println!("{:<10}{:>12}{:>12}{:>12}", "IDs", "HashMap", "Rust", "Python");
    for (name, ids) in [("uniform", uniform), ("Zipf 1.0", skewed)] {
        let bare = measure(&ids, |id| 1 + usize::from(plain[id][0]));
        let rust = measure(&ids, |id| {
            let Ok(location) = router.locate(id) else { return 0 };
            location.replicas().next().map_or(0, |worker| worker.address.len())
        });
        let python = in_python(scheduler, &ids).await?;
        println!("{name:<10}{bare:>9.0} ns{rust:>9.0} ns{python:>9.0} ns");
    }
    Ok(())
}

/// Makes one call after another.
async fn time_calls(name: &str, chunks: usize, call: impl AsyncFn(String) -> Outcome) -> Outcome {
    let ready = async {
        while call(id(0)).await.is_err() {
            sleep(POLL).await;
        }
    };
    timeout(PATIENCE, ready).await?;
    let (mut rng, started) = (StdRng::seed_from_u64(1), Instant::now());
    for _ in 0..CALLS {
        call(id(rng.random_range(0..chunks))).await?;
    }
    println!("{name:<34}{:>9.0?}", started.elapsed() / CALLS as u32);
    Ok(())
}

async fn compare_calls(scheduler: &str, chunks: usize) -> Outcome {
    let (grpc, http) = (free_address()?, free_address()?);
    let _sidecar = Command::new(program())
        .args(["router", "--scheduler", scheduler, "--listen", &grpc, "--http-listen", &http])
        .args(["--log-level", "error"])
        .env_clear()
        .kill_on_drop(true)
        .spawn()?;
    for (name, address) in [("the scheduler", scheduler), ("chunkherd router", &grpc)] {
        let client = RouterServiceClient::new(Connection::new(address)?);
        let locate = async |chunk_id| {
            client.clone().locate(message!(LocateRequest { chunk_id })).await?;
            Ok(())
        };
        time_calls(&format!("Locate at {name}"), chunks, locate).await?;
    }
    #[allow(deprecated, reason = "this build of reqwest needs a TLS provider, and has no other")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let client = reqwest::Client::builder().no_proxy().build()?;
    let locate = async |id| {
        let response = client.get(format!("http://{http}/locate/{id}")).send().await?;
        response.error_for_status()?.bytes().await?;
        Ok(())
    };
    time_calls("/locate/ID at chunkherd router", chunks, locate).await
}

#[tokio::main]
async fn main() -> Outcome {
    let chunks = std::env::var("CHUNKS").map_or(Ok(1_000_000), |text| text.parse())?;
    let mut scheduler = Scheduler::start(SETTINGS).await?;
    let _workers = fill(&scheduler, chunks).await?;
    compare_calls(scheduler.address(), chunks).await?;
    compare_embedded(scheduler.address(), chunks).await?;
    scheduler.kill().await
}
