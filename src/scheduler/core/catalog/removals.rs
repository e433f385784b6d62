//! The permanent record of removals, since a worker may return with an old copy at any time.
//!
//! A *generation* is a counter that rises with each purge, and each time a removed ID is added again. A
//! worker's copy needs proof of its content if its generation is above the worker's cleared mark.

use std::{collections::VecDeque, sync::Arc};

use prost::Message;

use crate::{rendezvous::hash_id, routing::table::Column};

/// A Bloom filter of 1 MiB. A false positive only asks copies for proof, so a full filter is safe.
const FILTER_WORDS: usize = 1 << 17;
/// Beyond this, the oldest purges' IDs are evicted.
const MAX_PURGE_BYTES: usize = 4 << 20;

/// An order to discard every copy of an on-demand object. This is a stored format.
#[derive(Clone, PartialEq, Message)]
pub struct Purge {
    #[prost(string, tag = "1")]
    pub id: String,
    #[prost(uint64, tag = "2")]
    pub generation: u64,
    /// The purge covers every on-demand object whose ID starts with `id`.
    #[prost(bool, tag = "3")]
    pub is_prefix: bool,
}

impl Purge {
    pub fn covers(&self, id: &str) -> bool {
        if self.is_prefix { id.starts_with(&self.id) } else { id == self.id }
    }

    /// The approximate size, in memory or in a message.
    pub fn bytes(&self) -> usize {
        self.id.len() + size_of::<Self>()
    }
}

/// This is a stored format, and so are the positions of an ID's bits.
#[derive(Clone, PartialEq, Message)]
pub struct StoredRemovals {
    #[prost(uint64, tag = "1")]
    generation: u64,
    /// The words of the filter that aren't zero.
    #[prost(uint32, repeated, tag = "2")]
    positions: Vec<u32>,
    #[prost(fixed64, repeated, tag = "3")]
    words: Vec<u64>,
    #[prost(message, repeated, tag = "4")]
    purges: Vec<Purge>,
    #[prost(uint64, tag = "5")]
    unnamed_through: u64,
    #[prost(uint64, tag = "6")]
    latest_prefix_purge: u64,
}

/// A clone is a cheap snapshot.
#[derive(Clone, Default)]
pub struct Removals {
    generation: u64,
    filter: Column<u64>,
    /// In order of generation.
    purges: Arc<VecDeque<Purge>>,
    purge_bytes: usize,
    latest_prefix_purge: u64,
    unnamed_through: u64,
}

impl Removals {
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// False only if the ID has never been removed.
    pub fn may_include(&self, id: &str) -> bool {
        let (position, bits) = bits_of(id);
        self.filter.get(position) & bits == bits
    }

    pub fn latest_purge(&self) -> u64 {
        self.purges.back().map_or(0, |purge| purge.generation)
    }

    /// The IDs that a prefix purge covers are not in the filter.
    pub fn latest_prefix_purge(&self) -> u64 {
        self.latest_prefix_purge
    }

    /// The purges after `generation`, and whether some more have been evicted.
    pub fn purges_after(&self, generation: u64) -> (impl Iterator<Item = &Purge>, bool) {
        let first = self.purges.partition_point(|purge| purge.generation <= generation);
        (self.purges.range(first..), generation < self.unnamed_through)
    }

    pub fn to_stored(&self) -> StoredRemovals {
        let all = (0..FILTER_WORDS).map(|position| (position as u32, *self.filter.get(position)));
        let (positions, words) = all.filter(|&(_, word)| word != 0).unzip();
        let Self { generation, unnamed_through, latest_prefix_purge, .. } = *self;
        let purges = self.purges.iter().cloned().collect();
        StoredRemovals {
            generation,
            positions,
            words,
            purges,
            unnamed_through,
            latest_prefix_purge,
        }
    }

    pub(super) fn restore(&mut self, stored: StoredRemovals) {
        for (position, word) in stored.positions.into_iter().zip(stored.words) {
            *self.filter.get_mut(position as usize % FILTER_WORDS) |= word;
        }
        stored.purges.into_iter().for_each(|purge| self.purge(purge));
        self.unnamed_through = self.unnamed_through.max(stored.unnamed_through);
        self.latest_prefix_purge = self.latest_prefix_purge.max(stored.latest_prefix_purge);
        self.reach(stored.generation);
    }

    pub(super) fn reach(&mut self, generation: u64) {
        self.generation = self.generation.max(generation);
    }

    pub(super) fn insert(&mut self, id: &str) {
        let (position, bits) = bits_of(id);
        *self.filter.get_mut(position) |= bits;
    }

    pub(super) fn purge(&mut self, purge: Purge) {
        if purge.generation <= self.latest_purge() {
            return;
        }
        match purge.is_prefix {
            true => self.latest_prefix_purge = purge.generation,
            false => self.insert(&purge.id),
        }
        self.reach(purge.generation);
        self.purge_bytes += purge.bytes();
        let purges = Arc::make_mut(&mut self.purges);
        purges.push_back(purge);
        while let Some(oldest) = purges.pop_front_if(|_| self.purge_bytes > MAX_PURGE_BYTES) {
            self.purge_bytes -= oldest.bytes();
            self.unnamed_through = oldest.generation;
        }
    }
}

/// The ID's word in the filter, and its four bits there.
fn bits_of(id: &str) -> (usize, u64) {
    let hash = hash_id(id.as_bytes());
    let bits = (0..4).fold(0, |bits, part| bits | 1 << (hash >> (6 * part) & 63));
    ((hash >> 32) as usize % FILTER_WORDS, bits)
}
