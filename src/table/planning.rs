//! What the scheduler asks of the table, beyond what a router does.

use super::{ChunkCopy, ChunkIx, Entry, Facts, RUN, Table, WorkerIx};

/// A chunk's entry and copies, looked up once.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub chunk: ChunkIx,
    pub entry: &'a Entry,
    pub copies: &'a [ChunkCopy],
}

impl Table {
    /// Like [`find`](Self::find), but only for a chunk in the catalog.
    #[inline]
    pub fn find_in_catalog(&self, id: &str) -> Option<ChunkIx> {
        self.find(id).filter(|&chunk| self.entry(chunk).in_catalog())
    }

    /// [`find`](Self::find) for the ID of each item, and far quicker than one after another.
    pub fn find_each<T>(&self, items: &[T], id: impl Fn(&T) -> &str) -> Vec<Option<ChunkIx>> {
        let mut found = Vec::with_capacity(items.len());
        for run in items.chunks(RUN) {
            self.preload_ids(run.iter().map(&id));
            found.extend(run.iter().map(|item| self.find(id(item))));
        }
        found
    }

    pub fn find_by_hash(&self, hash: u64) -> Option<ChunkIx> {
        self.index.find(hash, |chunk| self.entry(chunk).hash == hash)
    }

    /// How many IDs it has, whatever their listing.
    pub fn len(&self) -> usize {
        self.end() - self.vacant
    }

    /// The chunks in the catalog.
    pub fn catalog(&self) -> impl Iterator<Item = (ChunkIx, &Entry)> {
        self.entries().filter(|(_, entry)| entry.in_catalog())
    }

    /// True only if nothing on the page differs between a table and its snapshot.
    pub fn shares_page(&self, other: &Self, page: usize) -> bool {
        self.copies.shares(&other.copies, page) && self.entries.shares(&other.entries, page)
    }

    pub fn facts(&self, chunk: ChunkIx) -> Facts {
        Facts { size: self.entry(chunk).size, digest: self.name(chunk).1.try_into().ok() }
    }

    /// The chunk as the wire contract gives it.
    pub fn chunk(&self, chunk: ChunkIx) -> crate::api::Chunk {
        self.facts(chunk).to_chunk(self.id(chunk))
    }

    #[inline]
    pub fn copy(&self, chunk: ChunkIx, worker: WorkerIx) -> Option<ChunkCopy> {
        self.copies(chunk).iter().copied().find(|copy| copy.worker == worker)
    }

    #[inline]
    pub fn copies_mut(&mut self, chunk: ChunkIx) -> &mut [ChunkCopy] {
        self.copies.get_mut(chunk.index())
    }

    /// Adds copies to distinct chunks of one page, in order of index.
    pub fn add_copies<'a>(
        &mut self,
        added: impl Iterator<Item = (ChunkIx, &'a [ChunkCopy])> + Clone,
    ) {
        self.copies.extend_page(added.map(|(chunk, copies)| (chunk.index(), copies)));
    }

    /// The [`page`](Self::page), with each chunk's copies. It is the quick way through many.
    #[inline]
    pub fn rows(&self, page: usize) -> impl Iterator<Item = Row<'_>> {
        let rows = self.page(page).zip(self.copies.page(page));
        rows.map(|((chunk, entry), copies)| Row { chunk, entry, copies })
    }

    #[inline]
    pub fn row(&self, chunk: ChunkIx) -> Row<'_> {
        Row { chunk, entry: self.entry(chunk), copies: self.copies(chunk) }
    }
}
