//! What operators ask for, checked and turned into records.

use std::collections::{HashMap, HashSet, hash_map};

use super::record::Record;
use crate::{
    api::Chunk,
    catalog::Facts,
    demand::{StoredClaim, StoredReservation},
    inspect::View,
    policy::Rejection,
    table::check_id,
};

/// One record releases at most this many orphans, which keeps it to a few megabytes.
pub const ORPHANS_PER_RECORD: usize = 4096;

#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    AddChunks(Vec<Chunk>),
    RemoveChunks(Vec<String>),
    /// These three take a worker's ID.
    Drain(String),
    Undrain(String),
    Forget(String),
    /// Up to [`ORPHANS_PER_RECORD`] of them.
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

/// Checks a command, and says what it would change. The record must be applied before another
/// command is prepared.
pub fn prepare(view: &View, command: Command) -> Result<Record, Rejection> {
    let mut record = Record::default();
    match command {
        Command::AddChunks(chunks) => record.added = new_among(view, chunks)?,
        Command::RemoveChunks(ids) => record.removed = listed_among(view, ids)?,
        // A drain outlasts the worker's grace, so that it can't come back undrained.
        Command::Drain(id) if view.fleet.drained().contains(&id) => {}
        Command::Drain(id) => {
            require_registered(view, &id)?;
            record.drained.push(id);
        }
        Command::Undrain(id) if view.fleet.drained().contains(&id) => record.undrained.push(id),
        Command::Undrain(id) => require_registered(view, &id)?,
        Command::Forget(id) => {
            if view.fleet.drained().contains(&id) {
                record.undrained.push(id.clone());
            } else {
                require_registered(view, &id)?;
            }
            if view
                .fleet
                .workers()
                .find(&id)
                .is_some_and(|at| view.fleet.workers()[at].session().is_some())
            {
                return Err(Rejection::StillConnected(id));
            }
            record.forgotten.push(id);
        }
        Command::ReleaseOrphans => {
            let orphans = view.catalog.orphans().iter().take(ORPHANS_PER_RECORD);
            record.removed = orphans.map(|chunk| view.catalog.id(chunk).to_owned()).collect();
        }
        Command::Confirm { name, bids } => {
            let open = bids.into_iter().filter_map(|bid_id| {
                Some(StoredClaim {
                    bid_id,
                    ..view.reservations.bids().get(&name, bid_id)?.claim.clone()
                })
            });
            let claims: Vec<_> = open.collect();
            record.reserved = (!claims.is_empty()).then_some(StoredReservation { name, claims });
        }
        Command::ReleaseReservation(name) => {
            check_id("name", &name)?;
            if !view.reservations.by_name().contains_key(name.as_str()) {
                return Err(Rejection::UnknownReservation(name));
            }
            record.released = Some(name);
        }
        Command::Pause => {
            record.paused = (!view.placement.constraints().is_paused()).then_some(true)
        }
        Command::Resume => {
            record.paused = view.placement.constraints().is_paused().then_some(false)
        }
    }
    Ok(record)
}

fn new_among(view: &View, mut chunks: Vec<Chunk>) -> Result<Vec<Chunk>, Rejection> {
    let mut new = HashMap::with_capacity(chunks.len());
    let mut is_new = Vec::with_capacity(chunks.len());
    let known = view.catalog.find_each(&chunks, |chunk| &chunk.id);
    for (index, (chunk, known)) in chunks.iter().zip(known).enumerate() {
        let facts = Facts::of(chunk).map_err(|bad| bad.within("chunks", index))?;
        let earlier = match known.filter(|&known| view.catalog.entry(known).in_catalog()) {
            Some(known) => Some(view.catalog.facts(known)),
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
    let limit = view.config.max_chunks;
    if !new.is_empty() && view.catalog.total().chunks as usize + new.len() > limit {
        return Err(Rejection::Limit { what: "chunks", setting: "max_chunks", limit });
    }
    view.holdings.check_room(
        view.catalog,
        view.config,
        new.iter().map(|(id, facts)| (*id, facts)),
    )?;
    let mut is_new = is_new.into_iter();
    chunks.retain(|_| is_new.next() == Some(true));
    Ok(chunks)
}

fn listed_among(view: &View, mut ids: Vec<String>) -> Result<Vec<String>, Rejection> {
    for (index, id) in ids.iter().enumerate() {
        check_id("", id).map_err(|bad| bad.within("chunk_ids", index))?;
    }
    let mut seen = HashSet::new();
    ids.retain(|id| view.catalog.find_listed(id).is_some_and(|chunk| seen.insert(chunk)));
    Ok(ids)
}

fn require_registered(view: &View, id: &str) -> Result<(), Rejection> {
    check_id("worker_id", id)?;
    match view.fleet.workers().find(id) {
        Some(at) if view.fleet.workers()[at].registered => Ok(()),
        _ => Err(Rejection::UnknownWorker(id.to_owned())),
    }
}
