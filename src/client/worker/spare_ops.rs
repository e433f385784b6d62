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
pub(super) enum SpareOp {
    Release(String),
    Discard(String),
    /// Discards the on-demand objects whose IDs start with this.
    DiscardUnder(String),
}

pub(super) enum SpareOutcome {
    Released(String),
    NotReleased(String),
    Discarded,
    /// The discard will be retried.
    NotDiscarded,
    /// Every discard up to this purge mark has succeeded.
    Purged(u64),
}

pub(super) struct SpareOps<S> {
    store: Arc<S>,
    datasets: watch::Receiver<Vec<RouteDataset>>,
    /// The running operation stays at the front.
    to_do: VecDeque<SpareOp>,
    running: Tasks,
    /// Discards to retry at `retry_at`. They block no other chunk meanwhile.
    failed: BTreeSet<SpareOp>,
    retry_at: Instant,
    purge_mark: Option<u64>,
}

impl<S: ChunkStore> SpareOps<S> {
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

    pub fn push(&mut self, op: SpareOp) {
        self.to_do.push_back(op);
    }

    /// Asks for [`SpareOutcome::Purged`] once the discards so far have succeeded.
    pub fn mark(&mut self, purge_mark: u64) {
        self.purge_mark = Some(purge_mark);
    }

    pub fn is_idle(&self) -> bool {
        self.to_do.is_empty()
    }

    /// Whether the store may still have a spare of `id` that it was told to discard.
    pub fn failed_to_discard(&self, id: &str) -> bool {
        self.failed.contains(&SpareOp::Discard(id.to_owned()))
            || self.failed.iter().any(|op| {
                matches!(op, SpareOp::DiscardUnder(prefix) if is_under(&self.datasets, prefix, id))
            })
    }

    /// Runs the next operation, or waits for ever if there is none. Cancel-safe.
    pub async fn next(&mut self) -> SpareOutcome {
        if self.to_do.is_empty() {
            if self.failed.is_empty() {
                let Some(mark) = self.purge_mark.take() else {
                    return std::future::pending().await;
                };
                return SpareOutcome::Purged(mark);
            }
            sleep_until(self.retry_at).await;
            self.to_do.extend(std::mem::take(&mut self.failed));
        }
        self.start_first();
        let outcome = self.running.next().await.map(|(_, outcome)| outcome);
        match (self.to_do.pop_front(), outcome) {
            (Some(SpareOp::Release(id)), Some(Ok(()))) => SpareOutcome::Released(id),
            (Some(SpareOp::Release(id)), _) => SpareOutcome::NotReleased(id),
            (Some(discard), Some(Err(error))) => {
                warn!("cannot discard a spare, will try again: {error}");
                self.failed.insert(discard);
                self.retry_at = Instant::now() + PAUSE_AFTER_FAILED_DISCARD;
                SpareOutcome::NotDiscarded
            }
            _ => SpareOutcome::Discarded,
        }
    }

    /// Drops every operation, and waits until none runs.
    pub async fn cancel_all(&mut self) {
        self.running.shutdown().await;
        *self = Self::new(Arc::clone(&self.store), self.datasets.clone());
    }

    fn start_first(&mut self) {
        let Some(op) = self.to_do.front().filter(|_| self.running.len() == 0) else { return };
        let (store, datasets, op) = (Arc::clone(&self.store), self.datasets.clone(), op.clone());
        self.running.spawn(String::new(), async move {
            match op {
                SpareOp::Release(id) => store.release(&id).await,
                SpareOp::Discard(id) => store.discard(&id).await,
                SpareOp::DiscardUnder(prefix) => {
                    store.discard_matching(move |id| is_under(&datasets, &prefix, id)).await
                }
            }
        });
    }
}

fn is_under(datasets: &watch::Receiver<Vec<RouteDataset>>, prefix: &str, id: &str) -> bool {
    id.starts_with(prefix) && on_demand_dataset(&datasets.borrow(), id).is_some()
}
