//! The worker's disk, as the scheduler's client sees it.

use std::sync::{Arc, Mutex, PoisonError};

use futures::future::BoxFuture;
use prometheus_client::{metrics::counter::Counter, registry::Registry};
use tracing::{debug, warn};

use super::{
    Options,
    changes::Changes,
    datasets::Datasets,
    disk::{Disk, Kind, Name, Record, Usage, blocking},
    fetcher::Fetcher,
    fill::Fills,
    load::Load,
    meter::Meter,
    serve::Server,
    verifier::Verifier,
};
use crate::{
    api::{
        Chunk, ReadTotals, RouteDataset, SourceChange, WorkerActivity,
        stripe::{STRIPE_BYTES, Stripe},
    },
    client::{ChunkStore, Fetch, StoreError},
    data::{
        content::Resolver,
        reads::{Answer, Declined, LocalWorker, Read, ReadMetrics, Runs, SourceTag},
    },
    net::probes::Sampled,
    routing::combine,
    source::is_folder,
};

/// A reader has other places to turn to, and each of them asks the source as well.
const ATTEMPTS_FOR_READERS: u32 = 2;

pub struct Store {
    pub server: Arc<Server>,
    fetcher: Fetcher,
    /// As of the last report.
    reported: Mutex<ReadTotals>,
    fetches: Counter,
    failed_fetches: Counter,
}

impl Store {
    pub fn new(
        options: &Options,
        disk: Arc<Disk>,
        datasets: Arc<Datasets>,
        registry: &mut Registry,
    ) -> Self {
        let (reads, load) = (ReadMetrics::new(registry), Load::new(options.saturating_reads));
        register_gauges(registry, &disk, &load);
        let mut counter = |name, help| {
            let counter = Counter::default();
            registry.register(name, help, counter.clone());
            counter
        };
        let changes = Arc::new(Changes {
            disk: Arc::clone(&disk),
            datasets: Arc::clone(&datasets),
            unreported: Default::default(),
            found: counter(
                "source_changes",
                "Keys under which the source had other content than before",
            ),
            source_requests: counter("source_requests", "Downloads and confirmations"),
        });
        let source = options.source.clone().with_patience(options.stall_timeout);
        let resolver = Resolver::new(source, Arc::default(), Arc::clone(&changes) as _);
        let meter = Meter::new(
            options.bytes_per_second,
            counter("downloaded_bytes", "Bytes read from the source"),
        );
        let peer_meter =
            meter.counting_in(counter("peer_downloaded_bytes", "Bytes copied from other workers"));
        let patient = Fills::new(disk, resolver, meter);
        let fills = Arc::new(patient.with_attempts(ATTEMPTS_FOR_READERS));
        let server = Server {
            verifier: Verifier::new(Arc::clone(&fills), Arc::clone(&changes)),
            fills,
            datasets,
            changes,
            source_tag: SourceTag::of(&options.source),
            load,
            runs: Runs::default(),
            reads,
            misses: counter(
                "read_throughs",
                "Reads of on-demand objects that it had to download for",
            ),
            confirmed_reads: counter(
                "confirmed_reads",
                "Reads that waited for the source to confirm a copy",
            ),
        };
        Self {
            server: Arc::new(server),
            fetcher: Fetcher { fills: Arc::new(patient), peers: options.peers.clone(), peer_meter },
            reported: Mutex::default(),
            fetches: counter("fetches", "Fetches that ended in a copy"),
            failed_fetches: counter("failed_fetches", "Fetches that failed"),
        }
    }

    fn disk(&self) -> &Arc<Disk> {
        &self.server.fills.disk
    }
}

impl LocalWorker for Store {
    fn identity(&self) -> &str {
        self.disk().identity()
    }

    fn answer<'a>(&'a self, read: &'a Read) -> BoxFuture<'a, Result<Answer, Declined>> {
        Box::pin(self.server.reads.observe_answer(self.server.answer(read)))
    }

    fn totals(&self) -> ReadTotals {
        let Server { fills, changes, reads, misses, confirmed_reads, .. } = &*self.server;
        ReadTotals {
            misses: misses.get(),
            source_bytes: fills.meter.downloaded_bytes(),
            confirmed_reads: confirmed_reads.get(),
            changes: changes.found.get(),
            source_requests: changes.source_requests.get(),
            ..reads.totals()
        }
    }
}

impl ChunkStore for Store {
    async fn inventory(&self) -> Result<Vec<Chunk>, StoreError> {
        let copies = self.disk().complete_copies().await;
        let records = copies.iter().filter_map(|copy| Some(copy.upgrade()?.record()));
        Ok(records.filter(|it| it.kind == Kind::Planned).map(|it| it.to_chunk()).collect())
    }

    async fn fetch(&self, fetch: &Fetch) -> Result<Chunk, StoreError> {
        let content = self.fetcher.fetch(fetch).await.map_err(|error| {
            self.failed_fetches.inc();
            warn!(chunk = fetch.chunk().id, "cannot fetch: {error}");
            error.with_cause(self.server.fills.resolver.source())
        })?;
        self.fetches.inc();
        debug!(chunk = content.id, "fetched");
        Ok(content)
    }

    async fn remove(&self, id: &str) -> Result<(), StoreError> {
        // What comes under this ID next is no change that a reader has found.
        let cache = self.server.fills.resolver.cache();
        match self.disk().get(&Name::whole(id)).filter(|_| is_folder(id)) {
            Some(folder) => folder
                .record()
                .files
                .iter()
                .for_each(|it| cache.forget(&format!("{id}{}", it.name))),
            None => cache.forget(id),
        }
        Ok(self.disk().remove(Name::parse(id)).await?)
    }

    fn take_activity(&self) -> Option<WorkerActivity> {
        let (totals, spares) = (self.totals(), self.disk().usage().spares);
        let mut reported = self.reported.lock().unwrap_or_else(PoisonError::into_inner);
        let reads = combine(totals, std::mem::replace(&mut reported, totals), u64::saturating_sub);
        Some(WorkerActivity {
            totals: Some(reads),
            spares: spares.copies,
            spare_bytes: spares.bytes,
        })
    }

    fn take_source_changes(&self) -> Vec<SourceChange> {
        self.server.changes.unreported.take().into_values().collect()
    }

    fn configure(&self, datasets: &[RouteDataset]) {
        self.server.datasets.set(datasets);
    }

    fn shares_copies(&self) -> bool {
        self.fetcher.peers.is_some()
    }

    fn resumes_fetches(&self) -> bool {
        true
    }

    fn utilization(&self) -> Option<f64> {
        Some(self.server.load.utilization())
    }

    fn cannot_write(&self) -> bool {
        self.disk().cannot_write()
    }

    fn keeps_spares(&self) -> bool {
        true
    }

    /// Mounts may disagree on a file's version, which is all that holds its stripes together.
    fn keeps_stripes(&self) -> bool {
        self.server.source_tag.is_bucket()
    }

    async fn spares(&self) -> Result<Vec<Chunk>, StoreError> {
        let (disk, datasets) = (Arc::clone(self.disk()), Arc::clone(&self.server.datasets));
        let is_striped = self.keeps_stripes();
        let list = move || {
            let spares = disk.spares().into_iter();
            Ok(spares
                .flat_map(|it| routed_as(&it, is_striped && datasets.is_on_demand(&it.name.id)))
                .collect())
        };
        Ok(blocking(list).await?)
    }

    async fn release(&self, id: &str) -> Result<(), StoreError> {
        Ok(self.disk().release(Name::parse(id)).await?)
    }

    async fn discard(&self, id: &str) -> Result<(), StoreError> {
        self.server.fills.purge(id);
        Ok(self.disk().remove_spares(vec![id.into()]).await?)
    }

    async fn discard_matching(
        &self,
        is_purged: impl Fn(&str) -> bool + Send + Sync + 'static,
    ) -> Result<(), StoreError> {
        self.server.fills.purge_matching(&is_purged);
        let mut ids = self.disk().ids_with_spares().await?;
        ids.retain(|id| is_purged(id));
        Ok(self.disk().remove_spares(ids).await?)
    }

    async fn measure(&self, id: &str) -> Result<Chunk, StoreError> {
        let measured = self.fetcher.measure(id).await;
        measured.map_err(|error| error.with_cause(self.server.fills.resolver.source()))
    }
}

/// A spare under each ID by which routers may look for it.
fn routed_as(record: &Record, is_striped: bool) -> Vec<Chunk> {
    let (chunk, object) = (record.to_chunk(), &*record.name.id);
    let size_bytes = record.files[0].object.size_bytes;
    let stripe = |number| Chunk { id: Stripe { object, number }.routed_as(), ..chunk.clone() };
    match record.name.stripe {
        Some(0) => vec![Chunk { size_bytes: Some(size_bytes), ..stripe(0) }],
        Some(number) => Vec::from_iter(is_striped.then(|| stripe(number))),
        None if is_striped => (0..size_bytes.div_ceil(STRIPE_BYTES).max(1)).map(stripe).collect(),
        None => vec![chunk],
    }
}

fn register_gauges(registry: &mut Registry, disk: &Arc<Disk>, load: &Arc<Load>) {
    let mut gauge = |name, help, part: fn(Usage) -> u64| {
        let disk = Arc::clone(disk);
        registry.register(name, help, Sampled::new(move || part(disk.usage()) as f64));
    };
    gauge("copies", "Complete planned copies on its disk", |usage| usage.planned.copies);
    gauge("held_bytes", "Size of those copies", |usage| usage.planned.bytes);
    gauge("spares", "Spare copies and stripes on its disk", |usage| usage.spares.copies);
    gauge("spare_bytes", "Size of those spares", |usage| usage.spares.bytes);
    let load = Arc::clone(load);
    let utilization = Sampled::new(move || load.utilization());
    registry.register("utilization_ratio", "How busy it is, where 1 is saturated", utilization);
}
