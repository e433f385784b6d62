//! Applies a record of the log to the owners that it concerns.

use std::{mem, sync::Arc};

use super::{
    owners::Owners,
    record::{Applied, Record},
};
use crate::{
    api::content::Content,
    routing::table::{ChunkIx, RUN},
    scheduler::core::{catalog::Purge, demand::StoredReservation, policy::Time},
};

/// A record's new and replaced chunks. The rest were amended.
#[derive(Default)]
pub struct Added {
    pub new: Vec<ChunkIx>,
    pub replaced: usize,
}

pub fn apply(owners: &mut Owners, mut record: Record, now: Time) -> Applied {
    let catalog = &mut owners.catalog;
    record.removals.take().into_iter().for_each(|stored| catalog.restore_removals(stored));
    let is_object = |it: &&Purge| !it.is_prefix && catalog.find_listed(&it.id).is_none();
    let purged = record.purged.iter().filter(is_object).count();
    catalog.purge(mem::take(&mut record.purged));
    record.rewritten.iter().for_each(|key| catalog.note_rewritten(key));
    owners.propagate(now);

    let Added { new, replaced } = add_chunks(owners, &record, now);
    owners.demand.expect_arrivals(&owners.catalog, owners.fleet.roster(), &new);
    for run in record.removed.chunks(RUN) {
        run.iter().for_each(|id| owners.catalog.remove(id));
        owners.propagate(now);
    }

    let fleet = &mut owners.fleet;
    record.registered.into_iter().for_each(|hello| fleet.restore(hello));
    record.marks.iter().for_each(|(id, &marks)| fleet.restore_marks(id, marks));
    record.forgotten.into_iter().for_each(|id| fleet.forget(id, now));
    record.drained.into_iter().for_each(|id| fleet.set_drained(id, true, now));
    record.undrained.into_iter().for_each(|id| fleet.set_drained(id, false, now));
    owners.propagate(now);

    record.paused.inspect(|&paused| owners.placement.set_paused(paused));
    owners.epoch = record.epoch.unwrap_or(owners.epoch);
    let claimed = record.reserved.map_or(0, |reservation| add_claims(owners, reservation, now));
    record.released.inspect(|name| owners.reservations.release(name));
    owners.propagate(now);
    Applied {
        count: new.len() + record.removed.len() + purged + claimed,
        replaced,
        amended: record.added.len() - new.len() - replaced,
    }
}

/// Skips any chunk that is invalid.
pub fn add_chunks(owners: &mut Owners, record: &Record, now: Time) -> Added {
    let (mut added, mut generations) = (Added::default(), record.generations.iter());
    for run in record.added.chunks(RUN) {
        owners.catalog.table().preload_index(run.iter().map(|chunk| &chunk.id));
        for chunk in run {
            let generation = generations.next().copied().unwrap_or(0);
            if let Ok(content) = Content::of(chunk) {
                owners.catalog.add(&chunk.id, content, generation);
            }
        }
        for change in owners.catalog.changes() {
            match change.before.in_catalog() {
                true => added.replaced += 1,
                false => added.new.push(change.chunk),
            }
        }
        owners.propagate(now);
    }
    added
}

fn add_claims(
    owners: &mut Owners,
    StoredReservation { name, claims }: StoredReservation,
    now: Time,
) -> usize {
    let name = Arc::from(name);
    for claim in &claims {
        let bidder = owners.reservations.bids_mut().close(&name, claim.bid_id);
        let has_copies = |chunk| !owners.holdings.copies().of(chunk).is_empty();
        if let Some(chunk) =
            owners.catalog.enter_claimed(&claim.chunk_id, claim.size_bytes, has_copies)
        {
            owners.reservations.add(chunk, &name, claim, bidder);
            owners.propagate(now);
        }
    }
    claims.len()
}
