//! The source that model workers download from.

use std::collections::{BTreeMap, BTreeSet};

use super::chunk;
use crate::api::Chunk;

#[derive(Default)]
pub struct Source {
    /// The sizes of the on-demand objects that exist.
    pub objects: BTreeMap<String, u64>,
    /// A number that stands for the bytes under an ID. Any other ID has whatever is asked for.
    pub editions: BTreeMap<String, u8>,
    /// The IDs whose bytes have changed without the scheduler being told.
    pub overwritten: BTreeSet<String>,
}

impl Source {
    /// What a download of `asked` gives, with its true digest and version.
    pub fn get(&self, asked: &Chunk) -> Chunk {
        match self.editions.get(&asked.id) {
            Some(&number) => edition(&asked.id, asked.size_bytes(), number),
            None => asked.clone(),
        }
    }

    pub fn object(&self, id: &str) -> Option<Chunk> {
        self.objects.get(id).map(|&size| self.get(&chunk(id, size)))
    }

    /// Puts other bytes under the ID. The caller tells the scheduler at once.
    pub fn rewrite(&mut self, id: &str) {
        *self.editions.entry(id.to_owned()).or_default() += 1;
        self.overwritten.remove(id);
    }

    /// The same, and nobody is told.
    pub fn overwrite(&mut self, id: &str) {
        self.rewrite(id);
        self.overwritten.insert(id.to_owned());
    }

    /// Whether the scheduler has been told that `copy` has the wrong bytes.
    pub fn is_outdated(&self, copy: &Chunk) -> bool {
        self.get(copy).sha256 != copy.sha256 && !self.overwritten.contains(&copy.id)
    }
}

pub fn edition(id: &str, size: u64, number: u8) -> Chunk {
    Chunk { sha256: hex::encode([number; 32]), version: format!("v{number}"), ..chunk(id, size) }
}
