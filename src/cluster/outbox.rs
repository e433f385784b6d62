//! What a worker has been sent and is still to be, and how that is cut into messages.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, BinaryHeap, VecDeque},
    time::Duration,
};

use prost::Message;

use super::{Time, pace::Pace, reservations::Reservations};
use crate::{
    api::Delta,
    table::{ChunkIx, Urgency},
};

/// A delta is closed at this size, which leaves it well under 1 MiB.
const DELTA_BYTES: usize = 512 * 1024;
/// The tag and the length before each element of a repeated field, at most.
const FRAMING_BYTES: usize = 3;

pub(super) const URGENCIES: [Urgency; 6] = [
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
    pub queued: [VecDeque<ChunkIx>; URGENCIES.len()],
    /// What stands behind the line of reserved copies, by the time when each is needed.
    pub reserved: BinaryHeap<Reverse<(Time, ChunkIx)>>,
    pub to_measure: VecDeque<ChunkIx>,
    pub open_measures: usize,
    /// Since when measures have been open with none answered.
    pub measuring_since: Time,
    pub pace: Pace,
    pub condemned: BTreeSet<ChunkIx>,
    /// Drops that don't wait for the window. They count as open already.
    pub urgent_drops: Vec<String>,
    pub open_fetches: BTreeSet<ChunkIx>,
    pub open_drops: usize,
    /// Since when fetches have been open with none answered.
    pub waiting_since: Time,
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

    pub fn measure_answered(&mut self, now: Time) {
        (self.open_measures, self.measuring_since) = (self.open_measures.saturating_sub(1), now);
    }

    pub fn measures_stall_at(&self, fetch_timeout: Duration) -> Option<Time> {
        (self.open_measures > 0).then(|| self.measuring_since.saturating_add(fetch_timeout))
    }

    pub fn stalls_at(&self, fetch_timeout: Duration) -> Option<Time> {
        (!self.open_fetches.is_empty()).then(|| self.waiting_since.saturating_add(fetch_timeout))
    }

    pub fn queued(&self) -> usize {
        self.queued.iter().map(VecDeque::len).sum::<usize>() + self.reserved.len()
    }

    #[inline]
    pub fn join_line(&mut self, line: Urgency, chunk: ChunkIx, reservations: &Reservations) {
        match line {
            Urgency::Reserved => {
                self.reserved.push(Reverse((reservations.needed_at(chunk), chunk)))
            }
            _ => self.queued[line as usize].push_back(chunk),
        }
    }

    pub fn next_in(&mut self, line: Urgency) -> Option<ChunkIx> {
        match self.queued[line as usize].pop_front() {
            None if line == Urgency::Reserved => {
                self.reserved.pop().map(|Reverse((_, chunk))| chunk)
            }
            next => next,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.queued() + self.to_measure.len() + self.condemned.len() + self.urgent_drops.len() == 0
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
