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
    table::{ChunkCopy, Row, WorkerIx},
};

const NEEDS_PER_TASK: usize = 2048;
/// Above this part of the free room, the order in which copies are placed begins to matter.
const ROOMY: f64 = 0.9;

/// The picks for a run of needs.
struct Batch<'a> {
    needs: &'a [Need],
    /// For each need in turn, as many as it has copies.
    workers: Vec<WorkerIx>,
}

impl Batch<'_> {
    fn picks(&self) -> impl Iterator<Item = (Need, &[WorkerIx])> {
        self.needs.iter().scan(self.workers.as_slice(), |rest, need| {
            Some((*need, rest.split_off(..usize::from(need.copies))?))
        })
    }
}

/// A pick that has to wait its turn, with the chunk's hash.
type Disputed = (u64, WorkerIx, Need);

impl Planner {
    /// Meets what it can of `needs`, which are all of `pool` and in order of index, and returns
    /// the rest.
    pub(super) fn place_in_bulk(&mut self, pool: PoolIx, needs: Vec<Need>) -> Vec<Need> {
        let field = self.roster.field(pool).clone();
        let size = |need: &Need| Bytes::from(self.table().entry(need.chunk).size);
        let bytes =
            |needs: &[Need]| needs.iter().map(|n| size(n) * Bytes::from(n.copies)).sum::<Bytes>();
        let wanted: Bytes = needs.par_chunks(NEEDS_PER_TASK).map(bytes).sum();
        let room: Bytes = field.workers.iter().map(|&worker| self.room(worker).max(0)).sum();
        if needs.is_empty() || wanted as f64 > ROOMY * room as f64 {
            return needs;
        }

        let batches: Vec<_> =
            needs.par_chunks(NEEDS_PER_TASK).map(|needs| self.pick(&field, needs)).collect();
        let shares = self.shares(pool);
        let contended = self.contended(pool, &shares, &batches);
        let mut disputed = Vec::new();
        for batch in batches {
            self.admit_undisputed(&batch, &contended, &mut disputed);
        }

        disputed.par_sort_unstable_by_key(|&(hash, ..)| hash);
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

    /// The best-ranked workers for each need, in as many zones as can be.
    fn pick<'a>(&self, field: &Field, needs: &'a [Need]) -> Batch<'a> {
        let (mut ranking, mut zones) = (Ranking::default(), Vec::<Zone>::new());
        let mut workers = Vec::with_capacity(needs.iter().map(|n| usize::from(n.copies)).sum());
        for need in needs {
            let Row { entry, copies: held, .. } = self.table().row(need.chunk);
            if held.is_empty()
                && let Some(leaders) =
                    field.zone_leaders(entry.hash, need.copies.into(), &mut ranking)
            {
                workers.extend(leaders);
                continue;
            }
            self.cover(held, &mut zones);
            let mut lacking = usize::from(need.copies);
            let new_zones = field.zones_beyond(&zones).min(lacking);
            let mut doubles = lacking - new_zones;
            // Finding the last zones takes a few more workers than there are copies.
            let expected = held.len() + lacking.max((2 * new_zones).saturating_sub(1));
            for worker in field.ranker.rank(entry.hash, expected, &mut ranking) {
                let zone = self.roster.member(worker).zone;
                let holds = |copy: &ChunkCopy| copy.worker == worker && copy.is_planned();
                if zones.iter().all(|&covered| covered != zone) {
                    zones.push(zone);
                } else if doubles > 0 && !held.iter().any(holds) {
                    doubles -= 1;
                } else {
                    continue;
                }
                workers.push(worker);
                lacking -= 1;
                if lacking == 0 {
                    break;
                }
            }
        }
        Batch { needs, workers }
    }

    /// By worker, whether its picks together would take it over its bound or its capacity.
    fn contended(&self, pool: PoolIx, shares: &Shares, batches: &[Batch]) -> Vec<bool> {
        let nothing = || vec![0; self.roster.slots()];
        let sums = batches.par_iter().fold(nothing, |mut sums, batch| {
            for (need, workers) in batch.picks() {
                let size = Bytes::from(self.table().entry(need.chunk).size);
                workers.iter().for_each(|worker| sums[worker.index()] += size);
            }
            sums
        });
        let incoming = sums.reduce(nothing, |a, b| a.iter().zip(b).map(|(a, b)| a + b).collect());
        let overfull = |(at, bytes): (usize, Bytes)| {
            let worker = WorkerIx(at as u16);
            let below_bound = shares.bound(worker) - self.account(worker).planned_in(pool);
            bytes > below_bound.min(self.room(worker))
        };
        incoming.into_iter().enumerate().map(overfull).collect()
    }

    fn admit_undisputed(
        &mut self,
        batch: &Batch,
        contended: &[bool],
        disputed: &mut Vec<Disputed>,
    ) {
        let mut chunks = Vec::with_capacity(batch.needs.len());
        let mut admitted = Vec::with_capacity(batch.workers.len());
        for (need, workers) in batch.picks() {
            let Row { entry, copies, .. } = self.ledger.table().row(need.chunk);
            // A copy on its way out may be on a picked worker, and then isn't simply added.
            let is_plain = copies.iter().all(|copy| copy.is_planned())
                && !self.avoided.contains_key(&need.chunk);
            let first = admitted.len();
            for &worker in workers {
                match is_plain && !contended[worker.index()] {
                    true => admitted.push(worker),
                    false => disputed.push((entry.hash, worker, need)),
                }
            }
            if admitted.len() > first {
                self.report.count_fetches(need.reason, (admitted.len() - first) as u64, entry.size);
                chunks.push((need.chunk, first..admitted.len()));
            }
        }
        self.ledger.plan_all(&chunks, &admitted);
    }
}
