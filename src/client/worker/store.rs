//! The storage interface that a worker's author implements.

use std::{
    error::Error,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use crate::api::{self, Chunk, FailureCause};

/// Whatever went wrong in a [`ChunkStore`]. Operators see its text.
pub type StoreError = Box<dyn Error + Send + Sync>;

/// Where a worker keeps its copies: the part of a worker that you write.
pub trait ChunkStore: Send + Sync + 'static {
    /// Lists every complete copy, with its size and, if known, its digest and version. Called once per
    /// stream. No removal runs meanwhile, and no fetch unless the store [resumes
    /// them](Self::resumes_fetches).
    fn inventory(&self) -> impl Future<Output = Result<Vec<Chunk>, StoreError>> + Send;

    /// Copies a chunk from storage, and returns once it can be served. The copy must be what
    /// [`Fetch::chunk`] describes. Returns its digest and its version, each empty if it is not known.
    ///
    /// A fetch is cancelled by dropping its future. One that fails or is cancelled must leave
    /// nothing that could be served as if it were complete.
    fn fetch(&self, fetch: &Fetch) -> impl Future<Output = Result<Chunk, StoreError>> + Send;

    /// Deletes a chunk's copy. Having none is success. A failure is tried again.
    fn remove(&self, id: &str) -> impl Future<Output = Result<(), StoreError>> + Send;

    /// How busy the worker is, where 1 is saturated. Routers steer away from busy workers.
    fn utilization(&self) -> Option<f64> {
        None
    }

    /// Whether the disk refuses writes. Operators are warned, and new copies go elsewhere.
    fn cannot_write(&self) -> bool {
        false
    }

    /// The reads since the last call, and the current spares. Operators see these in the status.
    fn take_activity(&self) -> Option<api::WorkerActivity> {
        None
    }

    /// Whether the store exchanges copies with other workers that do. Only then does a [`Fetch`] name
    /// [peers](Fetch::peers).
    fn shares_copies(&self) -> bool {
        false
    }

    /// Whether fetches may continue while the worker reconnects, and so during an
    /// [`inventory`](Self::inventory). Otherwise a stream's end cancels them.
    fn resumes_fetches(&self) -> bool {
        false
    }

    /// Whether the store keeps *spares*: copies outside the plan, which it evicts without notice. Only
    /// then is it asked to list, release, discard or measure any.
    ///
    /// Such a store leaves its spares out of [`inventory`](Self::inventory), never reports one
    /// lost, evicts them when a [`fetch`](Self::fetch) needs their room, and answers the fetch of a
    /// spare by keeping it. It should also read through what [is on demand](super::Worker::is_on_demand).
    fn keeps_spares(&self) -> bool {
        false
    }

    /// Whether the store caches large on-demand objects by stripes. It is then asked to
    /// [`measure`](Self::measure) and [`fetch`](Self::fetch) IDs of the form `OBJECT//NUMBER`.
    fn keeps_stripes(&self) -> bool {
        false
    }

    /// Takes the settings of the datasets, with each new stream and whenever they change. Only a
    /// store that keeps spares is told any.
    fn configure(&self, _datasets: &[api::RouteDataset]) {}

    /// The changes in storage that reads have detected since the last call, a few hundred at most.
    fn take_source_changes(&self) -> Vec<api::SourceChange> {
        Vec::new()
    }

    /// Every spare, as [`inventory`](Self::inventory) would list it. Those that are likely to stay
    /// longest come first.
    fn spares(&self) -> impl Future<Output = Result<Vec<Chunk>, StoreError>> + Send {
        async { Ok(Vec::new()) }
    }

    /// Turns a chunk's copy into a spare. Having none is success. After a failure it is removed.
    fn release(&self, id: &str) -> impl Future<Output = Result<(), StoreError>> + Send {
        self.remove(id)
    }

    /// Deletes a chunk's copy if it is a spare. Having none is success. A failure is tried again.
    ///
    /// A read-through of `id` that is under way must not become a spare afterwards.
    fn discard(&self, _id: &str) -> impl Future<Output = Result<(), StoreError>> + Send {
        async { Ok(()) }
    }

    /// The size and the version that an on-demand object has in storage now, found without
    /// downloading it. A spare of another version should be deleted.
    fn measure(&self, _id: &str) -> impl Future<Output = Result<Chunk, StoreError>> + Send {
        async { Err("this worker cannot measure objects".into()) }
    }

    /// [`discard`](Self::discard), for every ID that `is_purged`.
    fn discard_matching(
        &self,
        is_purged: impl Fn(&str) -> bool + Send + Sync + 'static,
    ) -> impl Future<Output = Result<(), StoreError>> + Send {
        async move {
            for spare in self.spares().await? {
                if is_purged(&spare.id) {
                    self.discard(&spare.id).await?;
                }
            }
            Ok(())
        }
    }
}

/// A request for one copy. Its clones share their progress.
#[derive(Debug, Clone)]
pub struct Fetch {
    chunk: Chunk,
    peers: Vec<api::Endpoint>,
    progressed: Arc<AtomicBool>,
}

impl Fetch {
    /// Public so that a store's tests can make one.
    pub fn new(chunk: Chunk) -> Self {
        Self { chunk, peers: Vec::new(), progressed: Arc::default() }
    }

    /// The same request, with these [peers](Self::peers).
    #[must_use]
    pub fn with_peers(self, peers: Vec<api::Endpoint>) -> Self {
        Self { peers, ..self }
    }

    /// Workers that held the chunk when it was asked for, those in this worker's zone first. Check
    /// a copy from one as you would one from storage.
    pub fn peers(&self) -> &[api::Endpoint] {
        &self.peers
    }

    /// The content that the copy must have. The digest decides if there is one, otherwise the version.
    pub fn chunk(&self) -> &Chunk {
        &self.chunk
    }

    /// Reports progress, cheaply enough to call for every piece. A fetch that is silent for the
    /// scheduler's `fetch_timeout` is also tried on another worker.
    pub fn note_progress(&self) {
        self.progressed.store(true, Ordering::Relaxed);
    }

    pub(crate) fn take_progress(&self) -> bool {
        self.progressed.swap(false, Ordering::Relaxed)
    }
}

/// A [`StoreError`] with a cause. Any other error counts as the worker's fault.
///
/// ```
/// use chunkherd::{api::FailureCause, client::{StoreError, StoreFailure}};
///
/// let error: StoreError = StoreFailure::new(FailureCause::Missing, "no such key").into();
/// assert_eq!(error.to_string(), "no such key");
/// ```
#[derive(Debug, thiserror::Error)]
#[error("{error}")]
pub struct StoreFailure {
    cause: FailureCause,
    error: StoreError,
}

impl StoreFailure {
    /// Operators see the text of `error`.
    pub fn new(cause: FailureCause, error: impl Into<StoreError>) -> Self {
        Self { cause, error: error.into() }
    }

    /// The cause that the scheduler is told for `error`.
    pub fn cause_of(error: &StoreError) -> FailureCause {
        error.downcast_ref::<Self>().map_or(FailureCause::Unspecified, |failure| failure.cause)
    }
}
