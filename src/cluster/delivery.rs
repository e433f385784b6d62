//! Turns the copies that are in line into deltas, as each worker's windows allow.
//!
//! The lines only say where to look. A copy's state in the table decides, at the moment of
//! sending, so an entry that has gone stale is skipped.

use std::{
    collections::{BTreeSet, HashSet, VecDeque},
    time::Duration,
};

use prost::Message;

use super::{Action, Cluster, Time};
use crate::{
    proto::{Chunk, Delta},
    table::{ChunkCopy, ChunkIx, Intent, State, Urgency, WorkerIx},
};

/// Open drops per worker. With the fetch window, it bounds what an unread stream can cost.
const DROP_WINDOW: usize = 4096;
/// A delta is closed at this size, which leaves it well under 1 MiB.
const DELTA_BYTES: usize = 512 * 1024;
/// The tag and the length before each element of a repeated field, at most.
const FRAMING_BYTES: usize = 3;
const URGENCIES: [Urgency; 5] =
    [Urgency::Unavailable, Urgency::Short, Urgency::Hot, Urgency::Routine, Urgency::Retry];

/// What one session has been sent, and is still to be.
#[derive(Clone, Default)]
pub(super) struct Outbox {
    /// By urgency.
    queued: [VecDeque<ChunkIx>; URGENCIES.len()],
    condemned: BTreeSet<ChunkIx>,
    /// Drops that don't wait for the window. They count as open already.
    urgent_drops: Vec<String>,
    open_fetches: BTreeSet<ChunkIx>,
    open_drops: usize,
    /// Since when fetches have been open with none answered.
    waiting_since: Time,
}

impl Outbox {
    pub fn fetch_answered(&mut self, chunk: ChunkIx, now: Time) {
        self.close_fetch(chunk);
        self.waiting_since = now;
    }

    pub fn close_fetch(&mut self, chunk: ChunkIx) {
        self.open_fetches.remove(&chunk);
    }

    pub fn drop_answered(&mut self) {
        self.open_drops = self.open_drops.saturating_sub(1);
    }

    pub fn drop_now(&mut self, id: String) {
        self.urgent_drops.push(id);
        self.open_drops += 1;
    }

    pub fn stalls_at(&self, fetch_timeout: Duration) -> Option<Time> {
        (!self.open_fetches.is_empty()).then(|| self.waiting_since.saturating_add(fetch_timeout))
    }

    fn queued(&self) -> usize {
        self.queued.iter().map(VecDeque::len).sum()
    }

    fn is_idle(&self) -> bool {
        self.queued() == 0 && self.condemned.is_empty() && self.urgent_drops.is_empty()
    }
}

impl Cluster {
    pub(super) fn outbox(&mut self, worker: WorkerIx) -> Option<&mut Outbox> {
        Some(&mut self.workers[worker].service_mut()?.outbox)
    }

    /// Puts the chunk's missing copies in line, or further up it.
    pub(super) fn queue_fetches(&mut self, chunk: ChunkIx) {
        let urgency = self.urgency(chunk);
        for at in 0..self.table().copies(chunk).len() {
            let copy = self.table().copies(chunk)[at];
            if copy.state == State::Absent || matches!(copy.state, State::Queued(u) if u > urgency)
            {
                self.queue_fetch(chunk, copy, urgency);
            }
        }
    }

    #[inline]
    fn queue_fetch(&mut self, chunk: ChunkIx, copy: ChunkCopy, urgency: Urgency) {
        if let Some(outbox) = self.outbox(copy.worker) {
            outbox.queued[urgency as usize].push_back(chunk);
            self.set_state(chunk, copy, State::Queued(urgency));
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
            let drops = self.take_drops(worker, &mut outbox);
            let fetches =
                if staying { self.take_fetches(worker, &mut outbox, now) } else { Vec::new() };
            self.weed(worker, &mut outbox);
            if let Some(slot) = self.outbox(worker) {
                *slot = outbox;
            }
            let deltas = deltas(self.epoch, fetches, drops).into_iter();
            self.actions.extend(deltas.map(|delta| Action::Send(session, delta)));
        }
    }

    fn take_drops(&mut self, worker: WorkerIx, outbox: &mut Outbox) -> Vec<String> {
        let mut drops = std::mem::take(&mut outbox.urgent_drops);
        while outbox.open_drops < DROP_WINDOW
            && let Some(chunk) = outbox.condemned.pop_first()
        {
            if let Some(copy) = self.copy_in_state(chunk, worker, State::Condemned) {
                self.set_state(chunk, copy, State::Dropping);
                drops.push(self.table().id(chunk).to_owned());
                outbox.open_drops += 1;
            }
        }
        drops
    }

    fn take_fetches(&mut self, worker: WorkerIx, outbox: &mut Outbox, now: Time) -> Vec<Chunk> {
        let mut fetches = Vec::new();
        let capacity = self.planner.roster().member(worker).capacity;
        for line in URGENCIES {
            while outbox.open_fetches.len() < self.config.fetch_window
                && outbox.open_drops <= DROP_WINDOW
                && let Some(chunk) = outbox.queued[line as usize].pop_front()
            {
                let Some(copy) = self.copy_in_state(chunk, worker, State::Queued(line)) else {
                    continue;
                };
                let (urgency, misfits) = (self.urgency(chunk), &self.workers[worker].misfits);
                let size = self.table().entry(chunk).size;
                if urgency > line {
                    // Another worker has been asked for the chunk meanwhile.
                    outbox.queued[urgency as usize].push_back(chunk);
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

fn deltas(epoch: u64, fetches: Vec<Chunk>, drops: Vec<String>) -> Vec<Delta> {
    let (mut fetches, mut drops) = (fetches.into_iter(), drops.into_iter());
    let mut deltas = Vec::new();
    while fetches.len() + drops.len() > 0 {
        let (mut delta, mut bytes) = (Delta { epoch, ..Delta::default() }, 0);
        while bytes < DELTA_BYTES {
            if let Some(id) = drops.next() {
                bytes += id.len() + FRAMING_BYTES;
                delta.drop.push(id);
            } else if let Some(chunk) = fetches.next() {
                bytes += chunk.encoded_len() + FRAMING_BYTES;
                delta.fetch.push(chunk);
            } else {
                break;
            }
        }
        deltas.push(delta);
    }
    deltas
}
