//! A worker's answers to fetches and drops.

use super::{Cluster, Rejection, Time};
use crate::{
    api::Report,
    table::{BadField, ChunkCopy, ChunkIx, Facts, State, WorkerIx, check_id},
};

/// The weight of the latest utilization in the smoothed one.
const SMOOTHING: f64 = 0.5;
/// Beyond this, a worker is no more avoided than it is already.
const MAX_UTILIZATION: f64 = 2.0;

impl Cluster {
    pub(super) fn take_report(
        &mut self,
        worker: WorkerIx,
        report: &Report,
        now: Time,
    ) -> Result<(), Rejection> {
        let Report { fetched, dropped, failed, lost, utilization, measured } = report;
        if utilization.is_some_and(|value| !(value.is_finite() && value >= 0.0)) {
            return Err(
                BadField::new("report.utilization", "must be a number, zero or more").into()
            );
        }
        if fetched.len() + dropped.len() + failed.len() + lost.len() + measured.len() > 0 {
            self.require_service(worker, "report came before the inventory's last page", now)?;
        }
        let fetched_chunks = self.resolve(worker, "report.fetched", fetched, |id| id)?;
        let dropped_chunks = self.resolve(worker, "report.dropped", dropped, |id| id)?;
        let lost_chunks = self.resolve(worker, "report.lost", lost, |id| id)?;
        let failed_chunks = self.resolve(worker, "report.failed", failed, |f| &f.chunk_id)?;
        let measured_chunks = self.resolve(worker, "report.measured", measured, |c| &c.id)?;
        let sizes = (measured.iter().enumerate())
            .map(|(at, chunk)| Facts::of(chunk).map_err(|bad| bad.within("report.measured", at)))
            .collect::<Result<Vec<_>, _>>()?;

        for (chunk, facts) in measured_chunks.into_iter().zip(sizes) {
            chunk.into_iter().for_each(|chunk| self.take_size(worker, chunk, Ok(facts), now));
        }
        for chunk in fetched_chunks {
            if let Some((chunk, copy)) = self.answer_fetch(worker, chunk, true, now) {
                self.set_state(chunk, copy, State::Held);
                self.planner.ledger.touched.insert(chunk);
                self.fetch_succeeded(chunk, worker);
            }
        }
        for (chunk, failure) in failed_chunks.into_iter().zip(failed) {
            if let Some((chunk, _)) = self.answer_fetch(worker, chunk, false, now) {
                self.planner.ledger.remove(chunk, worker);
                self.fetch_failed(chunk, worker, &failure.reason, now);
            } else if let Some(chunk) = chunk {
                self.take_size(worker, chunk, Err(&failure.reason), now);
            }
        }
        for (chunk, id) in dropped_chunks.into_iter().zip(dropped) {
            self.take_absence(worker, id, chunk, true);
        }
        for (chunk, id) in lost_chunks.into_iter().zip(lost) {
            self.take_absence(worker, id, chunk, false);
        }
        if let Some(utilization) = utilization {
            let smoothed = &mut self.workers[worker].utilization;
            *smoothed += SMOOTHING * (utilization.min(MAX_UTILIZATION) - *smoothed);
            self.utilization_changed(worker, now);
        }
        Ok(())
    }

    /// Fails with `complaint` unless the worker's inventory is complete.
    pub(super) fn require_service(
        &mut self,
        worker: WorkerIx,
        complaint: &'static str,
        now: Time,
    ) -> Result<(), Rejection> {
        if self.workers[worker].has_listed() {
            self.admit(now);
        }
        self.workers[worker].service().map(drop).ok_or(Rejection::OutOfOrder(complaint))
    }

    /// The chunk of each ID. There may be none for a misfit.
    fn resolve<T>(
        &self,
        worker: WorkerIx,
        field: &str,
        items: &[T],
        id: impl Fn(&T) -> &str,
    ) -> Result<Vec<Option<ChunkIx>>, BadField> {
        let chunks = self.table().find_each(items, &id);
        for (at, (chunk, id)) in chunks.iter().zip(items.iter().map(id)).enumerate() {
            if chunk.is_none() && !self.workers[worker].misfits.contains_key(id) {
                let unknown = BadField::new("", format!("names an unknown chunk, {id:?}"));
                return Err(check_id("", id).err().unwrap_or(unknown).within(field, at));
            }
        }
        Ok(chunks)
    }

    /// Closes an open fetch. An answer to any other has crossed the drop that cancelled it.
    fn answer_fetch(
        &mut self,
        worker: WorkerIx,
        chunk: Option<ChunkIx>,
        succeeded: bool,
        now: Time,
    ) -> Option<(ChunkIx, ChunkCopy)> {
        let copy = self.table().copy(chunk?, worker).filter(|c| c.state == State::Fetching)?;
        let bytes = if succeeded { self.table().entry(chunk?).size } else { 0 };
        self.outbox(worker)?.fetch_answered(chunk?, bytes, now);
        Some((chunk?, copy))
    }

    /// The worker doesn't have `id`. A drop that is open stays so until its own answer comes.
    fn take_absence(&mut self, worker: WorkerIx, id: &str, chunk: Option<ChunkIx>, dropped: bool) {
        let mut answers_a_drop = self.remove_misfit(worker, id, dropped);
        if let Some(chunk) = chunk
            && let Some(copy) = self.table().copy(chunk, worker)
        {
            let was_dropping = dropped && copy.state == State::Dropping;
            if was_dropping || copy.state.is_confirmed() {
                self.vacate(chunk, copy);
            }
            answers_a_drop |= was_dropping;
        }
        if answers_a_drop && let Some(outbox) = self.outbox(worker) {
            outbox.drop_answered();
        }
    }
}
