//! A checkpoint of who holds what, which the next leader [recalls](super::Recalled).
//!
//! It is only a cache that speeds up a restart, so its format may change.

use prost::Message;

use crate::routing::{
    Routes,
    table::{ChunkIx, Note, WorkerIx},
};

const CHUNKS_PER_PAGE: usize = 1 << 15;

#[derive(Message)]
pub struct Page {
    /// On the first page only: the worker IDs that `holders` indexes.
    #[prost(string, repeated, tag = "1")]
    pub workers: Vec<String>,
    /// These three have an entry for each chunk.
    #[prost(fixed64, repeated, tag = "2")]
    hashes: Vec<u64>,
    #[prost(uint32, repeated, tag = "3")]
    holder_counts: Vec<u32>,
    #[prost(uint32, repeated, tag = "4")]
    note_lengths: Vec<u32>,
    /// These two are the chunks' lists, concatenated.
    #[prost(uint32, repeated, tag = "5")]
    holders: Vec<u32>,
    #[prost(bytes, tag = "6")]
    notes: Vec<u8>,
}

impl Page {
    /// Each chunk's hash, holders and note. Stops at the first malformed row.
    pub fn rows(&self) -> impl Iterator<Item = (u64, &[u32], Note<'_>)> {
        let (mut holders, mut notes) = (self.holders.as_slice(), self.notes.as_slice());
        let rows = self.hashes.iter().zip(&self.holder_counts).zip(&self.note_lengths);
        rows.map_while(move |((&hash, &count), &length)| {
            let note = Note::decode(notes.split_off(..length as usize)?);
            Some((hash, holders.split_off(..count as usize)?, note))
        })
    }

    fn push(&mut self, routes: &Routes, chunk: ChunkIx) {
        let confirmed = routes.copies_of(chunk).iter().filter(|copy| copy.state.is_confirmed());
        let (before, note) = (self.holders.len(), routes.table.note(chunk).encode());
        self.holders.extend(confirmed.map(|copy| u32::from(copy.worker.0)));
        self.hashes.push(routes.table.entry(chunk).hash);
        self.holder_counts.push((self.holders.len() - before) as u32);
        self.note_lengths.push(note.len() as u32);
        self.notes.extend(note);
    }
}

/// Encodes the pages lazily. A standby's route table works too.
pub fn checkpoint(routes: Routes) -> impl Iterator<Item = Vec<u8>> + Send {
    let id = |slot| routes.fleet.endpoint(WorkerIx(slot as u16)).map(|it| it.worker_id.clone());
    let workers = (0..routes.fleet.slots()).map(|slot| id(slot).unwrap_or_default()).collect();
    let end = routes.table.end();
    let rest = (0..end).step_by(CHUNKS_PER_PAGE).map(move |first| {
        let chunks = (first..end.min(first + CHUNKS_PER_PAGE)).map(|at| ChunkIx(at as u32));
        let mut page = Page::default();
        for chunk in chunks.filter(|&chunk| routes.table.entry(chunk).in_catalog()) {
            page.push(&routes, chunk);
        }
        page
    });
    std::iter::once(Page { workers, ..Page::default() }).chain(rest).map(|it| it.encode_to_vec())
}
