//! Compares each chunk's planned copies with what it should have.
//!
//! Whatever needs no download is put right here. What does is passed on.

use rayon::prelude::*;

use super::{
    Bytes, Planner, Reason,
    roster::{Standing, Zone},
};
use crate::table::{ChunkCopy, ChunkIx, Entry, Intent, Row, State, WorkerIx};

const CHUNKS_PER_TASK: usize = 8192;

/// A chunk's copies, counted.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Census {
    pub planned: usize,
    /// Of the planned ones: those on workers that take no new copies, and of those, on away ones.
    pub inactive: usize,
    pub away: usize,
    /// Of the planned ones: the confirmed, and those on workers that may not keep them.
    confirmed: usize,
    misplaced: usize,
    /// Copies that are out of the plan, and still confirmed.
    outgoing: usize,
    /// How many planned copies it should have now.
    pub wanted: usize,
}

/// Copies to be placed.
#[derive(Clone, Copy)]
pub(super) struct Need {
    pub chunk: ChunkIx,
    pub copies: u16,
    pub reason: Reason,
}

pub(super) struct Findings {
    pub needs: Vec<Need>,
    /// Chunks that could be in more zones than they are.
    pub crowded: Vec<ChunkIx>,
}

impl Planner {
    /// Goes through the agenda, and leaves it empty.
    pub(super) fn review(&mut self) -> Findings {
        let mut chunks = self.agenda.chunks.take();
        if std::mem::take(&mut self.agenda.everything) {
            self.unfinished = false;
            chunks = self
                .ledger
                .select_rows(|zones, row| row.entry.in_catalog() && !self.is_in_order(row, zones));
        }
        // A chunk with no copies has nothing to tidy, so most of an import is done here.
        let in_parallel = chunks.par_iter().with_min_len(CHUNKS_PER_TASK);
        let mut needs: Vec<_> =
            in_parallel.map(|&chunk| self.need(self.table().row(chunk))).collect();
        let (mut crowded, mut zones) = (Vec::new(), Vec::new());
        for need in &mut needs {
            let Row { chunk, entry, copies } = self.table().row(need.chunk);
            if !copies.is_empty() && entry.in_catalog() {
                let census = self.tidy(chunk);
                *need = self.need(self.table().row(chunk));
                if self.is_crowded(self.table().row(chunk), &census, &mut zones) {
                    crowded.push(chunk);
                }
            }
        }
        needs.retain(|need| need.copies > 0);
        Findings { needs, crowded }
    }

    #[inline]
    fn need(&self, row: Row) -> Need {
        let census = self.census_of(row);
        let lacking =
            if row.entry.in_catalog() { census.wanted.saturating_sub(census.planned) } else { 0 };
        Need {
            chunk: row.chunk,
            copies: lacking as u16,
            reason: self.why_short(row.chunk, &census),
        }
    }

    pub(super) fn census(&self, chunk: ChunkIx) -> Census {
        self.census_of(self.table().row(chunk))
    }

    #[inline(always)]
    fn census_of(&self, Row { chunk, entry, copies }: Row) -> Census {
        let pool = self.ledger.pool(entry.dataset);
        let mut census = Census::default();
        for copy in copies {
            if !copy.is_planned() {
                census.outgoing += usize::from(copy.state.is_confirmed());
                continue;
            }
            let member = self.roster.member(copy.worker);
            census.planned += 1;
            census.inactive += usize::from(member.standing != Standing::Active);
            census.away += usize::from(member.standing == Standing::Away);
            census.confirmed += usize::from(copy.state.is_confirmed());
            census.misplaced += usize::from(!member.may_keep(pool));
        }
        let mut wanted = usize::from(entry.target.saturating_sub(self.presumed(chunk)));
        if self.paused {
            let minimum = self.policy.dataset(entry.dataset).min_replicas;
            wanted = wanted.min((census.confirmed + census.outgoing).max(minimum.into()));
        }
        let possible = census.inactive + self.roster.field(pool).workers.len();
        Census { wanted: wanted.max(census.away + 1).min(possible), ..census }
    }

    /// Fills `zones` with the distinct zones of the planned ones among `copies`.
    #[inline]
    pub(super) fn cover(&self, copies: &[ChunkCopy], zones: &mut Vec<Zone>) {
        zones.clear();
        for copy in copies.iter().filter(|copy| copy.is_planned()) {
            let zone = self.roster.member(copy.worker).zone;
            if !zones.contains(&zone) {
                zones.push(zone);
            }
        }
    }

    /// Whether another planned copy is in the same zone as the one on `worker`.
    pub(super) fn is_doubled(&self, chunk: ChunkIx, worker: WorkerIx) -> bool {
        let zone = |worker| self.roster.member(worker).zone;
        self.planned(chunk).any(|copy| copy.worker != worker && zone(copy.worker) == zone(worker))
    }

    #[inline]
    fn is_in_order(&self, row: Row, zones: &mut Vec<Zone>) -> bool {
        let Row { entry, copies, .. } = row;
        // Nearly every chunk is, and in a way that takes no census to see.
        if copies.len() == usize::from(entry.target)
            && self.presumed(row.chunk) == 0
            && self.roster.field(self.ledger.pool(entry.dataset)).spreads(copies)
        {
            return true;
        }
        let census = self.census_of(row);
        (census.wanted..=census.limit(entry)).contains(&census.planned)
            && census.misplaced == 0
            && !(self.paused && census.is_moving())
            && !self.is_crowded(row, &census, zones)
    }

    #[inline]
    pub(super) fn is_crowded(&self, row: Row, census: &Census, zones: &mut Vec<Zone>) -> bool {
        let field = self.roster.field(self.ledger.pool(row.entry.dataset));
        if field.zones.len() < 2 || census.inactive > 0 {
            return false;
        }
        self.cover(row.copies, zones);
        zones.len() < census.planned && field.zones_beyond(zones) > 0 && self.may_move(row.chunk)
    }

    fn tidy(&mut self, chunk: ChunkIx) -> Census {
        let mut census = self.census(chunk);
        let pool = self.pool_of(chunk);
        while census.misplaced > 0 {
            let misplaced = |copy: &ChunkCopy| !self.roster.member(copy.worker).may_keep(pool);
            let Some(copy) = self.planned(chunk).find(misplaced) else { break };
            self.unplan(chunk, copy, Intent::Surplus, Reason::Handover);
            census = self.census(chunk);
        }
        // A pause calls off a move by taking the old copy back, which makes the new one excess.
        while census.planned < census.wanted || (self.paused && census.is_moving()) {
            let Some(worker) = self.best_to_adopt(chunk) else { break };
            self.plan_copy(chunk, worker, Reason::Repair);
            census = self.census(chunk);
        }
        while census.planned > census.limit(self.table().entry(chunk)) {
            let Some(copy) = self.worst_planned(chunk) else { break };
            if self.paused && !copy.state.is_confirmed() {
                self.owed.insert(copy.worker);
            }
            let recounted = self.agenda.recounted.contains(chunk);
            let reason = if recounted { Reason::Demand } else { Reason::Excess };
            self.unplan(chunk, copy, Intent::Surplus, reason);
            census = self.census(chunk);
        }
        census
    }

    /// A worker whose copy is out of the plan, and can come back into it without a download.
    fn best_to_adopt(&self, chunk: ChunkIx) -> Option<WorkerIx> {
        let (entry, pool) = (self.table().entry(chunk), self.pool_of(chunk));
        let adoptable = self.table().copies(chunk).iter().filter(|copy| {
            let room_needed = if copy.claims_room() { 0 } else { Bytes::from(entry.size) };
            !copy.is_planned()
                && copy.state != State::Dropping
                && self.roster.member(copy.worker).may_take(pool)
                && self.room(copy.worker) >= room_needed
        });
        let best = adoptable.min_by_key(|copy| {
            let score = self.roster.member(copy.worker).score(entry.hash);
            (!copy.state.is_confirmed(), self.is_doubled(chunk, copy.worker), score)
        });
        best.map(|copy| copy.worker)
    }

    /// The planned copy that is missed least.
    pub(super) fn worst_planned(&self, chunk: ChunkIx) -> Option<ChunkCopy> {
        let hash = self.table().entry(chunk).hash;
        self.movable(chunk).max_by_key(|copy| {
            let member = self.roster.member(copy.worker);
            let inactive = member.standing != Standing::Active;
            let doubled = self.is_doubled(chunk, copy.worker);
            (!copy.state.is_confirmed(), inactive, doubled, member.score(hash))
        })
    }

    fn why_short(&self, chunk: ChunkIx, census: &Census) -> Reason {
        if self.agenda.arrived.contains(chunk) {
            Reason::Catalog
        } else if self.agenda.recounted.contains(chunk) {
            Reason::Demand
        } else if census.outgoing > 0 {
            Reason::Handover
        } else {
            Reason::Repair
        }
    }
}

impl Census {
    /// The most planned copies that the chunk keeps. Those that it has are welcome to stay up to
    /// its target, even while it wouldn't be topped up to that.
    fn limit(&self, entry: &Entry) -> usize {
        self.wanted.max(self.confirmed.min(entry.target.into()))
    }

    fn is_moving(&self) -> bool {
        self.outgoing > 0 && self.confirmed < self.planned
    }
}
