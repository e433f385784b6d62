//! The chunks and their copies, laid out for ten million of them.
//!
//! Each ID is stored once and stands for a dense index from then on. Nothing is allocated per
//! chunk or per copy, and a clone is a cheap snapshot.
//!
//! Routers keep one too. What only the scheduler uses is behind the `cli` feature.

mod copy;
mod facts;
mod index;
mod pages;
#[cfg(feature = "cli")]
mod planning;
mod preload;

pub use copy::{ChunkCopy, State, WorkerIx};
pub use facts::{BadField, Digest, Facts, check_id};
pub use pages::{Column, PAGE};
#[cfg(feature = "cli")]
pub use {
    copy::{Intent, Urgency},
    facts::{IdFlaw, MAX_CHUNK_BYTES, MAX_ID_BYTES},
    planning::Row,
    preload::RUN,
};

use self::{index::Index, pages::Lists};
use crate::rendezvous::hash_id;

/// A chunk's dense index. It is used again once the chunk has been forgotten.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChunkIx(pub u32);

impl ChunkIx {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A dataset's position in the settings, plus one. Zero is for the chunks that match none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct DatasetIx(pub u8);

impl DatasetIx {
    pub fn index(self) -> usize {
        usize::from(self.0)
    }

    /// The dataset with the longest prefix of `id`.
    pub fn matching<'a>(id: &str, prefixes: impl Iterator<Item = &'a str>) -> Self {
        let matches = prefixes.enumerate().filter(|(_, prefix)| id.starts_with(prefix));
        Self(matches.max_by_key(|(_, prefix)| prefix.len()).map_or(0, |(at, _)| at as u8))
    }
}

/// Why the table knows an ID.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Listing {
    /// It doesn't: the index is free.
    #[default]
    Vacant,
    Catalog,
    /// Removed on purpose, and remembered until no worker can have it.
    #[cfg(feature = "cli")]
    Removed,
    /// A worker holds it, and the catalog has never heard of it.
    #[cfg(feature = "cli")]
    Orphan,
    /// An object of an on-demand dataset that is hot or reserved, and so may have planned copies.
    Cached,
    /// The same, while its size isn't known.
    #[cfg(feature = "cli")]
    Unsized,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Entry {
    pub hash: u64,
    pub size: u64,
    /// How many copies it should have.
    #[cfg(feature = "cli")]
    pub target: u16,
    pub dataset: DatasetIx,
    pub listing: Listing,
    has_digest: bool,
}

impl Entry {
    pub fn in_catalog(&self) -> bool {
        self.listing == Listing::Catalog
    }

    #[cfg(feature = "cli")]
    pub fn is_on_demand(&self) -> bool {
        matches!(self.listing, Listing::Cached | Listing::Unsized)
    }

    /// Whether routers are told of its copies.
    pub fn is_routed(&self) -> bool {
        matches!(self.listing, Listing::Catalog | Listing::Cached)
    }
}

#[derive(Clone, Default)]
pub struct Table {
    entries: Column<Entry>,
    /// The ID, then the digest if there is one.
    names: Lists<u8>,
    copies: Lists<ChunkCopy>,
    index: Index,
    /// A stack of the vacant indices below `end`.
    vacancies: Column<ChunkIx>,
    vacant: usize,
    end: u32,
}

impl Table {
    #[inline]
    pub fn find(&self, id: &str) -> Option<ChunkIx> {
        self.index.find(hash_id(id.as_bytes()), |chunk| self.name(chunk).0 == id.as_bytes())
    }

    /// Adds an ID that the table doesn't have.
    pub fn insert(&mut self, id: &str, facts: Facts, listing: Listing) -> ChunkIx {
        let chunk = if self.vacant > 0 {
            self.vacant -= 1;
            *self.vacancies.get(self.vacant)
        } else {
            self.end += 1;
            ChunkIx(self.end - 1)
        };
        let hash = hash_id(id.as_bytes());
        self.index.insert(hash, chunk);
        *self.entry_mut(chunk) = Entry { hash, listing, ..Entry::default() };
        self.describe(chunk, id, facts);
        chunk
    }

    /// Gives the chunk, whose ID is `id`, another size or digest.
    pub fn describe(&mut self, chunk: ChunkIx, id: &str, facts: Facts) {
        match &facts.digest {
            Some(digest) => self.names.set(chunk.index(), &[id.as_bytes(), digest].concat()),
            None => self.names.set(chunk.index(), id.as_bytes()),
        }
        let entry = self.entry_mut(chunk);
        (entry.size, entry.has_digest) = (facts.size, facts.digest.is_some());
    }

    /// Frees the chunk's index.
    pub fn forget(&mut self, chunk: ChunkIx) {
        let entry = std::mem::take(self.entry_mut(chunk));
        self.index.remove(entry.hash, chunk);
        self.names.set(chunk.index(), &[]);
        self.copies.set(chunk.index(), &[]);
        *self.vacancies.get_mut(self.vacant) = chunk;
        self.vacant += 1;
    }

    /// One past the highest index in use.
    pub fn end(&self) -> usize {
        self.end as usize
    }

    /// Every index below [`end`](Self::end), vacant ones too.
    pub fn entries(&self) -> impl Iterator<Item = (ChunkIx, &Entry)> {
        (0..self.pages()).flat_map(|page| self.page(page))
    }

    pub fn pages(&self) -> usize {
        self.end().div_ceil(PAGE)
    }

    /// The part of [`entries`](Self::entries) that is on one page.
    pub fn page(&self, page: usize) -> impl Iterator<Item = (ChunkIx, &Entry)> {
        ((page * PAGE) as u32..self.end).map(ChunkIx).zip(self.entries.page(page))
    }

    #[inline]
    pub fn entry(&self, chunk: ChunkIx) -> &Entry {
        self.entries.get(chunk.index())
    }

    #[inline]
    pub fn entry_mut(&mut self, chunk: ChunkIx) -> &mut Entry {
        self.entries.get_mut(chunk.index())
    }

    pub fn id(&self, chunk: ChunkIx) -> &str {
        // The bytes came from a `str`.
        str::from_utf8(self.name(chunk).0).unwrap_or_default()
    }

    #[inline]
    pub fn copies(&self, chunk: ChunkIx) -> &[ChunkCopy] {
        self.copies.get(chunk.index())
    }

    pub fn set_copies(&mut self, chunk: ChunkIx, copies: &[ChunkCopy]) {
        self.copies.set(chunk.index(), copies);
    }

    #[inline]
    fn name(&self, chunk: ChunkIx) -> (&[u8], &[u8]) {
        let name = self.names.get(chunk.index());
        let digest = if self.entry(chunk).has_digest { size_of::<Digest>() } else { 0 };
        name.split_at(name.len() - digest)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use rand::prelude::*;

    use super::*;

    #[test]
    fn ids_are_found_until_forgotten_and_their_indices_are_used_again() {
        let mut rng = StdRng::seed_from_u64(1);
        let (mut table, mut model) = (Table::default(), HashMap::new());
        for size in 0..30_000 {
            let id = format!("chunk-{}", rng.random_range(0..3000));
            match (table.find(&id), model.remove(&id)) {
                (None, None) => {
                    let facts = Facts { size, digest: rng.random_bool(0.5).then(|| rng.random()) };
                    table.insert(&id, facts, Listing::Catalog);
                    model.insert(id, facts);
                }
                (Some(chunk), Some(facts)) => {
                    assert_eq!((table.id(chunk), table.facts(chunk)), (id.as_str(), facts));
                    table.forget(chunk);
                }
                disagreement => panic!("{id}: {disagreement:?}"),
            }
        }
        assert_eq!((table.len(), table.catalog().count()), (model.len(), model.len()));
        assert!(table.end() < 2000);
    }
}
