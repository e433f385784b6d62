//! Places the copies that are outside the catalog's balance: those that hot on-demand objects
//! earn, and those that reservations pin.
//!
//! Both take only free room, and at most a share of each disk. They follow plain rendezvous order,
//! because that is where an object has been read through, and so where it probably is already.

use super::{
    Bytes, Planner, Reason,
    policy::PoolIx,
    roster::{Standing, Zone},
};
use crate::{
    rendezvous::Ranking,
    table::{ChunkCopy, ChunkIx, Intent, State, WorkerIx},
};

/// The part of a disk that the hot set may take. The rest of its free room is for spares.
const HOT_SHARE: f64 = 0.25;

/// What a reserved copy is wanted of. It needn't be in the table yet.
#[derive(Clone, Copy)]
pub struct Subject {
    pub chunk: Option<ChunkIx>,
    pub hash: u64,
    pub pool: PoolIx,
    pub size: u64,
}

/// What open bids hold of one worker.
#[derive(Clone, Copy, Default)]
pub struct Promised {
    /// Of its share for reservations.
    pub share: Bytes,
    /// Of its free room: what it would have to download.
    pub download: Bytes,
}

impl Planner {
    pub fn subject(&self, chunk: ChunkIx) -> Subject {
        let entry = self.table().entry(chunk);
        Subject {
            chunk: Some(chunk),
            hash: entry.hash,
            pool: self.pool_of(chunk),
            size: entry.size,
        }
    }

    /// The best worker in `zone` for a reserved copy: one that has the copy or will, or else
    /// `preferred`, or else the best-ranked.
    pub fn site(
        &self,
        subject: Subject,
        zone: Option<Zone>,
        preferred: Option<WorkerIx>,
        promised: impl Fn(WorkerIx) -> Promised,
        ranking: &mut Ranking,
    ) -> Option<WorkerIx> {
        let copies = subject.chunk.map_or(&[][..], |chunk| self.table().copies(chunk));
        let fits = |&worker: &WorkerIx| {
            let (member, copy) =
                (self.roster.member(worker), copies.iter().find(|c| c.worker == worker));
            if zone.is_some_and(|zone| zone != member.zone) {
                return false;
            }
            if copy.is_some_and(|copy| copy.intent == Intent::Reserved) {
                return member.may_keep(subject.pool) && member.standing != Standing::Away;
            }
            let (promised, size) = (promised(worker), Bytes::from(subject.size));
            let share = member.capacity as f64 * self.policy.reserved_share;
            member.may_take(subject.pool)
                && (self.account(worker).reserved + promised.share + size) as f64 <= share
                && match copy {
                    Some(copy) if copy.is_planned() => true,
                    // An overfull worker would only have it taken out of the plan again.
                    Some(copy) if copy.claims_room() => self.room(worker) >= 0,
                    _ => promised.download + size <= self.room(worker),
                }
        };
        let holders =
            copies.iter().filter(|copy| copy.state != State::Dropping && fits(&copy.worker));
        let holder = holders.min_by_key(|copy| {
            let score = self.roster.member(copy.worker).score(subject.hash);
            let is_preferred = Some(copy.worker) == preferred;
            (copy.intent != Intent::Reserved, !is_preferred, !copy.state.is_confirmed(), score)
        });
        let holder = holder.map(|copy| copy.worker).or(preferred.filter(fits));
        holder.or_else(|| self.first_ranked(subject, fits, ranking))
    }

    /// Makes the copies on `workers`, and no others, the chunk's reserved ones.
    pub fn pin(&mut self, chunk: ChunkIx, workers: &[WorkerIx]) {
        let pinned = |planner: &Self, worker| {
            planner.table().copy(chunk, worker).is_some_and(|copy| copy.intent == Intent::Reserved)
        };
        let mut changed = false;
        for &worker in workers {
            if !pinned(self, worker) {
                self.plan_copy(chunk, worker, Reason::Reservation);
                self.set_intent(chunk, worker, Intent::Reserved);
                changed = true;
            }
        }
        for at in 0..self.table().copies(chunk).len() {
            let worker = self.table().copies(chunk)[at].worker;
            if pinned(self, worker) && !workers.contains(&worker) {
                self.set_intent(chunk, worker, Intent::Planned);
                changed = true;
            }
        }
        if changed && self.table().entry(chunk).in_catalog() {
            self.reconsider(chunk);
        }
    }

    /// Gives an on-demand object the copies that it has earned, as far as there is room, and takes
    /// away those that it hasn't. Reserved copies count towards them.
    pub fn place_earned(&mut self, chunk: ChunkIx, ranking: &mut Ranking) {
        let (subject, target) =
            (self.subject(chunk), usize::from(self.table().entry(chunk).target));
        loop {
            let misplaced =
                |copy: &ChunkCopy| !self.roster.member(copy.worker).may_keep(subject.pool);
            let excess = (self.planned(chunk).count() > target).then(|| self.worst_planned(chunk));
            let Some(copy) = self.planned(chunk).find(misplaced).or(excess.flatten()) else {
                break;
            };
            self.unplan(chunk, copy, Intent::Surplus, Reason::Cache);
        }
        while self.planned(chunk).count() < target && !self.paused {
            let fits = |&worker: &WorkerIx| {
                let size = Bytes::from(subject.size);
                let share = self.roster.member(worker).capacity as f64 * HOT_SHARE;
                self.planned(chunk).all(|copy| copy.worker != worker)
                    && (self.account(worker).earned + size) as f64 <= share
                    && size <= self.room(worker)
            };
            let Some(worker) = self.first_ranked(subject, fits, ranking) else { break };
            self.plan_copy(chunk, worker, Reason::Cache);
        }
    }

    /// A worker that has failed to fetch the chunk comes only after all that haven't.
    fn first_ranked(
        &self,
        subject: Subject,
        fits: impl Fn(&WorkerIx) -> bool,
        ranking: &mut Ranking,
    ) -> Option<WorkerIx> {
        let avoided = subject.chunk.and_then(|chunk| self.avoided.get(&chunk));
        let avoided = avoided.map_or(&[][..], Vec::as_slice);
        let field = self.roster.field(subject.pool);
        let mut ranked = field.ranker.rank(subject.hash, 1, ranking);
        let fresh = ranked.find(|worker| !avoided.contains(worker) && fits(worker));
        fresh.or_else(|| avoided.iter().copied().find(|w| field.workers.contains(w) && fits(w)))
    }

    fn set_intent(&mut self, chunk: ChunkIx, worker: WorkerIx, intent: Intent) {
        if let Some(copy) = self.table().copy(chunk, worker) {
            // It may belong in another line for the fetch window now.
            let state = if copy.state.is_on_disk() { copy.state } else { State::Absent };
            self.ledger.put(chunk, ChunkCopy { worker, intent, state });
            self.ledger.touched.insert(chunk);
        }
    }
}
