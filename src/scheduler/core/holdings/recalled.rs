//! What an earlier leader knew workers to hold.
//!
//! Recalled copies don't count as copies. They are only compared with a worker's first sums, so an error
//! just makes the worker list more.

use std::collections::BTreeSet;

use prost::Message;

use super::checkpoint::Page;
use crate::{
    api::content::Content,
    routing::table::{ChunkIx, Lists, Note, WorkerIx},
    scheduler::core::{catalog::Catalog, fleet::Workers},
};

#[derive(Default)]
pub struct Recalled {
    /// By chunk. A note is kept only if it differs from the catalog's.
    holders: Lists<WorkerIx>,
    notes: Lists<u8>,
    /// The workers that have not sent an inventory yet.
    awaited: BTreeSet<WorkerIx>,
}

impl Recalled {
    /// Reads a [checkpoint](super::checkpoint), up to the first malformed page. Skips the chunks that
    /// have changed since.
    pub fn new(
        catalog: &Catalog,
        workers: &Workers,
        pages: impl Iterator<Item = Vec<u8>> + Send,
    ) -> Self {
        let mut pages = pages.map_while(|page| Page::decode(&*page).ok());
        let ids = pages.next().unwrap_or_default().workers;
        let numbered: Vec<_> = ids.iter().map(|id| workers.find(id)).collect();
        let awaited = numbered.iter().flatten().copied().collect();
        let mut recalled = Self { awaited, ..Self::default() };
        let mut next = pages.next();
        while let Some(page) = next {
            (next, ()) = rayon::join(|| pages.next(), || recalled.read(catalog, &numbered, &page));
        }
        recalled
    }

    pub fn awaits(&self, worker: WorkerIx) -> bool {
        self.awaited.contains(&worker)
    }

    /// Stops awaiting the worker, and frees everything after the last one.
    pub fn forget_worker(&mut self, worker: WorkerIx) {
        if self.awaited.remove(&worker) && self.awaited.is_empty() {
            *self = Self::default();
        }
    }

    pub fn forget_chunk(&mut self, chunk: ChunkIx) {
        if !self.holders(chunk).is_empty() {
            self.holders.set(chunk.index(), &[]);
        }
    }

    #[inline]
    pub fn holders(&self, chunk: ChunkIx) -> &[WorkerIx] {
        self.holders.get(chunk.index())
    }

    /// Prefetches the chunks' entries, notes and holders.
    pub fn preload(&self, catalog: &Catalog, chunks: &[ChunkIx]) {
        catalog.table().preload_notes(chunks);
        self.holders.preload(chunks.iter().map(|chunk| chunk.index()));
    }

    /// The chunks with a holder that is `wanted`, in order of index.
    pub fn chunks_on(&self, catalog: &Catalog, wanted: impl Fn(WorkerIx) -> bool) -> Vec<ChunkIx> {
        let pages = 0..catalog.table().pages();
        pages.flat_map(|page| self.holders.having(page, &wanted)).collect()
    }

    /// The recalled content, if it adds to the catalog's without contradicting it.
    #[inline]
    pub fn extra_content(&self, catalog: &Catalog, chunk: ChunkIx) -> Option<Content<'_>> {
        let note = Some(self.notes.get(chunk.index())).filter(|note| !note.is_empty())?;
        let (Note { digest, version, .. }, known) = (Note::decode(note), catalog.content(chunk));
        let recalled = Content { size: known.size, digest, version };
        let covers = (known.version.is_none() || known.version == version)
            && (known.digest.is_none() || known.digest == digest);
        (covers && recalled != known).then_some(recalled)
    }

    /// `numbered` maps the page's worker numbers to indices.
    fn read(&mut self, catalog: &Catalog, numbered: &[Option<WorkerIx>], page: &Page) {
        let (mut next, mut holders) = (ChunkIx(0), Vec::new());
        for (hash, numbers, note) in page.rows() {
            // The order is nearly always the catalog's, which saves a search.
            let guess = Some(next).filter(|&chunk| catalog.entry(chunk).hash == hash);
            let Some(chunk) = guess.or_else(|| catalog.table().find_by_hash(hash)) else {
                continue;
            };
            next = ChunkIx(chunk.0 + 1);
            holders.clear();
            for worker in numbers.iter().filter_map(|&it| *numbered.get(it as usize)?) {
                holders.extend((!holders.contains(&worker)).then_some(worker));
            }
            self.insert(catalog, chunk, &holders, note);
        }
    }

    fn insert(&mut self, catalog: &Catalog, chunk: ChunkIx, holders: &[WorkerIx], note: Note) {
        let known = catalog.table().note(chunk);
        if catalog.entry(chunk).in_catalog() && note.generation == known.generation {
            self.holders.set(chunk.index(), holders);
            let says_anything = note.digest.is_some() || note.version.is_some();
            if says_anything && (note.digest, note.version) != (known.digest, known.version) {
                self.notes.set(chunk.index(), &note.encode());
            }
        }
    }
}
