//! The table, and the sums over it that decisions need. Every change goes through here, so the
//! sums can't drift from the table.

use std::ops::Range;

use rayon::prelude::*;

use super::{Account, Bytes, ChunkSet, policy::PoolIx, sums::Stock};
use crate::table::{
    ChunkCopy, ChunkIx, DatasetIx, Entry, Facts, Intent, Listing, PAGE, Row, State, Table, WorkerIx,
};

/// A thread takes at least this many pages of a scan, so small tables stay on the caller's.
const PAGES_PER_TASK: usize = 32;

#[derive(Clone)]
pub struct Ledger {
    table: Table,
    accounts: Vec<Account>,
    /// Both by dataset.
    stocks: Vec<Stock>,
    pools: Vec<PoolIx>,
    orphans: u64,
    /// The on-demand objects whose size is known.
    objects: Stock,
    /// Chunks whose plan or holdings have changed since the cluster last acted on them.
    pub touched: ChunkSet,
    scratch: Vec<ChunkCopy>,
}

impl Ledger {
    pub(super) fn new(pools: Vec<PoolIx>) -> Self {
        Self {
            table: Table::default(),
            accounts: Vec::new(),
            stocks: vec![Stock::default(); pools.len()],
            pools,
            orphans: 0,
            objects: Stock::default(),
            touched: ChunkSet::default(),
            scratch: Vec::new(),
        }
    }

    #[inline]
    pub fn table(&self) -> &Table {
        &self.table
    }

    #[inline]
    pub fn account(&self, worker: WorkerIx) -> &Account {
        &self.accounts[worker.index()]
    }

    /// By dataset.
    pub fn stocks(&self) -> &[Stock] {
        &self.stocks
    }

    pub fn catalog_chunks(&self) -> u64 {
        self.stocks.iter().map(|stock| stock.chunks).sum()
    }

    pub fn catalog_bytes(&self) -> Bytes {
        self.stocks.iter().map(Stock::bytes).sum()
    }

    /// The mean size of the on-demand objects in the table.
    pub fn usual_object_size(&self) -> Option<u64> {
        self.objects.bytes().checked_div(self.objects.chunks.into()).map(|size| size as u64)
    }

    pub fn orphan_chunks(&self) -> u64 {
        self.orphans
    }

    #[inline]
    pub fn pool(&self, dataset: DatasetIx) -> PoolIx {
        self.pools[dataset.index()]
    }

    /// The chunks for which `keep` holds, in order of index, found on every core.
    pub fn select(&self, keep: impl Fn(ChunkIx, &Entry) -> bool + Sync) -> Vec<ChunkIx> {
        self.select_rows(|(), row| keep(row.chunk, row.entry))
    }

    /// [`select`](Self::select), with the chunk's copies, and scratch space for each thread.
    pub fn select_rows<S: Default>(
        &self,
        keep: impl Fn(&mut S, Row) -> bool + Sync,
    ) -> Vec<ChunkIx> {
        let pages = (0..self.table.pages()).into_par_iter().with_min_len(PAGES_PER_TASK);
        let found = pages.map_init(S::default, |scratch, page| -> Vec<_> {
            self.table.rows(page).filter(|&row| keep(scratch, row)).map(|row| row.chunk).collect()
        });
        found.collect::<Vec<_>>().concat()
    }

    /// The chunks that have a copy on any of `workers`. There is no list per worker: it would
    /// double the memory, and one scan serves every worker that changed at the same time.
    pub fn chunks_on(&self, workers: &[WorkerIx]) -> Vec<ChunkIx> {
        let mut wanted = vec![false; self.accounts.len()];
        for &worker in workers {
            wanted[worker.index()] = self.account(worker).copies > 0;
        }
        if !wanted.contains(&true) {
            return Vec::new();
        }
        self.select_rows(|(), row| row.copies.iter().any(|copy| wanted[copy.worker.index()]))
    }

    /// Gives a worker, which must have no copies, an empty account.
    pub(super) fn open_account(&mut self, worker: WorkerIx) {
        let empty = Account::new(self.pools.len());
        self.accounts.resize(self.accounts.len().max(worker.index() + 1), empty.clone());
        self.accounts[worker.index()] = empty;
    }

    /// Counts bytes on a worker's disk that are no copy of anything in the table.
    pub fn charge(&mut self, worker: WorkerIx, used: Bytes, claimed: Bytes) {
        let account = &mut self.accounts[worker.index()];
        account.used += used;
        account.claimed += claimed;
    }

    /// Adds an ID that the table doesn't have, and lets `prepare` complete its entry.
    pub fn insert(&mut self, id: &str, facts: Facts, prepare: impl FnOnce(&mut Entry)) -> ChunkIx {
        let chunk = self.table.insert(id, facts, Listing::Removed);
        prepare(self.table.entry_mut(chunk));
        self.book_chunk(chunk, 1);
        self.touched.insert(chunk);
        chunk
    }

    pub fn amend(&mut self, chunk: ChunkIx, change: impl FnOnce(&mut Entry)) {
        self.rebook(chunk, |table| change(table.entry_mut(chunk)));
    }

    pub(super) fn describe(&mut self, chunk: ChunkIx, id: &str, facts: Facts) {
        self.rebook(chunk, |table| table.describe(chunk, id, facts));
    }

    pub fn forget(&mut self, chunk: ChunkIx) {
        self.book_chunk(chunk, -1);
        self.table.forget(chunk);
    }

    /// Adds the copy, or replaces the one on its worker.
    #[inline]
    pub fn put(&mut self, chunk: ChunkIx, copy: ChunkCopy) {
        let slot = self.table.copies_mut(chunk).iter_mut().find(|old| old.worker == copy.worker);
        let Some(old) = slot.map(|slot| std::mem::replace(slot, copy)) else {
            self.book_copy(chunk, copy, 1);
            self.scratch.clear();
            self.scratch.extend(self.table.copies(chunk).iter().chain([&copy]));
            return self.table.set_copies(chunk, &self.scratch);
        };
        // No sum depends on which line a copy waits in.
        if old.intent != copy.intent || old.state.is_on_disk() || copy.state.is_on_disk() {
            self.book_copy(chunk, old, -1);
            self.book_copy(chunk, copy, 1);
        }
    }

    /// Plans copies on workers that have none. `chunks` are distinct and in order of index, each
    /// with its range of `workers`.
    pub(super) fn plan_all(&mut self, chunks: &[(ChunkIx, Range<usize>)], workers: &[WorkerIx]) {
        let absent = |&worker| ChunkCopy::planned(worker, State::Absent);
        for (chunk, range) in chunks {
            let entry = self.table.entry(*chunk);
            let pool = self.pool(entry.dataset);
            for worker in &workers[range.clone()] {
                self.accounts[worker.index()].book(entry, pool, absent(worker), 1);
            }
            self.touched.insert(*chunk);
        }
        self.scratch.clear();
        self.scratch.extend(workers.iter().map(absent));
        for page in chunks.chunk_by(|a, b| a.0.index() / PAGE == b.0.index() / PAGE) {
            let added = page.iter().map(|(chunk, range)| (*chunk, &self.scratch[range.clone()]));
            self.table.add_copies(added);
        }
    }

    pub fn remove(&mut self, chunk: ChunkIx, worker: WorkerIx) {
        let Some(copy) = self.table.copy(chunk, worker) else { return };
        self.book_copy(chunk, copy, -1);
        self.scratch.clear();
        self.scratch.extend(self.table.copies(chunk).iter().filter(|&&other| other != copy));
        self.table.set_copies(chunk, &self.scratch);
        self.touched.insert(chunk);
    }

    /// Takes a copy out of the plan. One that never reached the disk simply ceases to be.
    pub fn unplan(&mut self, chunk: ChunkIx, copy: ChunkCopy, intent: Intent) {
        if copy.state.is_on_disk() {
            self.put(chunk, ChunkCopy { intent, ..copy });
            self.touched.insert(chunk);
        } else {
            self.remove(chunk, copy.worker);
        }
    }

    fn rebook(&mut self, chunk: ChunkIx, change: impl FnOnce(&mut Table)) {
        self.book_chunk(chunk, -1);
        change(&mut self.table);
        self.book_chunk(chunk, 1);
        self.touched.insert(chunk);
    }

    fn book_chunk(&mut self, chunk: ChunkIx, sign: i64) {
        let entry = self.table.entry(chunk);
        match entry.listing {
            Listing::Catalog => self.stocks[entry.dataset.index()].book(entry, sign),
            Listing::Orphan => self.orphans = self.orphans.wrapping_add_signed(sign),
            Listing::Cached => self.objects.book(entry, sign),
            Listing::Unsized | Listing::Removed | Listing::Vacant => {}
        }
        let pool = self.pool(entry.dataset);
        for &copy in self.table.copies(chunk) {
            self.accounts[copy.worker.index()].book(entry, pool, copy, sign);
        }
    }

    #[inline]
    fn book_copy(&mut self, chunk: ChunkIx, copy: ChunkCopy, sign: i64) {
        let entry = self.table.entry(chunk);
        let pool = self.pool(entry.dataset);
        self.accounts[copy.worker.index()].book(entry, pool, copy, sign);
    }
}

#[cfg(test)]
impl Ledger {
    /// The worker's account as its copies add up, with no charges.
    pub fn audit(&self, worker: WorkerIx) -> Account {
        let mut account = Account::new(self.pools.len());
        for (chunk, entry) in self.table.entries() {
            if let Some(copy) = self.table.copy(chunk, worker) {
                account.book(entry, self.pool(entry.dataset), copy, 1);
            }
        }
        account
    }
}
