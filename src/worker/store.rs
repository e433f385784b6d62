//! The worker's disk, as the scheduler's client sees it.

use std::sync::Arc;

use prometheus_client::{metrics::counter::Counter, registry::Registry};
use tracing::{debug, warn};

use super::{Options, disk::Disk, fetcher::Fetcher, load::Load, throttle::Throttle};
use crate::{
    client::{ChunkStore, StoreError},
    proto::Chunk,
    reads::Sampled,
};

pub struct Store {
    pub disk: Arc<Disk>,
    pub load: Arc<Load>,
    fetcher: Fetcher,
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
                throttle: options.bytes_per_second.map(Throttle::new),
                stall_timeout: options.stall_timeout,
                downloaded_bytes: counter("downloaded_bytes", "Bytes read from the source"),
            },
            fetches: counter("fetches", "Fetches that ended in a copy"),
            failed_fetches: counter("failed_fetches", "Fetches that failed"),
            load: Load::new(options.saturating_reads),
            disk,
        };
        store.register_gauges(registry);
        store
    }

    fn register_gauges(&self, registry: &mut Registry) {
        let disk = Arc::clone(&self.disk);
        let copies = Sampled::new(move || disk.usage().0 as f64);
        registry.register("copies", "Complete copies on its disk", copies);
        let disk = Arc::clone(&self.disk);
        let held_bytes = Sampled::new(move || disk.usage().1 as f64);
        registry.register("held_bytes", "Size of those copies", held_bytes);
        let load = Arc::clone(&self.load);
        let utilization = Sampled::new(move || load.utilization());
        registry.register("utilization_ratio", "How busy it is, where 1 is saturated", utilization);
    }
}

impl ChunkStore for Store {
    async fn inventory(&self) -> Result<Vec<Chunk>, StoreError> {
        Ok(self.disk.copies().await.iter().map(|copy| copy.to_chunk()).collect())
    }

    async fn fetch(&self, chunk: &Chunk) -> Result<(), StoreError> {
        self.fetcher.fetch(chunk).await.inspect_err(|error| {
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
}
