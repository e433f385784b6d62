//! The worker's disk, as the scheduler's client sees it.

use std::sync::Arc;

use prometheus_client::{metrics::counter::Counter, registry::Registry};
use tokio::sync::Semaphore;
use tracing::{debug, warn};

use super::{
    Options,
    disk::{Disk, Usage, blocking},
    fetcher::Fetcher,
    flights::Flights,
    load::Load,
    throttle::Throttle,
};
use crate::{
    client::{ChunkStore, StoreError},
    proto::Chunk,
    reads::Sampled,
};

/// Downloads for readers at once. Further readers wait.
const READ_THROUGHS: usize = 128;

pub struct Store {
    pub disk: Arc<Disk>,
    pub load: Arc<Load>,
    pub fetcher: Fetcher,
    pub read_throughs: Arc<Semaphore>,
    pub misses: Counter,
    fetches: Counter,
    failed_fetches: Counter,
}

impl Store {
    pub fn new(options: &Options, disk: Arc<Disk>, registry: &mut Registry) -> Self {
        let mut counter = |name, help| {
            let counter = Counter::default();
            registry.register(name, help, counter.clone());
            counter
        };
        let store = Self {
            fetcher: Fetcher {
                source: options.source.clone(),
                disk: Arc::clone(&disk),
                flights: Flights::default(),
                throttle: options.bytes_per_second.map(Throttle::new),
                stall_timeout: options.stall_timeout,
                downloaded_bytes: counter("downloaded_bytes", "Bytes read from the source"),
            },
            read_throughs: Arc::new(Semaphore::new(READ_THROUGHS)),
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
        gauge("copies", "Complete planned copies on its disk", |usage| usage.planned as u64);
        gauge("held_bytes", "Size of those copies", |usage| usage.planned_bytes);
        gauge("spares", "Spare copies on its disk", |usage| usage.spares as u64);
        gauge("spare_bytes", "Size of those spares", |usage| usage.spare_bytes);
        let load = Arc::clone(&self.load);
        let utilization = Sampled::new(move || load.utilization());
        registry.register("utilization_ratio", "How busy it is, where 1 is saturated", utilization);
    }
}

impl ChunkStore for Store {
    async fn inventory(&self) -> Result<Vec<Chunk>, StoreError> {
        Ok(self.disk.planned_copies().await.iter().map(|copy| copy.to_chunk().into()).collect())
    }

    async fn fetch(&self, chunk: &Chunk) -> Result<(), StoreError> {
        self.fetcher.fetch(&chunk.clone().into()).await.inspect_err(|error| {
            self.failed_fetches.inc();
            warn!(chunk = chunk.id, "cannot fetch: {error}");
        })?;
        self.fetches.inc();
        debug!(chunk = chunk.id, "fetched");
        Ok(())
    }

    async fn remove(&self, id: &str) -> Result<(), StoreError> {
        Ok(self.disk.remove(id).await?)
    }

    fn utilization(&self) -> Option<f64> {
        Some(self.load.utilization())
    }

    fn keeps_spares(&self) -> bool {
        true
    }

    async fn spares(&self) -> Result<Vec<Chunk>, StoreError> {
        let spares = self.disk.spare_copies().await?;
        Ok(blocking(move || Ok(spares.iter().map(|copy| copy.to_chunk().into()).collect())).await?)
    }

    async fn release(&self, id: &str) -> Result<(), StoreError> {
        Ok(self.disk.release(id).await?)
    }

    async fn discard(&self, id: &str) -> Result<(), StoreError> {
        Ok(self.disk.remove_spare(id).await?)
    }

    async fn measure(&self, id: &str) -> Result<u64, StoreError> {
        Ok(self.fetcher.measure(id).await?)
    }
}
