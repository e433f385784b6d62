//! The planner against plain scalar rendezvous hashing, on the same threads.
//!
//! `cargo bench --bench plan` runs every case. `-- --json` runs those of a million chunks on a
//! thousand workers, and ends with one line of JSON. `-- offers` runs only that of reservations.

mod baseline;
mod cold;
mod offers;
mod running;

use std::time::Duration;

use chunkherd::{
    __bench::{Cluster, Config, Policy, Session, Simd},
    api::{Chunk, Hello, Inventory, subscribe_request::Kind},
};
use rand::prelude::*;

use self::running::Running;

/// The scheduler's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Each time is the best of this many runs: noise only ever adds.
const RUNS: usize = 3;

#[derive(Clone, Copy)]
struct Case {
    chunks: usize,
    workers: usize,
    copies: u16,
}

impl Case {
    /// Sizes are from 1 to 200 MiB, and IDs have 60 bytes.
    fn catalog(self, numbers: std::ops::Range<usize>) -> impl Iterator<Item = Chunk> {
        let mut rng = StdRng::seed_from_u64(numbers.start as u64);
        numbers.map(move |number| {
            let mut chunk = Chunk::default();
            chunk.id =
                format!("warehouse/events/day={:06}/part-{number:018}.parquet", number / 1000);
            chunk.size_bytes = Some(rng.random_range(1 << 20..200 << 20));
            chunk
        })
    }

    /// Three zones, weights from 1 to 2, and disks of twice what the heaviest worker needs.
    fn hello(self, number: usize) -> Hello {
        let mean_bytes =
            (self.chunks * usize::from(self.copies) / self.workers) as u64 * (100 << 20);
        let mut hello = Hello::default();
        hello.worker_id = format!("worker-{number}");
        hello.zone = format!("zone-{}", number % 3);
        hello.weight = Some(1.0 + (number / 3 % 5) as f64 / 4.0);
        hello.capacity_bytes = Some(3 * mean_bytes);
        hello
    }

    /// Connects a worker that holds `chunks`.
    fn connect(
        self,
        cluster: &mut Cluster,
        number: usize,
        chunks: Vec<Chunk>,
        now: Duration,
    ) -> Session {
        let session = cluster.connect(self.hello(number), now).expect("the Hello is valid");
        let mut inventory = Inventory::default();
        (inventory.chunks, inventory.last) = (chunks, true);
        cluster.receive(session, Kind::Inventory(inventory), now).expect("the inventory is valid");
        session
    }

    fn config(self) -> Config {
        Config { policy: self.policy(), ..Config::default() }
    }

    /// No reserve, so that every copy for a hot chunk has to be taken from a cold one.
    fn policy(self) -> Policy {
        Policy::new(self.copies - 1, self.copies.into())
    }
}

fn best_of(mut run: impl FnMut() -> Duration) -> Duration {
    (0..RUNS).map(|_| run()).min().unwrap_or_default()
}

/// Prints each time beside the baseline's.
struct Table {
    baseline: Duration,
}

impl Table {
    fn begin(case: Case) -> Self {
        let Case { chunks, workers, copies } = case;
        let threads = rayon::current_num_threads();
        println!("\n{chunks} chunks, {workers} workers, {copies} copies, {threads} threads");
        let table = Self { baseline: best_of(|| baseline::rank_all(case)) };
        table.row("baseline", table.baseline);
        table
    }

    /// Returns the speed-up.
    fn row(&self, name: &str, time: Duration) -> f64 {
        let speedup = self.baseline.div_duration_f64(time);
        println!("  {name:<36}{:>9.1} ms{speedup:>8.1}x", time.as_secs_f64() * 1e3);
        speedup
    }

    /// Returns the speed-up of the path that the server takes.
    fn cold_rows(&self, case: Case) -> f64 {
        let row = |simd: Simd| {
            let unplanned = cold::prepare(case, simd);
            self.row(
                &format!("cold plan, {}", simd.name()),
                best_of(|| cold::plan(case, &unplanned)),
            )
        };
        let rows: Vec<_> = Simd::available().map(|simd| (simd, row(simd))).collect();
        rows.into_iter().find(|&(simd, _)| simd == Simd::best()).map_or(0.0, |(_, speedup)| speedup)
    }
}

fn main() {
    let json = std::env::args().any(|argument| argument == "--json");
    let case = Case { chunks: 1_000_000, workers: 1000, copies: 3 };
    if std::env::args().any(|argument| argument == "offers") {
        return offers::run(case);
    }
    let table = Table::begin(case);
    let cold = table.cold_rows(case);
    let first_deltas = best_of(|| Running::connected(case).first_deltas());
    table.row("cold plan, queues and first deltas", first_deltas);
    let mut running = Running::steady(case);
    let steady = table.row("steady epoch", best_of(|| running.epoch()));
    let join = table.row("one worker joins", best_of(|| running.join()));
    let leave = table.row("one worker leaves", best_of(|| running.leave()));
    table.row("one worker reconnects", best_of(|| running.reconnect()));
    drop(running);

    if json {
        let summary = serde_json::json!({
            "simd": Simd::best().name(),
            "threads": rayon::current_num_threads(),
            "baseline_seconds": table.baseline.as_secs_f64(),
            "cold_speedup": cold,
            "steady_speedup": steady,
            "join_speedup": join,
            "leave_speedup": leave,
        });
        println!("{summary}");
    } else {
        offers::run(case);
        let case = Case { chunks: 500_000, workers: 2000, copies: 23 };
        Table::begin(case).cold_rows(case);
    }
}
