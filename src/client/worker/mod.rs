//! Keeps a [`ChunkStore`] in step with the scheduler.

mod inventory;
mod jobs;
mod outbox;
mod session;
mod spare_ops;
mod store;
mod tasks;
#[cfg(test)]
#[cfg(feature = "cli")]
mod tests;

use std::{num::NonZeroUsize, sync::Arc, time::Duration};

use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;

use self::session::Session;
pub use self::store::{ChunkStore, Fetch, StoreError, StoreFailure};
use super::Connection;
use crate::{
    api::{Hello, Leave, RouteDataset},
    routing::on_demand_dataset,
};

const DEFAULT_CONCURRENT_FETCHES: NonZeroUsize = NonZeroUsize::new(8).unwrap();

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
    /// The worker asked to leave, and no other can take its chunks.
    #[error("the scheduler cannot release this worker: {0}")]
    NotReleased(String),
    /// The worker asked to leave, and no scheduler answered.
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

    /// What a copy takes of the capacity besides its content: `bytes`, and `ppm` millionths of its
    /// size. By default nothing.
    pub fn copy_overhead(mut self, bytes: u32, ppm: u32) -> Self {
        (self.hello.copy_overhead_bytes, self.hello.copy_overhead_ppm) = (bytes, ppm);
        self
    }

    /// The worker's share of chunks and queries, relative to others. By default 1.
    pub fn weight(mut self, weight: f64) -> Self {
        self.hello.weight = Some(weight);
        self
    }

    /// The worker's failure domain. Copies of one chunk go to different zones where they can.
    pub fn zone(mut self, zone: impl Into<String>) -> Self {
        self.hello.zone = zone.into();
        self
    }

    /// Random text, unique to this worker across all clusters. Routers can send it with a request, so
    /// that another worker at the same address refuses that.
    pub fn identity(mut self, identity: impl Into<String>) -> Self {
        self.hello.identity = identity.into();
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
            hello: Hello {
                keeps_spares: store.keeps_spares(),
                keeps_stripes: store.keeps_stripes(),
                shares_copies: store.shares_copies(),
                offers_sums: true,
                ..self.hello
            },
            jobs: jobs::Jobs::new(Arc::clone(&store), self.concurrent_fetches, datasets.clone()),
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

    /// Whether the worker has ever connected. Use this for readiness probes: routers may rely on the
    /// worker from then on, even while the scheduler is down.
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

    /// How long a copy of `id` may be served before its version is checked against storage again, by
    /// what the scheduler last said. `None` means for ever. At default settings it is zero for an
    /// on-demand object: every read waits for a check.
    pub fn revalidate_after(&self, id: &str) -> Option<Duration> {
        let datasets = self.datasets.borrow();
        let dataset = RouteDataset::of(&datasets, id)?;
        if dataset.on_demand { dataset.max_age_by_key(id) } else { dataset.max_age_by_chunk(id) }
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

    /// Like [`restart`](Self::restart), but permanent: every copy is replaced first.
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
