//! Lets workers keep dropped copies as spares, and makes sure that a removal still deletes them.
//!
//! A discard needs no answer. If one is lost with its stream, or its worker is away, the worker's
//! next inventory lists the spare, and it is discarded then.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    api::{Chunk, content::Content, id::BadField},
    routing::table::{ChunkIx, Listing, WorkerIx},
    scheduler::core::{
        catalog::{Catalog, Change},
        fleet::{Session, Worker, Workers},
    },
};

/// Beyond this many tracked spares, one is discarded for each new one.
const MAX_REMEMBERED: usize = 1 << 21;

#[derive(Default)]
pub struct Released {
    /// Every spare of a catalog chunk on a connected worker, and some that were evicted since.
    remembered: BTreeSet<(ChunkIx, WorkerIx)>,
    /// A worker's discards wait until its inventory is complete.
    discards: BTreeMap<WorkerIx, Vec<String>>,
}

impl Released {
    /// Decides whether the worker may keep the copy that it is about to be told to drop.
    pub fn allow(
        &mut self,
        catalog: &Catalog,
        chunk: ChunkIx,
        at: WorkerIx,
        worker: &Worker,
    ) -> bool {
        if !worker.hello.keeps_spares || worker.drained {
            return false;
        }
        let dataset = catalog.dataset_of(&catalog.id(chunk));
        match catalog.entry(chunk).listing {
            _ if !dataset.admits(&worker.hello.labels) => false,
            // Inventories leave out the spares under an on-demand prefix, so a removal could miss one.
            Listing::Catalog if dataset.on_demand => false,
            Listing::Catalog => {
                self.remember(catalog, chunk, at);
                true
            }
            Listing::Removed => false,
            _ => dataset.on_demand,
        }
    }

    /// The new inventory will list whatever is still to be discarded.
    pub fn begin_inventory(&mut self, worker: WorkerIx) {
        self.discards.remove(&worker);
    }

    /// The spares that workers are thought to have.
    pub fn all(&self) -> impl Iterator<Item = (ChunkIx, WorkerIx)> {
        self.remembered.iter().copied()
    }

    /// Forgets spares that the worker is about to list again, if it has them.
    pub fn forget(&mut self, worker: WorkerIx, chunks: Vec<ChunkIx>) {
        chunks.into_iter().for_each(|chunk| _ = self.remembered.remove(&(chunk, worker)));
    }

    /// Records the spares on one inventory page, and discards the invalid ones.
    pub fn merge_page(
        &mut self,
        catalog: &Catalog,
        worker: WorkerIx,
        spares: &[Chunk],
    ) -> Result<(), BadField> {
        for (spare, content) in spares.iter().zip(Content::of_each("inventory.spares", spares)?) {
            match catalog.find_listed(&spare.id) {
                // Discards aren't acknowledged, so the cleared mark doesn't cover spares.
                Some(chunk) if catalog.matches(chunk, &content, 0) => {
                    self.remember(catalog, chunk, worker)
                }
                _ => self.discard(worker, spare.id.clone()),
            }
        }
        Ok(())
    }

    /// Discards the spares of a catalog chunk that was removed or replaced.
    pub fn follow_catalog(&mut self, catalog: &Catalog, change: &Change) {
        if change.before.in_catalog() {
            let of_chunk = (change.chunk, WorkerIx(0))..=(change.chunk, WorkerIx(u16::MAX));
            let spares: Vec<_> = self.remembered.extract_if(of_chunk, |_| true).collect();
            spares.into_iter().for_each(|(chunk, worker)| self.discard(worker, catalog.id(chunk)));
        }
    }

    /// The IDs that each session can be told to discard now.
    pub fn take_discards(&mut self, workers: &Workers) -> Vec<(Session, Vec<String>)> {
        let is_due =
            |&at: &WorkerIx, _: &mut _| workers[at].is_serving() || workers[at].session().is_none();
        let due = self.discards.extract_if(.., is_due);
        let due = due.filter(|(at, _)| workers[*at].hello.keeps_spares);
        due.filter_map(|(at, ids)| Some((workers[at].session()?, ids))).collect()
    }

    fn remember(&mut self, catalog: &Catalog, chunk: ChunkIx, worker: WorkerIx) {
        self.remembered.insert((chunk, worker));
        if self.remembered.len() > MAX_REMEMBERED
            && let Some((first, holder)) = self.remembered.pop_first()
        {
            self.discard(holder, catalog.id(first));
        }
    }

    fn discard(&mut self, worker: WorkerIx, id: String) {
        self.discards.entry(worker).or_default().push(id);
    }
}
