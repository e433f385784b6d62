//! Calls Locate at a fixed rate, from a thread of its own, and records how long each call takes.

use std::{
    fmt,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use chunkherd::{
    api::{LocateRequest, router_service_client::RouterServiceClient},
    client::Connection,
};
use rand::prelude::*;
use tokio::{runtime, time::MissedTickBehavior};

use crate::{Outcome, chunk};

const PERIOD: Duration = Duration::from_millis(2);
pub const HEADINGS: &str = "  Locate p50       p99       max";

#[derive(Default)]
struct Shared {
    latencies: Mutex<Vec<Duration>>,
    paused: AtomicBool,
    /// The calls that failed, or named no replica.
    misses: AtomicUsize,
}

/// It stops when dropped.
pub struct Probe(Arc<Shared>);

pub struct Latencies(Vec<Duration>);

impl Probe {
    pub fn start(address: &str, chunks: u32) -> Outcome<Self> {
        let shared = Arc::<Shared>::default();
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let connection = {
            let _inside = runtime.enter();
            Connection::new(address)?
        };
        let weak = Arc::downgrade(&shared);
        let probing = async move {
            let mut rng = StdRng::seed_from_u64(1);
            let mut ticks = tokio::time::interval(PERIOD);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
            while let Some(shared) = weak.upgrade() {
                if !shared.paused.load(Relaxed) {
                    let id = chunk(rng.random_range(0..chunks)).id;
                    // Each call has its own task, so that a slow one doesn't hold back the next.
                    tokio::spawn(call(RouterServiceClient::new(connection.clone()), id, shared));
                }
                ticks.tick().await;
            }
        };
        thread::spawn(move || runtime.block_on(probing));
        Ok(Self(shared))
    }

    pub fn pause(&self, paused: bool) {
        self.0.paused.store(paused, Relaxed);
        self.take();
    }

    pub fn misses(&self) -> usize {
        self.0.misses.load(Relaxed)
    }

    /// Those since the last time.
    pub fn take(&self) -> Latencies {
        let mut latencies = self.0.latencies.lock().unwrap_or_else(PoisonError::into_inner);
        latencies.sort_unstable();
        Latencies(std::mem::take(&mut latencies))
    }
}

/// A refusal is an answer too: the chunk may not be imported yet, or listed again.
async fn call(mut client: RouterServiceClient<Connection>, chunk_id: String, shared: Arc<Shared>) {
    let started = Instant::now();
    let answer = client.locate(message!(LocateRequest { chunk_id })).await;
    let is_found = answer.is_ok_and(|it| !it.get_ref().replicas.is_empty());
    shared.misses.fetch_add((!is_found).into(), Relaxed);
    shared.latencies.lock().unwrap_or_else(PoisonError::into_inner).push(started.elapsed());
}

impl fmt::Display for Latencies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let milliseconds = |quantile: f64| {
            let at = (self.0.len().saturating_sub(1) as f64 * quantile) as usize;
            self.0.get(at).map_or(f64::NAN, |latency| latency.as_secs_f64() * 1e3)
        };
        let [median, p99, max] = [0.5, 0.99, 1.0].map(milliseconds);
        write!(f, "{median:>9.2} ms{p99:>7.2} ms{max:>7.1} ms")
    }
}
