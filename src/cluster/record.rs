//! An entry of the durable log. This is a stored format.

use std::collections::BTreeSet;

use prost::Message;

use super::{Cluster, Time, reservations::StoredReservation};
use crate::{
    api::{Chunk, Hello},
    table::{ChunkIx, Facts, Listing, RUN},
};

/// Changes that take effect together, in the order of their fields. Each says what is so from
/// then on, so applying one twice does no harm.
#[derive(Clone, PartialEq, Message)]
pub struct Record {
    #[prost(message, repeated, tag = "1")]
    pub(super) added: Vec<Chunk>,
    /// Chunk IDs, orphans among them.
    #[prost(string, repeated, tag = "2")]
    pub(super) removed: Vec<String>,
    #[prost(message, repeated, tag = "3")]
    pub(super) registered: Vec<Hello>,
    /// These three are worker IDs.
    #[prost(string, repeated, tag = "4")]
    pub(super) forgotten: Vec<String>,
    #[prost(string, repeated, tag = "5")]
    pub(super) drained: Vec<String>,
    #[prost(string, repeated, tag = "6")]
    pub(super) undrained: Vec<String>,
    #[prost(bool, optional, tag = "7")]
    pub(super) paused: Option<bool>,
    #[prost(uint64, optional, tag = "8")]
    pub(super) epoch: Option<u64>,
    #[prost(message, optional, tag = "9")]
    pub(super) reserved: Option<StoredReservation>,
    /// The name of a reservation.
    #[prost(string, optional, tag = "10")]
    pub(super) released: Option<String>,
}

impl Record {
    /// It would change nothing, and needn't be stored.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.encode_to_vec()
    }
}

/// What the cluster has changed by itself, and not handed to the log yet.
#[derive(Clone, Default)]
pub(super) struct Unsaved {
    pub workers: BTreeSet<String>,
    pub epoch: bool,
}

impl Cluster {
    /// Applies a record that [`prepare`](Self::prepare) made, and that is durable by now. Returns
    /// how many chunks it added, removed or claimed.
    pub fn apply(&mut self, record: Record, now: Time) -> usize {
        let added = self.add_chunks(&record.added);
        self.planner.expect_demand(&added);
        added.len() + self.apply_rest(record, now)
    }

    /// Whether [`take_unsaved`](Self::take_unsaved) or
    /// [`take_checkpoint`](Self::take_checkpoint) has anything to give.
    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.workers.is_empty() || self.unsaved.epoch || self.planner.is_checkpoint_due()
    }

    /// A record for the log that is in effect already.
    pub fn take_unsaved(&mut self) -> Option<Record> {
        let Unsaved { workers, epoch } = std::mem::take(&mut self.unsaved);
        let mut record = Record { epoch: epoch.then_some(self.epoch), ..Record::default() };
        for id in workers {
            match self.workers.find(&id).map(|at| &self.workers[at]).filter(|w| w.registered) {
                Some(worker) => record.registered.push(worker.hello.clone()),
                None => record.forgotten.push(id),
            }
        }
        (!record.is_empty()).then_some(record)
    }

    pub(super) fn add_chunks(&mut self, chunks: &[Chunk]) -> Vec<ChunkIx> {
        let mut added = Vec::with_capacity(chunks.len());
        for run in chunks.chunks(RUN) {
            self.table().preload_ids(run.iter().map(|chunk| &chunk.id));
            added.extend(run.iter().filter_map(|chunk| self.add_chunk(chunk)));
        }
        added
    }

    fn add_chunk(&mut self, chunk: &Chunk) -> Option<ChunkIx> {
        let (facts, known) = (Facts::of(chunk).ok()?, self.table().find(&chunk.id));
        match known {
            Some(known) if self.table().entry(known).in_catalog() => return None,
            Some(known) if !self.vouches_for(known, &facts) => self.disown(known),
            _ => {}
        }
        self.misfits_due |= known.is_some();
        Some(self.planner.add_chunk(&chunk.id, facts, known))
    }

    /// Applies all but the additions, and returns how many chunks it removed or claimed.
    pub(super) fn apply_rest(&mut self, record: Record, now: Time) -> usize {
        for id in &record.removed {
            self.remove_chunk(id);
        }
        for hello in record.registered {
            let known = self.workers.find(&hello.worker_id);
            let at = known.unwrap_or_else(|| self.seat(hello.clone(), now));
            self.planner.seat(at, &hello);
            let worker = &mut self.workers[at];
            (worker.hello, worker.registered, worker.unseen) = (hello, true, true);
        }
        for id in record.forgotten {
            // One that has come back since the record was made stays, and is registered again.
            let closed = self.workers.find(&id).filter(|&at| self.workers[at].session().is_none());
            self.dismiss(closed.as_slice(), now);
            self.unsaved.workers.insert(id);
        }
        record.drained.into_iter().for_each(|id| self.set_drained(id, true));
        record.undrained.into_iter().for_each(|id| self.set_drained(id, false));
        if let Some(paused) = record.paused {
            self.planner.set_paused(paused);
        }
        self.epoch = record.epoch.unwrap_or(self.epoch);
        let claims = record.reserved.as_ref().map_or(0, |reservation| reservation.claims.len());
        if let Some(reservation) = record.reserved {
            self.add_claims(reservation);
        }
        if let Some(name) = record.released {
            self.release(&name);
        }
        record.removed.len() + claims
    }

    fn remove_chunk(&mut self, id: &str) {
        match self.table().find(id) {
            Some(chunk) => {
                self.end_claims(chunk, |_| true);
                self.discard_spares_of(chunk);
                self.planner.remove_chunk(chunk);
                self.troubles.remove(chunk);
            }
            None => {
                self.planner.ledger.insert(id, Facts::default(), |e| e.listing = Listing::Removed);
            }
        }
        self.misfits_due = true;
    }

    fn set_drained(&mut self, id: String, drained: bool) {
        if let Some(at) = self.workers.find(&id) {
            self.workers[at].drained = drained;
        }
        if drained {
            self.drained.insert(id);
        } else {
            self.drained.remove(&id);
        }
    }
}
