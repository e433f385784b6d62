//! What one router has routed, counted in atomics.

use std::sync::atomic::Ordering;

use super::{
    contradicted::Contradicted, counters::Counters, shuffle::Loads, spares::Probes,
    unlisted::Unlisted,
};
use crate::table::{ChunkIx, Table, WorkerIx};

/// A chunk's counter has its accesses in the low bits, and above them the low bits of how often its
/// index has been reused. So accesses to a chunk that has gone are never taken for those of its successor.
const COUNT_BITS: u32 = 52;
pub const MAX_ACCESSES: u64 = (1 << COUNT_BITS) - 1;

/// Accesses that have been taken from the counters.
pub struct Accesses(Vec<(ChunkIx, u64)>);

impl Accesses {
    /// Those to the chunks that `table` still has, in order of index. It must be no older than the
    /// tables that they were counted by.
    pub fn resolve(mut self, table: &Table) -> Vec<(ChunkIx, u64)> {
        self.0.retain_mut(|(chunk, counter)| {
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
    /// Accesses to on-demand objects that aren't in the table.
    pub unlisted: Unlisted,
    pub probes: Probes,
    pub contradicted: Contradicted,
    /// Unlike `loads`, these are never forgotten, only taken.
    choices: Counters,
    pub(super) loads: Loads,
}

impl Traffic {
    /// Counts accesses to a chunk of `table`, up to [`MAX_ACCESSES`].
    #[inline]
    pub fn count(&self, table: &Table, chunk: ChunkIx, accesses: u64) {
        let reuses = reuses(table, chunk);
        self.accesses.update(chunk.index(), |counter| {
            let earlier = match reuses.wrapping_sub(counter & !MAX_ACCESSES).cast_signed() {
                0 => counter & MAX_ACCESSES,
                // The caller's table is out of date, and the index is another chunk's by now.
                ..0 if counter != 0 => return counter,
                _ => 0,
            };
            reuses | earlier.saturating_add(accesses).min(MAX_ACCESSES)
        });
    }

    /// Draws the chunk's counter into the CPU's cache.
    #[inline]
    pub fn preload(&self, chunk: ChunkIx) {
        std::hint::black_box(self.accesses.at(chunk.index()).load(Ordering::Relaxed));
    }

    /// Takes the accesses that were counted since the last call.
    pub fn take_accesses(&self) -> Accesses {
        let mut taken = Vec::new();
        self.accesses.drain(|index, count| taken.push((ChunkIx(index as u32), count)));
        Accesses(taken)
    }

    /// Counts times that the worker was the first choice.
    pub fn count_choices(&self, worker: WorkerIx, choices: u64) {
        self.choices.update(worker.index(), |count| count.saturating_add(choices));
    }

    /// Takes the first choices that were counted since the last call.
    pub fn take_choices(&self) -> Vec<(WorkerIx, u64)> {
        let mut taken = Vec::new();
        self.choices.drain(|index, count| taken.push((WorkerIx(index as u16), count)));
        taken
    }
}
