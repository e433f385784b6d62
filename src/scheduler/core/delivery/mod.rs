//! Carries the plan out: which fetches and drops each worker is sent, and when.
//!
//! Delivery changes a copy's [`State`], never its intent. It reports failed fetches and copies that must
//! stay, and placement decides.

mod backoffs;
mod context;
mod drop_delay;
mod handover;
mod measurements;
mod outbox;
mod outboxes;
mod paging;
mod peers;
mod purges;
mod rate;
mod reconcile;
mod send;
mod shortages;
mod window;

use std::{mem, time::Duration};

use rayon::prelude::*;

pub use self::{
    backoffs::Failure,
    context::{Context, count_replicas},
    handover::Step,
};
use self::{
    backoffs::FetchBackoffs, drop_delay::DropDelays, handover::Handovers,
    measurements::Measurements, outbox::Outbox, outboxes::Outboxes, purges::Purges,
    reconcile::Reconciler, shortages::Shortages,
};
use crate::{
    api::{Delta, FailureCause},
    routing::table::{ChunkIx, Listing, RUN, State, Urgency, WorkerIx},
    scheduler::core::{
        catalog::{Catalog, Change, ChunkSet},
        fleet::{self, Session, Workers},
        holdings::Copies,
        placement::Placement,
        policy::{Bytes, Config, Time},
        spares::Released,
    },
};

/// The fewest deltas per parallel task, so that a few stay on the calling thread.
const DELTAS_PER_TASK: usize = 64;

/// The requests that have timed out.
#[must_use]
#[derive(Default)]
pub struct Overdue {
    /// Fetches that have made no known progress for too long. They stay open.
    pub stalled: Vec<(ChunkIx, WorkerIx)>,
    /// Timed-out measurements, and fetches queued behind a window that makes no progress.
    pub failed: Vec<Failure<'static>>,
}

/// What one worker's success with a chunk says about other workers.
#[must_use]
pub struct Success {
    /// The worker that has just reported the chunk missing from the source.
    pub contradicted: Option<WorkerIx>,
    /// The workers whose fetches of the chunk failed or stalled.
    pub overtaken: Vec<WorkerIx>,
    pub was_failing: bool,
}

/// What reconciling leaves for other owners to act on.
#[must_use]
pub struct Reconciled {
    /// Copies that were on their way out, and turned out to be needed.
    pub kept: Vec<(ChunkIx, WorkerIx)>,
    /// Chunks outside the catalog proper that have no copy left.
    pub emptied: Vec<ChunkIx>,
    /// Some copy has been retired, and no longer claims its room.
    pub has_freed_room: bool,
}

#[derive(Default)]
pub struct Delivery {
    outboxes: Outboxes,
    drop_delays: DropDelays,
    backoffs: FetchBackoffs,
    measurements: Measurements,
    handovers: Handovers,
    purges: Purges,
    shortages: Shortages,
    /// The chunks to reconcile, and the workers whose chunks to reconcile.
    due: ChunkSet,
    due_workers: Vec<WorkerIx>,
    /// Chunks to reconcile again after the next plan.
    undecided: ChunkSet,
}

impl Delivery {
    /// A cheap clone of the failures and shortages only.
    pub fn snapshot(&self) -> Self {
        Self {
            backoffs: self.backoffs.snapshot(),
            shortages: self.shortages.clone(),
            ..Self::default()
        }
    }

    pub fn backoffs(&self) -> &FetchBackoffs {
        &self.backoffs
    }

    pub fn shortages(&self) -> &Shortages {
        &self.shortages
    }

    /// The worker that has been asked for the object's size, and may still answer.
    pub fn measurer(&self, chunk: ChunkIx) -> Option<WorkerIx> {
        self.measurements.asked(chunk)
    }

    pub fn download_time(&self, worker: WorkerIx, bytes: Bytes) -> Duration {
        self.outboxes
            .get(worker)
            .map(|outbox| outbox.rate)
            .unwrap_or_default()
            .time_for(bytes as f64)
    }

    pub fn has_due_work(&self) -> bool {
        !self.due.is_empty() || !self.due_workers.is_empty()
    }

    pub fn is_measuring(&self) -> bool {
        self.measurements.any_is_open()
    }

    pub fn deadline(
        &self,
        config: &Config,
        workers: &Workers,
        plan_is_current: bool,
    ) -> Option<Time> {
        let windows = self.outboxes.iter().flat_map(|(_, Outbox { fetches, measurements, .. })| {
            let timeout = config.fetch_timeout;
            [
                fetches.stalls_at(timeout),
                fetches.silent_at(timeout),
                measurements.silent_at(timeout),
            ]
        });
        let deadlines = [
            self.has_due_work().then_some(Time::ZERO),
            self.drop_delays.deadline(),
            self.backoffs.deadline(),
            self.purges.deadline(),
            self.handovers.deadline(workers).filter(|_| plan_is_current),
        ];
        windows.chain(deadlines).flatten().min()
    }

    pub fn follow_demand(&mut self, recounted: &[ChunkIx]) {
        self.due.extend(recounted.iter().copied());
    }

    pub fn follow_holdings(&mut self, changed: &ChunkSet) {
        self.due.add_all(changed);
    }

    pub fn follow_catalog(&mut self, change: &Change) {
        // The failures were of the ID's old content.
        if change.outdates_copies
            || change.before.in_catalog()
            || matches!(change.after.listing, Listing::Removed | Listing::Vacant)
        {
            self.backoffs.clear(change.chunk);
        }
        if change.after.listing == Listing::Vacant {
            self.measurements.close(change.chunk);
        } else if change.outdates_copies {
            self.measurements.outdate(change.chunk);
        }
    }

    pub fn follow_fleet(&mut self, catalog: &Catalog, workers: &Workers, changes: &fleet::Changes) {
        for &worker in changes.presence.iter().chain(&changes.admitted) {
            self.outboxes.set_session(worker, workers[worker].serving_session());
        }
        self.due_workers.extend(&changes.presence);
        if changes.is_whole {
            // Removed IDs were kept only because an unseen worker might hold them.
            self.due.add_all(catalog.removed());
        }
        if changes.presence.len() + changes.admitted.len() + changes.tiers.len() > 0 {
            let is_in_vain = |asked: Option<_>| asked.is_none_or(|at| !workers[at].is_serving());
            self.due.extend(self.measurements.close_all(is_in_vain));
        }
    }

    /// Requeues the chunk's reserved fetches, since the time when it is needed may have changed.
    pub fn follow_claims(&mut self, context: &mut Context, chunk: ChunkIx) {
        let is_reserved = |state| state == State::Queued(Urgency::Reserved);
        if context.copies().of(chunk).iter().any(|copy| is_reserved(copy.state)) {
            context
                .states
                .requeue(chunk, |c| if is_reserved(c.state) { State::Absent } else { c.state });
        }
        self.due.insert(chunk);
    }

    /// Notes that a plan has covered every inventory so far.
    pub fn follow_plan(&mut self) {
        self.outboxes.iter_mut().for_each(|(_, outbox)| outbox.is_planned_for = true);
    }

    pub fn drop_now(&mut self, catalog: &Catalog, chunk: ChunkIx, worker: WorkerIx) {
        if let Some(outbox) = self.outboxes.get_mut(worker) {
            outbox.drop_now(chunk, catalog.id(chunk));
        }
    }

    pub fn resume_fetch(&mut self, chunk: ChunkIx, worker: WorkerIx, now: Time) {
        if let Some(outbox) = self.outboxes.get_mut(worker) {
            outbox.fetches.send(chunk, Urgency::Routine, now);
        }
    }

    pub fn fetch_answered(&mut self, chunk: ChunkIx, worker: WorkerIx, bytes: u64, now: Time) {
        if let Some(outbox) = self.outboxes.get_mut(worker) {
            outbox.rate.record(bytes, outbox.fetches.answer(chunk, now));
        }
    }

    pub fn fetches_progressed(&mut self, chunks: &[ChunkIx], worker: WorkerIx, now: Time) {
        if let Some(outbox) = self.outboxes.get_mut(worker) {
            chunks.iter().for_each(|&chunk| outbox.fetches.progress(chunk, now));
        }
    }

    /// Returns whether the answer is valid: requested, and not outdated by a purge.
    pub fn measurement_answered(&mut self, chunk: ChunkIx, worker: WorkerIx, now: Time) -> bool {
        let outbox = self.outboxes.get_mut(worker).filter(|o| o.measurements.contains(chunk));
        let Some(outbox) = outbox else { return false };
        outbox.measurements.answer(chunk, now);
        self.due.insert(chunk);
        self.measurements.close(chunk)
    }

    pub fn drop_answered(&mut self, worker: WorkerIx) {
        if let Some(outbox) = self.outboxes.get_mut(worker) {
            outbox.open_drops = outbox.open_drops.saturating_sub(1);
        }
    }

    pub fn back_off(&mut self, workers: &Workers, failure: &Failure, now: Time) {
        self.backoffs.record(failure, workers[failure.worker].id(), now);
    }

    /// Ends the chunk's back-off, now that `worker` has fetched or measured it.
    pub fn succeeded(
        &mut self,
        copies: &Copies,
        workers: &Workers,
        chunk: ChunkIx,
        worker: WorkerIx,
    ) -> Success {
        let other = |id| workers.find(id).filter(|&other| other != worker);
        let failed = self.backoffs.last_failure(chunk).and_then(|it| other(&it.worker_id));
        let stalled = copies.of(chunk).iter().filter(|copy| copy.state == State::Stalled);
        Success {
            contradicted: self.backoffs.recent_not_found_worker(chunk).and_then(other),
            overtaken: stalled.map(|copy| copy.worker).chain(failed).collect(),
            was_failing: self.backoffs.clear(chunk),
        }
    }

    /// Clears and returns the failing chunks whose planned copies are now all confirmed.
    pub fn no_longer_failing(&mut self, copies: &Copies, workers: &Workers) -> Vec<ChunkIx> {
        let is_whole = |&chunk: &ChunkIx| {
            copies.planned(chunk).all(|copy| copy.state.is_confirmed())
                && count_replicas(copies.of(chunk), workers) > 0
        };
        let whole: Vec<_> = self.backoffs.chunks().iter().filter(is_whole).collect();
        whole.iter().for_each(|&chunk| _ = self.backoffs.clear(chunk));
        whole
    }

    /// Expires back-offs and drop delays, and times out requests.
    pub fn expire(&mut self, context: &mut Context, now: Time) -> Overdue {
        self.due.extend(std::iter::from_fn(|| self.backoffs.pop_due(now)));
        for chunk in self.drop_delays.take_expired(context.config.drop_delay, now) {
            while let Some(&copy) =
                context.copies().of(chunk).iter().find(|c| c.state == State::Retiring)
            {
                context.states.set(chunk, copy, State::Expired);
                self.due.insert(chunk);
            }
        }
        let (timeout, mut overdue, mut silent) =
            (context.config.fetch_timeout, Overdue::default(), Vec::new());
        let failure = |chunk, worker, reason| Failure {
            chunk,
            worker,
            reason,
            cause: FailureCause::Unspecified,
        };
        for (worker, outbox) in self.outboxes.iter_mut() {
            for chunk in outbox.fetches.take_stalled(timeout, now) {
                if let Some(copy) = context.copies().get(chunk, worker) {
                    context.states.set(chunk, copy, State::Stalled);
                    overdue.stalled.push((chunk, worker));
                    self.due.insert(chunk);
                }
            }
            if outbox.fetches.take_silence(timeout, now) && outbox.queues.len() > 0 {
                silent.push(worker);
            }
            if outbox.measurements.take_silence(timeout, now) {
                (outbox.to_measure, outbox.measurements) = Default::default();
                for chunk in self.measurements.close_all(|asked| asked == Some(worker)) {
                    overdue.failed.push(failure(chunk, worker, "the worker told no size in time"));
                }
            }
        }
        for chunk in context.copies().chunks_on(context.catalog, &silent) {
            for copy in context.copies().of(chunk) {
                if matches!(copy.state, State::Queued(_)) && silent.contains(&copy.worker) {
                    let reason = "it waited behind fetches that made no progress";
                    overdue.failed.push(failure(chunk, copy.worker, reason));
                }
            }
        }
        self.due.extend(overdue.failed.iter().map(|failure| failure.chunk));
        overdue
    }

    /// Acts on every chunk whose plan or holdings have changed.
    pub fn reconcile(&mut self, context: &mut Context) -> Reconciled {
        let (catalog, workers) = (context.catalog, context.fleet.workers());
        self.due.extend(context.copies().chunks_on(catalog, &mem::take(&mut self.due_workers)));
        if context.plan_is_current {
            self.due.add_all(&mem::take(&mut self.undecided));
        }
        let Self { outboxes, drop_delays, backoffs, measurements, .. } = self;
        let mut reconciler =
            Reconciler { context, outboxes, drop_delays, backoffs, kept: Vec::new() };
        let mut emptied = Vec::new();
        for run in self.due.take().chunks(RUN) {
            reconciler.context.copies().preload(catalog, run);
            for &chunk in run {
                let entry = catalog.entry(chunk);
                let want = reconciler.context.demand.want(chunk, entry);
                let needs_size = entry.listing == Listing::Unsized
                    && (want.copies > 0 || !reconciler.context.claims.on(chunk).is_empty());
                let needs_plan = match entry.is_routed() {
                    true => reconciler.routed(chunk),
                    false => {
                        reconciler.unrouted(chunk);
                        needs_size
                    }
                };
                let Reconciler { context, outboxes, .. } = &mut reconciler;
                if needs_plan && !context.plan_is_current {
                    self.undecided.insert(chunk);
                } else if needs_size
                    && measurements.asked(chunk).is_none()
                    && !backoffs.is_backing_off(chunk)
                {
                    let failed = backoffs.last_failure(chunk).map(|failure| &*failure.worker_id);
                    measurements.ask(context, outboxes, chunk, failed);
                }
                let copies = context.copies().of(chunk);
                self.shortages.set(chunk, count_replicas(copies, workers), want.minimum.into());
                emptied.extend((copies.is_empty() && !entry.in_catalog()).then_some(chunk));
            }
        }
        Reconciled { kept: reconciler.kept, emptied, has_freed_room: drop_delays.has_started() }
    }

    pub fn hand_over(
        &mut self,
        context: &Context,
        placement: &Placement,
        now: Time,
    ) -> Vec<(WorkerIx, Step)> {
        if context.plan_is_current {
            self.handovers.advance(context, placement, now)
        } else {
            Vec::new()
        }
    }

    /// The messages to send now.
    pub fn deltas(
        &mut self,
        context: &mut Context,
        released: &mut Released,
        epoch: u64,
        now: Time,
    ) -> Vec<(Session, Delta)> {
        let pages = |to, delta| paging::split(delta).into_iter().map(move |page| (to, page));
        // Discards go first, so that none deletes a new fetch under the same ID.
        let (workers, removals) = (context.fleet.workers(), context.catalog.removals());
        let purges = self.purges.next_pages(workers, removals, now);
        let discards = released.take_discards(workers).into_iter();
        let discards =
            discards.flat_map(|(to, discard)| pages(to, Delta { discard, ..Delta::default() }));
        let mut drafts = Vec::new();
        for (worker, outbox) in self.outboxes.iter_mut() {
            if outbox.has_work() && !self.purges.is_behind(&workers[worker], removals) {
                let draft =
                    send::next_delta(context, &self.backoffs, released, worker, outbox, now);
                drafts.push((outbox.session, draft));
            }
        }
        let drafts = drafts.into_par_iter().with_min_len(DELTAS_PER_TASK);
        let orders: Vec<_> =
            drafts.flat_map_iter(|(to, draft)| pages(to, draft.into_delta(context))).collect();
        let all = purges.into_iter().chain(discards).chain(orders);
        all.map(|(to, delta)| (to, Delta { epoch, ..delta })).collect()
    }
}
