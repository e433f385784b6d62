//! Draws into the CPU's cache what is about to be read.
//!
//! Finding one chunk in a large table is a chain of cache misses, each of which waits for the one
//! before. Taking each step for many chunks at once lets their misses overlap, which makes the
//! lookups that follow several times quicker. Nothing here changes any result.

use std::hint::black_box;

use super::{ChunkIx, Table};
use crate::rendezvous::hash_id;

/// How many chunks to preload at a time. The first of them must stay in the cache until its turn.
#[cfg(feature = "cli")]
pub const RUN: usize = 64;

impl Table {
    /// Prepares for finding one ID and reading its copies. Returns the chunk that it probably is.
    #[inline]
    pub fn preload_id(&self, id: &str) -> Option<ChunkIx> {
        let likely = self.index.find(hash_id(id.as_bytes()), |_| true)?;
        self.preload_chunks(&[likely]);
        Some(likely)
    }

    /// Prepares for finding or inserting up to [`RUN`] IDs, and for reading their copies.
    #[cfg(feature = "cli")]
    pub fn preload_ids(&self, ids: impl IntoIterator<Item = impl AsRef<str>>) {
        let hashes: Vec<_> = ids.into_iter().map(|id| hash_id(id.as_ref().as_bytes())).collect();
        touch(&hashes, |hash| self.index.peek(hash));
        let likely: Vec<_> = hashes.iter().filter_map(|&h| self.index.find(h, |_| true)).collect();
        self.preload_chunks(&likely);
    }

    /// Prepares for reading the entries and copies of a few chunks.
    #[inline]
    pub fn preload_rows(&self, chunks: &[ChunkIx]) {
        touch(chunks, |chunk| self.entry(chunk).dataset);
        touch(chunks, |chunk| self.copies(chunk).first().map(|copy| copy.worker));
    }

    /// The same, for their IDs and digests too.
    #[inline]
    pub fn preload_chunks(&self, chunks: &[ChunkIx]) {
        self.preload_rows(chunks);
        touch(chunks, |chunk| {
            let name = self.names.get(chunk.index());
            (name.first().copied(), name.last().copied())
        });
    }
}

#[inline]
fn touch<K: Copy, T>(keys: &[K], read: impl Fn(K) -> T) {
    keys.iter().for_each(|&key| _ = black_box(read(key)));
}
