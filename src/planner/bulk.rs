//! Places many copies at once, on every core.
//!
//! Each chunk first picks the workers that it would have if none were ever full. Those picks don't
//! depend on each other, so they are made in parallel. Most workers can take all that they get.
//! Only the picks on the few that can't are admitted one by one, in order of hash, which is what
//! makes the result independent of thread count and input order.

use rayon::prelude::*;

use super::{
    Bytes, Planner, Shares,
    policy::PoolIx,
    review::Need,
    roster::{Field, Zone},
};
use crate::{
    rendezvous::Ranking,
    table::{ChunkCopy, State, WorkerIx},
};

const NEEDS_PER_TASK: usize = 2048;
/// Above this part of the free room, the order in which copies are placed begins to matter.
const ROOMY: f64 = 0.9;

impl Planner {
    /// Meets what it can of `needs`, which are all of `pool`, and returns the rest.
    pub(super) fn place_in_bulk(&mut self, pool: PoolIx, needs: Vec<Need>) -> Vec<Need> {
        let field = self.roster.field(pool).clone();
        let size = |need: &Need| Bytes::from(self.table().entry(need.chunk).size);
        let wanted: Bytes = needs.iter().map(|need| size(need) * Bytes::from(need.copies)).sum();
        let room: Bytes = field.workers.iter().map(|&worker| self.room(worker).max(0)).sum();
        if needs.is_empty() || wanted as f64 > ROOMY * room as f64 {
            return needs;
        }

        let picks: Vec<_> =
            needs.par_chunks(NEEDS_PER_TASK).map(|needs| self.pick(&field, needs)).collect();
        let picks = || {
            needs.chunks(NEEDS_PER_TASK).zip(&picks).flat_map(|(needs, picks)| {
                needs.iter().scan(picks.as_slice(), |rest, need| {
                    Some((*need, rest.split_off(..usize::from(need.copies))?))
                })
            })
        };
        let shares = self.shares(pool);
        let contended = self.contended(pool, &shares, picks());

        let mut disputed = Vec::new();
        for (need, workers) in picks() {
            let entry = *self.table().entry(need.chunk);
            // A copy on its way out may be on a picked worker, and then isn't simply appended.
            let is_plain = self.table().copies(need.chunk).iter().all(|copy| copy.is_planned())
                && !self.avoided.contains_key(&need.chunk);
            let is_sure = |worker: &&WorkerIx| is_plain && !contended[worker.index()];
            let sure = workers.iter().filter(is_sure);
            self.report.count_fetches(need.reason, sure.clone().count() as u64, entry.size);
            self.ledger.append(need.chunk, sure.map(|&w| ChunkCopy::planned(w, State::Absent)));
            self.ledger.touched.insert(need.chunk);
            disputed.extend(workers.iter().filter(|w| !is_sure(w)).map(|&w| (entry.hash, w, need)));
        }

        disputed.sort_unstable_by_key(|&(hash, ..)| hash);
        let mut left = Vec::new();
        for (_, worker, need) in disputed {
            if self.room(worker) >= self.table().entry(need.chunk).size.into()
                && self.account(worker).planned_in(pool) <= shares.bound(worker)
                && !self.avoided.contains_key(&need.chunk)
            {
                self.plan_copy(need.chunk, worker, need.reason);
            } else {
                left.push(need);
            }
        }
        left
    }

    /// The best-ranked workers for each need in turn, in as many zones as can be.
    fn pick(&self, field: &Field, needs: &[Need]) -> Vec<WorkerIx> {
        let (mut ranking, mut zones) = (Ranking::default(), Vec::<Zone>::new());
        let mut picks = Vec::with_capacity(needs.iter().map(|n| usize::from(n.copies)).sum());
        for need in needs {
            let copies = usize::from(need.copies);
            let held = self.table().copies(need.chunk);
            self.cover(need.chunk, &mut zones);
            let new_zones = field.zones_beyond(&zones).min(copies);
            let mut doubles = copies - new_zones;
            // Finding the last zones takes a few more workers than there are copies.
            let expected = held.len() + copies.max(2 * new_zones - new_zones.min(1));
            let ranked =
                field.ranker.rank(self.table().entry(need.chunk).hash, expected, &mut ranking);
            let taken = ranked.filter(|&worker| {
                let zone = self.roster.member(worker).zone;
                if !zones.contains(&zone) {
                    zones.push(zone);
                    return true;
                }
                let holds = |copy: &ChunkCopy| copy.worker == worker && copy.is_planned();
                let takes = doubles > 0 && !held.iter().any(holds);
                doubles -= usize::from(takes);
                takes
            });
            picks.extend(taken.take(copies));
        }
        picks
    }

    /// By worker, whether its picks together would take it over its bound or its capacity.
    fn contended<'a>(
        &self,
        pool: PoolIx,
        shares: &Shares,
        picks: impl Iterator<Item = (Need, &'a [WorkerIx])>,
    ) -> Vec<bool> {
        let mut incoming: Vec<Bytes> = vec![0; self.roster.slots()];
        for (need, workers) in picks {
            let size = Bytes::from(self.table().entry(need.chunk).size);
            workers.iter().for_each(|worker| incoming[worker.index()] += size);
        }
        let overfull = |(at, bytes)| {
            let worker = WorkerIx(at as u16);
            let below_bound = shares.bound(worker) - self.account(worker).planned_in(pool);
            bytes > below_bound.min(self.room(worker))
        };
        incoming.into_iter().enumerate().map(overfull).collect()
    }
}
