//! Runs the fetches and drops of one stream, a bounded number at a time.

use std::{
    collections::{HashMap, VecDeque},
    num::NonZeroUsize,
    sync::Arc,
    time::Duration,
};

use tokio::task::{self, AbortHandle, JoinSet};
use tracing::warn;

use super::{ChunkStore, outbox::News};
use crate::api::{Chunk, Delta};

const CONCURRENT_REMOVALS: usize = 16;
const CONCURRENT_MEASUREMENTS: usize = 64;
const PAUSE_AFTER_FAILED_REMOVAL: Duration = Duration::from_secs(5);

/// What is under way for a chunk. At most one task works on a chunk at any moment.
enum Job {
    Waiting,
    Fetching(AbortHandle),
    /// Its copy was reported lost before its fetch was seen to end.
    FetchingLost(AbortHandle),
    /// Dropped while being fetched. Its removal starts once that task is gone.
    Cancelling,
    Removing,
}

/// A change to the spares. These run one at a time and in order, and no fetch starts while one
/// waits: so a fetch never takes a spare that was to be discarded.
#[derive(Clone, Copy)]
enum Chore {
    Release,
    Discard,
}

pub(super) struct Jobs<S> {
    store: Arc<S>,
    concurrent_fetches: NonZeroUsize,
    jobs: HashMap<String, Job>,
    to_fetch: VecDeque<Chunk>,
    to_remove: VecDeque<String>,
    to_measure: VecDeque<String>,
    /// The first stays here while it runs.
    to_do: VecDeque<(Chore, String)>,
    fetches: Tasks,
    removals: Tasks,
    measurements: Tasks<u64>,
    chores: Tasks,
}

impl<S: ChunkStore> Jobs<S> {
    pub fn new(store: Arc<S>, concurrent_fetches: NonZeroUsize) -> Self {
        Self {
            store,
            concurrent_fetches,
            jobs: HashMap::new(),
            to_fetch: VecDeque::new(),
            to_remove: VecDeque::new(),
            to_measure: VecDeque::new(),
            to_do: VecDeque::new(),
            fetches: Tasks::default(),
            removals: Tasks::default(),
            measurements: Tasks::default(),
            chores: Tasks::default(),
        }
    }

    pub fn accept(&mut self, mut delta: Delta) {
        for id in delta.release {
            if self.jobs.contains_key(&id) {
                delta.drop.push(id);
            } else {
                self.jobs.insert(id.clone(), Job::Removing);
                self.to_do.push_back((Chore::Release, id));
            }
        }
        self.to_do.extend(delta.discard.into_iter().map(|id| (Chore::Discard, id)));
        self.to_measure.extend(delta.measure);
        for id in delta.drop {
            let next = match self.jobs.get(&id) {
                Some(Job::Cancelling | Job::Removing) => continue,
                Some(Job::Fetching(task) | Job::FetchingLost(task)) => {
                    task.abort();
                    Job::Cancelling
                }
                Some(Job::Waiting) | None => {
                    self.to_remove.push_back(id.clone());
                    Job::Removing
                }
            };
            self.jobs.insert(id, next);
        }
        self.to_fetch.retain(|chunk| matches!(self.jobs.get(&chunk.id), Some(Job::Waiting)));
        for chunk in delta.fetch {
            if !self.jobs.contains_key(&chunk.id) {
                self.jobs.insert(chunk.id.clone(), Job::Waiting);
                self.to_fetch.push_back(chunk);
            }
        }
    }

    /// Returns whether the loss needs a report of its own, rather than the outcome of a job.
    pub fn note_loss(&mut self, id: &str) -> bool {
        let Some(job) = self.jobs.get_mut(id) else { return true };
        if let Job::Fetching(task) = job {
            *job = Job::FetchingLost(task.clone());
        }
        false
    }

    /// Starts what there is room for, and waits for the next outcome. Safe to cancel.
    pub async fn next_outcome(&mut self) -> (String, News) {
        loop {
            self.start_waiting();
            tokio::select! {
                Some((id, fetched)) = self.fetches.next() => match (self.jobs.remove(&id), fetched) {
                    (Some(Job::Cancelling), _) => self.queue_removal(id),
                    (Some(Job::FetchingLost(_)), Ok(())) => return (id, News::lost_before_reported()),
                    (_, Ok(())) => return (id, News::Fetched),
                    (_, Err(reason)) => return (id, News::Failed(reason)),
                },
                Some((id, removed)) = self.removals.next() => {
                    if removed.is_ok() {
                        self.jobs.remove(&id);
                        return (id, News::Dropped);
                    }
                    self.queue_removal(id);
                },
                Some((id, size)) = self.measurements.next() => {
                    return (id, size.map_or_else(News::Failed, News::Measured));
                },
                Some((id, done)) = self.chores.next() => match (self.to_do.pop_front(), done) {
                    (Some((Chore::Release, _)), Ok(())) => {
                        self.jobs.remove(&id);
                        return (id, News::Dropped);
                    }
                    (Some((Chore::Release, _)), Err(_)) => self.queue_removal(id),
                    (_, Err(reason)) => warn!(chunk = id, "cannot discard a spare: {reason}"),
                    (_, Ok(())) => {}
                },
                else => std::future::pending().await,
            }
        }
    }

    /// Cancels everything, and waits until no task is left that could change the store.
    pub async fn cancel_all(&mut self) {
        self.fetches.running.shutdown().await;
        self.removals.running.shutdown().await;
        self.chores.running.shutdown().await;
        *self = Self::new(Arc::clone(&self.store), self.concurrent_fetches);
    }

    fn queue_removal(&mut self, id: String) {
        self.jobs.insert(id.clone(), Job::Removing);
        self.to_remove.push_back(id);
    }

    fn start_waiting(&mut self) {
        while self.removals.running.len() < CONCURRENT_REMOVALS
            && let Some(id) = self.to_remove.pop_front()
        {
            let store = Arc::clone(&self.store);
            self.removals.spawn(id.clone(), async move {
                let removed = store.remove(&id).await.map_err(|error| error.to_string());
                if let Err(reason) = &removed {
                    warn!(chunk = id, "cannot drop a copy, will try again: {reason}");
                    tokio::time::sleep(PAUSE_AFTER_FAILED_REMOVAL).await;
                }
                removed
            });
        }
        while self.measurements.running.len() < CONCURRENT_MEASUREMENTS
            && let Some(id) = self.to_measure.pop_front()
        {
            let store = Arc::clone(&self.store);
            self.measurements.spawn(id.clone(), async move {
                store.measure(&id).await.map_err(|error| error.to_string())
            });
        }
        if self.chores.running.is_empty()
            && let Some((chore, id)) = self.to_do.front().cloned()
        {
            let store = Arc::clone(&self.store);
            self.chores.spawn(id.clone(), async move {
                let done = match chore {
                    Chore::Release => store.release(&id).await,
                    Chore::Discard => store.discard(&id).await,
                };
                done.map_err(|error| error.to_string())
            });
        }
        while self.to_do.is_empty()
            && self.fetches.running.len() < self.concurrent_fetches.get()
            && let Some(chunk) = self.to_fetch.pop_front()
        {
            let (store, id) = (Arc::clone(&self.store), chunk.id.clone());
            let task = self.fetches.spawn(id.clone(), async move {
                store.fetch(&chunk.into()).await.map_err(|error| error.to_string())
            });
            self.jobs.insert(id, Job::Fetching(task));
        }
    }
}

/// Tasks that each work on one chunk. One that panics or is aborted has failed.
#[derive(Default)]
struct Tasks<T = ()> {
    running: JoinSet<Result<T, String>>,
    chunks: HashMap<task::Id, String>,
}

impl<T: Send + 'static> Tasks<T> {
    fn spawn(
        &mut self,
        id: String,
        work: impl Future<Output = Result<T, String>> + Send + 'static,
    ) -> AbortHandle {
        let task = self.running.spawn(work);
        self.chunks.insert(task.id(), id);
        task
    }

    async fn next(&mut self) -> Option<(String, Result<T, String>)> {
        let ended = self.running.join_next_with_id().await?;
        let (task, outcome) = ended.unwrap_or_else(|error| (error.id(), Err(error.to_string())));
        Some((self.chunks.remove(&task)?, outcome))
    }
}
