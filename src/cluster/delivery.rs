//! Turns the copies that are in line into deltas, as each worker's windows allow.
//!
//! The lines only say where to look. A copy's state in the table decides, at the moment of
//! sending, so an entry that has gone stale is skipped.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, BinaryHeap, HashSet, VecDeque},
    time::Duration,
};

use prost::Message;

use super::{Action, Cluster, Time, pace::Pace, reservations::Reservations};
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
const URGENCIES: [Urgency; 6] = [
    Urgency::Unavailable,
    Urgency::Short,
    Urgency::Reserved,
    Urgency::Hot,
    Urgency::Routine,
    Urgency::Retry,
];

/// What one session has been sent, and is still to be.
#[derive(Clone, Default)]
pub(super) struct Outbox {
    /// By urgency.
    queued: [VecDeque<ChunkIx>; URGENCIES.len()],
    /// What stands behind the line of reserved copies, by the time when each is needed.
    reserved: BinaryHeap<Reverse<(Time, ChunkIx)>>,
    to_measure: VecDeque<ChunkIx>,
    open_measures: usize,
    pub pace: Pace,
    condemned: BTreeSet<ChunkIx>,
    /// Drops that don't wait for the window. They count as open already.
    urgent_drops: Vec<String>,
    open_fetches: BTreeSet<ChunkIx>,
    open_drops: usize,
    /// Since when fetches have been open with none answered.
    waiting_since: Time,
}

impl Outbox {
    pub fn fetch_answered(&mut self, chunk: ChunkIx, bytes: u64, now: Time) {
        self.pace.record(bytes, now.saturating_sub(self.waiting_since));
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

    pub fn queue_measure(&mut self, chunk: ChunkIx) {
        self.to_measure.push_back(chunk);
    }

    pub fn measure_answered(&mut self) {
        self.open_measures = self.open_measures.saturating_sub(1);
    }

    pub fn stalls_at(&self, fetch_timeout: Duration) -> Option<Time> {
        (!self.open_fetches.is_empty()).then(|| self.waiting_since.saturating_add(fetch_timeout))
    }

    fn queued(&self) -> usize {
        self.queued.iter().map(VecDeque::len).sum::<usize>() + self.reserved.len()
    }

    #[inline]
    fn join_line(&mut self, line: Urgency, chunk: ChunkIx, reservations: &Reservations) {
        match line {
            Urgency::Reserved => {
                self.reserved.push(Reverse((reservations.needed_at(chunk), chunk)))
            }
            _ => self.queued[line as usize].push_back(chunk),
        }
    }

    fn next_in(&mut self, line: Urgency) -> Option<ChunkIx> {
        match self.queued[line as usize].pop_front() {
            None if line == Urgency::Reserved => {
                self.reserved.pop().map(|Reverse((_, chunk))| chunk)
            }
            next => next,
        }
    }

    fn is_idle(&self) -> bool {
        self.queued() + self.to_measure.len() + self.condemned.len() + self.urgent_drops.len() == 0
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
            let measure = self.take_measures(&mut outbox);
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

    fn take_measures(&self, outbox: &mut Outbox) -> Vec<String> {
        let room = self.config.fetch_window.saturating_sub(outbox.open_measures);
        let chunks = outbox.to_measure.drain(..room.min(outbox.to_measure.len()));
        outbox.open_measures += chunks.len();
        chunks.map(|chunk| self.table().id(chunk).to_owned()).collect()
    }

    fn take_fetches(&mut self, worker: WorkerIx, outbox: &mut Outbox, now: Time) -> Vec<Chunk> {
        let mut fetches = Vec::new();
        let capacity = self.planner.roster().member(worker).capacity;
        for line in URGENCIES {
            while outbox.open_fetches.len() < self.config.fetch_window
                && outbox.open_drops <= DROP_WINDOW
                && let Some(chunk) = outbox.next_in(line)
            {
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

/// Splits `all` into deltas that fit in a message. What frees room goes first.
pub(super) fn deltas(all: Delta) -> Vec<Delta> {
    let mut pages = Pages { epoch: all.epoch, deltas: Vec::new(), room: 0 };
    all.discard.into_iter().for_each(|id| pages.with_room(id.len()).discard.push(id));
    all.drop.into_iter().for_each(|id| pages.with_room(id.len()).drop.push(id));
    all.release.into_iter().for_each(|id| pages.with_room(id.len()).release.push(id));
    all.fetch.into_iter().for_each(|chunk| pages.with_room(chunk.encoded_len()).fetch.push(chunk));
    all.measure.into_iter().for_each(|id| pages.with_room(id.len()).measure.push(id));
    pages.deltas
}

struct Pages {
    epoch: u64,
    deltas: Vec<Delta>,
    /// What is left of the last.
    room: usize,
}

impl Pages {
    /// The delta for an item of this many bytes.
    fn with_room(&mut self, bytes: usize) -> &mut Delta {
        if self.room == 0 {
            self.deltas.push(Delta { epoch: self.epoch, ..Delta::default() });
            self.room = DELTA_BYTES;
        }
        self.room = self.room.saturating_sub(bytes + FRAMING_BYTES);
        let last = self.deltas.len() - 1;
        &mut self.deltas[last]
    }
}
