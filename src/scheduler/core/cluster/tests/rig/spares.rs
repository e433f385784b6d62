//! A model worker's spares: the copies that it keeps outside the plan, and evicts without a word.

use std::collections::BTreeMap;

use crate::{
    api::{Chunk, SpareSnapshot},
    rendezvous::hash_id,
    routing::SpareFilter,
};

#[derive(Default)]
pub struct Spares(BTreeMap<String, Chunk>);

impl Spares {
    pub fn iter(&self) -> impl Iterator<Item = &Chunk> {
        self.0.values()
    }

    pub fn ids(&self) -> Vec<String> {
        self.0.keys().cloned().collect()
    }

    pub fn delete(&mut self, id: &str) {
        self.0.remove(id);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub(super) fn keep(&mut self, copy: Chunk) {
        self.0.insert(copy.id.clone(), copy);
    }

    pub(super) fn get(&self, id: &str) -> Option<&Chunk> {
        self.0.get(id)
    }

    /// The contract leaves the order of eviction open, so this goes by ID.
    pub(super) fn shrink_to(&mut self, room: u64) {
        while self.iter().map(Chunk::size_bytes).sum::<u64>() > room {
            self.0.pop_first();
        }
    }

    pub(super) fn snapshot(&self) -> SpareSnapshot {
        SpareFilter::of(self.0.keys().map(|id| hash_id(id.as_bytes()))).to_message()
    }
}
