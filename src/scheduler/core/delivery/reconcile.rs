//! Moves the state of each copy of a chunk one step towards its intent.
//!
//! Fetch before drop is decided here and nowhere else: a copy is retired only while enough others
//! can be read, and comes back if they no longer can.

use super::{
    backoffs::FetchBackoffs,
    context::{Context, count_replicas, queue_for},
    drop_delay::DropDelays,
    outboxes::Outboxes,
};
use crate::{
    routing::table::{ChunkCopy, ChunkIx, Intent, Listing, State, WorkerIx},
    scheduler::core::fleet::Phase,
};

pub struct Reconciler<'a, 'b> {
    pub context: &'a mut Context<'b>,
    pub outboxes: &'a mut Outboxes,
    pub drop_delays: &'a mut DropDelays,
    pub backoffs: &'a FetchBackoffs,
    /// The copies that were on their way out, and turned out to be needed.
    pub kept: Vec<(ChunkIx, WorkerIx)>,
}

impl Reconciler<'_, '_> {
    /// Reconciles a routed chunk. Returns whether it needs a current plan to finish.
    #[inline]
    pub fn routed(&mut self, chunk: ChunkIx) -> bool {
        let (mut lacks, mut has_extra, mut is_back, mut is_fetching) = (false, false, false, false);
        for copy in self.context.copies().of(chunk) {
            match copy.state {
                _ if !copy.is_planned() => has_extra = true,
                State::Retiring | State::Expired => is_back = true,
                State::Absent | State::Queued(_) => lacks = true,
                State::Fetching => is_fetching = true,
                State::Stalled | State::Held | State::Dropping => {}
            }
        }
        if is_back {
            for copy in self.context.copies().planned(chunk).collect::<Vec<_>>() {
                if copy.state.is_confirmed() {
                    self.context.states.set(chunk, copy, State::Held);
                }
            }
        }
        if has_extra {
            self.retire_extra(chunk);
        }
        if is_fetching {
            self.hurry_if_unavailable(chunk);
        }
        // A returning worker may still have the chunk, unless it was replaced.
        let Context { catalog, fleet, .. } = &self.context;
        let is_replaced = || catalog.entry(chunk).in_catalog() && catalog.generation(chunk) > 0;
        if lacks && fleet.phase() == Phase::WarmingUp && !is_replaced() {
            return true;
        } else if lacks && !self.backoffs.is_backing_off(chunk) {
            self.queue_fetches(chunk);
        }
        has_extra
    }

    /// Reconciles a removed chunk, an orphan, or an object of unknown size.
    pub fn unrouted(&mut self, chunk: ChunkIx) {
        let is_removed = self.context.catalog.entry(chunk).listing == Listing::Removed;
        for copy in self.context.copies().of(chunk).to_vec() {
            match copy.state {
                State::Held if is_removed || copy.intent == Intent::Evicted => {
                    self.retire(chunk, copy)
                }
                State::Fetching | State::Stalled => self.cancel_fetch(chunk, copy),
                State::Expired => self.queue_drop(chunk, copy.worker),
                _ => {}
            }
        }
    }

    /// Retires, cancels or keeps the chunk's unplanned copies.
    fn retire_extra(&mut self, chunk: ChunkIx) {
        let (context, workers) = (&self.context, self.context.fleet.workers());
        let want = context.demand.want(chunk, context.catalog.entry(chunk));
        let (target, minimum) = (usize::from(want.copies), usize::from(want.minimum));
        let needed = match context.copies().planned(chunk).count() {
            _ if !context.plan_is_current => target.max(1),
            planned if minimum == 0 => planned,
            planned => target.min(planned.max(minimum)),
        };
        // An on-demand object can be read through, and so can do without its last copy.
        let last = minimum.min(1);
        let is_readable = |c: &&ChunkCopy| c.state == State::Held && workers[c.worker].is_staying();
        let mut readable = context.copies().of(chunk).iter().filter(is_readable).count();
        for at in 0..context.copies().of(chunk).len() {
            let copy = self.context.copies().of(chunk)[at];
            if copy.is_planned() || !workers[copy.worker].is_serving() {
                continue;
            }
            let (evicted, staying) =
                (copy.intent == Intent::Evicted, workers[copy.worker].is_staying());
            let floor = if evicted { last } else { needed };
            match copy.state {
                State::Held if staying && readable > floor => {
                    readable -= 1;
                    self.retire(chunk, copy);
                }
                State::Held if evicted && readable <= last && last > 0 => self.keep(chunk, copy),
                State::Retiring | State::Expired if readable < floor => {
                    readable += usize::from(staying);
                    self.keep(chunk, copy);
                }
                // With no copy to read, a download under way is the quickest way to one.
                State::Fetching | State::Stalled if evicted || readable >= last => {
                    self.cancel_fetch(chunk, copy);
                }
                State::Expired => self.queue_drop(chunk, copy.worker),
                _ => {}
            }
        }
    }

    /// Queues the chunk's missing copies, or moves them to a more urgent queue.
    #[inline]
    fn queue_fetches(&mut self, chunk: ChunkIx) {
        let urgency = self.context.urgency(chunk, self.backoffs.failures(chunk));
        let claims = self.context.claims;
        self.context.states.requeue(chunk, |copy| {
            let urgency = queue_for(copy, urgency);
            match self.outboxes.get_mut(copy.worker) {
                Some(outbox) if !matches!(copy.state, State::Queued(old) if old <= urgency) => {
                    outbox.queues.push(urgency, chunk, claims);
                    State::Queued(urgency)
                }
                _ => copy.state,
            }
        });
    }

    /// A move becomes urgent when the copy that it replaces is lost.
    fn hurry_if_unavailable(&mut self, chunk: ChunkIx) {
        let (catalog, copies) = (self.context.catalog, self.context.copies().of(chunk));
        if catalog.entry(chunk).in_catalog()
            && count_replicas(copies, self.context.fleet.workers()) == 0
        {
            for copy in copies {
                if let Some(outbox) = self.outboxes.get_mut(copy.worker)
                    && outbox.fetches.hurry(chunk)
                {
                    outbox.to_hurry.push(catalog.id(chunk));
                }
            }
        }
    }

    fn retire(&mut self, chunk: ChunkIx, copy: ChunkCopy) {
        self.context.states.set(chunk, copy, State::Retiring);
        self.drop_delays.start(chunk);
    }

    fn keep(&mut self, chunk: ChunkIx, copy: ChunkCopy) {
        self.context.states.set(chunk, copy, State::Held);
        self.kept.push((chunk, copy.worker));
    }

    fn cancel_fetch(&mut self, chunk: ChunkIx, copy: ChunkCopy) {
        if let Some(outbox) = self.outboxes.get_mut(copy.worker) {
            outbox.drop_now(chunk, self.context.catalog.id(chunk));
            self.context.states.set(chunk, copy, State::Dropping);
        }
    }

    fn queue_drop(&mut self, chunk: ChunkIx, worker: WorkerIx) {
        if let Some(outbox) = self.outboxes.get_mut(worker) {
            outbox.to_drop.insert(chunk);
        }
    }
}
