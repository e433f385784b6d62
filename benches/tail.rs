//! Latency through a real gateway while one of four workers answers 200 ms late, beside the same
//! fleet when it is well.
//!
//! Reads come at a fixed rate, whatever became of the earlier ones. Every worker is behind a relay,
//! and one relay holds requests back. `SECONDS=5 cargo bench --bench tail` is a quick run.

#[macro_use]
#[path = "../tests/e2e/support/message.rs"]
mod message;

#[path = "support/herd.rs"]
mod herd;
#[path = "support/scheduler.rs"]
mod scheduler;

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use rand::prelude::*;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{interval, sleep},
};

use self::{
    herd::{Herd, free_address},
    scheduler::Outcome,
};

const WORKERS: usize = 4;
const CHUNKS: usize = 400;
const CHUNK_BYTES: usize = 64 << 10;
const READS_PER_SECOND: u32 = 1000;
const LAG: Duration = Duration::from_millis(200);

/// Returns its address.
async fn relay(worker: SocketAddr, is_slow: Arc<AtomicBool>) -> Outcome<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((gateway, _)) = listener.accept().await {
            tokio::spawn(pass_on(gateway, worker, Arc::clone(&is_slow)));
        }
    });
    Ok(address)
}

async fn pass_on(mut gateway: TcpStream, worker: SocketAddr, is_slow: Arc<AtomicBool>) -> Outcome {
    let mut worker = TcpStream::connect(worker).await?;
    gateway.set_nodelay(true).and(worker.set_nodelay(true))?;
    let ((mut requests, mut back), (mut answers, mut forth)) = (gateway.split(), worker.split());
    let asking = async {
        let mut buffer = [0; 4096];
        while let length @ 1.. = requests.read(&mut buffer).await? {
            if is_slow.load(Relaxed) {
                sleep(LAG).await;
            }
            forth.write_all(&buffer[..length]).await?;
        }
        Ok(())
    };
    tokio::select! {
        ended = asking => ended,
        ended = tokio::io::copy(&mut answers, &mut back) => Ok(ended.map(drop)?),
    }
}

/// The time that each read took, in ascending order.
async fn read_for(herd: &Herd, gateway: SocketAddr, seconds: u32) -> Outcome<Vec<Duration>> {
    let (mut rng, mut reads) = (StdRng::seed_from_u64(1), JoinSet::<Outcome<_>>::new());
    let mut ticks = interval(Duration::from_secs(1) / READS_PER_SECOND);
    for _ in 0..seconds * READS_PER_SECOND {
        ticks.tick().await;
        let url = format!("http://{gateway}/chunks/{}", rng.random_range(0..CHUNKS));
        let (request, began) = (herd.http.get(url).timeout(50 * LAG), Instant::now());
        reads.spawn(async move {
            let body = request.send().await?.error_for_status()?.bytes().await?;
            assert_eq!(body.len(), CHUNK_BYTES);
            Ok(began.elapsed())
        });
    }
    let mut times = reads.join_all().await.into_iter().collect::<Outcome<Vec<_>>>()?;
    times.sort();
    Ok(times)
}

#[tokio::main]
async fn main() -> Outcome {
    let seconds = std::env::var("SECONDS").map_or(Ok(20), |text| text.parse())?;
    let (mut herd, is_slow) = (Herd::start(&[]).await?, Arc::new(AtomicBool::new(false)));
    for number in 0..WORKERS {
        let (listen, switch) = (free_address()?, (number == 0).then(|| Arc::clone(&is_slow)));
        herd.add_worker(listen, relay(listen, switch.unwrap_or_default()).await?, &[]).await?;
    }
    herd.load((0..CHUNKS).map(|number| (number.to_string(), vec![0; CHUNK_BYTES]))).await?;
    let gateway = herd.add_gateway(&[]).await?;
    read_for(&herd, gateway, 2).await?;

    println!(
        "{:<22}{:>10}{:>10}{:>10}{:>11}{:>9}",
        "", "p50", "p99", "p99.9", "p99 ratio", "hedged"
    );
    let mut healthy = None;
    for (phase, slow, seconds) in [
        ("all well", false, seconds),
        ("its first slow second", true, 1),
        ("one is slow", true, seconds),
        ("it has recovered", false, seconds),
    ] {
        is_slow.store(slow, Relaxed);
        let hedges = async || herd.metric(gateway, "chunkherd_gateway_hedges_total").await;
        let (before, times) = (hedges().await?, read_for(&herd, gateway, seconds).await?);
        let hedged = 100.0 * (hedges().await? - before) / times.len() as f64;
        let [p50, p99, p999] = [500, 990, 999].map(|mille| times[times.len() * mille / 1000]);
        let ratio = p99.div_duration_f64(*healthy.get_or_insert(p99));
        println!("{phase:<22}{p50:>10.1?}{p99:>10.1?}{p999:>10.1?}{ratio:>11.2}{hedged:>8.1}%");
    }
    Ok(())
}
