//! What operators ask for, checked and turned into records.

use std::collections::{HashMap, HashSet, hash_map};

use super::{Cluster, Record, Rejection, Time};
use crate::{
    api::Chunk,
    table::{Facts, Listing, check_id},
};

#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    AddChunks(Vec<Chunk>),
    RemoveChunks(Vec<String>),
    /// These three take a worker's ID.
    Drain(String),
    Undrain(String),
    Forget(String),
    ReleaseOrphans,
    Pause,
    Resume,
    /// Turns open bids into claims of the reservation `name`.
    Confirm {
        name: String,
        bids: Vec<u64>,
    },
    ReleaseReservation(String),
}

impl Cluster {
    /// Checks a command, and says what it would change. The record must be applied before another
    /// command is prepared.
    pub fn prepare(&self, command: Command) -> Result<Record, Rejection> {
        let mut record = Record::default();
        match command {
            Command::AddChunks(chunks) => record.added = self.new_among(chunks)?,
            Command::RemoveChunks(ids) => record.removed = self.listed_among(ids)?,
            // A drain outlasts the worker's grace, so that it can't come back undrained.
            Command::Drain(id) if self.drained.contains(&id) => {}
            Command::Drain(id) => {
                self.require_registered(&id)?;
                record.drained.push(id);
            }
            Command::Undrain(id) if self.drained.contains(&id) => record.undrained.push(id),
            Command::Undrain(id) => self.require_registered(&id)?,
            Command::Forget(id) => {
                if self.drained.contains(&id) {
                    record.undrained.push(id.clone());
                } else {
                    self.require_registered(&id)?;
                }
                if self.workers.find(&id).is_some_and(|at| self.workers[at].session().is_some()) {
                    return Err(Rejection::StillConnected(id));
                }
                record.forgotten.push(id);
            }
            Command::ReleaseOrphans => {
                let orphans = self.planner.ledger.select(|_, e| e.listing == Listing::Orphan);
                record.removed = orphans.iter().map(|&c| self.table().id(c).to_owned()).collect();
            }
            Command::Confirm { name, bids } => {
                record.reserved =
                    Some(self.confirmed(name, &bids)).filter(|r| !r.claims.is_empty());
            }
            Command::ReleaseReservation(name) => {
                check_id("name", &name)?;
                if !self.reservations.claims.by_name().contains_key(name.as_str()) {
                    return Err(Rejection::UnknownReservation(name));
                }
                record.released = Some(name);
            }
            Command::Pause => record.paused = (!self.planner.is_paused()).then_some(true),
            Command::Resume => record.paused = self.planner.is_paused().then_some(false),
        }
        Ok(record)
    }

    /// [`prepare`](Self::prepare) and [`apply`](Self::apply), for a cluster with no store.
    pub fn execute(&mut self, command: Command, now: Time) -> Result<usize, Rejection> {
        let record = self.prepare(command)?;
        Ok(self.apply(record, now))
    }

    fn new_among(&self, mut chunks: Vec<Chunk>) -> Result<Vec<Chunk>, Rejection> {
        let mut new = HashMap::with_capacity(chunks.len());
        let mut is_new = Vec::with_capacity(chunks.len());
        let known = self.table().find_each(&chunks, |chunk| &chunk.id);
        for (index, (chunk, known)) in chunks.iter().zip(known).enumerate() {
            let facts = Facts::of(chunk).map_err(|bad| bad.within("chunks", index))?;
            let earlier = match known.filter(|&known| self.table().entry(known).in_catalog()) {
                Some(known) => Some(self.table().facts(known)),
                None => match new.entry(chunk.id.as_str()) {
                    hash_map::Entry::Occupied(first) => Some(*first.get()),
                    hash_map::Entry::Vacant(slot) => {
                        slot.insert(facts);
                        None
                    }
                },
            };
            if let Some(earlier) = earlier.filter(|earlier| !earlier.agrees_with(&facts)) {
                let field = if earlier.size == facts.size { "sha256" } else { "size_bytes" };
                return Err(Rejection::Conflict { index, chunk_id: chunk.id.clone(), field });
            }
            is_new.push(earlier.is_none());
        }
        let limit = self.config.max_chunks;
        if !new.is_empty() && self.planner.ledger.catalog_chunks() as usize + new.len() > limit {
            return Err(Rejection::Limit { what: "chunks", setting: "max_chunks", limit });
        }
        self.check_room_for_strays(new.iter().map(|(id, facts)| (*id, facts)))?;
        let mut is_new = is_new.into_iter();
        chunks.retain(|_| is_new.next() == Some(true));
        Ok(chunks)
    }

    fn listed_among(&self, mut ids: Vec<String>) -> Result<Vec<String>, Rejection> {
        for (index, id) in ids.iter().enumerate() {
            check_id("", id).map_err(|bad| bad.within("chunk_ids", index))?;
        }
        let mut seen = HashSet::new();
        ids.retain(|id| self.table().find_in_catalog(id).is_some_and(|chunk| seen.insert(chunk)));
        Ok(ids)
    }

    fn require_registered(&self, id: &str) -> Result<(), Rejection> {
        check_id("worker_id", id)?;
        match self.workers.find(id) {
            Some(at) if self.workers[at].registered => Ok(()),
            _ => Err(Rejection::UnknownWorker(id.to_owned())),
        }
    }
}
