//! Runs the fetches and drops that the scheduler asks for, a bounded number at a time.

use std::{
    collections::{HashMap, VecDeque},
    num::NonZeroUsize,
    sync::Arc,
    time::Duration,
};

use tokio::{sync::watch, task::AbortHandle};
use tracing::warn;

use super::{
    outbox::{ChunkEvent, Outbox},
    spare_ops::{SpareOp, SpareOps, SpareOutcome},
    store::{ChunkStore, Fetch},
    tasks::Tasks,
};
use crate::api::{Chunk, Delta, RouteDataset};

const CONCURRENT_REMOVALS: usize = 16;
const CONCURRENT_MEASUREMENTS: usize = 64;
const PAUSE_AFTER_FAILED_REMOVAL: Duration = Duration::from_secs(5);

/// What is under way for a chunk. At most one task works on a chunk at any moment.
enum Job {
    Waiting,
    Fetching(AbortHandle, Fetch),
    /// The copy was reported lost before its fetch returned.
    FetchingLost(AbortHandle),
    /// The chunk was dropped during its fetch. The removal starts once that task has ended.
    Cancelling,
    Removing,
}

/// Something to tell the scheduler.
pub(super) enum Outcome {
    Chunk(String, ChunkEvent),
    Purged(u64),
}

pub(super) struct Jobs<S> {
    store: Arc<S>,
    concurrent_fetches: NonZeroUsize,
    jobs: HashMap<String, Job>,
    to_fetch: VecDeque<Fetch>,
    /// Urgent fetches start first, and may raise the concurrency to twice the limit.
    to_fetch_urgently: VecDeque<Fetch>,
    to_remove: VecDeque<String>,
    to_measure: VecDeque<String>,
    fetches: Tasks<Chunk>,
    removals: Tasks,
    measurements: Tasks<Chunk>,
    /// No fetch or measurement starts while these are queued, so neither finds an outdated spare.
    spare_ops: SpareOps<S>,
    /// Whether a fetch, release or discard has succeeded since the last progress report.
    queue_moved: bool,
}

impl<S: ChunkStore> Jobs<S> {
    pub fn new(
        store: Arc<S>,
        concurrent_fetches: NonZeroUsize,
        datasets: watch::Receiver<Vec<RouteDataset>>,
    ) -> Self {
        Self {
            spare_ops: SpareOps::new(Arc::clone(&store), datasets),
            store,
            concurrent_fetches,
            jobs: HashMap::new(),
            to_fetch: VecDeque::new(),
            to_fetch_urgently: VecDeque::new(),
            to_remove: VecDeque::new(),
            to_measure: VecDeque::new(),
            fetches: Tasks::default(),
            removals: Tasks::default(),
            measurements: Tasks::default(),
            queue_moved: false,
        }
    }

    pub fn accept(&mut self, mut delta: Delta) {
        for id in delta.release {
            if self.jobs.contains_key(&id) {
                delta.drop.push(id);
            } else {
                self.jobs.insert(id.clone(), Job::Removing);
                self.spare_ops.push(SpareOp::Release(id));
            }
        }
        for id in delta.discard {
            self.spare_ops.push(SpareOp::Discard(id));
        }
        if delta.discard_on_demand && delta.discard_prefixes.is_empty() {
            self.spare_ops.push(SpareOp::DiscardUnder(String::new()));
        }
        for prefix in delta.discard_prefixes {
            self.spare_ops.push(SpareOp::DiscardUnder(prefix));
        }
        if delta.purge_mark != 0 {
            self.spare_ops.mark(delta.purge_mark);
        }
        self.to_measure.extend(delta.measure);
        for id in delta.drop {
            let next = match self.jobs.get(&id) {
                Some(Job::Cancelling | Job::Removing) => continue,
                Some(Job::Fetching(task, _) | Job::FetchingLost(task)) => {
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
        for queue in [&mut self.to_fetch, &mut self.to_fetch_urgently] {
            queue.retain(|it| matches!(self.jobs.get(&it.chunk().id), Some(Job::Waiting)));
        }
        let mut peers = delta.peers;
        for chunk in delta.fetch {
            if !self.jobs.contains_key(&chunk.id) {
                self.jobs.insert(chunk.id.clone(), Job::Waiting);
                let peers = peers.remove(&chunk.id).unwrap_or_default().endpoints;
                self.to_fetch.push_back(Fetch::new(chunk).with_peers(peers));
            }
        }
        for id in delta.urgent {
            let position = self.to_fetch.iter().position(|it| it.chunk().id == id);
            self.to_fetch_urgently.extend(position.and_then(|at| self.to_fetch.remove(at)));
        }
    }

    /// Returns whether the loss needs a report of its own, rather than the outcome of a job.
    pub fn note_loss(&mut self, id: &str) -> bool {
        let Some(job) = self.jobs.get_mut(id) else { return true };
        if let Job::Fetching(task, _) = job {
            *job = Job::FetchingLost(task.clone());
        }
        false
    }

    /// Reports the fetches that have progressed since the last call, and those queued behind them.
    pub fn report_progress(&mut self, outbox: &mut Outbox) {
        let mut queue_moved = std::mem::take(&mut self.queue_moved);
        for (id, job) in &self.jobs {
            if matches!(job, Job::Fetching(_, fetch) if fetch.take_progress()) {
                outbox.add(id.clone(), ChunkEvent::Progressing);
                queue_moved = true;
            }
        }
        if queue_moved {
            for fetch in self.to_fetch.iter().chain(&self.to_fetch_urgently) {
                outbox.add(fetch.chunk().id.clone(), ChunkEvent::Progressing);
            }
        }
    }

    /// Starts the jobs that the limits allow, and waits for the next outcome. Cancel-safe.
    pub async fn next_outcome(&mut self) -> Outcome {
        loop {
            self.start_waiting();
            let (id, event) = tokio::select! {
                Some((id, fetched)) = self.fetches.next() => match (self.jobs.remove(&id), fetched) {
                    (Some(Job::Cancelling), _) => {
                        self.queue_removal(id);
                        continue;
                    }
                    (Some(Job::FetchingLost(_)), Ok(_)) => (id, ChunkEvent::lost_before_reported()),
                    (_, Ok(content)) => {
                        self.queue_moved = true;
                        (id, ChunkEvent::Fetched(content))
                    }
                    (_, Err(error)) => (id, ChunkEvent::failed(&error)),
                },
                Some((id, removed)) = self.removals.next() => {
                    if removed.is_err() {
                        self.queue_removal(id);
                        continue;
                    }
                    self.jobs.remove(&id);
                    (id, ChunkEvent::Dropped)
                },
                Some((id, measured)) = self.measurements.next() => {
                    (id, measured.map_or_else(|it| ChunkEvent::failed(&it), ChunkEvent::Measured))
                },
                done = self.spare_ops.next() => match done {
                    SpareOutcome::Released(id) => {
                        self.queue_moved = true;
                        self.jobs.remove(&id);
                        (id, ChunkEvent::Dropped)
                    }
                    SpareOutcome::NotReleased(id) => {
                        self.queue_removal(id);
                        continue;
                    }
                    SpareOutcome::Purged(mark) => return Outcome::Purged(mark),
                    SpareOutcome::Discarded => {
                        self.queue_moved = true;
                        continue;
                    }
                    SpareOutcome::NotDiscarded => continue,
                },
            };
            return Outcome::Chunk(id, event);
        }
    }

    /// The IDs of the fetches that have begun, and could be answered on another stream.
    pub fn fetching(&self) -> Vec<String> {
        let begun = self.jobs.iter().filter(|(_, job)| matches!(job, Job::Fetching(..)));
        begun.map(|(id, _)| id.clone()).collect()
    }

    /// Cancels everything but the `kept` fetches, and waits until no other task can change the store.
    /// Not cancel-safe.
    pub async fn cancel_all_but(&mut self, kept: &[String]) {
        let is_kept = |id: &String| kept.contains(id);
        for (_, job) in self.jobs.extract_if(|id, _| !is_kept(id)) {
            if let Job::Fetching(task, _) | Job::FetchingLost(task) = job {
                task.abort();
            }
        }
        self.fetches.forget_all_but(is_kept).await;
        self.removals.shutdown().await;
        self.spare_ops.cancel_all().await;
        (self.removals, self.measurements) = Default::default();
        (self.to_fetch, self.to_fetch_urgently, self.to_remove, self.to_measure) =
            Default::default();
    }

    fn queue_removal(&mut self, id: String) {
        self.jobs.insert(id.clone(), Job::Removing);
        self.to_remove.push_back(id);
    }

    fn start_waiting(&mut self) {
        while self.removals.len() < CONCURRENT_REMOVALS
            && let Some(id) = self.to_remove.pop_front()
        {
            let store = Arc::clone(&self.store);
            self.removals.spawn(id.clone(), async move {
                let removed = store.remove(&id).await;
                if let Err(reason) = &removed {
                    warn!(chunk = id, "cannot drop a copy, will try again: {reason}");
                    tokio::time::sleep(PAUSE_AFTER_FAILED_REMOVAL).await;
                }
                removed
            });
        }
        if !self.spare_ops.is_idle() {
            return;
        }
        while self.measurements.len() < CONCURRENT_MEASUREMENTS
            && let Some(id) = self.to_measure.pop_front()
        {
            let (store, allowed) = (Arc::clone(&self.store), self.check_discarded(&id));
            self.measurements.spawn(id.clone(), async move {
                allowed?;
                store.measure(&id).await
            });
        }
        while let Some(fetch) = self.next_fetch() {
            let (id, watched) = (fetch.chunk().id.clone(), fetch.clone());
            let (store, allowed) = (Arc::clone(&self.store), self.check_discarded(&id));
            let task = self.fetches.spawn(id.clone(), async move {
                allowed?;
                store.fetch(&fetch).await
            });
            self.jobs.insert(id, Job::Fetching(task, watched));
        }
    }

    fn next_fetch(&mut self) -> Option<Fetch> {
        let (running, limit) = (self.fetches.len(), self.concurrent_fetches.get());
        let urgent = self.to_fetch_urgently.pop_front_if(|_| running < limit.saturating_mul(2));
        urgent.or_else(|| self.to_fetch.pop_front_if(|_| running < limit))
    }

    fn check_discarded(&self, id: &str) -> Result<(), &'static str> {
        if self.spare_ops.failed_to_discard(id) {
            return Err("an older spare of it could not be deleted");
        }
        Ok(())
    }
}
