//! The changes to a worker's spares, which run one at a time and in order.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};
use tracing::warn;

use super::{store::ChunkStore, tasks::Tasks};
use crate::{api::RouteDataset, routing::on_demand_dataset};

const PAUSE_AFTER_FAILED_DISCARD: Duration = Duration::from_secs(5);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Chore {
    Release(String),
    Discard(String),
    /// The on-demand objects whose IDs start with this.
    DiscardUnder(String),
}

/// How a step of the chores ended.
pub(super) enum Done {
    Released(String),
    NotReleased(String),
    Discarded,
    /// It will be tried again.
    NotDiscarded,
    /// Every discard up to this purge mark has succeeded.
    Purged(u64),
}

pub(super) struct Chores<S> {
    store: Arc<S>,
    datasets: watch::Receiver<Vec<RouteDataset>>,
    /// The first stays here while it runs.
    to_do: VecDeque<Chore>,
    running: Tasks,
    /// Discards that are tried again at `retry_at`. They hold up no other chunk meanwhile.
    failed: BTreeSet<Chore>,
    retry_at: Instant,
    purge_mark: Option<u64>,
}

impl<S: ChunkStore> Chores<S> {
    pub fn new(store: Arc<S>, datasets: watch::Receiver<Vec<RouteDataset>>) -> Self {
        Self {
            store,
            datasets,
            to_do: VecDeque::new(),
            running: Tasks::default(),
            failed: BTreeSet::new(),
            retry_at: Instant::now(),
            purge_mark: None,
        }
    }

    pub fn push(&mut self, chore: Chore) {
        self.to_do.push_back(chore);
    }

    /// Asks for [`Done::Purged`] once the discards so far have succeeded.
    pub fn mark(&mut self, purge_mark: u64) {
        self.purge_mark = Some(purge_mark);
    }

    pub fn is_idle(&self) -> bool {
        self.to_do.is_empty()
    }

    /// Whether the store may still have a spare of `id` that it was told to discard.
    pub fn failed_to_discard(&self, id: &str) -> bool {
        self.failed.contains(&Chore::Discard(id.to_owned()))
            || self.failed.iter().any(|chore| {
                matches!(chore, Chore::DiscardUnder(prefix) if is_under(&self.datasets, prefix, id))
            })
    }

    /// Runs the next chore, or waits for ever if there is none. Safe to cancel.
    pub async fn next(&mut self) -> Done {
        if self.to_do.is_empty() {
            if self.failed.is_empty() {
                let Some(mark) = self.purge_mark.take() else {
                    return std::future::pending().await;
                };
                return Done::Purged(mark);
            }
            sleep_until(self.retry_at).await;
            self.to_do.extend(std::mem::take(&mut self.failed));
        }
        self.start_first();
        let outcome = self.running.next().await.map(|(_, outcome)| outcome);
        match (self.to_do.pop_front(), outcome) {
            (Some(Chore::Release(id)), Some(Ok(()))) => Done::Released(id),
            (Some(Chore::Release(id)), _) => Done::NotReleased(id),
            (Some(discard), Some(Err(error))) => {
                warn!("cannot discard a spare, will try again: {error}");
                self.failed.insert(discard);
                self.retry_at = Instant::now() + PAUSE_AFTER_FAILED_DISCARD;
                Done::NotDiscarded
            }
            _ => Done::Discarded,
        }
    }

    /// Forgets every chore, and waits until none runs.
    pub async fn cancel_all(&mut self) {
        self.running.shutdown().await;
        *self = Self::new(Arc::clone(&self.store), self.datasets.clone());
    }

    fn start_first(&mut self) {
        let Some(chore) = self.to_do.front().filter(|_| self.running.len() == 0) else { return };
        let (store, datasets, chore) =
            (Arc::clone(&self.store), self.datasets.clone(), chore.clone());
        self.running.spawn(String::new(), async move {
            match chore {
                Chore::Release(id) => store.release(&id).await,
                Chore::Discard(id) => store.discard(&id).await,
                Chore::DiscardUnder(prefix) => {
                    store.discard_matching(move |id| is_under(&datasets, &prefix, id)).await
                }
            }
        });
    }
}

fn is_under(datasets: &watch::Receiver<Vec<RouteDataset>>, prefix: &str, id: &str) -> bool {
    id.starts_with(prefix) && on_demand_dataset(&datasets.borrow(), id).is_some()
}
