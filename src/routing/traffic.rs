//! What one router has routed, counted in atomics.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::{
    Notices,
    cost::Usage,
    counters::{Counters, Pair},
    outcomes::Outcomes,
    shuffle::Shuffle,
    spares::Probes,
    totals::SharedTotals,
    unlisted::Unlisted,
    zone_counts::ZoneCounts,
};
use crate::{
    api::SourceChange,
    routing::table::{ChunkIx, Table, WorkerIx},
};

/// A chunk's counter has its accesses in the low bits, and above them the low bits of how often its
/// index has been reused. So accesses to a chunk that has gone are never taken for those of its successor.
const COUNT_BITS: u32 = 52;
pub const MAX_ACCESSES: u64 = (1 << COUNT_BITS) - 1;

/// Accesses that have been taken from the counters.
pub struct Accesses(Vec<(ChunkIx, Usage)>);

impl Accesses {
    /// Those to the chunks that `table` still has, in order of index. It must be no older than the
    /// tables that they were counted by.
    pub fn resolve(mut self, table: &Table) -> Vec<(ChunkIx, Usage)> {
        self.0.retain_mut(|(chunk, Usage { queries: counter, .. })| {
            *counter ^= reuses(table, *chunk);
            *counter <= MAX_ACCESSES
        });
        self.0
    }
}

#[inline]
fn reuses(table: &Table, chunk: ChunkIx) -> u64 {
    u64::from(table.entry(chunk).reuses) << COUNT_BITS
}

/// What one router has routed: accesses by chunk, and recent first choices by worker.
#[derive(Default)]
pub struct Traffic {
    accesses: Counters,
    access_costs: Costs,
    /// How many chunks the last [`Accesses`] had, and so about how many the next will.
    last_taken: AtomicUsize,
    pub zone_counts: ZoneCounts,
    /// Accesses to on-demand objects that aren't in the table.
    pub unlisted: Unlisted,
    pub probes: Probes,
    /// These two are by worker ID.
    pub contradicted: Notices<()>,
    pub unconfirmed: Notices<()>,
    pub source_changes: Notices<SourceChange>,
    pub outcomes: Outcomes,
    /// What routers have served from the source, past every worker.
    pub source_reads: SharedTotals,
    /// Unlike the shuffle's leads, these are never forgotten, only taken.
    choices: Counters,
    choice_costs: Costs,
    pub shuffle: Shuffle,
}

impl Traffic {
    /// Counts accesses to a chunk of `table`, up to [`MAX_ACCESSES`].
    #[inline]
    pub fn count(&self, table: &Table, chunk: ChunkIx, usage: Usage) {
        let reuses = reuses(table, chunk);
        self.access_costs.add(chunk.index(), usage);
        self.accesses.update(chunk.index(), |counter| {
            let earlier = match reuses.wrapping_sub(counter & !MAX_ACCESSES).cast_signed() {
                0 => counter & MAX_ACCESSES,
                // The caller's table is out of date, and the index is another chunk's by now.
                ..0 if counter != 0 => return counter,
                _ => 0,
            };
            reuses | earlier.saturating_add(usage.queries).min(MAX_ACCESSES)
        });
    }

    /// Draws the chunk's counter into the CPU's cache.
    #[inline]
    pub fn preload(&self, chunk: ChunkIx) {
        std::hint::black_box(self.accesses.at(chunk.index()).load(Ordering::Relaxed));
    }

    /// Takes the accesses that were counted since the last call.
    pub fn take_accesses(&self) -> Accesses {
        let mut taken = Vec::with_capacity(self.last_taken.load(Ordering::Relaxed) / 8 * 9);
        self.accesses.drain(|index, counter| {
            let usage = self.access_costs.take(index, counter & MAX_ACCESSES);
            taken.push((ChunkIx(index as u32), Usage { queries: counter, ..usage }));
        });
        self.last_taken.store(taken.len(), Ordering::Relaxed);
        Accesses(taken)
    }

    /// Counts times that the worker was the first choice.
    #[inline]
    pub fn count_choices(&self, worker: WorkerIx, usage: Usage) {
        self.choice_costs.add(worker.index(), usage);
        self.choices.update(worker.index(), |count| count.saturating_add(usage.queries));
    }

    /// Takes the first choices that were counted since the last call.
    pub fn take_choices(&self) -> Vec<(WorkerIx, Usage)> {
        let mut taken = Vec::new();
        self.choices.drain(|index, count| {
            taken.push((WorkerIx(index as u16), self.choice_costs.take(index, count)));
        });
        taken
    }
}

/// Beside each count of queries, how many had a cost and its sum. Without costs it takes no memory.
#[derive(Default)]
struct Costs(Counters);

impl Costs {
    #[inline]
    fn add(&self, index: usize, usage: Usage) {
        if usage.priced > 0 {
            self.0.at(index).update(Ordering::Relaxed, Ordering::Relaxed, |bits| {
                let Pair(priced, cost) = bits.into();
                let priced = priced.saturating_add(usage.priced.try_into().unwrap_or(u32::MAX));
                Pair(priced, (cost + usage.cost as f32).min(f32::MAX)).into()
            });
        }
    }

    /// A cost is added just before its query is counted, so there may be more of them than `queries`.
    #[inline]
    fn take(&self, index: usize, queries: u64) -> Usage {
        let Pair(priced, cost) = self.0.take(index).into();
        let (priced, cost) = (u64::from(priced), f64::from(cost));
        match priced > queries {
            true => Usage::new(queries, Some(cost * queries as f64 / priced as f64)),
            false => Usage { queries, priced, cost },
        }
    }
}
