//! Chunks whose fetches fail, and their back-off.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use crate::{
    api::{FailureCause, FetchTrouble},
    routing::table::{ChunkIx, WorkerIx},
    scheduler::core::{
        catalog::{ChunkMap, ChunkSet},
        policy::Time,
    },
};

const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_mins(5);
const MAX_REASON_BYTES: usize = 256;

/// A fetch or a measurement that has failed.
#[derive(Clone, Copy)]
pub struct Failure<'a> {
    pub chunk: ChunkIx,
    pub worker: WorkerIx,
    pub reason: &'a str,
    pub cause: FailureCause,
}

#[derive(Default)]
pub struct FetchBackoffs {
    /// Each chunk's last failure, and the end of its back-off.
    failing: ChunkMap<(Arc<FetchTrouble>, Time)>,
    retries: BTreeSet<(Time, ChunkIx)>,
}

impl FetchBackoffs {
    /// A cheap clone, without the timers.
    pub(super) fn snapshot(&self) -> Self {
        Self { failing: self.failing.clone(), retries: BTreeSet::new() }
    }

    /// The chunks whose last fetch failed.
    pub fn chunks(&self) -> &ChunkSet {
        self.failing.keys()
    }

    #[inline]
    pub fn last_failure(&self, chunk: ChunkIx) -> Option<&FetchTrouble> {
        self.failing.get(chunk).map(|(failure, _)| &**failure)
    }

    pub fn last_cause(&self, chunk: ChunkIx) -> Option<FailureCause> {
        self.last_failure(chunk).map(FetchTrouble::cause)
    }

    /// The ID of the worker that found the chunk missing from the source, if that was its first failure.
    /// After longer back-offs, the chunk may have been uploaded since.
    pub fn recent_not_found_worker(&self, chunk: ChunkIx) -> Option<&str> {
        let failure = self.last_failure(chunk).filter(|failure| failure.failures == 1)?;
        (failure.cause() == FailureCause::Missing).then_some(&failure.worker_id)
    }

    /// How many fetches of the chunk have failed in a row.
    #[inline]
    pub fn failures(&self, chunk: ChunkIx) -> u32 {
        self.last_failure(chunk).map_or(0, |failure| failure.failures)
    }

    #[inline]
    pub(super) fn is_backing_off(&self, chunk: ChunkIx) -> bool {
        self.failing.get(chunk).is_some_and(|&(_, until)| self.retries.contains(&(until, chunk)))
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.retries.first().map(|&(at, _)| at)
    }

    pub(super) fn record(&mut self, failure: &Failure, worker_id: &str, now: Time) {
        let Failure { chunk, reason, cause, .. } = *failure;
        let earlier = self.failures(chunk);
        self.clear(chunk);
        let until =
            now + FIRST_BACKOFF.saturating_mul(2_u32.saturating_pow(earlier)).min(MAX_BACKOFF);
        let failure = FetchTrouble {
            failures: earlier.saturating_add(1),
            worker_id: worker_id.to_owned(),
            reason: reason[..reason.floor_char_boundary(MAX_REASON_BYTES)].to_owned(),
            cause: cause.into(),
        };
        self.failing.insert(chunk, (Arc::new(failure), until));
        self.retries.insert((until, chunk));
    }

    /// Returns whether the chunk was failing.
    pub(super) fn clear(&mut self, chunk: ChunkIx) -> bool {
        self.failing.remove(chunk).map(|(_, until)| self.retries.remove(&(until, chunk))).is_some()
    }

    /// A chunk whose back-off has just ended.
    pub(super) fn pop_due(&mut self, now: Time) -> Option<ChunkIx> {
        self.deadline().filter(|&at| at <= now)?;
        self.retries.pop_first().map(|(_, chunk)| chunk)
    }
}
