//! Turns demand into the number of copies that each chunk should have.

use std::collections::BinaryHeap;

use super::{Bytes, Planner, demand::Evidence};
use crate::table::{ChunkIx, DatasetIx, Entry};

/// The part of one worker's fair load that a copy should carry.
const LOAD_PER_COPY: f64 = 0.03;
/// However large a chunk's share, each copy must be backed by this many accesses.
const ACCESSES_PER_COPY: f64 = 10.0;
/// A count falls once it is this many times what the high end of the estimate needs.
const SLACK: f64 = 3.0;
/// Between epochs, a count rises only if it is this many times too low.
const SURGE: f64 = 2.0;
const BISECTIONS: usize = 24;

/// Works out needs. It is made anew for each use, since it depends on the fleet.
pub struct Needs<'a> {
    planner: &'a Planner,
    /// By dataset, the workers that may hold its chunks. Those that are away count, so that a
    /// restart changes no need.
    workers: Vec<usize>,
    /// Below one when the budget can't cover every need.
    scale: f64,
}

impl Needs<'_> {
    /// The copies that `evidence` calls for, before rounding and limits.
    pub fn raw(&self, entry: &Entry, evidence: Evidence) -> f64 {
        let by_load = evidence.share() * self.workers[entry.dataset.index()] as f64 / LOAD_PER_COPY;
        by_load.min(evidence.accesses / ACCESSES_PER_COPY)
    }

    pub fn copies(&self, entry: &Entry, evidence: Evidence) -> u16 {
        let copies = self.raw(entry, evidence).min(self.workers[entry.dataset.index()] as f64);
        self.planner.policy.dataset(entry.dataset).clamp((copies * self.scale + 0.5) as u16)
    }

    fn of(&self, chunk: ChunkIx) -> u16 {
        self.copies(self.planner.table().entry(chunk), self.planner.demand.evidence(chunk))
    }

    /// Scales the needs of `hot` down together, until they fit what minimum copies leave.
    fn fit_budget(&mut self, hot: &[ChunkIx]) {
        let planner = self.planner;
        let minimum = |dataset| Bytes::from(planner.policy.dataset(dataset).min_replicas);
        let stocks = planner.ledger.stocks().iter().enumerate();
        let minimums = stocks.map(|(at, stock)| minimum(DatasetIx(at as u8)) * stock.bytes());
        let available = planner.budget() - minimums.sum::<Bytes>();
        let mut fits = |scale| {
            self.scale = scale;
            let extra = hot.iter().map(|&chunk| {
                let entry = planner.table().entry(chunk);
                (Bytes::from(self.of(chunk)) - minimum(entry.dataset)) * Bytes::from(entry.size)
            });
            extra.sum::<Bytes>() <= available
        };
        if fits(1.0) {
            return;
        }
        let (mut low, mut high) = (0.0, 1.0);
        for _ in 0..BISECTIONS {
            let middle = f64::midpoint(low, high);
            if fits(middle) { low = middle } else { high = middle }
        }
        self.scale = low;
    }

    /// The count that the chunk should have now, which within the confidence band is the one that
    /// it has.
    fn revised(&self, chunk: ChunkIx, may_fall: bool) -> u16 {
        let (entry, evidence) =
            (self.planner.table().entry(chunk), self.planner.demand.evidence(chunk));
        let base = self.planner.policy.base(entry.dataset);
        if self.copies(entry, evidence.low()) > entry.target {
            self.copies(entry, evidence)
        } else if may_fall && self.raw(entry, evidence.high()) * SLACK < entry.target.into() {
            self.copies(entry, evidence.high()).max(base).min(entry.target)
        } else {
            entry.target
        }
    }

    /// The coldest copies that aren't needed, as many as make up `bytes`. A chunk is named once
    /// for each copy that it gives.
    fn donors(&self, bytes: Bytes) -> Vec<ChunkIx> {
        let mut coldest = BinaryHeap::<(_, ChunkIx, Bytes)>::new();
        let mut found = 0;
        for (chunk, entry) in self.planner.table().catalog().filter(|(_, entry)| entry.size > 0) {
            let accesses = self.planner.demand.accesses(chunk);
            for remaining in (1..entry.target).rev() {
                let key = ((accesses / f64::from(remaining)).to_bits(), entry.hash);
                let is_colder = found < bytes || coldest.peek().is_some_and(|&(top, ..)| key < top);
                if !is_colder || remaining < self.of(chunk) {
                    break;
                }
                coldest.push((key, chunk, Bytes::from(entry.size)));
                found += Bytes::from(entry.size);
                while let Some(&(.., size)) = coldest.peek().filter(|top| found - top.2 >= bytes) {
                    found -= size;
                    coldest.pop();
                }
            }
        }
        coldest.into_iter().map(|(_, chunk, _)| chunk).collect()
    }
}

impl Planner {
    pub fn needs(&self) -> Needs<'_> {
        let workers = |dataset| {
            let pool = self.ledger.pool(DatasetIx(dataset as u8));
            self.roster.members().filter(|(_, member)| member.may_keep(pool)).count()
        };
        let workers = (0..self.policy.datasets.len()).map(workers).collect();
        Needs { planner: self, workers, scale: 1.0 }
    }

    /// Counts accesses, and notices a surge.
    pub fn observe(&mut self, accesses: &[(ChunkIx, u64)]) {
        let table = self.ledger.table();
        let counted = || accesses.iter().filter(|&&(c, n)| n > 0 && table.entry(c).in_catalog());
        for &(chunk, count) in counted() {
            self.demand.count(chunk, table.entry(chunk).dataset, count);
        }
        let (needs, workers) = (self.needs(), self.roster.members().count());
        let surging = counted().filter_map(|&(chunk, _)| {
            let (entry, recent) = (table.entry(chunk), self.demand.recent(chunk, workers).low());
            let outgrown = needs.raw(entry, recent) >= SURGE * f64::from(entry.target)
                && needs.copies(entry, recent) > entry.target;
            outgrown.then_some((chunk, recent.share()))
        });
        for (chunk, share) in surging.collect::<Vec<_>>() {
            self.demand.presume(chunk, share);
            self.agenda.rising.push(chunk);
        }
        self.demand.close_window_if_full(workers);
    }

    /// Gives chunks that have just been added the demand that their predecessors drew.
    pub fn expect_demand(&mut self, added: &[ChunkIx]) {
        for &chunk in added {
            self.demand.arrive(chunk, self.table().entry(chunk).dataset);
        }
        for &chunk in added {
            let share = self.demand.expected_share(self.table().entry(chunk).dataset);
            self.demand.presume(chunk, share);
        }
        let needs = self.needs();
        let rises =
            |chunk: &ChunkIx| needs.revised(*chunk, false) > self.table().entry(*chunk).target;
        let rising: Vec<_> = added.iter().copied().filter(rises).collect();
        self.agenda.rising.extend(rising);
    }

    /// Revises the counts of `rising`, or at the end of an epoch, with `None`, of every chunk.
    pub(super) fn recount(&mut self, rising: Option<Vec<ChunkIx>>) {
        let mut needs = self.needs();
        let hot = self.ledger.select(|chunk, entry| {
            entry.in_catalog()
                && (entry.target > self.policy.base(entry.dataset)
                    || (self.demand.accesses(chunk) > ACCESSES_PER_COPY
                        && needs.of(chunk) > self.policy.dataset(entry.dataset).min_replicas))
        });
        needs.fit_budget(&hot);
        let may_fall = rising.is_none();
        let listed =
            rising.unwrap_or(hot).into_iter().filter(|&c| self.table().entry(c).in_catalog());
        let revised: Vec<_> = listed.map(|chunk| (chunk, needs.revised(chunk, may_fall))).collect();
        let scale = needs.scale;
        for (chunk, target) in revised {
            self.retarget(chunk, target);
        }

        let spent: Bytes = self.ledger.stocks().iter().map(|stock| stock.target_bytes()).sum();
        if spent > self.budget() {
            for chunk in (Needs { scale, ..self.needs() }).donors(spent - self.budget()) {
                self.retarget(chunk, self.table().entry(chunk).target - 1);
            }
        }
    }

    pub(super) fn retarget(&mut self, chunk: ChunkIx, target: u16) {
        if target != self.table().entry(chunk).target {
            self.ledger.amend(chunk, |entry| entry.target = target);
            self.agenda.chunks.insert(chunk);
            self.agenda.recounted.insert(chunk);
            self.checkpoint_due = true;
        }
    }

    /// The bytes that all copies together may take.
    fn budget(&self) -> Bytes {
        let budgets =
            self.ledger.stocks().iter().zip(&self.policy.datasets).map(|(stock, dataset)| {
                // The whole part is kept exact, so that an even spread is never over the budget.
                let factor = self.policy.replication_factor.max(dataset.min_replicas.into());
                factor as Bytes * stock.bytes() + (factor.fract() * stock.bytes() as f64) as Bytes
            });
        budgets.sum()
    }
}
