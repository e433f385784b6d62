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
    outbox::{News, Outbox},
    spare_ops::{Chore, Chores, Done},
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
    /// Its copy was reported lost before its fetch was seen to end.
    FetchingLost(AbortHandle),
    /// Dropped while being fetched. Its removal starts once that task is gone.
    Cancelling,
    Removing,
}

/// Something to tell the scheduler.
pub(super) enum Outcome {
    Chunk(String, News),
    Purged(u64),
}

pub(super) struct Jobs<S> {
    store: Arc<S>,
    concurrent_fetches: NonZeroUsize,
    jobs: HashMap<String, Job>,
    to_fetch: VecDeque<Fetch>,
    /// They start first, and as many of them may run beside the others.
    to_fetch_urgently: VecDeque<Fetch>,
    to_remove: VecDeque<String>,
    to_measure: VecDeque<String>,
    fetches: Tasks<Chunk>,
    removals: Tasks,
    measurements: Tasks<Chunk>,
    /// No fetch or measurement starts while one waits, so neither finds a spare that was to be
    /// discarded.
    chores: Chores<S>,
    /// Whether something that fetches wait behind has ended well since progress was last reported.
    queue_moved: bool,
}

impl<S: ChunkStore> Jobs<S> {
    pub fn new(
        store: Arc<S>,
        concurrent_fetches: NonZeroUsize,
        datasets: watch::Receiver<Vec<RouteDataset>>,
    ) -> Self {
        Self {
            chores: Chores::new(Arc::clone(&store), datasets),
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
                self.chores.push(Chore::Release(id));
            }
        }
        for id in delta.discard {
            self.chores.push(Chore::Discard(id));
        }
        if delta.discard_on_demand && delta.discard_prefixes.is_empty() {
            self.chores.push(Chore::DiscardUnder(String::new()));
        }
        for prefix in delta.discard_prefixes {
            self.chores.push(Chore::DiscardUnder(prefix));
        }
        if delta.purge_mark != 0 {
            self.chores.mark(delta.purge_mark);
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

    /// Names the fetches that have got further since the previous call, and those that wait behind them.
    pub fn report_progress(&mut self, outbox: &mut Outbox) {
        let mut queue_moved = std::mem::take(&mut self.queue_moved);
        for (id, job) in &self.jobs {
            if matches!(job, Job::Fetching(_, fetch) if fetch.take_progress()) {
                outbox.add(id.clone(), News::Progressing);
                queue_moved = true;
            }
        }
        if queue_moved {
            for fetch in self.to_fetch.iter().chain(&self.to_fetch_urgently) {
                outbox.add(fetch.chunk().id.clone(), News::Progressing);
            }
        }
    }

    /// Starts what there is room for, and waits for the next outcome. Safe to cancel.
    pub async fn next_outcome(&mut self) -> Outcome {
        loop {
            self.start_waiting();
            let (id, news) = tokio::select! {
                Some((id, fetched)) = self.fetches.next() => match (self.jobs.remove(&id), fetched) {
                    (Some(Job::Cancelling), _) => {
                        self.queue_removal(id);
                        continue;
                    }
                    (Some(Job::FetchingLost(_)), Ok(_)) => (id, News::lost_before_reported()),
                    (_, Ok(content)) => {
                        self.queue_moved = true;
                        (id, News::Fetched(content))
                    }
                    (_, Err(error)) => (id, News::failed(&error)),
                },
                Some((id, removed)) = self.removals.next() => {
                    if removed.is_err() {
                        self.queue_removal(id);
                        continue;
                    }
                    self.jobs.remove(&id);
                    (id, News::Dropped)
                },
                Some((id, measured)) = self.measurements.next() => {
                    (id, measured.map_or_else(|error| News::failed(&error), News::Measured))
                },
                done = self.chores.next() => match done {
                    Done::Released(id) => {
                        self.queue_moved = true;
                        self.jobs.remove(&id);
                        (id, News::Dropped)
                    }
                    Done::NotReleased(id) => {
                        self.queue_removal(id);
                        continue;
                    }
                    Done::Purged(mark) => return Outcome::Purged(mark),
                    Done::Discarded => {
                        self.queue_moved = true;
                        continue;
                    }
                    Done::NotDiscarded => continue,
                },
            };
            return Outcome::Chunk(id, news);
        }
    }

    /// The IDs of the fetches that have begun, and could be answered on another stream.
    pub fn fetching(&self) -> Vec<String> {
        let begun = self.jobs.iter().filter(|(_, job)| matches!(job, Job::Fetching(..)));
        begun.map(|(id, _)| id.clone()).collect()
    }

    /// Cancels everything but these fetches, and waits until no other task is left that could change
    /// the store. It must not be cancelled itself.
    pub async fn cancel_all_but(&mut self, kept: &[String]) {
        let is_kept = |id: &String| kept.contains(id);
        for (_, job) in self.jobs.extract_if(|id, _| !is_kept(id)) {
            if let Job::Fetching(task, _) | Job::FetchingLost(task) = job {
                task.abort();
            }
        }
        self.fetches.forget_all_but(is_kept).await;
        self.removals.shutdown().await;
        self.chores.cancel_all().await;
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
        if !self.chores.is_idle() {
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
        if self.chores.failed_to_discard(id) {
            return Err("an older spare of it could not be deleted");
        }
        Ok(())
    }
}
