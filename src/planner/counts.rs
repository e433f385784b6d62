//! Keeps the number of copies that each chunk should have in step with its demand, within the
//! budget.
//!
//! Only a [hot](super::needs::Needs::is_hot) chunk's count can have to change, and only accesses
//! make a chunk hot. So the planner lists them as it counts, and looks at no others.

use super::{Bytes, Planner, needs::ACCESSES_PER_COPY};
use crate::table::{ChunkIx, DatasetIx, Entry};

impl Planner {
    /// Counts accesses, and notices a surge.
    pub fn observe(&mut self, accesses: &[(ChunkIx, u64)]) {
        // Most chunks have too few accesses to back a single copy, and need no second look.
        let mut notable = Vec::new();
        self.demand.count(&self.accesses_to(accesses, Entry::in_catalog), |chunk, sum| {
            notable.extend((sum >= ACCESSES_PER_COPY).then_some(chunk));
        });
        let (needs, workers) = (self.needs(), self.roster.members().count());
        let (mut hot, mut surging) = (Vec::new(), Vec::new());
        for chunk in notable {
            let recent = self.demand.recent(chunk, workers).low();
            if needs.is_surge(self.table().entry(chunk), recent) {
                surging.push((chunk, recent.share()));
            } else if needs.is_hot(chunk) {
                hot.push(chunk);
            }
        }
        self.hot.extend(hot);
        for (chunk, share) in surging {
            self.demand.presume(chunk, share);
            self.hot.insert(chunk);
            self.agenda.rising.push(chunk);
        }
        self.demand.close_window_if_full(workers);
        if self.policy.has_on_demand() {
            self.observe_objects(accesses);
        }
    }

    /// The accesses to chunks of one kind, each with its dataset.
    pub(super) fn accesses_to(
        &self,
        accesses: &[(ChunkIx, u64)],
        is_of_kind: impl Fn(&Entry) -> bool,
    ) -> Vec<(ChunkIx, DatasetIx, u64)> {
        let mut kept = Vec::with_capacity(accesses.len());
        kept.extend(accesses.iter().filter_map(|&(chunk, count)| {
            let entry = self.table().entry(chunk);
            (count > 0 && is_of_kind(entry)).then_some((chunk, entry.dataset, count))
        }));
        kept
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
        let hot: Vec<_> = added.iter().copied().filter(|&chunk| needs.is_hot(chunk)).collect();
        let rises =
            |&chunk: &ChunkIx| needs.revised(chunk, false) > self.table().entry(chunk).target;
        let rising: Vec<_> = hot.iter().copied().filter(rises).collect();
        self.agenda.rising.extend(rising);
        self.hot.extend(hot);
    }

    /// Revises the counts of `rising`, or at the end of an epoch, with `None`, of every hot chunk.
    pub(super) fn recount(&mut self, rising: Option<Vec<ChunkIx>>) {
        let mut hot = std::mem::take(&mut self.hot);
        let mut needs = self.needs();
        hot.retain(|&chunk| needs.is_hot(chunk));
        needs.fit(hot.iter().copied(), self.budget() - self.minimum_bytes());
        let may_fall = rising.is_none();
        let listed = rising.unwrap_or_else(|| hot.iter().copied().collect());
        let listed = listed.into_iter().filter(|chunk| hot.contains(chunk));
        let revised: Vec<_> = listed.map(|chunk| (chunk, needs.revised(chunk, may_fall))).collect();
        let scale = needs.scale;
        self.hot = hot;
        for (chunk, target) in revised {
            self.retarget(chunk, target);
        }
        let spent: Bytes = self.ledger.stocks().iter().map(|stock| stock.target_bytes()).sum();
        self.reclaim(spent - self.budget(), scale);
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
        let stocks = self.ledger.stocks().iter().zip(&self.policy.datasets);
        let budgets = stocks.map(|(stock, dataset)| {
            // The whole part is kept exact, so that an even spread is never over the budget.
            let factor = self.policy.replication_factor.max(dataset.min_replicas.into());
            factor as Bytes * stock.bytes() + (factor.fract() * stock.bytes() as f64) as Bytes
        });
        budgets.sum()
    }

    fn minimum_bytes(&self) -> Bytes {
        let stocks = self.ledger.stocks().iter().zip(&self.policy.datasets);
        stocks.map(|(stock, dataset)| Bytes::from(dataset.min_replicas) * stock.bytes()).sum()
    }
}
