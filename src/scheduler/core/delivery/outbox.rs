//! What one session has been sent, and is still to be.
//!
//! The queues are only hints. The copy's state is checked on sending, and stale entries are skipped.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, BinaryHeap, HashSet, VecDeque},
};

use super::{rate::DownloadRate, window::Window};
use crate::{
    routing::table::{ChunkIx, Urgency},
    scheduler::core::{demand::Claims, fleet::Session, policy::Time},
};

pub const URGENCIES: [Urgency; 6] = [
    Urgency::Unavailable,
    Urgency::Short,
    Urgency::Reserved,
    Urgency::Hot,
    Urgency::Routine,
    Urgency::Retry,
];

pub struct Outbox {
    pub session: Session,
    /// A plan has covered the session's inventory. Until then, no fetch or ordinary drop is sent.
    pub is_planned_for: bool,
    pub queues: FetchQueues,
    pub fetches: Window,
    pub rate: DownloadRate,
    pub to_measure: VecDeque<ChunkIx>,
    pub measurements: Window,
    pub to_drop: BTreeSet<ChunkIx>,
    /// Drops that don't wait for the window. They count as open already.
    pub urgent_drops: Vec<String>,
    pub open_drops: usize,
    /// Open fetches that the worker is to start next.
    pub to_hurry: Vec<String>,
}

impl Outbox {
    pub fn new(session: Session) -> Self {
        let (queues, fetches, rate, to_measure, measurements) = Default::default();
        let (is_planned_for, to_drop, urgent_drops, open_drops) = Default::default();
        Self {
            session,
            is_planned_for,
            queues,
            fetches,
            rate,
            to_measure,
            measurements,
            to_drop,
            urgent_drops,
            open_drops,
            to_hurry: Vec::new(),
        }
    }

    /// Drops a chunk ahead of the window, which also cancels any fetch of it.
    pub fn drop_now(&mut self, chunk: ChunkIx, id: String) {
        self.fetches.cancel(chunk);
        self.urgent_drops.push(id);
        self.open_drops += 1;
    }

    pub fn has_work(&self) -> bool {
        let waiting = self.queues.len() + self.to_measure.len() + self.to_drop.len();
        self.urgent_drops.len() + self.to_hurry.len() > 0 || (self.is_planned_for && waiting > 0)
    }
}

/// The fetches that wait for the window, by urgency.
#[derive(Default)]
pub struct FetchQueues {
    queues: [VecDeque<ChunkIx>; URGENCIES.len()],
    /// Reserved fetches, by when each is needed. They follow any put back in `queues`.
    reserved: BinaryHeap<Reverse<(Time, ChunkIx)>>,
}

impl FetchQueues {
    pub fn len(&self) -> usize {
        self.queues.iter().map(VecDeque::len).sum::<usize>() + self.reserved.len()
    }

    #[inline]
    pub fn push(&mut self, urgency: Urgency, chunk: ChunkIx, claims: &Claims) {
        match urgency {
            Urgency::Reserved => self.reserved.push(Reverse((claims.needed_at(chunk), chunk))),
            _ => self.queues[urgency as usize].push_back(chunk),
        }
    }

    pub fn peek(&self, urgency: Urgency, count: usize) -> Vec<ChunkIx> {
        self.queues[urgency as usize].iter().take(count).copied().collect()
    }

    pub fn pop(&mut self, urgency: Urgency) -> Option<ChunkIx> {
        match self.queues[urgency as usize].pop_front() {
            None if urgency == Urgency::Reserved => self.reserved.pop().map(|Reverse((_, c))| c),
            next => next,
        }
    }

    pub fn put_back(&mut self, urgency: Urgency, chunk: ChunkIx) {
        self.queues[urgency as usize].push_front(chunk);
    }

    /// Removes stale entries once they outnumber the `live` ones, and shrinks queues that have emptied.
    pub fn prune(
        &mut self,
        live: u64,
        claims: &Claims,
        is_queued: impl Fn(ChunkIx, Urgency) -> bool,
    ) {
        if self.len() as u64 > 2 * live {
            let mut kept = HashSet::new();
            let mut keep = |chunk, urgency| is_queued(chunk, urgency) && kept.insert(chunk);
            for (urgency, queue) in URGENCIES.into_iter().zip(&mut self.queues) {
                queue.retain(|&chunk| keep(chunk, urgency));
            }
            self.reserved.retain(|&Reverse((needed_at, chunk))| {
                needed_at <= claims.needed_at(chunk) && keep(chunk, Urgency::Reserved)
            });
        }
        self.queues
            .iter_mut()
            .filter(|q| q.len() < q.capacity() / 4)
            .for_each(VecDeque::shrink_to_fit);
    }
}
