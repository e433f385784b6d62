//! The bundled router: serves any chunk over HTTP, from whichever worker has it.

mod cost;
mod direct;
mod goal;
mod hedges;
mod invalidations;
mod leg;
mod pace;
mod patience;
mod places;
mod request;
mod route;
pub mod s3;
mod search;
mod segment;
mod suspects;
#[cfg(test)]
mod tests;
mod transfer;
mod trouble;
mod upstream;
mod workers;

use std::{sync::Arc, time::Duration};

use axum::response::{IntoResponse, Response};
use futures::{FutureExt, future::OptionFuture};
use http::{StatusCode, header::RETRY_AFTER};
use prometheus_client::{metrics::counter::Counter, registry::Registry};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use tower::Layer;
use tracing::{info, warn};

pub use self::workers::Workers;
use self::{
    direct::SourceObserver, hedges::Hedges, invalidations::Invalidations, pace::Pace,
    suspects::Suspects, transfer::Transfer, trouble::SOURCE_ATTEMPTS,
};
use crate::{
    api::id::IdFlaw,
    client::Router,
    data::{
        content::{MetadataCache, Resolver},
        reads::{self, About, Caller, LocalWorker, Read, ReadMetrics, Runs, SourceTag},
    },
    net::{
        auth::AuthLayer,
        listener::{App, Listener},
        probes::{self, Sampled},
    },
    source,
    source::Source,
};

const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Options {
    pub caller: Caller,
    pub local: Option<Arc<dyn LocalWorker>>,
    /// The last resort for a chunk of the catalog or an on-demand object, and the only one for any
    /// other path while there is no current route table.
    pub source: Option<Source>,
    /// How long a worker may stay silent before the next one is asked.
    pub worker_timeout: Duration,
    /// How long a read starts over, once every place has been tried.
    pub retry_for: Duration,
}

impl Options {
    pub fn new(caller: Caller, source: Option<Source>) -> Self {
        let (worker_timeout, retry_for) = (Duration::from_secs(2), Duration::from_secs(5));
        Self { caller, local: None, source, worker_timeout, retry_for }
    }
}

struct Gateway {
    router: Router,
    workers: Workers,
    /// Of its own source.
    resolver: Option<Resolver>,
    source_tag: Option<SourceTag>,
    /// What the source and the workers have said of each key.
    known: Arc<MetadataCache>,
    invalidations: Invalidations,
    runs: Runs,
    worker_timeout: Duration,
    retry_for: Duration,
    started: Instant,
    suspects: Suspects,
    pace: Pace,
    /// For reads that wait for no confirmation, and for those that do.
    hedges: [Hedges; 2],
    hedged: Counter,
    retries: Counter,
    source_reads: Counter,
    source_bytes: Counter,
}

/// Where a read came in. On the S3 endpoint every read is by key.
#[derive(Clone, Copy, PartialEq)]
enum Port {
    Chunks,
    S3,
}

/// Why a read has no bytes.
#[derive(Debug, thiserror::Error)]
enum Unserved {
    #[error("no chunk has this path, which {0}")]
    BadPath(IdFlaw),
    #[error("the chunk is not in the catalog")]
    NotInCatalog,
    #[error("the folder has no such file")]
    NoSuchFile,
    #[error("the source has no such object")]
    NoSuchObject,
    #[error("there is no current route table, so the chunk may exist")]
    NoRoute,
    #[error("nothing could serve the chunk: {0}")]
    Unavailable(String),
    /// With what the source has now, if that is known.
    #[error("the object has changed in the source during the read")]
    Changed(Option<About>),
    #[error(transparent)]
    Source(source::Error),
}

/// Serves until `stop`, then lets the open reads finish. The S3 port needs a source.
pub async fn run(
    router: Router,
    options: Options,
    (listener, auth): (Listener, AuthLayer),
    s3_port: Option<(Listener, s3::Options)>,
    stop: CancellationToken,
) {
    let (s3_listener, s3_options) = s3_port.unzip();
    info!(url = listener.url(), s3 = s3_listener.as_ref().map(Listener::url), "serving");
    let mut registry = probes::registry();
    listener.budget().register(&mut registry);
    let (app, s3_app) = apps(router.clone(), options, s3_options, registry);
    let s3 = s3_listener
        .zip(s3_app)
        .map(|(listener, app)| listener.refusing_with(s3::slow_down).serve(app, stop.clone()));
    tokio::join!(listener.serve(auth.layer(app), stop), OptionFuture::from(s3));
    if router.is_connected() && !matches!(timeout(FLUSH_TIMEOUT, router.flush()).await, Ok(Ok(())))
    {
        warn!("the last accesses could not be reported");
    }
}

/// What its own port serves, and what its S3 port does.
fn apps(
    router: Router,
    options: Options,
    s3: Option<s3::Options>,
    mut registry: Registry,
) -> (impl App, Option<impl App>) {
    let own = registry.sub_registry_with_prefix("gateway");
    let metrics = Arc::new(ReadMetrics::new(own));
    let gateway = Arc::new(Gateway::new(router, options, own));
    let s3 =
        gateway.resolver.as_ref().map(|it| it.source().clone()).zip(s3).map(|(source, options)| {
            s3::app(Arc::clone(&gateway), source, options, own.sub_registry_with_prefix("s3"))
        });
    let probed = Arc::clone(&gateway);
    let read = move |read: Read| {
        let (gateway, metrics) = (Arc::clone(&gateway), Arc::clone(&metrics));
        async move { metrics.observe(gateway.answer(read).map(IntoResponse::into_response)).await }
    };
    let ready = move || probed.is_ready().then_some(()).ok_or("it has no route table yet");
    (reads::app(read, probes::routes(registry, ready)), s3)
}

impl Gateway {
    fn new(router: Router, options: Options, registry: &mut Registry) -> Self {
        let [hedged, retries, source_reads, source_bytes, requests] =
            std::array::from_fn(|_| Counter::default());
        registry.register(
            "hedges",
            "Late reads that also went to the next replica",
            hedged.clone(),
        );
        registry.register("retries", "Attempts that failed and were passed on", retries.clone());
        registry.register("source_reads", "Reads that went to the source", source_reads.clone());
        registry.register("source_bytes", "Bytes that those reads took", source_bytes.clone());
        registry.register(
            "source_requests",
            "Its own downloads and confirmations",
            requests.clone(),
        );
        let sampled = router.clone();
        let connected = Sampled::new(move || sampled.is_connected().into());
        registry.register("connected", "1 while its route table is being kept current", connected);
        let Options { caller, local, source, worker_timeout, retry_for } = options;
        let (known, source_tag) = (Arc::default(), source.as_ref().map(SourceTag::of));
        let observer = Arc::new(SourceObserver { router: router.clone(), requests });
        let source = source.map(|source| source.with_attempts(SOURCE_ATTEMPTS));
        Self {
            router,
            workers: Workers { caller, local },
            resolver: source.map(|source| Resolver::new(source, Arc::clone(&known), observer)),
            source_tag,
            known,
            invalidations: Invalidations::default(),
            runs: Runs::default(),
            worker_timeout,
            retry_for,
            started: Instant::now(),
            suspects: Suspects::default(),
            pace: Pace::default(),
            hedges: Default::default(),
            hedged,
            retries,
            source_reads,
            source_bytes,
        }
    }

    /// One with a source can do without a table, but gives it time to come: the workers are faster.
    fn is_ready(&self) -> bool {
        self.router.is_ready()
            || self.resolver.is_some() && self.started.elapsed() >= self.retry_for
    }

    async fn answer(self: Arc<Self>, read: Read) -> Result<Response, Unserved> {
        if let Some(flaw) = IdFlaw::find(&read.path) {
            return Err(Unserved::BadPath(flaw));
        }
        let transfer = Transfer::open(&self, Port::Chunks, &read).await?;
        Ok(read.respond(&transfer.about().clone(), transfer.into_body().into()))
    }

    fn hedges(&self, is_confirmed: bool) -> &Hedges {
        &self.hedges[usize::from(is_confirmed)]
    }

    /// The next read of `key` gets what the source has from now on, whatever its dataset says.
    fn invalidate(&self, key: &str) {
        self.invalidations.add(key);
        self.known.forget(key);
    }
}

impl IntoResponse for Unserved {
    fn into_response(self) -> Response {
        let text = format!("{self}\n");
        match self {
            Self::BadPath(_) | Self::NotInCatalog | Self::NoSuchFile | Self::NoSuchObject => {
                (StatusCode::NOT_FOUND, text).into_response()
            }
            Self::NoRoute | Self::Unavailable(_) | Self::Changed(_) | Self::Source(_) => {
                (StatusCode::SERVICE_UNAVAILABLE, [(RETRY_AFTER, "1")], text).into_response()
            }
        }
    }
}
