//! The bundled worker: copies chunks from a source to its disk, and serves them over HTTP.

mod changes;
mod datasets;
mod disk;
pub mod eviction;
mod fetch_error;
mod fetcher;
mod fill;
mod key_read;
mod load;
mod meter;
mod patrol;
mod peer;
mod peer_server;
mod serve;
mod store;
#[cfg(test)]
mod tests;
mod throttle;
mod verifier;

use std::{
    io,
    num::{NonZeroU32, NonZeroU64},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use prometheus_client::{metrics::counter::Counter, registry::Registry};
use tokio::{sync::mpsc, time::timeout};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tower::Layer;
use tracing::{info, warn};

use self::{
    datasets::Datasets,
    disk::{Disk, Usage, blocking},
    store::Store,
};
pub use self::{disk::OtherSource, peer::Peers};
use crate::{
    client::{Connection, Worker, WorkerBuilder, WorkerError},
    data::reads::LocalWorker,
    net::{auth::AuthLayer, listener::Listener, probes},
    source::Source,
};

/// How much of the room on its disk a worker offers, unless it is told a capacity.
const DISK_SHARE: f64 = 0.9;

pub struct Options {
    pub source: Source,
    /// Without them, every copy comes from the source.
    pub peers: Option<Peers>,
    pub dir: PathBuf,
    pub other_source: OtherSource,
    pub capacity_bytes: Option<u64>,
    pub bytes_per_second: Option<NonZeroU64>,
    pub stall_timeout: Duration,
    pub scrub_interval: Duration,
    /// This many reads at once are a utilization of 1.
    pub saturating_reads: NonZeroU32,
    /// Whether a stop is for good.
    pub retire: bool,
    pub leave_timeout: Duration,
}

impl Options {
    /// No limits, and patience enough for any healthy source and scheduler.
    pub fn new(source: Source, dir: PathBuf) -> Self {
        Self {
            source,
            peers: None,
            dir,
            other_source: OtherSource::default(),
            capacity_bytes: None,
            bytes_per_second: None,
            stall_timeout: Duration::from_secs(30),
            scrub_interval: Duration::from_hours(7 * 24),
            saturating_reads: const { NonZeroU32::new(64).unwrap() },
            retire: false,
            leave_timeout: Duration::from_mins(2),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use the directory {}: {cause}", dir.display())]
    Directory { dir: PathBuf, cause: io::Error },
    #[error(transparent)]
    Session(#[from] WorkerError),
}

/// A worker that has opened its directory.
pub struct Node {
    options: Options,
    disk: Arc<Disk>,
    store: Arc<Store>,
    capacity_bytes: u64,
    losses: mpsc::UnboundedReceiver<String>,
    registry: Registry,
}

impl Node {
    pub async fn open(options: Options) -> Result<Self, Error> {
        let (lost, losses) = mpsc::unbounded_channel();
        let (disk, datasets, capacity_bytes) = open_disk(&options, lost)
            .await
            .map_err(|cause| Error::Directory { dir: options.dir.clone(), cause })?;
        let mut registry = probes::registry();
        let metrics = registry.sub_registry_with_prefix("worker");
        let store = Arc::new(Store::new(&options, Arc::clone(&disk), datasets, metrics));
        Ok(Self { options, disk, store, capacity_bytes, losses, registry })
    }

    /// The way to it from within this process.
    pub fn local(&self) -> Arc<dyn LocalWorker> {
        Arc::clone(&self.store) as _
    }

    /// Works until `stop`, then keeps serving until the scheduler releases it or its time is up.
    pub async fn run(
        self,
        identity: WorkerBuilder,
        connection: Connection,
        (listener, auth): (Listener, AuthLayer),
        stop: CancellationToken,
    ) -> Result<(), Error> {
        let Self { options, disk, store, capacity_bytes, losses, mut registry } = self;
        let Usage { planned, spares } = disk.usage();
        let (copies, held_bytes, spares) = (planned.copies, planned.bytes, spares.copies);
        info!(url = listener.url(), source = %options.source, copies, held_bytes, spares, capacity_bytes, "serving");

        listener.budget().register(&mut registry);
        let metrics = registry.sub_registry_with_prefix("worker");
        let identity = identity
            .copy_overhead(disk::OVERHEAD_BYTES, disk::OVERHEAD_PPM)
            .identity(disk.identity());
        let session = identity.capacity_bytes(capacity_bytes).start(connection, Arc::clone(&store));
        let session = Arc::new(session);
        register_gauges(metrics, &session, capacity_bytes);
        let _chores = [
            tokio::spawn(patrol::patrol(disk, options.scrub_interval)),
            tokio::spawn(report_losses(losses, Arc::clone(&session), metrics)),
        ]
        .map(AbortOnDropHandle::new);

        // It stays ready while the scheduler is down, because routers still come to it.
        let probed = Arc::clone(&session);
        let ready =
            move || probed.is_ready().then_some(()).ok_or("no scheduler has welcomed it yet");
        let others =
            peer_server::routes(Arc::clone(&store.server)).merge(probes::routes(registry, ready));
        let app = serve::app(Arc::clone(&store.server), others);

        let released = CancellationToken::new();
        let work = async {
            let _close_the_port = released.drop_guard_ref();
            match stop.run_until_cancelled(session.ended()).await {
                Some(ended) => ended?,
                None => leave(&session, &options).await,
            }
            Ok(())
        };
        tokio::join!(work, listener.serve(auth.layer(app), released.clone())).0
    }
}

/// Returns the capacity too.
async fn open_disk(
    options: &Options,
    lost: mpsc::UnboundedSender<String>,
) -> io::Result<(Arc<Disk>, Arc<Datasets>, u64)> {
    let (dir, told) = (options.dir.clone(), options.capacity_bytes);
    let (source, other_source) = (options.source.clone(), options.other_source);
    blocking(move || {
        let disk = Disk::open(&dir, (&source, other_source), lost)?;
        let room = disk.most_bytes()?;
        if told.is_some_and(|told| told > room) {
            warn!("the capacity is more than the {room} bytes that the disk has room for");
        }
        let capacity = told.unwrap_or((room as f64 * DISK_SHARE) as u64);
        disk.set_capacity(capacity)?;
        Ok((disk, Datasets::load(&dir), capacity))
    })
    .await
}

fn register_gauges(registry: &mut Registry, session: &Arc<Worker>, capacity_bytes: u64) {
    let session = Arc::clone(session);
    let connected = probes::Sampled::new(move || session.is_connected().into());
    registry.register("connected", "1 while its stream to the scheduler is open", connected);
    let capacity = probes::Sampled::new(move || capacity_bytes as f64);
    registry.register("capacity_bytes", "Room for chunks", capacity);
}

fn report_losses(
    mut losses: mpsc::UnboundedReceiver<String>,
    session: Arc<Worker>,
    registry: &mut Registry,
) -> impl Future<Output = ()> + use<> {
    let count = Counter::<u64>::default();
    registry.register("lost_copies", "Copies that vanished or went bad", count.clone());
    async move {
        while let Some(id) = losses.recv().await {
            count.inc();
            session.report_lost(id);
        }
    }
}

/// The stop was asked for, so it goes ahead whatever the scheduler says.
async fn leave(session: &Worker, options: &Options) {
    let deadline = humantime::format_duration(options.leave_timeout);
    info!("leaving: serving until the scheduler releases this worker, for at most {deadline}");
    let release =
        async { if options.retire { session.retire().await } else { session.restart().await } };
    match timeout(options.leave_timeout, release).await {
        Ok(Ok(())) => info!("released"),
        Ok(Err(error)) => warn!("stopping without a release: {error}"),
        Err(_) => warn!("stopping without a release: none came within {deadline}"),
    }
}
