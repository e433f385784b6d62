//! Compares each chunk's planned copies with what it should have.
//!
//! Fixes that need no download are made here. The rest are returned as [`Shortfalls`].

use std::mem;

use rayon::prelude::*;

use super::{
    agenda::Agenda,
    planner::Planner,
    report::Reason,
    view::{CopyCounts, PlanView},
};
use crate::{
    routing::table::{ChunkIx, Intent, State, WorkerIx},
    scheduler::core::{holdings::Row, policy::Zone},
};

const CHUNKS_PER_TASK: usize = 8192;

/// Copies to be placed.
#[derive(Clone, Copy)]
pub struct Gap {
    pub chunk: ChunkIx,
    pub copies: u16,
    pub reason: Reason,
    /// The chunk stays below its target even with these copies.
    is_capped: bool,
}

pub struct Shortfalls {
    /// In order of index.
    pub gaps: Vec<Gap>,
    /// Chunks that could be in more zones than they are.
    pub crowded: Vec<ChunkIx>,
}

/// Adds to the agenda the chunks that fleet changes affect.
pub fn gather(planner: &mut Planner) {
    let (agenda, copies) = (&mut planner.state.agenda, planner.intents.copies());
    // Workers that join an empty fleet have nobody to take a share from.
    if copies.accounts().iter().all(|account| account.copies == 0) {
        agenda.underfilled.clear();
    }
    let zones = planner.catalog.pools().map(|pool| planner.roster.candidates(pool).zones.clone());
    let old_zones = mem::replace(&mut agenda.zones, zones.collect());
    // Any chunk may have been placed without a zone that there is now.
    agenda.everything |= (agenda.zones.iter().zip(old_zones))
        .any(|(new, old)| new.iter().any(|zone| old.binary_search(zone).is_err()));
    let workers = mem::take(&mut agenda.workers);
    if mem::take(&mut agenda.fleet_changed) {
        agenda.chunks.extend(copies.chunks_on(planner.catalog, &workers));
        agenda.retry();
    }
    note_sited(planner);
}

/// Reviews and clears the agenda's chunks. `None` if there were none, or the plan is abandoned.
pub fn review(planner: &mut Planner) -> Option<Shortfalls> {
    note_sited(planner);
    let Agenda { everything, chunks, waiting, blocked, .. } = &mut planner.state.agenda;
    waiting.remove_all(chunks);
    blocked.remove_all(chunks);
    let (mut chunks, everything) = (chunks.take(), mem::take(everything));
    if planner.is_abandoned() || (chunks.is_empty() && !everything) {
        return None;
    }
    let (plan, agenda) = (planner.view(), &planner.state.agenda);
    if everything {
        chunks = plan.copies.select(plan.catalog, |zones, row| needs_work(&plan, row, zones));
    }
    // A chunk with no copies has nothing to tidy, so most of an import is done here.
    let in_parallel = chunks.par_chunks(CHUNKS_PER_TASK).map_init(Vec::new, |zones, chunks| {
        let rows = chunks.iter().map(|&chunk| plan.row(chunk));
        let mut gaps = Vec::with_capacity(chunks.len());
        let rows = rows.filter(|&row| needs_work(&plan, row, zones));
        gaps.extend(rows.map(|row| gap(agenda, row.chunk, &plan.count(row))));
        gaps
    });
    let mut gaps = in_parallel.collect::<Vec<_>>().concat();
    let (mut crowded, mut zones) = (Vec::new(), Vec::new());
    for found in &mut gaps {
        let chunk = found.chunk;
        if !planner.view().copies.of(chunk).is_empty() {
            let (counts, plan) = (tidy(planner, chunk), planner.view());
            *found = gap(&planner.state.agenda, chunk, &counts);
            crowded.extend(plan.is_crowded(plan.row(chunk), &counts, &mut zones).then_some(chunk));
        }
        if found.is_capped {
            planner.state.agenda.waiting.insert(chunk);
        }
    }
    gaps.retain(|gap| gap.copies > 0);
    Some(Shortfalls { gaps, crowded })
}

/// Queues the agenda's reserved chunks and on-demand objects for `sites::place`.
fn note_sited(planner: &mut Planner) {
    let Agenda { everything, chunks, waiting, sited, .. } = &mut planner.state.agenda;
    if *everything {
        chunks.add_all(waiting);
    }
    sited.add_common(chunks, planner.catalog.objects());
    sited.add_common(chunks, planner.claims.chunks());
}

/// Whether the row is a catalog chunk with missing, extra or misplaced copies.
#[inline]
fn needs_work(plan: &PlanView, row: Row, zones: &mut Vec<Zone>) -> bool {
    let Row { chunk, entry, copies } = row;
    if !entry.in_catalog() || copies.is_empty() {
        return entry.in_catalog();
    }
    // Fast path: nearly every chunk needs nothing.
    if copies.len() == usize::from(plan.demand.targets().of(chunk))
        && plan.constraints.presumed(chunk) == 0
        && plan.roster.candidates(plan.catalog.pool(entry.dataset)).spreads(copies)
        && !plan.constraints.is_paused()
        && copies.iter().all(|copy| copy.state != State::Stalled)
    {
        return false;
    }
    let counts = plan.count(row);
    !(counts.wanted.max(counts.target + counts.unusable)..=counts.limit()).contains(&counts.planned)
        || counts.misplaced > 0
        || (plan.constraints.is_paused() && counts.is_moving())
        || plan.is_crowded(row, &counts, zones)
}

#[inline]
fn gap(agenda: &Agenda, chunk: ChunkIx, counts: &CopyCounts) -> Gap {
    let reason = if agenda.arrived.contains(chunk) {
        Reason::Catalog
    } else if agenda.recounted.contains(chunk) {
        Reason::Demand
    } else if counts.outgoing > 0 {
        Reason::Handover
    } else {
        Reason::Repair
    };
    let is_capped = counts.wanted.max(counts.planned)
        < (counts.target + counts.unusable).max(counts.for_one_replica());
    Gap { chunk, copies: counts.wanted.saturating_sub(counts.planned) as u16, reason, is_capped }
}

/// Makes the changes to a chunk that need no download.
fn tidy(planner: &mut Planner, chunk: ChunkIx) -> CopyCounts {
    let count = |planner: &Planner| planner.view().count(planner.view().row(chunk));
    let (mut counts, is_paused) = (count(planner), planner.state.constraints.is_paused());
    while counts.misplaced > 0
        && let Some(copy) = planner.view().misplaced(chunk)
    {
        planner.unplan(chunk, copy.worker, Intent::Surplus, Reason::Handover);
        counts = count(planner);
    }
    // A pause cancels a move by planning the old copy again, which makes the new one excess.
    while counts.planned < counts.wanted || (is_paused && counts.is_moving()) {
        let Some(worker) = best_to_take_back(&planner.view(), chunk) else { break };
        planner.plan_copy(chunk, worker, Reason::Repair);
        counts = count(planner);
    }
    while counts.planned > counts.limit()
        && let Some(copy) = planner.view().worst_planned(chunk)
    {
        let agenda = &mut planner.state.agenda;
        agenda.underfilled.extend((is_paused && !copy.state.is_confirmed()).then_some(copy.worker));
        let reason = if agenda.recounted.contains(chunk) { Reason::Demand } else { Reason::Excess };
        planner.unplan(chunk, copy.worker, Intent::Surplus, reason);
        counts = count(planner);
    }
    debug_assert!(
        counts.misplaced == 0
            && (counts.planned <= counts.limit() || planner.view().movable(chunk).count() == 0),
        "a review leaves no copy that is misplaced, and none too many but for reservations"
    );
    counts
}

/// A worker whose copy is out of the plan, and can come back into it without a download.
fn best_to_take_back(plan: &PlanView, chunk: ChunkIx) -> Option<WorkerIx> {
    let usable = plan.copies.of(chunk).iter().filter(|copy| {
        let fits = match copy.claims_room() {
            true => plan.overbooked(copy.worker) == 0,
            false => plan.size(chunk) <= plan.room(copy.worker),
        };
        !copy.is_planned()
            && copy.state != State::Dropping
            && plan.member(copy.worker).may_take(plan.pool(chunk))
            && fits
    });
    let best = usable.min_by_key(|copy| {
        let score = plan.member(copy.worker).score(plan.hash(chunk));
        (!copy.state.is_confirmed(), plan.is_doubled(chunk, copy.worker), score)
    });
    best.map(|copy| copy.worker)
}
