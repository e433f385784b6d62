//! Passes a worker's inventory to the owners.

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::{Action, owners::Owners};
use crate::{
    api::{BucketList, Delta, Inventory, InventorySums, content::Content},
    routing::table::{ChunkIx, Listing, PAGE, RUN, WorkerIx},
    scheduler::core::{
        fleet::Session,
        holdings::SumsAnswer,
        policy::{Rejection, Time},
    },
};

/// Begins the inventory of a worker that has just connected, and is still `fetching` some chunks.
pub fn begin(owners: &mut Owners, worker: WorkerIx, fetching: &[String]) {
    let Owners { config, catalog, fleet, holdings, inventories, .. } = owners;
    inventories.begin(holdings, catalog, config, (worker, &fleet.workers()[worker]), fetching);
    owners.released_spares.begin_inventory(worker);
}

pub fn take_sums(
    owners: &mut Owners,
    worker: WorkerIx,
    sums: InventorySums,
) -> Result<(), Rejection> {
    owners.fleet.workers()[worker].require_listing()?;
    owners.inventories.take_sums(worker, sums)
}

/// Compares all the sums that have come, in one pass over the table, and tells each worker which
/// buckets to list.
pub fn answer_sums(owners: &mut Owners, now: Time) {
    let Owners { catalog, fleet, holdings, inventories, released_spares, .. } = owners;
    let Some(comparison) =
        inventories.compare_sums(holdings, catalog, fleet, released_spares.all())
    else {
        return;
    };
    for chunks in comparison.recalled().chunk_by(|a, b| a.index() / PAGE == b.index() / PAGE) {
        let Owners { catalog, holdings, inventories, .. } = owners;
        for (chunk, proven) in inventories.confirm_recalled(holdings, catalog, &comparison, chunks)
        {
            Content::of_unnamed(&proven).iter().for_each(|it| catalog.learn(chunk, it));
        }
        owners.propagate(now);
    }
    for answer in
        owners.inventories.end_comparison(&mut owners.holdings, &owners.catalog, comparison)
    {
        let SumsAnswer { worker, buckets, doubted_spares, vouched } = answer;
        if vouched > 0 {
            owners.fleet.advance_inventory(worker, vouched, false, now);
        }
        owners.released_spares.forget(worker, doubted_spares);
        let answer = Delta {
            epoch: owners.epoch,
            list_buckets: Some(BucketList { buckets }),
            ..Delta::default()
        };
        owners
            .actions
            .extend(owners.fleet.workers()[worker].session().map(|to| Action::Send(to, answer)));
    }
    owners.propagate(now);
}

/// Returns the error of each session that has sent a bad page.
///
/// Batching is far quicker: IDs are looked up in parallel, and copies are recorded in index order, for
/// cache locality.
pub fn take_pages(
    owners: &mut Owners,
    pages: Vec<(Session, Inventory)>,
    now: Time,
) -> BTreeMap<Session, Rejection> {
    let (catalog, workers) = (&owners.catalog, owners.fleet.workers());
    let sifted = pages.into_par_iter().filter_map(|(session, mut page)| {
        let cleared = workers[workers.of(session)?].marks.cleared;
        let known = catalog.take_known_copies(&mut page.chunks, cleared);
        Some((session, page, known))
    });
    let (mut true_copies, mut rejected) = (Vec::new(), BTreeMap::new());
    for (session, page, known) in sifted.collect::<Vec<_>>() {
        if rejected.contains_key(&session) {
            continue;
        }
        let worker = session.worker();
        match take_page(owners, worker, &page, known, now) {
            Ok(chunks) => true_copies.extend(chunks.into_iter().map(|it| (it, worker))),
            Err(rejection) => drop(rejected.insert(session, rejection)),
        }
    }
    true_copies.sort_unstable();
    for run in true_copies.chunks(RUN) {
        owners.holdings.confirm_each(&owners.catalog, run);
        owners.propagate(now);
    }
    rejected
}

/// `known` has the chunks already removed from the page. Returns them and the page's other valid copies,
/// for the caller to confirm.
fn take_page(
    owners: &mut Owners,
    worker: WorkerIx,
    page: &Inventory,
    known: Vec<ChunkIx>,
    now: Time,
) -> Result<Vec<ChunkIx>, Rejection> {
    let Owners { config, catalog, fleet, holdings, inventories, .. } = owners;
    fleet.workers()[worker].require_listing()?;
    let cleared = fleet.workers()[worker].marks.cleared;
    let contents = inventories.check_page(holdings, catalog, config, worker, page, known.len())?;
    owners.released_spares.merge_page(catalog, worker, &page.spares)?;
    let mut held = catalog.enter_held(&page.chunks, &contents, cleared, now);
    held.matching.extend(known);
    let entered = catalog
        .changes()
        .iter()
        .filter(|it| it.before.listing == Listing::Vacant && it.after.is_routed());
    let entered: Vec<_> = entered.map(|change| change.chunk).collect();
    owners.propagate(now);

    let Owners { catalog, fleet, holdings, inventories, demand, .. } = owners;
    // The hot set isn't stored, so inventories rebuild it after a restart.
    entered.into_iter().for_each(|chunk| demand.make_hot(catalog, chunk, 0.0));
    inventories.merge_page(holdings, catalog, (worker, cleared), &held);
    inventories.end_buckets(holdings, catalog, worker, page.listed_below);
    let copies = held.matching.len() + held.others.len();
    if page.last || copies + page.spares.len() > 0 {
        fleet.advance_inventory(worker, copies, page.last, now);
    }
    owners.propagate(now);
    Ok(held.matching)
}
