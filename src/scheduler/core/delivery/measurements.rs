//! Finds out the sizes of on-demand objects, which must be known before room can be planned.

use std::collections::BTreeMap;

use super::{context::Context, outboxes::Outboxes};
use crate::{
    rendezvous::Ranking,
    routing::table::{ChunkIx, WorkerIx},
};

#[derive(Default)]
pub struct Measurements {
    requests: BTreeMap<ChunkIx, Request>,
    ranking: Ranking,
}

struct Request {
    /// The worker that was asked. `None` while no worker can measure.
    worker: Option<WorkerIx>,
    /// The object has been purged since, so the answer may be of its old version.
    is_outdated: bool,
}

impl Measurements {
    pub fn asked(&self, chunk: ChunkIx) -> Option<WorkerIx> {
        self.requests.get(&chunk)?.worker
    }

    pub fn any_is_open(&self) -> bool {
        self.requests.values().any(|request| request.worker.is_some())
    }

    /// Asks the best-ranked worker that can measure, which has usually cached the object. The one that
    /// `failed` last is asked only if there is no other.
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
        let worker = worker.filter(|_| is_queued);
        self.requests.insert(chunk, Request { worker, is_outdated: false });
    }

    pub fn outdate(&mut self, chunk: ChunkIx) {
        self.requests.entry(chunk).and_modify(|request| request.is_outdated = true);
    }

    /// Returns false if a purge has outdated the request.
    pub fn close(&mut self, chunk: ChunkIx) -> bool {
        self.requests.remove(&chunk).is_none_or(|request| !request.is_outdated)
    }

    /// Closes the requests whose `worker` field `matches`.
    pub fn close_all(&mut self, matches: impl Fn(Option<WorkerIx>) -> bool) -> Vec<ChunkIx> {
        let closed = self.requests.extract_if(.., |_, request| matches(request.worker));
        closed.map(|(chunk, _)| chunk).collect()
    }
}
