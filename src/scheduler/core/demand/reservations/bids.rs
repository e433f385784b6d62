//! Open bids, and the room that they hold. They aren't stored, so they lapse at a restart.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use super::stored::StoredClaim;
use crate::{
    routing::table::WorkerIx,
    scheduler::core::policy::{Bytes, Time},
};

pub const BID_LIFETIME: Duration = Duration::from_secs(60);

/// The room that open bids hold on one worker.
#[derive(Clone, Copy, Default)]
pub struct Promised {
    /// Bytes of the worker's `reserved_share`.
    pub share: Bytes,
    /// Bytes of its free room: the content to download, and the overhead of those copies.
    pub download: Bytes,
    pub overhead: Bytes,
}

pub struct OpenBid {
    pub name: Arc<str>,
    pub claim: StoredClaim,
    pub worker: WorkerIx,
    /// These three are added to the worker's [`Promised`].
    pub share: u64,
    pub download: u64,
    pub overhead: Bytes,
    pub lapses: Time,
}

#[derive(Default)]
pub struct Bids {
    /// In order of ID, which is also the order in which they lapse.
    slots: VecDeque<Option<OpenBid>>,
    first_id: u64,
    by_worker: Vec<Promised>,
}

impl Bids {
    /// How many IDs are in use. A closed bid keeps its own until all older ones have closed.
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn promised(&self, worker: WorkerIx) -> Promised {
        self.by_worker.get(worker.index()).copied().unwrap_or_default()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.slots.front()?.as_ref().map(|bid| bid.lapses)
    }

    /// Returns the bid's ID.
    pub fn open(&mut self, bid: OpenBid, now: Time) -> u64 {
        if self.slots.is_empty() {
            // IDs start from the clock, so that none is reused after a restart.
            self.first_id = self.first_id.max(now.as_micros() as u64);
        }
        self.book(&bid, 1);
        self.slots.push_back(Some(bid));
        self.first_id + self.slots.len() as u64 - 1
    }

    pub fn get(&self, name: &str, id: u64) -> Option<&OpenBid> {
        let slot = self.slots.get(usize::try_from(id.checked_sub(self.first_id)?).ok()?)?;
        slot.as_ref().filter(|bid| *bid.name == *name)
    }

    /// Returns the worker that the bid was for, if it was open.
    pub fn close(&mut self, name: &str, id: u64) -> Option<WorkerIx> {
        self.get(name, id)?;
        let bid = self.slots[(id - self.first_id) as usize].take()?;
        self.book(&bid, -1);
        self.lapse(Time::ZERO);
        Some(bid.worker)
    }

    pub fn lapse(&mut self, now: Time) {
        let is_over =
            |slot: &mut Option<OpenBid>| slot.as_ref().is_none_or(|bid| bid.lapses <= now);
        while let Some(slot) = self.slots.pop_front_if(is_over) {
            self.first_id += 1;
            if let Some(bid) = slot {
                self.book(&bid, -1);
            }
        }
        if self.slots.is_empty() {
            self.slots.shrink_to_fit();
        }
    }

    fn book(&mut self, bid: &OpenBid, sign: Bytes) {
        let at = bid.worker.index();
        self.by_worker.resize(self.by_worker.len().max(at + 1), Promised::default());
        self.by_worker[at].share += sign * Bytes::from(bid.share);
        self.by_worker[at].download += sign * Bytes::from(bid.download);
        self.by_worker[at].overhead += sign * bid.overhead;
    }
}
