//! Chunk IDs and copies, laid out for ten million chunks. The scheduler and routers share this
//! layout, so that publishing the routes copies nothing.
//!
//! Each ID is stored once and stands for a dense index from then on. Nothing is allocated per
//! chunk or per copy, and a clone is a cheap snapshot.

mod copy;
mod index;
mod ix;
mod note;
mod pages;
mod sums;

use std::hint::black_box;

use self::index::Index;
pub use self::{
    copy::{ChunkCopy, CopyLists, Intent, State, Urgency},
    ix::{ChunkIx, DatasetIx, WorkerIx},
    note::{Note, Origin},
    pages::{Column, Lists, PAGE},
    sums::{Sums, Term},
};
use crate::{api::content::Content, rendezvous::hash_id};

/// How many chunks to preload at a time. The first of them must stay in the cache until its turn.
pub const RUN: usize = 64;

/// Why the table knows an ID.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Listing {
    /// It doesn't: the index is free.
    #[default]
    Vacant,
    Catalog,
    /// Removed on purpose, and remembered until no worker can have it.
    Removed,
    /// A worker holds it, and the catalog has never heard of it.
    Orphan,
    /// An object of an on-demand dataset that is hot or reserved, and so may have planned copies.
    OnDemand,
    /// Such an object, while its size isn't known.
    Unsized,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Entry {
    pub hash: u64,
    pub size: u64,
    pub dataset: DatasetIx,
    pub listing: Listing,
    /// Rises whenever the index is freed, so that what was kept by index can be told to be stale.
    pub reuses: u16,
    /// How many of the ID's bytes are the start of its page's stem, and how many follow.
    stem_bytes: u16,
    own_bytes: u16,
}

impl Entry {
    pub fn in_catalog(&self) -> bool {
        self.listing == Listing::Catalog
    }

    pub fn is_on_demand(&self) -> bool {
        matches!(self.listing, Listing::OnDemand | Listing::Unsized)
    }

    /// Whether routers are told of its copies.
    pub fn is_routed(&self) -> bool {
        matches!(self.listing, Listing::Catalog | Listing::OnDemand)
    }
}

#[derive(Clone, Default)]
pub struct Table {
    entries: Column<Entry>,
    /// By page, the first ID that it had. IDs come in listings, so neighbours start alike.
    stems: Lists<u8>,
    /// What each chunk's ID has after its part of the stem, followed by its [note](Self::note).
    names: Lists<u8>,
    index: Index,
    /// A stack of the vacant indices below `end`.
    vacancies: Column<ChunkIx>,
    vacant: usize,
    end: u32,
}

impl Table {
    #[inline]
    pub fn find(&self, id: &str) -> Option<ChunkIx> {
        self.index.find(hash_id(id.as_bytes()), |chunk| {
            let [start, rest] = self.id_parts(chunk);
            id.as_bytes().strip_prefix(start) == Some(rest)
        })
    }

    pub fn find_by_hash(&self, hash: u64) -> Option<ChunkIx> {
        self.index.find(hash, |chunk| self.entry(chunk).hash == hash)
    }

    /// Adds a valid ID that the table doesn't have. The caller gives its entry a listing.
    pub fn insert(&mut self, id: &str) -> ChunkIx {
        let chunk = if self.vacant > 0 {
            self.vacant -= 1;
            *self.vacancies.get(self.vacant)
        } else {
            self.end += 1;
            ChunkIx(self.end - 1)
        };
        let hash = hash_id(id.as_bytes());
        self.index.insert(hash, chunk);
        let (id, page) = (id.as_bytes(), chunk.index() / PAGE);
        if self.stems.get(page).is_empty() {
            self.stems.set(page, id);
        }
        let shared = self.stems.get(page).iter().zip(id).take_while(|(a, b)| a == b).count();
        self.names.set(chunk.index(), &id[shared..]);
        let entry = self.entry_mut(chunk);
        (entry.hash, entry.stem_bytes, entry.own_bytes) =
            (hash, shared as u16, (id.len() - shared) as u16);
        chunk
    }

    /// Frees the chunk's index.
    pub fn forget(&mut self, chunk: ChunkIx) {
        let Entry { hash, reuses, .. } = *self.entry(chunk);
        *self.entry_mut(chunk) = Entry { reuses: reuses.wrapping_add(1), ..Entry::default() };
        self.index.remove(hash, chunk);
        self.names.set(chunk.index(), &[]);
        *self.vacancies.get_mut(self.vacant) = chunk;
        self.vacant += 1;
    }

    /// How many IDs it has, whatever their listing.
    pub fn len(&self) -> usize {
        self.end() - self.vacant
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
    #[inline]
    pub fn page(&self, page: usize) -> impl Iterator<Item = (ChunkIx, &Entry)> {
        ((page * PAGE) as u32..self.end).map(ChunkIx).zip(self.entries.page(page))
    }

    /// How many pages from `page` on are known to have the same entries and notes in a snapshot.
    pub fn shared_pages(&self, snapshot: &Self, page: usize) -> usize {
        let names = self.names.shared_pages(&snapshot.names, page);
        names.min(self.entries.shared_pages(&snapshot.entries, page))
    }

    #[inline]
    pub fn entry(&self, chunk: ChunkIx) -> &Entry {
        self.entries.get(chunk.index())
    }

    #[inline]
    pub fn entry_mut(&mut self, chunk: ChunkIx) -> &mut Entry {
        self.entries.get_mut(chunk.index())
    }

    pub fn id(&self, chunk: ChunkIx) -> String {
        // The bytes came from a `str`.
        String::from_utf8(self.id_parts(chunk).concat()).unwrap_or_default()
    }

    #[inline]
    pub fn note(&self, chunk: ChunkIx) -> Note<'_> {
        Note::decode(self.name(chunk).1)
    }

    /// All that is known of the chunk's bytes.
    #[inline]
    pub fn content(&self, chunk: ChunkIx) -> Content<'_> {
        let Note { digest, version, .. } = self.note(chunk);
        Content { size: self.entry(chunk).size, digest, version }
    }

    /// Takes an [encoded](Note::encode) note, which may thus be made from the old one.
    pub fn set_note(&mut self, chunk: ChunkIx, note: &[u8]) {
        let (id, old) = self.name(chunk);
        // Most notes are empty, and comparing no bytes is slow with AVX-512.
        if old.len() + note.len() > 0 && old != note {
            self.names.set(chunk.index(), &[id, note].concat());
        }
    }

    /// Draws into the CPU's cache what finding up to [`RUN`] IDs will read, and returns the chunks
    /// that they probably are. One search is a chain of cache misses, and taking each step for
    /// many IDs at once lets those overlap.
    pub fn preload_ids(&self, ids: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<ChunkIx> {
        let hashes = self.preload_index(ids);
        let likely: Vec<_> = hashes.iter().filter_map(|&hash| self.likely(hash)).collect();
        self.preload_entries(&likely);
        self.preload_names(&likely);
        self.stems.preload(likely.iter().map(|chunk| chunk.index() / PAGE));
        likely
    }

    /// The first of those steps, which is all that new IDs need. Returns their hashes.
    pub fn preload_index(&self, ids: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<u64> {
        let hashes: Vec<_> = ids.into_iter().map(|id| hash_id(id.as_ref().as_bytes())).collect();
        hashes.iter().for_each(|&hash| _ = black_box(self.index.peek(hash)));
        hashes
    }

    /// The chunk that probably has this hash, found without reading its ID.
    #[inline]
    pub fn likely(&self, hash: u64) -> Option<ChunkIx> {
        self.index.find(hash, |_| true)
    }

    #[inline]
    pub fn preload_entries<'a>(&self, chunks: impl IntoIterator<Item = &'a ChunkIx>) {
        chunks.into_iter().for_each(|&chunk| _ = black_box(self.entry(chunk).dataset));
    }

    #[inline]
    pub fn preload_names(&self, chunks: &[ChunkIx]) {
        self.names.preload(chunks.iter().map(|chunk| chunk.index()));
    }

    #[inline]
    pub fn preload_notes(&self, chunks: &[ChunkIx]) {
        chunks.iter().for_each(|&chunk| _ = black_box(self.name(chunk).1.first().copied()));
    }

    #[inline]
    fn id_parts(&self, chunk: ChunkIx) -> [&[u8]; 2] {
        let stem = self.stems.get(chunk.index() / PAGE);
        [&stem[..self.entry(chunk).stem_bytes.into()], self.name(chunk).0]
    }

    #[inline]
    fn name(&self, chunk: ChunkIx) -> (&[u8], &[u8]) {
        self.names.get(chunk.index()).split_at(self.entry(chunk).own_bytes.into())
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
        for _ in 0..30_000 {
            let id = format!(
                "{}{}",
                ["é-", "è-", ""].choose(&mut rng).unwrap(),
                rng.random_range(0..1000)
            );
            match (table.find(&id), model.remove(&id)) {
                (None, None) => {
                    let origins = [Origin::Added, Origin::Completed, Origin::Learned];
                    let note = Note {
                        digest: rng.random::<bool>().then(|| rng.random()),
                        digest_origin: *origins.choose(&mut rng).unwrap(),
                        version: *[None, Some("v1"), Some("été")].choose(&mut rng).unwrap(),
                        version_origin: *origins.choose(&mut rng).unwrap(),
                        generation: rng.random_range(0..3),
                    };
                    let chunk = table.insert(&id);
                    table.set_note(chunk, &note.encode());
                    model.insert(id, note);
                }
                (Some(chunk), Some(note)) => {
                    assert_eq!((table.id(chunk), table.note(chunk)), (id, note));
                    table.forget(chunk);
                }
                disagreement => panic!("{id}: {disagreement:?}"),
            }
        }
        assert_eq!(table.len(), model.len());
        assert!(table.end() < 2000);
    }
}
