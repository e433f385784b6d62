//! Turns the copies that are in line into deltas, as each worker's windows allow.
//!
//! The lines only say where to look. A copy's state in the table decides, at the moment of
//! sending, so an entry that has gone stale is skipped.

use std::{cmp::Reverse, collections::HashSet};

use super::{
    Action, Cluster, Time,
    outbox::{Outbox, URGENCIES, deltas},
};
use crate::{
    api::{Chunk, Delta},
    table::{ChunkCopy, ChunkIx, Intent, RUN, State, Urgency, WorkerIx},
};

/// Open drops per worker. With the fetch window, it bounds what an unread stream can cost.
const DROP_WINDOW: usize = 4096;

impl Cluster {
    pub(super) fn outbox(&mut self, worker: WorkerIx) -> Option<&mut Outbox> {
        Some(&mut self.workers[worker].service_mut()?.outbox)
    }

    /// Puts the chunk's missing copies in line, or further up it.
    pub(super) fn queue_fetches(&mut self, chunk: ChunkIx) {
        let urgency = self.urgency(chunk);
        for at in 0..self.table().copies(chunk).len() {
            let copy = self.table().copies(chunk)[at];
            if copy.state.is_on_disk() {
                continue;
            }
            let urgency = copy.line(urgency);
            if !matches!(copy.state, State::Queued(line) if line <= urgency)
                && let Some(service) = self.workers[copy.worker].service_mut()
            {
                service.outbox.join_line(urgency, chunk, &self.reservations);
                self.set_state(chunk, copy, State::Queued(urgency));
            }
        }
    }

    /// Takes the chunk's reserved copies out of line, since the time when it is needed has changed.
    pub(super) fn requeue_reserved(&mut self, chunk: ChunkIx) {
        for at in 0..self.table().copies(chunk).len() {
            let copy = self.table().copies(chunk)[at];
            if copy.state == State::Queued(Urgency::Reserved) {
                self.set_state(chunk, copy, State::Absent);
            }
        }
    }

    pub(super) fn queue_drop(&mut self, chunk: ChunkIx, worker: WorkerIx) {
        if let Some(outbox) = self.outbox(worker) {
            outbox.condemned.insert(chunk);
        }
    }

    pub(super) fn cancel_fetch(&mut self, chunk: ChunkIx, copy: ChunkCopy) {
        let id = self.table().id(chunk).to_owned();
        if let Some(outbox) = self.outbox(copy.worker) {
            outbox.close_fetch(chunk);
            outbox.drop_now(id);
            self.set_state(chunk, copy, State::Dropping);
        }
    }

    /// Fails all that a worker has ahead of it, once it has answered no fetch for too long.
    pub(super) fn time_out_fetches(&mut self, now: Time) {
        let timeout = self.config.fetch_timeout;
        let stalled = self.workers.matching(|worker| {
            worker.service().and_then(|s| s.outbox.stalls_at(timeout)).is_some_and(|at| at <= now)
        });
        for chunk in self.planner.ledger.chunks_on(&stalled) {
            for copy in self.table().copies(chunk).to_vec() {
                match copy.state {
                    _ if !stalled.contains(&copy.worker) => continue,
                    State::Fetching => {
                        self.cancel_fetch(chunk, ChunkCopy { intent: Intent::Evicted, ..copy });
                    }
                    State::Queued(_) => self.planner.ledger.remove(chunk, copy.worker),
                    _ => continue,
                }
                self.fetch_failed(chunk, copy.worker, "the worker answered no fetch in time", now);
            }
        }
    }

    pub(super) fn deliver(&mut self, now: Time) {
        let ready = self.workers.matching(|worker| {
            worker.service().is_some_and(|service| service.planned_for && !service.outbox.is_idle())
        });
        for worker in ready {
            let Some(service) = self.workers[worker].service_mut() else { continue };
            let (session, staying) = (service.session, service.leaving.is_none());
            let mut outbox = std::mem::take(&mut service.outbox);
            let (drop, release) = self.take_drops(worker, &mut outbox);
            let fetch =
                if staying { self.take_fetches(worker, &mut outbox, now) } else { Vec::new() };
            let measure = self.take_measures(&mut outbox, now);
            self.weed(worker, &mut outbox);
            if let Some(slot) = self.outbox(worker) {
                *slot = outbox;
            }
            let all =
                Delta { epoch: self.epoch, fetch, drop, release, measure, ..Delta::default() };
            let deltas = deltas(all).into_iter();
            self.actions.extend(deltas.map(|delta| Action::Send(session, delta)));
        }
    }

    /// The copies to delete, and those that may stay as spares.
    fn take_drops(&mut self, worker: WorkerIx, outbox: &mut Outbox) -> (Vec<String>, Vec<String>) {
        let (mut drops, mut releases) = (std::mem::take(&mut outbox.urgent_drops), Vec::new());
        while outbox.open_drops < DROP_WINDOW
            && let Some(chunk) = outbox.condemned.pop_first()
        {
            if let Some(copy) = self.copy_in_state(chunk, worker, State::Condemned) {
                self.set_state(chunk, copy, State::Dropping);
                let list = if self.allow_spare(chunk, worker) { &mut releases } else { &mut drops };
                list.push(self.table().id(chunk).to_owned());
                outbox.open_drops += 1;
            }
        }
        (drops, releases)
    }

    fn take_measures(&self, outbox: &mut Outbox, now: Time) -> Vec<String> {
        if outbox.open_measures == 0 {
            outbox.measuring_since = now;
        }
        let room = self.config.fetch_window.saturating_sub(outbox.open_measures);
        let chunks = outbox.to_measure.drain(..room.min(outbox.to_measure.len()));
        outbox.open_measures += chunks.len();
        chunks.map(|chunk| self.table().id(chunk).to_owned()).collect()
    }

    fn take_fetches(&mut self, worker: WorkerIx, outbox: &mut Outbox, now: Time) -> Vec<Chunk> {
        let mut fetches = Vec::new();
        let capacity = self.planner.roster().member(worker).capacity;
        for line in URGENCIES {
            let mut preloaded = 0;
            while let room @ 1.. =
                self.config.fetch_window.saturating_sub(outbox.open_fetches.len())
                && outbox.open_drops <= DROP_WINDOW
            {
                if preloaded == 0 {
                    preloaded = room.min(RUN);
                    let next = outbox.queued[line as usize].iter().take(preloaded);
                    self.table().preload_chunks(&next.copied().collect::<Vec<_>>());
                }
                preloaded -= 1;
                let Some(chunk) = outbox.next_in(line) else { break };
                let Some(copy) = self.copy_in_state(chunk, worker, State::Queued(line)) else {
                    continue;
                };
                let (urgency, misfits) =
                    (copy.line(self.urgency(chunk)), &self.workers[worker].misfits);
                let size = self.table().entry(chunk).size;
                if urgency > line {
                    // Another worker has been asked for the chunk meanwhile.
                    outbox.join_line(urgency, chunk, &self.reservations);
                    self.set_state(chunk, copy, State::Queued(urgency));
                } else if !misfits.is_empty() && misfits.contains_key(self.table().id(chunk)) {
                    self.set_state(chunk, copy, State::Absent);
                } else if self.planner.account(worker).used > capacity - i128::from(size) {
                    // Its room is planned, and comes free when drops are answered.
                    outbox.queued[line as usize].push_front(chunk);
                    return fetches;
                } else {
                    if outbox.open_fetches.is_empty() {
                        outbox.waiting_since = now;
                    }
                    outbox.open_fetches.insert(chunk);
                    self.set_state(chunk, copy, State::Fetching);
                    fetches.push(self.table().chunk(chunk));
                }
            }
        }
        fetches
    }

    /// Keeps stale entries from piling up behind a window that stays full, and gives back the
    /// memory of lines that have emptied.
    fn weed(&self, worker: WorkerIx, outbox: &mut Outbox) {
        let mostly_stale = outbox.queued() as u64 > 2 * self.planner.account(worker).fetches;
        if mostly_stale {
            let (line, mut kept) = (State::Queued(Urgency::Reserved), HashSet::new());
            outbox.reserved.retain(|&Reverse((needed_at, chunk))| {
                self.copy_in_state(chunk, worker, line).is_some()
                    && needed_at <= self.reservations.needed_at(chunk)
                    && kept.insert(chunk)
            });
        }
        for (line, queue) in URGENCIES.into_iter().zip(&mut outbox.queued) {
            if mostly_stale {
                let mut kept = HashSet::new();
                queue.retain(|&chunk| {
                    self.copy_in_state(chunk, worker, State::Queued(line)).is_some()
                        && kept.insert(chunk)
                });
            }
            if queue.len() < queue.capacity() / 4 {
                queue.shrink_to_fit();
            }
        }
    }

    fn copy_in_state(&self, chunk: ChunkIx, worker: WorkerIx, state: State) -> Option<ChunkCopy> {
        self.table().copy(chunk, worker).filter(|copy| copy.state == state)
    }
}
