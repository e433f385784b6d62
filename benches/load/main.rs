//! A real scheduler under a whole fleet's load, on loopback.
//!
//! `cargo bench --bench load` runs a million chunks and then ten million, each on 2,000 workers.
//! `CHUNKS=100000 WORKERS=200` makes one small run instead. Memory and CPU figures need Linux, and
//! call rates need `h2load`. After the restart the workers are real clients, or with `MINIMAL=1` speak
//! the minimal protocol. With `ETCD=1`, a standby takes over in place of the restart, which needs
//! `etcd` and the feature of that name.

#[macro_use]
#[path = "../../tests/e2e/support/message.rs"]
mod message;

mod clients;
mod etcd;
mod fleet;
mod probe;
mod rates;
#[path = "../support/scheduler.rs"]
mod scheduler;

use std::{
    env,
    time::{Duration, Instant},
};

use chunkherd::{
    api::{
        AddChunksRequest, Chunk, GetStatusResponse, LocateRequest,
        router_service_client::RouterServiceClient,
    },
    client::Connection,
};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{sleep, timeout};

use self::{
    clients::Clients,
    etcd::Etcd,
    fleet::{Disk, Fleet},
    probe::Probe,
    scheduler::{Outcome, Scheduler},
};

/// The bundled worker's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const CHUNKS_PER_CALL: u32 = 10_000;
const IDLE: Duration = Duration::from_secs(10);
/// No run takes longer, whatever goes wrong.
const DEADLINE: Duration = Duration::from_mins(40);

const SETTINGS: &[&str] = &[
    "epoch=1h",
    "placement.min_replicas=3",
    "placement.replication_factor=3",
    // Workers that come late take copies from the others, which then have to be dropped.
    "delivery.drop_delay=1s",
];

/// The ID has 60 bytes, and ends in the number.
fn chunk(number: u32) -> Chunk {
    // The workers of a whole fleet call this on the scheduler's cores, and `format!` is slow.
    let mut id = *b"warehouse/events/day=000000/parquet-part-0000000000000000000";
    for (end, mut rest) in [(27, number / 1000), (id.len(), number)] {
        for digit in id[..end].iter_mut().rev() {
            (*digit, rest) = (b'0' + (rest % 10) as u8, rest / 10);
            if rest == 0 {
                break;
            }
        }
    }
    let id = str::from_utf8(&id).unwrap_or_default().to_owned();
    message!(Chunk { id, size_bytes: Some(u64::from(number % 199 + 1) << 20) })
}

fn number(id: &str) -> Outcome<u32> {
    Ok(id.rsplit('-').next().unwrap_or_default().parse()?)
}

/// Prints each phase's time, with the latency of Locate meanwhile.
struct Phases {
    probe: Probe,
    started: Instant,
    times: Vec<(&'static str, Duration)>,
}

impl Phases {
    fn end(&mut self, name: &'static str, scheduler: &Scheduler) {
        let (time, latency) = (self.started.elapsed(), self.probe.take());
        println!(
            "  {name:<28}{:>8.2} s{latency}{:>8} MB",
            time.as_secs_f64(),
            scheduler.peak_megabytes()
        );
        self.times.push((name, time));
        self.started = Instant::now();
    }
}

async fn run(chunks: u32, workers: u32) -> Outcome<Vec<(&'static str, Duration)>> {
    println!("\n{chunks} chunks, {workers} workers, 3 copies");
    println!("  {:<28}{:>10}{}{:>11}", "", "time", probe::HEADINGS, "peak");
    let etcd = env::var_os("ETCD").map(|_| Etcd::start()).transpose()?;
    let settings = [SETTINGS, etcd.as_ref().map(|it| it.setting.as_str()).as_slice()].concat();
    let mut scheduler = Scheduler::start(&settings).await?;
    let probe = Probe::start(scheduler.address(), chunks)?;
    let mut phases = Phases { probe, started: Instant::now(), times: Vec::new() };

    import(&scheduler, chunks).await?;
    phases.end("import", &scheduler);
    let fleet = Fleet::connect(scheduler.address(), vec![Disk::new(); workers as usize]);
    fleet.all_fetching().await?;
    phases.end("connect and plan", &scheduler);
    fleet.resume();
    let is_whole = |it: &GetStatusResponse| it.settled && it.replicas == 3 * u64::from(chunks);
    scheduler.until(is_whole).await?;
    phases.end("settle", &scheduler);

    if etcd.is_some() {
        let standby = Scheduler::start(&settings).await?;
        until_it_has_routes(&standby, chunks).await?;
        until_it_rests(&standby).await;
        phases.end("a standby catches up", &standby);
        phases.probe = Probe::start(standby.address(), chunks)?;
        scheduler.kill().await?;
        let mut clients = Clients::new(fleet.ended().await?.disks);
        clients.connect(standby.address())?;
        standby.until(|_| true).await?;
        phases.end("failover: lease and store", &standby);
        standby.until(is_whole).await?;
        phases.end("failover: take inventories", &standby);
        println!("  lookups that failed or were empty: {}", phases.probe.misses());
        println!("  fetches and drops after the failover: {}", clients.orders());
        return Ok(phases.times);
    }
    sleep(IDLE).await;
    phases.end("idle", &scheduler);
    phases.probe.pause(true);
    let busy = scheduler.cpu_time();
    sleep(IDLE).await;
    let idle_share = (scheduler.cpu_time() - busy).div_duration_f64(IDLE);
    let rates = rates::measure(scheduler.address(), chunks).await?;

    scheduler.kill().await?;
    let disks = fleet.ended().await?.disks;
    phases.probe.pause(false);
    phases.started = Instant::now();
    scheduler.restart().await?;
    phases.end("restart: read the store", &scheduler);
    let moved = if env::var_os("MINIMAL").is_some() {
        let fleet = Fleet::connect(scheduler.address(), disks);
        fleet.resume();
        scheduler.until(is_whole).await?;
        phases.end("restart: take inventories", &scheduler);
        scheduler.kill().await?;
        fleet.ended().await?.orders
    } else {
        let mut clients = Clients::new(disks);
        clients.connect(scheduler.address())?;
        scheduler.until(is_whole).await?;
        phases.end("restart: take inventories", &scheduler);
        let moved = clients.orders();
        clients.disconnect();
        scheduler.until(|status| status.connected_workers == 0).await?;
        clients.connect(scheduler.address())?;
        scheduler.until(is_whole).await?;
        phases.end("every worker reconnects", &scheduler);
        println!("  streams that broke: {}", clients.inventories() - 2 * workers as usize);
        println!("  fetches and drops after the reconnect: {}", clients.orders() - moved);
        moved
    };
    println!("  fetches and drops after the restart: {moved}");
    println!("  CPU with idle workers: {:.1}% of a core", idle_share * 100.0);
    println!("{rates}");
    Ok(phases.times)
}

/// A call that is marked as forwarded is answered from the standby's own table.
async fn until_it_has_routes(standby: &Scheduler, chunks: u32) -> Outcome {
    let mut client = RouterServiceClient::new(Connection::new(standby.address())?);
    loop {
        let request = message!(LocateRequest { chunk_id: chunk(chunks - 1).id });
        let mut request = tonic::Request::new(request);
        request.metadata_mut().insert("chunkherd-forwarded", 1.into());
        if client.locate(request).await.is_ok() {
            return Ok(());
        }
        sleep(Duration::from_millis(100)).await;
    }
}

/// A standby that takes next to no CPU has replayed the store.
async fn until_it_rests(standby: &Scheduler) {
    const SPELL: Duration = Duration::from_secs(2);
    loop {
        let before = standby.cpu_time();
        sleep(SPELL).await;
        if standby.cpu_time() - before < SPELL / 10 {
            return;
        }
    }
}

async fn import(scheduler: &Scheduler, chunks: u32) -> Outcome {
    let calls =
        stream::iter((0..chunks).step_by(CHUNKS_PER_CALL as usize)).map(|first| async move {
            let chunks = (first..chunks.min(first + CHUNKS_PER_CALL)).map(chunk).collect();
            scheduler.admin()?.add_chunks(message!(AddChunksRequest { chunks })).await?;
            Outcome::Ok(())
        });
    calls.buffer_unordered(2).try_collect().await
}

#[tokio::main]
async fn main() -> Outcome {
    rlimit::increase_nofile_limit(u64::MAX)?;
    let setting = |name| env::var(name).ok().map(|text| text.parse::<u32>()).transpose();
    let workers = setting("WORKERS")?.unwrap_or(2000);
    if let Some(chunks) = setting("CHUNKS")? {
        return timeout(DEADLINE, run(chunks, workers)).await?.map(drop);
    }
    let small = timeout(DEADLINE, run(1_000_000, workers)).await??;
    let large = timeout(DEADLINE, run(10_000_000, workers)).await??;
    println!("\nten times the chunks");
    for ((name, small), (_, large)) in small.into_iter().zip(large).filter(|(p, _)| p.0 != "idle") {
        println!("  {name:<28}{:>8.1} times as long", large.div_duration_f64(small));
    }
    Ok(())
}
