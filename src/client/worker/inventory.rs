//! Splits a worker's copies and spares into inventory pages.

use std::{collections::HashSet, iter};

use super::outbox::text_bytes;
use crate::{
    api::{Chunk, Inventory},
    client::paging::{Room, page_within},
    rendezvous::hash_id,
    routing::table::Sums,
};

pub(super) struct StoreContents {
    pub held: Vec<Chunk>,
    /// Excludes spares of on-demand objects.
    pub spares: Vec<Chunk>,
}

struct Entry {
    bucket: u32,
    is_spare: bool,
    chunk: Chunk,
}

impl StoreContents {
    pub fn list_all(self) -> impl Iterator<Item = Inventory> {
        pages(self.entries(|_| 0).collect())
    }

    /// Lists in bucket order, so that a broken stream still completes some buckets.
    pub fn list_buckets(
        self,
        sums: &Sums,
        buckets: Vec<u32>,
    ) -> impl Iterator<Item = Inventory> + use<> {
        let buckets = HashSet::<u32>::from_iter(buckets);
        let entries = self.entries(|chunk| sums.bucket(hash_id(chunk.id.as_bytes())));
        let mut entries: Vec<_> = entries.filter(|it| buckets.contains(&it.bucket)).collect();
        entries.sort_by_key(|entry| entry.bucket);
        pages(entries)
    }

    fn entries(self, bucket: impl Fn(&Chunk) -> u32) -> impl Iterator<Item = Entry> {
        let all = iter::zip(self.held, iter::repeat(false))
            .chain(iter::zip(self.spares, iter::repeat(true)));
        all.map(move |(chunk, is_spare)| Entry { bucket: bucket(&chunk), is_spare, chunk })
    }
}

/// Always yields a page marked `last`, even for no entries.
fn pages(entries: Vec<Entry>) -> impl Iterator<Item = Inventory> {
    let mut rest = Some(entries.into_iter());
    iter::from_fn(move || {
        let entries = page_within(Room::small(), rest.as_mut()?, |it| text_bytes(&it.chunk));
        let next = rest.as_ref()?.as_slice().first().map(|entry| entry.bucket);
        let mut page = Inventory { listed_below: next.unwrap_or(0), ..Inventory::default() };
        for Entry { is_spare, chunk, .. } in entries {
            if is_spare { &mut page.spares } else { &mut page.chunks }.push(chunk);
        }
        page.last = rest.take_if(|_| next.is_none()).is_some();
        Some(page)
    })
}
