//! Keeps a [`ChunkStore`] in step with the scheduler.

mod jobs;
mod outbox;
mod session;
#[cfg(test)]
#[cfg(feature = "cli")]
mod tests;

use std::{error::Error, num::NonZeroUsize, sync::Arc};

use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;

use self::session::Session;
use super::Connection;
use crate::{
    api::{Hello, Leave, RouteDataset},
    proto::Chunk,
    routing::on_demand_dataset,
};

const DEFAULT_CONCURRENT_FETCHES: NonZeroUsize = NonZeroUsize::new(8).unwrap();

/// Whatever went wrong in a [`ChunkStore`]. Operators see its text.
pub type StoreError = Box<dyn Error + Send + Sync>;

/// Where a worker keeps its copies: the part of a worker that you write.
pub trait ChunkStore: Send + Sync + 'static {
    /// Every complete copy, with its size and, if it is known, its digest. Called once for each
    /// stream to the scheduler, when no fetch or removal is running.
    fn inventory(&self) -> impl Future<Output = Result<Vec<Chunk>, StoreError>> + Send;

    /// Copies a chunk from storage, and returns once it can be served.
    ///
    /// A fetch is cancelled by dropping its future. One that fails or is cancelled must leave
    /// nothing that could be served as if it were complete.
    fn fetch(&self, chunk: &Chunk) -> impl Future<Output = Result<(), StoreError>> + Send;

    /// Deletes a chunk's copy. Having none is success. A failure is tried again.
    fn remove(&self, id: &str) -> impl Future<Output = Result<(), StoreError>> + Send;

    /// How busy the worker is, where 1 is saturated. Routers steer away from busy workers.
    fn utilization(&self) -> Option<f64> {
        None
    }

    /// Whether it keeps *spares*: copies outside the plan, which it evicts without telling anyone.
    /// Only then are the methods below called.
    ///
    /// Such a store leaves its spares out of [`inventory`](Self::inventory), never reports one
    /// lost, evicts them when a [`fetch`](Self::fetch) needs their room, and answers the fetch of a
    /// spare by keeping it. It should also read through what [`Worker::is_on_demand`].
    fn keeps_spares(&self) -> bool {
        false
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

    /// Deletes a chunk's copy if it is a spare. Having none is success.
    fn discard(&self, _id: &str) -> impl Future<Output = Result<(), StoreError>> + Send {
        async { Ok(()) }
    }

    /// The size of an on-demand object in storage, found without downloading it.
    fn measure(&self, _id: &str) -> impl Future<Output = Result<u64, StoreError>> + Send {
        async { Err("this worker cannot measure objects".into()) }
    }
}

/// Why a worker's session ended, other than by the release that it asked for.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WorkerError {
    /// The first Hello was refused: its fields or its credentials are wrong.
    #[error("the scheduler refused this worker: {0}")]
    Refused(String),
    /// Another process subscribed with the same worker ID. Reconnecting would only push it out.
    #[error("another process has subscribed with this worker's ID")]
    Replaced,
    /// It asked to leave, and no other worker can take its chunks.
    #[error("the scheduler cannot release this worker: {0}")]
    NotReleased(String),
    /// It asked to leave, and no scheduler answered.
    #[error("the scheduler cannot be reached")]
    Unreachable,
    /// The session's task panicked, or its runtime was shut down.
    #[error("the worker's session has stopped")]
    Stopped,
}

/// Describes a worker before it starts. From [`Worker::builder`].
#[derive(Debug, Clone)]
#[must_use]
pub struct WorkerBuilder {
    hello: Hello,
    concurrent_fetches: NonZeroUsize,
}

impl WorkerBuilder {
    /// Room for chunks. By default there is no limit.
    pub fn capacity_bytes(mut self, bytes: u64) -> Self {
        self.hello.capacity_bytes = Some(bytes);
        self
    }

    /// Its share of chunks and queries, relative to other workers. By default 1.
    pub fn weight(mut self, weight: f64) -> Self {
        self.hello.weight = Some(weight);
        self
    }

    /// Its failure domain. Copies of one chunk go to different zones where they can.
    pub fn zone(mut self, zone: impl Into<String>) -> Self {
        self.hello.zone = zone.into();
        self
    }

    /// Adds a label, which datasets can select workers by.
    pub fn label(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.hello.labels.insert(name.into(), value.into());
        self
    }

    /// How many calls of [`ChunkStore::fetch`] may run at once. By default 8.
    pub fn concurrent_fetches(mut self, limit: NonZeroUsize) -> Self {
        self.concurrent_fetches = limit;
        self
    }

    /// Subscribes in the background, and again whenever the stream breaks.
    ///
    /// # Panics
    /// Outside a Tokio runtime.
    pub fn start<S: ChunkStore>(self, connection: Connection, store: Arc<S>) -> Worker {
        let (lost, losses) = mpsc::unbounded_channel();
        let (leave, leaving) = watch::channel(None);
        let (publish, state) = watch::channel(State::Connecting);
        let (welcomed, datasets) = watch::channel(Vec::new());
        let session = Session {
            connection,
            hello: Hello { keeps_spares: store.keeps_spares(), ..self.hello },
            jobs: jobs::Jobs::new(Arc::clone(&store), self.concurrent_fetches),
            store,
            losses,
            leaving,
            state: publish,
            datasets: welcomed,
        };
        let _task = AbortOnDropHandle::new(tokio::spawn(session.run()));
        Worker { lost, leave, state, datasets, _task }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum State {
    /// No stream has been welcomed yet.
    Connecting,
    /// A stream is open, and its inventory has been sent.
    Connected,
    Reconnecting,
    Ended(Result<(), WorkerError>),
}

/// A worker's session with the scheduler: reconnects, heartbeats, paging and the fetch queue.
///
/// Dropping it closes the stream at once, as a crash would. [`restart`](Self::restart) and
/// [`retire`](Self::retire) are the gentle ways out.
#[derive(Debug)]
#[must_use = "dropping a worker disconnects it"]
pub struct Worker {
    lost: mpsc::UnboundedSender<String>,
    leave: watch::Sender<Option<Leave>>,
    state: watch::Receiver<State>,
    datasets: watch::Receiver<Vec<RouteDataset>>,
    _task: AbortOnDropHandle<()>,
}

impl Worker {
    /// `id` must stay the same across restarts. `address` is where routers reach this worker.
    pub fn builder(id: impl Into<String>, address: impl Into<String>) -> WorkerBuilder {
        WorkerBuilder {
            hello: Hello { worker_id: id.into(), address: address.into(), ..Hello::default() },
            concurrent_fetches: DEFAULT_CONCURRENT_FETCHES,
        }
    }

    /// Whether it has ever been connected. Routers may rely on it from then on, even while the
    /// scheduler is down, so this is the one to answer a readiness probe with.
    pub fn is_ready(&self) -> bool {
        matches!(*self.state.borrow(), State::Connected | State::Reconnecting)
    }

    /// Whether a stream is open and the inventory has been sent on it.
    pub fn is_connected(&self) -> bool {
        *self.state.borrow() == State::Connected
    }

    /// Whether this worker may read `id` through from storage, by what the scheduler last said.
    /// Always false unless its store [keeps spares](ChunkStore::keeps_spares).
    pub fn is_on_demand(&self, id: &str) -> bool {
        on_demand_dataset(&self.datasets.borrow(), id).is_some()
    }

    /// Reports a copy that has vanished or gone bad. Take it out of the store's inventory first.
    pub fn report_lost(&self, id: impl Into<String>) {
        // A session that has ended has nobody to tell.
        let _ = self.lost.send(id.into());
    }

    /// Announces a stop with a return inside the restart grace, and waits until routers no longer
    /// need this worker. Keep serving meanwhile, and put a deadline on the wait.
    pub async fn restart(&self) -> Result<(), WorkerError> {
        self.leave(Leave { permanent: false }).await
    }

    /// Like [`restart`](Self::restart), but for good: each of its copies is replaced first.
    pub async fn retire(&self) -> Result<(), WorkerError> {
        self.leave(Leave { permanent: true }).await
    }

    /// Waits for the session to end: with `Ok` only after a restart or a retirement.
    pub async fn ended(&self) -> Result<(), WorkerError> {
        let mut state = self.state.clone();
        match state.wait_for(|state| matches!(state, State::Ended(_))).await.as_deref() {
            Ok(State::Ended(how)) => how.clone(),
            _ => Err(WorkerError::Stopped),
        }
    }

    async fn leave(&self, leave: Leave) -> Result<(), WorkerError> {
        self.leave.send_replace(Some(leave));
        self.ended().await
    }
}
