//! Chunks whose fetches fail, and their back-off.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{Cluster, Time};
use crate::table::{ChunkIx, Listing, WorkerIx};

const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_mins(5);
const MAX_REASON_BYTES: usize = 256;

#[derive(Clone)]
pub(super) struct Trouble {
    /// In a row.
    pub failures: u32,
    /// The last of them.
    pub worker_id: String,
    pub reason: String,
    /// Set while it backs off.
    retry_at: Option<Time>,
}

#[derive(Clone, Default)]
pub(super) struct Troubles {
    by_chunk: BTreeMap<ChunkIx, Trouble>,
    retries: BTreeSet<(Time, ChunkIx)>,
}

impl Troubles {
    #[inline]
    pub fn get(&self, chunk: ChunkIx) -> Option<&Trouble> {
        self.by_chunk.get(&chunk)
    }

    pub fn all(&self) -> &BTreeMap<ChunkIx, Trouble> {
        &self.by_chunk
    }

    #[inline]
    pub fn is_backing_off(&self, chunk: ChunkIx) -> bool {
        self.get(chunk).is_some_and(|trouble| trouble.retry_at.is_some())
    }

    pub fn deadline(&self) -> Option<Time> {
        self.retries.first().map(|&(at, _)| at)
    }

    pub fn remove(&mut self, chunk: ChunkIx) -> Option<Trouble> {
        let trouble = self.by_chunk.remove(&chunk)?;
        if let Some(at) = trouble.retry_at {
            self.retries.remove(&(at, chunk));
        }
        Some(trouble)
    }
}

impl Cluster {
    pub(super) fn fetch_failed(
        &mut self,
        chunk: ChunkIx,
        worker: WorkerIx,
        reason: &str,
        now: Time,
    ) {
        self.planner.ledger.touched.insert(chunk);
        if matches!(self.table().entry(chunk).listing, Listing::Removed | Listing::Orphan) {
            return;
        }
        self.planner.fetch_failed(chunk, worker);
        let earlier = self.troubles.remove(chunk).map_or(0, |trouble| trouble.failures);
        let backoff = FIRST_BACKOFF.saturating_mul(2_u32.saturating_pow(earlier)).min(MAX_BACKOFF);
        let trouble = Trouble {
            failures: earlier.saturating_add(1),
            worker_id: self.workers[worker].id().to_owned(),
            reason: reason[..reason.floor_char_boundary(MAX_REASON_BYTES)].to_owned(),
            retry_at: Some(now + backoff),
        };
        self.troubles.by_chunk.insert(chunk, trouble);
        self.troubles.retries.insert((now + backoff, chunk));
    }

    pub(super) fn fetch_succeeded(&mut self, chunk: ChunkIx, worker: WorkerIx) {
        self.planner.fetch_succeeded(worker);
        if self.troubles.remove(chunk).is_some() {
            self.planner.forgive(chunk);
        }
    }

    pub(super) fn end_backoffs(&mut self, now: Time) {
        while self.troubles.deadline().is_some_and(|at| at <= now)
            && let Some((_, chunk)) = self.troubles.retries.pop_first()
        {
            self.troubles.by_chunk.entry(chunk).and_modify(|trouble| trouble.retry_at = None);
            self.planner.ledger.touched.insert(chunk);
        }
    }

    /// Forgets the failures of chunks that have since got all their copies some other way.
    pub(super) fn forget_past_troubles(&mut self) {
        let is_past = |chunk: &ChunkIx| {
            self.planner.planned(*chunk).all(|copy| copy.state.is_confirmed())
                && self.replicas(*chunk) > 0
        };
        for chunk in self.troubles.all().keys().copied().filter(is_past).collect::<Vec<_>>() {
            self.troubles.remove(chunk);
            self.planner.forgive(chunk);
        }
    }
}
