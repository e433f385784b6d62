//! Turns what waits in an outbox into a delta, as far as its windows allow.

use super::{
    backoffs::FetchBackoffs,
    context::{Context, queue_for},
    outbox::{Outbox, URGENCIES},
    peers,
};
use crate::{
    api::Delta,
    routing::table::{ChunkCopy, ChunkIx, RUN, State, Urgency, WorkerIx},
    scheduler::core::{
        fleet::Phase,
        policy::{Bytes, Time},
        spares::Released,
    },
};

/// Open drops per worker. With the fetch window, it bounds what an unread stream can cost.
const DROP_WINDOW: usize = 4096;

/// A delta whose fetches are still indices. Encoding them is read-only, so any thread can do it.
pub struct Draft {
    worker: WorkerIx,
    fetches: Vec<ChunkIx>,
    rest: Delta,
}

impl Draft {
    pub fn into_delta(self, context: &Context) -> Delta {
        let (catalog, mut fetch) = (context.catalog, Vec::with_capacity(self.fetches.len()));
        for run in self.fetches.chunks(RUN) {
            catalog.table().preload_names(run);
            fetch.extend(run.iter().map(|&it| catalog.content(it).to_chunk(catalog.id(it))));
        }
        Delta { fetch, peers: peers::of_fetches(context, self.worker, &self.fetches), ..self.rest }
    }
}

pub fn next_delta(
    context: &mut Context,
    backoffs: &FetchBackoffs,
    released: &mut Released,
    worker: WorkerIx,
    outbox: &mut Outbox,
    now: Time,
) -> Draft {
    let mut delta = Delta { drop: std::mem::take(&mut outbox.urgent_drops), ..Delta::default() };
    if !outbox.is_planned_for {
        delta.urgent = std::mem::take(&mut outbox.to_hurry);
        return Draft { worker, fetches: Vec::new(), rest: delta };
    }
    let (catalog, holder) = (context.catalog, &context.fleet.workers()[worker]);
    while outbox.open_drops < DROP_WINDOW
        && context.fleet.phase() != Phase::WarmingUp
        && let Some(chunk) = outbox.to_drop.pop_first()
    {
        if let Some(copy) = copy_in_state(context, chunk, worker, State::Expired) {
            context.states.set(chunk, copy, State::Dropping);
            let may_keep = released.allow(catalog, chunk, worker, holder);
            let list = if may_keep { &mut delta.release } else { &mut delta.drop };
            list.push(catalog.id(chunk));
            outbox.open_drops += 1;
        }
    }
    let fetches = match holder.is_staying() && outbox.open_drops <= DROP_WINDOW {
        true => take_fetches(context, backoffs, worker, outbox, now),
        false => Vec::new(),
    };
    delta.urgent = std::mem::take(&mut outbox.to_hurry);
    while outbox.measurements.len() < context.config.fetch_window
        && let Some(chunk) = outbox.to_measure.pop_front()
    {
        outbox.measurements.send(chunk, Urgency::Routine, now);
        delta.measure.push(catalog.id(chunk));
    }
    let is_queued =
        |chunk, queue| copy_in_state(context, chunk, worker, State::Queued(queue)).is_some();
    outbox.queues.prune(context.copies().account(worker).fetches, context.claims, is_queued);
    Draft { worker, fetches, rest: delta }
}

fn take_fetches(
    context: &mut Context,
    backoffs: &FetchBackoffs,
    worker: WorkerIx,
    outbox: &mut Outbox,
    now: Time,
) -> Vec<ChunkIx> {
    let (catalog, disk) = (context.catalog, context.fleet.roster().member(worker).disk);
    let (cleared, mut fetches) = (context.fleet.workers()[worker].marks.cleared, Vec::new());
    for queue in URGENCIES {
        let (mut preloaded, window) = (0, window_for(queue, context.config.fetch_window));
        let jumps_queue = queue <= Urgency::Short && outbox.fetches.is_overtaken_by(queue);
        while let room @ 1.. = window.saturating_sub(outbox.fetches.len()) {
            if preloaded == 0 {
                preloaded = room.min(RUN);
                let next = outbox.queues.peek(queue, preloaded);
                context.copies().preload(catalog, &next);
                context.demand.targets().preload(&next);
            }
            preloaded -= 1;
            let Some(chunk) = outbox.queues.pop(queue) else { break };
            let Some(copy) = copy_in_state(context, chunk, worker, State::Queued(queue)) else {
                continue;
            };
            let urgency = queue_for(copy, context.urgency(chunk, backoffs.failures(chunk)));
            if urgency > queue {
                // Another worker has been asked for the chunk meanwhile.
                outbox.queues.push(urgency, chunk, context.claims);
                context.states.set(chunk, copy, State::Queued(urgency));
            } else if context.states.has_mismatch(chunk, worker) {
                context.states.set(chunk, copy, State::Absent);
            } else if disk.room(context.copies().account(worker).used)
                < Bytes::from(catalog.entry(chunk).size)
                || catalog.generation(chunk) > cleared
            {
                // Wait for open drops, which free the planned room and raise the cleared mark. Without
                // the mark, a restart would distrust the copy.
                outbox.queues.put_back(queue, chunk);
                return fetches;
            } else {
                outbox.fetches.send(chunk, queue, now);
                outbox.to_hurry.extend(jumps_queue.then(|| catalog.id(chunk)));
                context.states.set(chunk, copy, State::Fetching);
                fetches.push(chunk);
            }
        }
    }
    fetches
}

/// Less urgent fetches leave a part of the window free for more urgent ones.
fn window_for(urgency: Urgency, window: usize) -> usize {
    window - window / 16 * (urgency.min(Urgency::Reserved) as usize)
}

fn copy_in_state(
    context: &Context,
    chunk: ChunkIx,
    worker: WorkerIx,
    state: State,
) -> Option<ChunkCopy> {
    context.copies().get(chunk, worker).filter(|copy| copy.state == state)
}
