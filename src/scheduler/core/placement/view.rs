//! The plan and all that it depends on, read-only.

use super::constraints::Constraints;
use crate::{
    routing::table::{ChunkCopy, ChunkIx, Intent, State, WorkerIx},
    scheduler::core::{
        catalog::Catalog,
        demand::{Demand, Want},
        fleet::{Candidates, Member, Roster, Tier},
        holdings::{Account, Copies, Row},
        policy::{Bytes, PoolIx, Zone},
    },
};

/// A stalled fetch is tried on at most this many more workers at once.
pub const EXTRA_TRIES: usize = 2;

#[derive(Clone, Copy)]
pub struct PlanView<'a> {
    pub catalog: &'a Catalog,
    pub roster: &'a Roster,
    pub demand: &'a Demand,
    pub copies: &'a Copies,
    pub constraints: &'a Constraints,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct CopyCounts {
    pub planned: usize,
    /// Planned copies on inactive workers, and the part of those on away workers.
    pub inactive: usize,
    pub away: usize,
    /// Planned copies on unwell workers, and on unusable ones.
    pub unwell: usize,
    pub unusable: usize,
    /// Planned copies that are confirmed, and those on workers that may not keep them.
    pub confirmed: usize,
    pub misplaced: usize,
    /// Copies that are out of the plan, and still confirmed.
    pub outgoing: usize,
    /// The planned copies that demand calls for, and how many the chunk can be given now.
    pub target: usize,
    pub wanted: usize,
}

impl CopyCounts {
    /// The most planned copies that the chunk keeps. Confirmed ones stay up to the target, even above
    /// `wanted`.
    pub fn limit(&self) -> usize {
        self.wanted.max(self.confirmed.min(self.target + self.unusable))
    }

    /// How many planned copies the chunk needs for one to be readable.
    pub fn for_one_replica(&self) -> usize {
        self.away + self.unusable + 1
    }

    pub fn is_moving(&self) -> bool {
        self.outgoing > 0 && self.confirmed < self.planned
    }
}

impl<'a> PlanView<'a> {
    #[inline]
    pub fn row(&self, chunk: ChunkIx) -> Row<'a> {
        Row { chunk, entry: self.catalog.entry(chunk), copies: self.copies.of(chunk) }
    }

    #[inline]
    pub fn hash(&self, chunk: ChunkIx) -> u64 {
        self.catalog.entry(chunk).hash
    }

    #[inline]
    pub fn size(&self, chunk: ChunkIx) -> Bytes {
        self.catalog.entry(chunk).size.into()
    }

    #[inline]
    pub fn want(&self, chunk: ChunkIx) -> Want {
        self.demand.want(chunk, self.catalog.entry(chunk))
    }

    #[inline]
    pub fn pool(&self, chunk: ChunkIx) -> PoolIx {
        self.catalog.pool(self.catalog.entry(chunk).dataset)
    }

    #[inline]
    pub fn candidates(&self, chunk: ChunkIx) -> &'a Candidates {
        self.roster.candidates(self.pool(chunk))
    }

    #[inline]
    pub fn member(&self, worker: WorkerIx) -> &'a Member {
        self.roster.member(worker)
    }

    #[inline]
    pub fn account(&self, worker: WorkerIx) -> &'a Account {
        self.copies.account(worker)
    }

    /// The size of the largest chunk that the worker can still be promised. Negative if none.
    #[inline]
    pub fn room(&self, worker: WorkerIx) -> Bytes {
        self.member(worker).disk.room(self.account(worker).claimed)
    }

    /// The bytes that the worker has been promised beyond its capacity.
    pub fn overbooked(&self, worker: WorkerIx) -> Bytes {
        -self.member(worker).disk.left(self.account(worker).claimed).min(0)
    }

    pub fn footprint(&self, chunk: ChunkIx, worker: WorkerIx) -> Bytes {
        self.size(chunk) + self.member(worker).disk.overhead
    }

    #[inline]
    pub fn planned(&self, chunk: ChunkIx) -> impl Iterator<Item = ChunkCopy> + use<'a> {
        self.copies.planned(chunk)
    }

    #[inline]
    pub fn is_planned_on(&self, chunk: ChunkIx, worker: WorkerIx) -> bool {
        self.planned(chunk).any(|copy| copy.worker == worker)
    }

    /// The planned copies that no reservation pins.
    pub fn movable(&self, chunk: ChunkIx) -> impl Iterator<Item = ChunkCopy> + use<'a> {
        self.planned(chunk).filter(|copy| copy.intent != Intent::Reserved)
    }

    /// A planned copy on a worker that may not keep it.
    pub fn misplaced(&self, chunk: ChunkIx) -> Option<ChunkCopy> {
        self.planned(chunk).find(|copy| !self.member(copy.worker).may_keep(self.pool(chunk)))
    }

    /// The movable copy to unplan first.
    pub fn worst_planned(&self, chunk: ChunkIx) -> Option<ChunkCopy> {
        self.movable(chunk).max_by_key(|copy| {
            let (member, doubled) = (self.member(copy.worker), self.is_doubled(chunk, copy.worker));
            (
                !copy.state.is_confirmed(),
                copy.state == State::Stalled,
                !member.is_active(),
                doubled,
                member.score(self.hash(chunk)),
            )
        })
    }

    #[inline(always)]
    pub fn count(&self, Row { chunk, entry, copies }: Row) -> CopyCounts {
        let (pool, target) = (self.catalog.pool(entry.dataset), self.demand.targets().of(chunk));
        let mut counts = CopyCounts { target: target.into(), ..CopyCounts::default() };
        let mut has_stalled = false;
        for copy in copies {
            has_stalled |= copy.state == State::Stalled;
            if !copy.is_planned() {
                counts.outgoing += usize::from(copy.state.is_confirmed());
                continue;
            }
            let member = self.member(copy.worker);
            counts.planned += 1;
            counts.inactive += usize::from(!member.is_active());
            counts.away += usize::from(member.tier == Tier::Away);
            counts.unwell += usize::from(member.tier == Tier::Unwell);
            counts.unusable += usize::from(member.tier == Tier::Unusable);
            counts.confirmed += usize::from(copy.state.is_confirmed());
            counts.misplaced += usize::from(!member.may_keep(pool));
        }
        let mut wanted = usize::from(target.saturating_sub(self.constraints.presumed(chunk)));
        if self.constraints.is_paused() {
            let minimum = self.demand.want(chunk, entry).minimum;
            let has = (counts.confirmed + counts.outgoing).saturating_sub(counts.unusable);
            wanted = wanted.min(has.max(minimum.into()));
        }
        wanted = (wanted + counts.unusable).max(counts.for_one_replica());
        let mut possible = counts.inactive + self.roster.candidates(pool).workers.len();
        if let unwell @ 1.. = self.roster.last_resorts(pool).len() {
            let minimum = usize::from(self.demand.want(chunk, entry).minimum) + counts.unusable;
            let needed = minimum.max(counts.for_one_replica());
            possible = needed.min(possible + unwell).max(possible + counts.unwell);
        }
        if has_stalled {
            wanted += self.extra_tries(chunk, wanted);
        }
        CopyCounts { wanted: wanted.min(possible), ..counts }
    }

    /// How many copies the chunk gets beyond those `wanted`, to make up for its stalled fetches.
    /// A stalled move gets none while the old copy can stay: that would only cancel it.
    pub fn extra_tries(&self, chunk: ChunkIx, wanted: usize) -> usize {
        let stays = |copy: &&ChunkCopy| match copy.intent {
            Intent::Planned | Intent::Reserved => copy.state.is_confirmed(),
            _ => {
                copy.claims_room()
                    && copy.state == State::Held
                    && self.member(copy.worker).may_keep(self.pool(chunk))
            }
        };
        let stalled = self.planned(chunk).filter(|copy| copy.state == State::Stalled);
        let is_short = self.copies.of(chunk).iter().filter(stays).count() < wanted;
        if is_short { stalled.count().min(EXTRA_TRIES) } else { 0 }
    }

    /// Fills `zones` with the distinct zones of the planned ones among `copies`.
    #[inline]
    pub fn list_zones(&self, copies: &[ChunkCopy], zones: &mut Vec<Zone>) {
        zones.clear();
        for copy in copies.iter().filter(|copy| copy.is_planned()) {
            let zone = self.member(copy.worker).zone;
            if !zones.contains(&zone) {
                zones.push(zone);
            }
        }
    }

    /// Whether another planned copy is in the same zone as the one on `worker`.
    pub fn is_doubled(&self, chunk: ChunkIx, worker: WorkerIx) -> bool {
        let zone = |worker| self.member(worker).zone;
        self.planned(chunk).any(|copy| copy.worker != worker && zone(copy.worker) == zone(worker))
    }

    /// Once a chunk is in this many zones, its further copies go where its demand is.
    pub fn zones_needed(&self, chunk: ChunkIx) -> usize {
        match self.demand.origins().of(chunk) {
            [] => usize::MAX,
            _ => self.demand.policy().base(self.catalog.entry(chunk).dataset).into(),
        }
    }

    /// The zone in which each copy of the chunk would carry the most of its accesses, with one more.
    pub fn neediest_zone(&self, chunk: ChunkIx) -> Option<Zone> {
        let per_copy = |&&(zone, accesses): &&(Zone, f64)| {
            let copies = self.planned(chunk).filter(|copy| self.member(copy.worker).zone == zone);
            accesses / (copies.count() as f64 + 0.5)
        };
        let origins = self.demand.origins().of(chunk).iter();
        origins.max_by(|a, b| per_copy(a).total_cmp(&per_copy(b))).map(|&(zone, _)| zone)
    }

    /// Whether the chunk could be in more zones than it is. `zones` is scratch space.
    #[inline]
    pub fn is_crowded(&self, row: Row, counts: &CopyCounts, zones: &mut Vec<Zone>) -> bool {
        let candidates = self.roster.candidates(self.catalog.pool(row.entry.dataset));
        if candidates.zones.len() < 2 || counts.inactive > 0 {
            return false;
        }
        self.list_zones(row.copies, zones);
        zones.len() < counts.planned
            && candidates.zones_beyond(zones) > 0
            && zones.len() < self.zones_needed(row.chunk)
            && self.constraints.may_move(row.chunk)
    }
}
