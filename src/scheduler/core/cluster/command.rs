//! What operators ask for, checked and turned into records.

use std::collections::HashSet;

use super::{additions, record::Record};
use crate::{
    api::{Chunk, id::check_id},
    scheduler::core::{
        catalog::Purge,
        demand::{StoredClaim, StoredReservation},
        inspect::View,
        policy::Rejection,
    },
};

/// One record releases at most this many orphans, which keeps it to a few megabytes.
pub const ORPHANS_PER_RECORD: usize = 4096;

#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    AddChunks(Vec<Chunk>),
    /// Like `AddChunks`, but other content under a known ID replaces the old.
    ReplaceChunks(Vec<Chunk>),
    RemoveChunks(Vec<String>),
    /// Purges every on-demand object whose ID starts with this.
    PurgePrefix(String),
    /// These three take a worker's ID.
    Drain(String),
    Undrain(String),
    Forget(String),
    /// Releases up to [`ORPHANS_PER_RECORD`] orphans.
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
        Command::AddChunks(chunks) => record = additions::prepare(view, chunks, false)?,
        Command::ReplaceChunks(chunks) => record = additions::prepare(view, chunks, true)?,
        Command::RemoveChunks(ids) => record = removal(view, ids)?,
        Command::PurgePrefix(id) => {
            if !id.is_empty() {
                check_id("purge_prefix", &id)?;
            }
            let generation = view.catalog.removals().generation().saturating_add(1);
            let is_needed = view.config.policy.has_on_demand_under(&id);
            record.purged.extend(is_needed.then_some(Purge { id, generation, is_prefix: true }));
        }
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
            record.removed = orphans.map(|chunk| view.catalog.id(chunk)).collect();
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

/// Removes the IDs that are in the catalog, and purges those that can be read on demand.
fn removal(view: &View, mut ids: Vec<String>) -> Result<Record, Rejection> {
    for (index, id) in ids.iter().enumerate() {
        check_id("", id).map_err(|bad| bad.within("chunk_ids", index))?;
    }
    let mut seen = HashSet::new();
    ids.retain(|id| seen.insert(id.clone()));
    let on_demand = ids.iter().filter(|id| view.catalog.dataset_of(id).on_demand);
    let latest = view.catalog.removals().generation();
    let purge = |(id, after): (&String, _)| Purge {
        id: id.clone(),
        generation: latest.saturating_add(after),
        is_prefix: false,
    };
    let purged = on_demand.zip(1..).map(purge).collect();
    ids.retain(|id| view.catalog.find_listed(id).is_some());
    Ok(Record { removed: ids, purged, ..Record::default() })
}

fn require_registered(view: &View, id: &str) -> Result<(), Rejection> {
    check_id("worker_id", id)?;
    match view.fleet.workers().find(id) {
        Some(at) if view.fleet.workers()[at].registered => Ok(()),
        _ => Err(Rejection::UnknownWorker(id.to_owned())),
    }
}
