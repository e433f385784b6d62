//! Finds out the sizes of on-demand objects, which must be known before room can be planned.

use super::{Cluster, Session, Time};
use crate::{
    rendezvous::Ranking,
    table::{ChunkIx, Facts, WorkerIx},
};

impl Cluster {
    /// The session that has been asked for the object's size, and may still answer.
    pub(super) fn measurer(&self, chunk: ChunkIx) -> Option<Session> {
        self.measurers.get(&chunk).copied().filter(|&session| self.workers.of(session).is_some())
    }

    /// Asks the best-ranked worker that can tell, which has usually read the object through.
    pub(super) fn ask_size(&mut self, chunk: ChunkIx, ranking: &mut Ranking) {
        if self.measurer(chunk).is_some() || self.troubles.is_backing_off(chunk) {
            return;
        }
        let subject = self.planner.subject(chunk);
        let failed = self.troubles.get(chunk).map(|trouble| trouble.worker_id.as_str());
        let ranked =
            self.planner.roster().field(subject.pool).ranker.rank(subject.hash, 1, ranking);
        let mut able = ranked.filter(|&worker| self.workers[worker].hello.keeps_spares);
        let Some(first) = able.next() else { return };
        let has_failed = failed == Some(self.workers[first].id());
        let worker = has_failed.then(|| able.next()).flatten().unwrap_or(first);
        if let Some(service) = self.workers[worker].service_mut() {
            service.outbox.queue_measure(chunk);
            self.measurers.insert(chunk, service.session);
        }
    }

    /// Fails all that a worker is to measure, once it has answered none for too long.
    pub(super) fn time_out_measures(&mut self, now: Time) {
        let stalled = self.workers.matching(|worker| {
            let service = worker.service();
            let due = service.and_then(|s| s.outbox.measures_stall_at(self.config.fetch_timeout));
            due.is_some_and(|at| at <= now)
        });
        for worker in stalled {
            let asked = self.measurers.iter().filter(|(_, session)| session.worker == worker);
            for chunk in asked.map(|(&chunk, _)| chunk).collect::<Vec<_>>() {
                self.take_size(worker, chunk, Err("the worker told no size in time"), now);
            }
            if let Some(outbox) = self.outbox(worker) {
                (outbox.to_measure, outbox.open_measures) = Default::default();
            }
        }
    }

    /// Takes a worker's answer, if it was asked.
    pub(super) fn take_size(
        &mut self,
        worker: WorkerIx,
        chunk: ChunkIx,
        answer: Result<Facts, &str>,
        now: Time,
    ) {
        if self.measurer(chunk).is_none_or(|session| session.worker != worker) {
            return;
        }
        self.measurers.remove(&chunk);
        self.planner.ledger.touched.insert(chunk);
        if let Some(outbox) = self.outbox(worker) {
            outbox.measure_answered(now);
        }
        match answer {
            Ok(facts) => {
                self.planner.set_size(chunk, facts);
                self.fetch_succeeded(chunk, worker);
            }
            Err(reason) => self.fetch_failed(chunk, worker, reason, now),
        }
    }
}
