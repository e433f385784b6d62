//! Lookups of `client::Router` on a million chunks, beside a bare `HashMap` of the same IDs.
//!
//! The table comes from a real scheduler on loopback, whose workers pretend to download.
//! `CHUNKS=10000 cargo bench --bench router` is a quick run.

use std::{
    collections::HashMap,
    error::Error,
    hint::black_box,
    net::TcpListener,
    process::Stdio,
    sync::Arc,
    time::{Duration, Instant},
};

use chunkherd::{
    client::{ChunkStore, Connection, Router, StoreError, Worker},
    proto::{
        AddChunksRequest, Chunk, GetStatusRequest, GetStatusResponse, LocateRequest,
        admin_service_client::AdminServiceClient, router_service_client::RouterServiceClient,
    },
};
use rand::prelude::*;
use rand_distr::Zipf;
use tokio::{process::Command, time::timeout};

const WORKERS: u32 = 100;
const LOOKUPS: usize = 1_000_000;
const ROUNDS: usize = 7;
const CALLS: usize = 5_000;
const PATIENCE: Duration = Duration::from_mins(10);

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

struct Pretend;

impl ChunkStore for Pretend {
    async fn inventory(&self) -> Result<Vec<Chunk>, StoreError> {
        Ok(Vec::new())
    }

    async fn fetch(&self, _: &Chunk) -> Result<(), StoreError> {
        Ok(())
    }

    async fn remove(&self, _: &str) -> Result<(), StoreError> {
        Ok(())
    }
}

fn id(number: usize) -> String {
    format!("events/day={:04}/part-{:05}.parquet", number / 1000, number % 1000)
}

async fn until(connection: &Connection, holds: impl Fn(&GetStatusResponse) -> bool) -> Outcome {
    let mut admin = AdminServiceClient::new(connection.clone());
    let polling = async {
        while !admin.get_status(GetStatusRequest {}).await.is_ok_and(|got| holds(got.get_ref())) {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    Ok(timeout(PATIENCE, polling).await?)
}

/// Returns the workers once they hold every chunk.
async fn fill(address: &str, chunks: usize) -> Outcome<Vec<Worker>> {
    let connection = &Connection::new(address)?;
    let start = |number| -> Outcome<Worker> {
        let worker = Worker::builder(format!("w{number}"), format!("w{number}:7090"));
        Ok(worker.start(Connection::new(address)?, Arc::new(Pretend)))
    };
    let workers = (0..WORKERS).map(start).collect::<Outcome<_>>()?;
    until(connection, |status| status.connected_workers == WORKERS).await?;
    let chunk = |number| Chunk { id: id(number), size_bytes: Some(1 << 20), ..Chunk::default() };
    for first in (0..chunks).step_by(10_000) {
        let chunks = (first..chunks.min(first + 10_000)).map(chunk).collect();
        AdminServiceClient::new(connection.clone()).add_chunks(AddChunksRequest { chunks }).await?;
    }
    until(connection, |status| status.settled && status.replicas == 2 * chunks as u64).await?;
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
    let dir = tempfile::tempdir()?;
    let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string();
    let mut scheduler = Command::new(env!("CARGO_BIN_EXE_chunkherd"))
        .args(["serve", "--listen", &address, "--http-listen", "127.0.0.1:0", "--epoch", "1h"])
        // With no reserve of copies, the lookups below move nothing.
        .args(["--set", "placement.replication_factor=2", "--log-level", "error"])
        .args(["--set", "membership.heartbeat_timeout=2m"])
        .current_dir(&dir)
        .env_clear()
        .stdin(Stdio::null())
        .kill_on_drop(true)
        .spawn()?;
    let _workers = fill(&address, chunks).await?;

    let (connection, started) = (Connection::new(&address)?, Instant::now());
    let router = Router::start(connection.clone());
    timeout(PATIENCE, router.ready()).await?;
    println!("{chunks} chunks on {WORKERS} workers; the table came in {:.2?}", started.elapsed());

    let (mut remote, started) = (RouterServiceClient::new(connection), Instant::now());
    for number in 0..CALLS {
        remote
            .locate(LocateRequest { chunk_id: id(number % chunks), ..Default::default() })
            .await?;
    }
    println!("one Locate call after another: {:.0?} each", started.elapsed() / CALLS as u32);

    compare(&router, chunks)?;
    Ok(scheduler.kill().await?)
}
