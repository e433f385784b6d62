//! Finds out the sizes of on-demand objects, which must be known before room can be planned.

use std::collections::BTreeMap;

use super::{context::Context, outboxes::Outboxes};
use crate::{
    rendezvous::Ranking,
    table::{ChunkIx, WorkerIx},
};

#[derive(Default)]
pub struct Measurements {
    /// The worker that has been asked for each size, or `None` while no worker can tell.
    asked: BTreeMap<ChunkIx, Option<WorkerIx>>,
    ranking: Ranking,
}

impl Measurements {
    pub fn asked(&self, chunk: ChunkIx) -> Option<WorkerIx> {
        *self.asked.get(&chunk)?
    }

    pub fn any_is_open(&self) -> bool {
        self.asked.values().any(Option::is_some)
    }

    /// Asks the best-ranked worker that can tell, which has usually read the object through. The
    /// one that `failed` last is asked only if no other can be.
    pub fn ask(
        &mut self,
        context: &Context,
        outboxes: &mut Outboxes,
        chunk: ChunkIx,
        failed: Option<&str>,
    ) {
        let (entry, workers) = (context.catalog.entry(chunk), context.fleet.workers());
        let candidates = context.fleet.roster().candidates(context.catalog.pool(entry.dataset));
        let ranked = candidates.ranker.rank(entry.hash, 1, &mut self.ranking);
        // A worker that may not hold the object can still ask the source about it.
        let others =
            workers.by_id().values().copied().filter(|at| !candidates.workers.contains(at));
        let mut able = ranked
            .chain(others)
            .filter(|&at| workers[at].is_staying() && workers[at].hello.keeps_spares);
        let worker = able.next().map(|first| match failed == Some(workers[first].id()) {
            true => able.next().unwrap_or(first),
            false => first,
        });
        let outbox = worker.and_then(|worker| outboxes.get_mut(worker));
        let is_queued = outbox.map(|outbox| outbox.to_measure.push_back(chunk)).is_some();
        self.asked.insert(chunk, worker.filter(|_| is_queued));
    }

    pub fn close(&mut self, chunk: ChunkIx) {
        self.asked.remove(&chunk);
    }

    /// Closes the requests that were made of a worker, or of none, that `matches`.
    pub fn close_all(&mut self, matches: impl Fn(Option<WorkerIx>) -> bool) -> Vec<ChunkIx> {
        self.asked.extract_if(.., |_, worker| matches(*worker)).map(|(chunk, _)| chunk).collect()
    }
}
