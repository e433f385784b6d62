//! The worker's disk, as the scheduler's client sees it.

use std::sync::{Arc, Mutex, PoisonError};

use prometheus_client::{metrics::counter::Counter, registry::Registry};
use tracing::{debug, warn};

use super::{
    Options,
    disk::{Disk, Kind, Usage, blocking},
    fetcher::Fetcher,
    flights::Flights,
    keeper::Keeper,
    load::Load,
    meter::Meter,
    parts::Downloads,
    revalidator::Revalidator,
    runs::Runs,
};
use crate::{
    api::{Chunk, ReadTotals, WorkerActivity},
    client::{ChunkStore, Fetch, StoreError},
    reads::{ReadMetrics, Sampled},
    routing::combine,
    source::Source,
};

/// A reader has other places to turn to, and each of them asks the source as well.
const ATTEMPTS_FOR_READERS: u32 = 2;

pub struct Store {
    pub disk: Arc<Disk>,
    pub load: Arc<Load>,
    pub flights: Flights,
    pub meter: Meter,
    fetcher: Fetcher,
    pub keeper: Keeper,
    pub revalidator: Revalidator,
    /// The source as it is asked while a reader waits.
    pub source_for_readers: Source,
    pub runs: Runs,
    pub reads: ReadMetrics,
    /// As of the last report.
    reported: Mutex<ReadTotals>,
    pub misses: Counter,
    fetches: Counter,
    failed_fetches: Counter,
}

impl Store {
    pub fn new(options: &Options, disk: Arc<Disk>, registry: &mut Registry) -> Self {
        let reads = ReadMetrics::new(registry);
        let mut counter = |name, help| {
            let counter = Counter::default();
            registry.register(name, help, counter.clone());
            counter
        };
        let source = options.source.clone().with_patience(options.stall_timeout);
        let source_for_readers = source.clone().with_attempts(ATTEMPTS_FOR_READERS);
        let downloaded_bytes = counter("downloaded_bytes", "Bytes read from the source");
        let meter = Meter::new(options.bytes_per_second, downloaded_bytes);
        let flights = Flights::default();
        let store = Self {
            keeper: Keeper::new(
                source_for_readers.clone(),
                Arc::clone(&disk),
                flights.clone(),
                meter.clone(),
            ),
            revalidator: Revalidator::new(
                source_for_readers.clone(),
                Arc::clone(&disk),
                meter.clone(),
            ),
            fetcher: Fetcher {
                downloads: Downloads::new(source.clone(), Arc::clone(&disk)),
                peers: options.peers.clone(),
                peer_meter: meter.counting_in(counter(
                    "peer_downloaded_bytes",
                    "Bytes copied from other workers",
                )),
                source,
                disk: Arc::clone(&disk),
                flights: flights.clone(),
                meter: meter.clone(),
            },
            flights,
            meter,
            source_for_readers,
            reads,
            reported: Mutex::default(),
            runs: Runs::default(),
            misses: counter("read_throughs", "Reads of on-demand objects that it had no copy of"),
            fetches: counter("fetches", "Fetches that ended in a copy"),
            failed_fetches: counter("failed_fetches", "Fetches that failed"),
            load: Load::new(options.saturating_reads),
            disk,
        };
        store.register_gauges(registry);
        store
    }

    fn register_gauges(&self, registry: &mut Registry) {
        let mut gauge = |name, help, part: fn(Usage) -> u64| {
            let disk = Arc::clone(&self.disk);
            registry.register(name, help, Sampled::new(move || part(disk.usage()) as f64));
        };
        gauge("copies", "Complete planned copies on its disk", |usage| usage.planned.copies);
        gauge("held_bytes", "Size of those copies", |usage| usage.planned.bytes);
        gauge("spares", "Spare copies and pages on its disk", |usage| usage.spares.copies);
        gauge("spare_bytes", "Size of those spares", |usage| usage.spares.bytes);
        let load = Arc::clone(&self.load);
        let utilization = Sampled::new(move || load.utilization());
        registry.register("utilization_ratio", "How busy it is, where 1 is saturated", utilization);
    }
}

impl ChunkStore for Store {
    async fn inventory(&self) -> Result<Vec<Chunk>, StoreError> {
        let copies = self.disk.copies().await.into_iter();
        Ok(copies.filter(|copy| copy.kind() == Kind::Planned).map(|it| it.to_chunk()).collect())
    }

    async fn fetch(&self, fetch: &Fetch) -> Result<Chunk, StoreError> {
        let content = self.fetcher.fetch(fetch).await.map_err(|error| {
            self.failed_fetches.inc();
            warn!(chunk = fetch.chunk().id, "cannot fetch: {error}");
            error.with_cause(&self.source_for_readers)
        })?;
        self.fetches.inc();
        debug!(chunk = content.id, "fetched");
        Ok(content)
    }

    async fn remove(&self, id: &str) -> Result<(), StoreError> {
        self.flights.purge(id);
        Ok(self.disk.remove(id).await?)
    }

    fn take_activity(&self) -> Option<WorkerActivity> {
        let (misses, source_bytes) = (self.misses.get(), self.meter.downloaded_bytes());
        let totals = ReadTotals { misses, source_bytes, ..self.reads.totals() };
        let mut reported = self.reported.lock().unwrap_or_else(PoisonError::into_inner);
        let reads = combine(totals, std::mem::replace(&mut reported, totals), u64::saturating_sub);
        let spares = self.disk.usage().spares;
        Some(WorkerActivity {
            totals: Some(reads),
            spares: spares.copies,
            spare_bytes: spares.bytes,
        })
    }

    fn shares_copies(&self) -> bool {
        self.fetcher.peers.is_some()
    }

    fn resumes_fetches(&self) -> bool {
        true
    }

    fn utilization(&self) -> Option<f64> {
        Some(self.load.utilization())
    }

    fn keeps_spares(&self) -> bool {
        true
    }

    async fn spares(&self) -> Result<Vec<Chunk>, StoreError> {
        let spares = self.disk.complete_spares().await?;
        Ok(blocking(move || Ok(spares.iter().map(|copy| copy.to_chunk()).collect())).await?)
    }

    async fn release(&self, id: &str) -> Result<(), StoreError> {
        Ok(self.disk.release(id).await?)
    }

    async fn discard(&self, id: &str) -> Result<(), StoreError> {
        self.flights.purge(id);
        Ok(self.disk.remove_spares(vec![id.to_owned()]).await?)
    }

    async fn discard_matching(
        &self,
        is_purged: impl Fn(&str) -> bool + Send + Sync + 'static,
    ) -> Result<(), StoreError> {
        self.flights.purge_matching(&is_purged);
        let mut ids = self.disk.unplanned().await?;
        ids.retain(|id| is_purged(id));
        Ok(self.disk.remove_spares(ids).await?)
    }

    async fn measure(&self, id: &str) -> Result<Chunk, StoreError> {
        self.fetcher.measure(id).await.map_err(|error| error.with_cause(&self.source_for_readers))
    }
}
