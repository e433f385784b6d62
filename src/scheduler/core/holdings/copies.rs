//! Every copy, and each worker's account. All edits go through here, so the two stay consistent.

use std::ops::Range;

use rayon::prelude::*;

use super::account::Account;
use crate::{
    routing::table::{
        ChunkCopy, ChunkIx, CopyLists, Entry, Intent, Listing, PAGE, State, WorkerIx,
    },
    scheduler::core::catalog::{Catalog, Change, ChunkSet},
};

/// The fewest table pages per parallel task, so that small scans stay on the calling thread.
const PAGES_PER_TASK: usize = 32;

/// A chunk's entry and copies, looked up once.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub chunk: ChunkIx,
    pub entry: &'a Entry,
    pub copies: &'a [ChunkCopy],
}

/// A copy exists for as long as it is planned or on a disk. A clone is a cheap snapshot.
#[derive(Clone, Default)]
pub struct Copies {
    lists: CopyLists,
    accounts: Vec<Account>,
    /// The chunks whose entry or copies have changed.
    pub(super) changed: ChunkSet,
    scratch: Vec<ChunkCopy>,
}

impl Copies {
    pub fn lists(&self) -> &CopyLists {
        &self.lists
    }

    #[inline]
    pub fn of(&self, chunk: ChunkIx) -> &[ChunkCopy] {
        self.lists.get(chunk.index())
    }

    #[inline]
    pub fn get(&self, chunk: ChunkIx, worker: WorkerIx) -> Option<ChunkCopy> {
        self.of(chunk).iter().copied().find(|copy| copy.worker == worker)
    }

    #[inline]
    pub fn planned(&self, chunk: ChunkIx) -> impl Iterator<Item = ChunkCopy> {
        self.of(chunk).iter().copied().filter(|copy| copy.is_planned())
    }

    #[inline]
    pub fn account(&self, worker: WorkerIx) -> &Account {
        &self.accounts[worker.index()]
    }

    /// By worker index, with empty ones for the indices that are free.
    pub fn accounts(&self) -> &[Account] {
        &self.accounts
    }

    pub fn changed(&self) -> &ChunkSet {
        &self.changed
    }

    /// Prefetches the chunks' entries and copies.
    pub fn preload<'a>(
        &self,
        catalog: &Catalog,
        chunks: impl IntoIterator<Item = &'a ChunkIx> + Clone,
    ) {
        catalog.table().preload_entries(chunks.clone());
        self.lists.preload(chunks.into_iter().map(|chunk| chunk.index()));
    }

    /// The chunks for which `keep` holds, in index order. Scans in parallel, with scratch space `S`.
    pub fn select<S: Default>(
        &self,
        catalog: &Catalog,
        keep: impl Fn(&mut S, Row) -> bool + Sync,
    ) -> Vec<ChunkIx> {
        let found = pages(catalog).map_init(S::default, |scratch, page| -> Vec<_> {
            let rows = catalog.table().page(page).zip(self.lists.page(page));
            let rows = rows.map(|((chunk, entry), copies)| Row { chunk, entry, copies });
            rows.filter(|&row| keep(scratch, row)).map(|row| row.chunk).collect()
        });
        found.collect::<Vec<_>>().concat()
    }

    /// The chunks with a copy on any of `workers`, in O(copies). A list per worker would double the
    /// memory, and one scan serves many workers.
    pub fn chunks_on(&self, catalog: &Catalog, workers: &[WorkerIx]) -> Vec<ChunkIx> {
        if workers.iter().all(|&worker| self.account(worker).copies == 0) {
            return Vec::new();
        }
        let mut wanted = vec![false; self.accounts.len()];
        workers.iter().for_each(|worker| wanted[worker.index()] = true);
        let on_page = |page| self.lists.having(page, |copy| wanted[copy.worker.index()]);
        pages(catalog).flat_map_iter(on_page).collect()
    }

    pub(super) fn open_accounts(&mut self, catalog: &Catalog, workers: usize) {
        self.accounts.resize_with(workers, || Account::new(catalog.totals().len()));
    }

    pub(super) fn account_mut(&mut self, worker: WorkerIx) -> &mut Account {
        &mut self.accounts[worker.index()]
    }

    /// Updates the accounts after a chunk's entry has changed.
    pub(super) fn rebook(&mut self, catalog: &Catalog, change: &Change) {
        let pool = catalog.pool(change.after.dataset);
        for &copy in self.lists.get(change.chunk.index()) {
            self.accounts[copy.worker.index()].book(&change.before, pool, copy, -1);
            self.accounts[copy.worker.index()].book(&change.after, pool, copy, 1);
        }
        self.changed.set(change.chunk, change.after.listing != Listing::Vacant);
    }

    /// Adds the copy, or replaces the one on its worker, and notes the change.
    pub(super) fn put(&mut self, catalog: &Catalog, chunk: ChunkIx, copy: ChunkCopy) {
        if !copy.is_planned() && !copy.state.is_on_disk() {
            return self.remove(catalog, chunk, copy.worker);
        }
        self.changed.insert(chunk);
        if !self.replace(catalog, chunk, copy) {
            self.book(catalog, chunk, copy, 1);
            self.scratch.clear();
            self.scratch.extend(self.lists.get(chunk.index()).iter().chain([&copy]));
            self.lists.set(chunk.index(), &self.scratch);
        }
    }

    /// Replaces the copy on the same worker, and returns whether there was one.
    #[inline]
    pub(super) fn replace(&mut self, catalog: &Catalog, chunk: ChunkIx, copy: ChunkCopy) -> bool {
        let mut copies = self.lists.get_mut(chunk.index()).iter_mut();
        let Some(slot) = copies.find(|old| old.worker == copy.worker) else { return false };
        let old = std::mem::replace(slot, copy);
        // A move between queues changes no account.
        if old.intent != copy.intent || old.state.is_on_disk() || copy.state.is_on_disk() {
            self.book(catalog, chunk, old, -1);
            self.book(catalog, chunk, copy, 1);
        }
        true
    }

    /// Sets the state of each of the chunk's copies that isn't on a disk to `queue(copy)`.
    #[inline]
    pub(super) fn requeue(&mut self, chunk: ChunkIx, mut queue: impl FnMut(ChunkCopy) -> State) {
        for copy in self.lists.get_mut(chunk.index()) {
            if !copy.state.is_on_disk() {
                copy.state = queue(*copy);
                debug_assert!(!copy.state.is_on_disk());
            }
        }
    }

    pub(super) fn remove(&mut self, catalog: &Catalog, chunk: ChunkIx, worker: WorkerIx) {
        let Some(copy) = self.get(chunk, worker) else { return };
        self.book(catalog, chunk, copy, -1);
        self.scratch.clear();
        self.scratch.extend(self.lists.get(chunk.index()).iter().filter(|&&other| other != copy));
        self.lists.set(chunk.index(), &self.scratch);
        self.changed.insert(chunk);
    }

    /// Adds copies on workers that have none. `chunks` are distinct and in order of index, each
    /// with its range of `workers`.
    #[inline]
    pub(super) fn add_all(
        &mut self,
        catalog: &Catalog,
        (intent, state): (Intent, State),
        chunks: &[(ChunkIx, Range<usize>)],
        workers: &[WorkerIx],
    ) {
        self.scratch.clear();
        self.scratch.extend(workers.iter().map(|&worker| ChunkCopy { worker, intent, state }));
        for (chunk, range) in chunks {
            let entry = catalog.entry(*chunk);
            let pool = catalog.pool(entry.dataset);
            for &worker in &workers[range.clone()] {
                let copy = ChunkCopy { worker, intent, state };
                self.accounts[worker.index()].book(entry, pool, copy, 1);
            }
            self.changed.insert(*chunk);
        }
        for page in chunks.chunk_by(|a, b| a.0.index() / PAGE == b.0.index() / PAGE) {
            let added = page.iter().map(|(at, range)| (at.index(), &self.scratch[range.clone()]));
            self.lists.extend_page(added);
        }
    }

    #[inline]
    fn book(&mut self, catalog: &Catalog, chunk: ChunkIx, copy: ChunkCopy, sign: i64) {
        let entry = catalog.entry(chunk);
        self.accounts[copy.worker.index()].book(entry, catalog.pool(entry.dataset), copy, sign);
    }
}

fn pages(catalog: &Catalog) -> impl ParallelIterator<Item = usize> {
    (0..catalog.table().pages()).into_par_iter().with_min_len(PAGES_PER_TASK)
}
