//! The two optional moves: into a zone that a chunk isn't in, and onto a worker that is short of
//! its share.

use std::{cell::LazyCell, collections::BTreeSet};

use super::{
    Bytes, Planner, Reason, Shares,
    choice::Chooser,
    policy::PoolIx,
    roster::{Field, Standing},
};
use crate::{
    rendezvous::Ranking,
    table::{ChunkCopy, ChunkIx, Intent, Row, WorkerIx},
};

/// A worker's last pull may take it this far over its share, so a join stays within 1.05 times
/// the bytes that it must move.
const OVERSHOOT: f64 = 1.04;
/// A worker with this many failed fetches is given nothing optional.
const FAILURES_TOLERATED: u32 = 16;
/// Chance alone leaves a worker this many standard deviations short, now and then.
const CHANCE: f64 = 3.0;

impl Planner {
    pub(super) fn spread_over_zones(&mut self, mut crowded: Vec<ChunkIx>) {
        crowded.sort_by_cached_key(|&chunk| self.table().entry(chunk).hash);
        let sizes = crowded.iter().map(|&chunk| self.table().entry(chunk).size);
        let (mut chooser, mut zones) = (Chooser::new(sizes.min().unwrap_or(0).into()), Vec::new());
        for chunk in crowded {
            let hash = self.table().entry(chunk).hash;
            loop {
                self.cover(self.table().copies(chunk), &mut zones);
                let doubled = self.movable(chunk).filter(|c| self.is_doubled(chunk, c.worker));
                let worst = doubled.max_by_key(|copy| self.roster.member(copy.worker).score(hash));
                let has_new_zone = self.roster.field(self.pool_of(chunk)).zones_beyond(&zones) > 0;
                let Some(from) = worst.filter(|_| has_new_zone) else { break };
                let choice = chooser.choose(self, chunk, |worker| self.room(worker));
                match choice.filter(|c| !zones.contains(&self.roster.member(c.worker).zone)) {
                    Some(choice) => self.move_copy(chunk, from, choice.worker, Reason::Zones),
                    None => break self.unfinished = true,
                }
            }
        }
    }

    /// Notes the workers that are further below their share than chance explains: one that was
    /// away during an import, say, or whose join a restart cut short.
    pub(super) fn find_owed(&mut self) {
        let mean_size = self.ledger.catalog_bytes() as f64 / self.ledger.catalog_chunks() as f64;
        for pool in self.pools() {
            let (shares, typical_size) = (self.shares(pool), LazyCell::new(|| self.typical_size()));
            let is_owed = |&worker: &WorkerIx| {
                let fair = shares.fair(worker) as f64;
                let short = fair - self.account(worker).planned_in(pool) as f64;
                let chance =
                    |size: f64| fair * self.policy.imbalance + CHANCE * (fair * size).sqrt();
                // The mean is the lower of the two sizes, and takes no scan.
                short > chance(mean_size) && short > chance(*typical_size).min(fair / 2.0)
            };
            let owed: Vec<_> =
                self.roster.field(pool).workers.iter().copied().filter(is_owed).collect();
            self.owed.extend(owed);
        }
    }

    /// The mean size of the chunk that a byte is in, which is what the spread of loads follows.
    fn typical_size(&self) -> f64 {
        let squares = self.table().catalog().map(|(_, entry)| u128::from(entry.size).pow(2));
        squares.fold(0, u128::saturating_add) as f64 / self.ledger.catalog_bytes() as f64
    }

    /// Lets each of `owed` take, up to its share, copies whose holders it outranks.
    pub(super) fn pull(&mut self, pool: PoolIx, owed: &BTreeSet<WorkerIx>) {
        let shares = self.shares(pool);
        let takers = owed.iter().copied().filter(|&worker| {
            let member = self.roster.member(worker);
            member.may_take(pool)
                && member.failures < FAILURES_TOLERATED
                && self.account(worker).planned_in(pool) < shares.fair(worker)
        });
        let takers = self.roster.field_of(takers.collect());
        if takers.workers.is_empty() {
            return;
        }
        let mut offers = self.ledger.select_rows(|ranking, row| {
            row.entry.in_catalog()
                && self.ledger.pool(row.entry.dataset) == pool
                && self.find_swap(row, &takers, ranking, |_| true, |_| true).is_some()
                && self.may_move(row.chunk)
        });
        offers.sort_by_cached_key(|&chunk| self.table().entry(chunk).hash);

        let mut ranking = Ranking::default();
        for only_from_the_rich in [true, false] {
            for &chunk in &offers {
                let size = Bytes::from(self.table().entry(chunk).size);
                while let Some((from, to)) = self.find_swap(
                    self.table().row(chunk),
                    &takers,
                    &mut ranking,
                    |giver| {
                        takers.workers.binary_search(&giver).is_err()
                            && (!only_from_the_rich
                                || self.account(giver).planned_in(pool) > shares.fair(giver))
                    },
                    |taker| self.wants_more(taker, pool, &shares, size),
                ) {
                    self.move_copy(chunk, from, to, Reason::Rebalance);
                }
            }
        }
    }

    fn wants_more(&self, worker: WorkerIx, pool: PoolIx, shares: &Shares, size: Bytes) -> bool {
        let (planned, fair) = (self.account(worker).planned_in(pool), shares.fair(worker));
        planned < fair
            && (planned + size) as f64 <= fair as f64 * OVERSHOOT
            && size <= self.room(worker)
    }

    /// The best-ranked of `takers` that outranks a holder which it can replace without costing
    /// the chunk a zone, and the worst-ranked such holder.
    #[inline]
    fn find_swap(
        &self,
        Row { chunk, entry, copies }: Row,
        takers: &Field,
        ranking: &mut Ranking,
        gives: impl Fn(WorkerIx) -> bool,
        takes: impl Fn(WorkerIx) -> bool,
    ) -> Option<(ChunkCopy, WorkerIx)> {
        let hash = entry.hash;
        let member = |worker| self.roster.member(worker);
        let givers = || {
            let active = |copy: &ChunkCopy| member(copy.worker).standing == Standing::Active;
            let movable = copies.iter().copied().filter(|copy| copy.intent == Intent::Planned);
            let copies = movable.filter(active).filter(|copy| gives(copy.worker));
            copies.map(|copy| (member(copy.worker).score(hash), copy))
        };
        let worst = givers().map(|(score, _)| score).max()?;
        // One join is the usual case, and needs no ranking to be ruled out.
        if let [only] = takers.workers[..]
            && member(only).score(hash) > worst
        {
            return None;
        }
        let ranked = takers.ranker.rank(hash, 1, ranking).map(|w| (member(w).score(hash), w));
        ranked.take_while(|&(score, _)| score < worst).find_map(|(score, taker)| {
            if !takes(taker) || self.planned(chunk).any(|copy| copy.worker == taker) {
                return None;
            }
            let keeps_zones = |giver| {
                member(giver).zone == member(taker).zone
                    || !self.is_doubled(chunk, taker)
                    || self.is_doubled(chunk, giver)
            };
            let outranked = givers().filter(|(its, copy)| score < *its && keeps_zones(copy.worker));
            outranked.max_by_key(|&(score, _)| score).map(|(_, copy)| (copy, taker))
        })
    }

    /// Whether optional moves may touch the chunk.
    pub(super) fn may_move(&self, chunk: ChunkIx) -> bool {
        !self.paused && self.presumed(chunk) == 0 && !self.avoided.contains_key(&chunk)
    }

    fn move_copy(&mut self, chunk: ChunkIx, from: ChunkCopy, to: WorkerIx, reason: Reason) {
        self.plan_copy(chunk, to, reason);
        self.unplan(chunk, from, Intent::Surplus, reason);
    }
}
