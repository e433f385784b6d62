//! Compares workers' sums with what they are thought to hold.
//!
//! Each expected entry is subtracted from its worker's sums. A bucket that ends at zero *vouches for*
//! its entries. Each pass goes in index order, and serves all waiting workers.

use std::ops::Range;

use super::{copies::Copies, mismatches::Mismatches, recalled::Recalled};
use crate::{
    api::{Chunk, content::Content},
    routing::table::{ChunkIx, Intent, RUN, Sums, Term, WorkerIx},
    scheduler::core::catalog::Catalog,
};

/// One worker's part in a comparison.
pub struct Compared {
    pub worker: WorkerIx,
    /// The worker's cleared mark.
    pub cleared: u64,
    /// The worker's first sums since the scheduler started are compared with recalled copies.
    is_recalled: bool,
    pub remainder: Sums,
    /// Every bucket is zero, so none needs checking.
    agrees: bool,
    /// Chunks on record for the worker that the sums don't vouch for.
    pub doubted: Vec<ChunkIx>,
    /// Mismatches and evicted copies that are vouched for, to be handled as if listed.
    pub relisted: Vec<(ChunkIx, Chunk)>,
    pub spares: Vec<ChunkIx>,
}

pub struct Comparison {
    /// By worker index.
    workers: Vec<Option<Compared>>,
    /// The chunks with a recalled copy on any of `workers`.
    recalled: Vec<ChunkIx>,
}

/// Recalled copies that sums have vouched for.
#[derive(Default)]
pub struct Vouched {
    /// In order of index, each with its range of `workers`.
    pub chunks: Vec<(ChunkIx, Range<usize>)>,
    pub workers: Vec<WorkerIx>,
    /// The digests and versions that the sums prove, and the catalog lacks.
    pub proven: Vec<(ChunkIx, Chunk)>,
}

impl Compared {
    pub fn new(worker: WorkerIx, cleared: u64, is_recalled: bool, sums: Sums) -> Self {
        let (agrees, doubted, relisted, spares) = Default::default();
        Self { worker, cleared, is_recalled, remainder: sums, agrees, doubted, relisted, spares }
    }

    pub fn vouches_for(&self, catalog: &Catalog, chunk: ChunkIx) -> bool {
        self.agrees || self.remainder.is_spent(catalog.entry(chunk).hash)
    }

    /// A copy above the cleared mark needs proof, which only a listing gives.
    fn may_recall(&self, generation: u64) -> bool {
        self.is_recalled && generation <= self.cleared
    }
}

impl Comparison {
    pub fn new(
        catalog: &Catalog,
        (copies, mismatches, recalled): (&Copies, &Mismatches, &Recalled),
        spares: impl Iterator<Item = (ChunkIx, WorkerIx)>,
        waiting: Vec<Compared>,
    ) -> Self {
        let workers: Vec<_> = waiting.iter().map(|it| it.worker).collect();
        let slots = std::iter::repeat_with(|| None).take(copies.accounts().len());
        let mut comparison = Self { workers: slots.collect(), recalled: Vec::new() };
        for compared in waiting {
            let at = compared.worker.index();
            comparison.workers[at] = Some(compared);
        }
        let chunks = copies.chunks_on(catalog, &workers);
        comparison.take_out_copies(catalog, copies, &chunks);
        comparison.take_out_spares(catalog, copies, spares);
        comparison.take_out_recalled(catalog, recalled);
        comparison.take_out_and_judge_mismatches(catalog, copies, mismatches);
        comparison.judge_copies(catalog, copies, &chunks);
        comparison
    }

    /// The chunks to ask [`vouched`](Self::vouched) about.
    pub fn recalled(&self) -> &[ChunkIx] {
        &self.recalled
    }

    pub fn vouched(&self, catalog: &Catalog, recalled: &Recalled, chunks: &[ChunkIx]) -> Vouched {
        let mut vouched = Vouched::default();
        recalled.preload(catalog, chunks);
        for &chunk in chunks {
            let (first, generation) = (vouched.workers.len(), catalog.generation(chunk));
            let extra_content = recalled.extra_content(catalog, chunk);
            for worker in recalled.holders(chunk) {
                if let Some(it) = &self.workers[worker.index()]
                    && it.may_recall(generation)
                    && it.vouches_for(catalog, chunk)
                {
                    vouched.workers.push(it.worker);
                    if let Some(extra_content) = extra_content {
                        vouched
                            .proven
                            .push((chunk, it.remainder.proven(extra_content).to_chunk("")));
                    }
                }
            }
            if vouched.workers.len() > first {
                vouched.chunks.push((chunk, first..vouched.workers.len()));
            }
        }
        vouched
    }

    pub fn into_workers(self) -> impl Iterator<Item = Compared> {
        self.workers.into_iter().flatten()
    }

    fn take_out_copies(&mut self, catalog: &Catalog, copies: &Copies, chunks: &[ChunkIx]) {
        let mut terms = Vec::new();
        for run in chunks.chunks(RUN) {
            copies.preload(catalog, run);
            catalog.table().preload_notes(run);
            for &chunk in run {
                let (hash, content) = (catalog.entry(chunk).hash, catalog.content(chunk));
                for copy in copies.of(chunk).iter().filter(|copy| copy.state.is_confirmed()) {
                    if let Some(it) = &self.workers[copy.worker.index()] {
                        terms.push((it.worker, it.remainder.term(hash, &content, false)));
                    }
                }
            }
            subtract_all(&mut self.workers, &mut terms);
        }
    }

    fn take_out_spares(
        &mut self,
        catalog: &Catalog,
        copies: &Copies,
        spares: impl Iterator<Item = (ChunkIx, WorkerIx)>,
    ) {
        for (chunk, worker) in spares {
            // A spare that has since been fetched is counted as a copy.
            if let Some(it) = &mut self.workers[worker.index()]
                && !copies.get(chunk, worker).is_some_and(|copy| copy.state.is_confirmed())
            {
                it.remainder.take_out(catalog.entry(chunk).hash, &catalog.content(chunk), true);
                it.spares.push(chunk);
            }
        }
    }

    fn take_out_recalled(&mut self, catalog: &Catalog, recalled: &Recalled) {
        let wanted: Vec<_> =
            self.workers.iter().map(|it| it.as_ref().is_some_and(|it| it.is_recalled)).collect();
        if wanted.contains(&true) {
            self.recalled = recalled.chunks_on(catalog, |worker| wanted[worker.index()]);
        }
        let mut terms = Vec::new();
        for run in self.recalled.chunks(RUN) {
            recalled.preload(catalog, run);
            for &chunk in run {
                let (hash, generation) = (catalog.entry(chunk).hash, catalog.generation(chunk));
                let content = recalled
                    .extra_content(catalog, chunk)
                    .unwrap_or_else(|| catalog.content(chunk));
                for worker in recalled.holders(chunk) {
                    if let Some(it) = &self.workers[worker.index()]
                        && it.may_recall(generation)
                    {
                        terms.push((it.worker, it.remainder.term(hash, &content, false)));
                    }
                }
            }
            subtract_all(&mut self.workers, &mut terms);
        }
    }

    /// Must run after every other subtraction.
    fn take_out_and_judge_mismatches(
        &mut self,
        catalog: &Catalog,
        copies: &Copies,
        mismatches: &Mismatches,
    ) {
        for it in self.workers.iter_mut().flatten() {
            let listed = |chunk| mismatches.get(chunk, it.worker)?.listed.as_deref();
            let all: Vec<_> =
                mismatches.on(copies, it.worker).into_iter().map(|it| (it, listed(it))).collect();
            for &(chunk, listed) in &all {
                if let Some(Ok(content)) = listed.map(Content::of) {
                    it.remainder.take_out(catalog.entry(chunk).hash, &content, false);
                }
            }
            it.agrees = it.remainder.buckets_left().is_empty();
            for (chunk, listed) in all {
                match listed.filter(|_| it.vouches_for(catalog, chunk)) {
                    Some(listed) => it.relisted.push((chunk, listed.clone())),
                    None => it.doubted.push(chunk),
                }
            }
        }
    }

    fn judge_copies(&mut self, catalog: &Catalog, copies: &Copies, chunks: &[ChunkIx]) {
        for &chunk in chunks {
            for copy in copies.of(chunk) {
                let Some(it) = &mut self.workers[copy.worker.index()] else { continue };
                if !copy.state.is_confirmed() || !it.vouches_for(catalog, chunk) {
                    it.doubted.push(chunk);
                } else if copy.intent == Intent::Evicted {
                    it.relisted.push((chunk, catalog.content(chunk).to_chunk(catalog.id(chunk))));
                }
            }
        }
    }
}

/// Nearly every term misses the CPU's cache. In a loop of their own, the misses overlap.
fn subtract_all(workers: &mut [Option<Compared>], terms: &mut Vec<(WorkerIx, Term)>) {
    for (worker, term) in terms.drain(..) {
        if let Some(it) = &mut workers[worker.index()] {
            it.remainder.subtract(term);
        }
    }
}
